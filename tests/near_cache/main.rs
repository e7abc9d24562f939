//! Runs `fleet::NearCache` against a real server on loopback.

#![cfg(all(unix, feature = "redis", not(hotroot_loom)))]

mod access;
mod caching;
mod failures;
mod process;
#[path = "../fleet/servers/mod.rs"]
mod servers;
mod support;
