//! Tests of `Cache`, through its public interface.
#![cfg(not(hotroot_loom))]

mod asynchronous;
mod bounds;
mod expiry;
mod hit_ratio;
mod listener;
mod loading;
mod model;
mod panics;
mod support;
