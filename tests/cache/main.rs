//! Tests of `Cache`, through its public interface.
#![cfg(not(hotroot_loom))]

mod asynchronous;
mod bounds;
mod expiry;
mod hit_ratio;
mod listener;
mod loading;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
mod panics;
mod support;
#[path = "../support/mod.rs"]
#[expect(dead_code, reason = "only some are for caches")]
mod workloads;
