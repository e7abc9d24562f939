//! Tests of `Cache`, through its public interface.
#![cfg(not(hotroot_loom))]

mod allocator;
mod asynchronous;
mod bounds;
mod compute;
mod expiry;
mod flights;
mod hit_ratio;
mod listener;
mod loading;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
mod order;
mod panics;
mod readers;
mod refresh;
mod support;
mod task;
#[path = "../support/waiting.rs"]
mod waiting;
mod weights;
#[path = "../support/mod.rs"]
#[expect(dead_code, reason = "only some are for caches")]
mod workloads;
