//! The paper's structures and oracles, and its theorems.

mod example;
mod oracles;
mod sample;
mod sketches;
mod theorems;
#[path = "../../examples/paper/theory.rs"]
mod theory;
mod treaps;
