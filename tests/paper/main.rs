//! The paper's structures and oracles, and its theorems.

#![cfg(not(hotroot_loom))]

mod oracles;
mod sample;
mod sketches;
