//! Runs `fleet::NearCache` against a real server on loopback.

#![cfg(unix)]

mod access;
mod caching;
mod failures;
mod process;
#[path = "../fleet/servers/mod.rs"]
mod servers;
mod support;
