//! Real servers on loopback, for the tests and the benchmark of `hotroot::fleet`.

// Each of them uses a part.
#![allow(dead_code)]

#[cfg(feature = "etcd")]
pub mod etcd;
pub mod process;
pub mod proxy;
pub mod redis;
