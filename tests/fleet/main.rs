//! Follows real etcd clusters on loopback. The near cache's tests are in `tests/near_cache`.

#![cfg(all(unix, feature = "etcd"))]

mod access;
mod failures;
mod following;
mod process;
mod restores;
mod servers;
mod support;
mod tls;
