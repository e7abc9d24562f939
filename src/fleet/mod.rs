//! Local copies of data that a fleet of processes shares.
//!
//! | Feature | Type | Keeps |
//! |---|---|---|
//! | `etcd` | `Etcd` | A map or a route table equal to a prefix of an etcd cluster |
//! | `redis` | `NearCache` | The hot keys of a Redis or Valkey server |
//!
//! `docs/fleet.md` says how to start each server, and what is guaranteed.

#[cfg(feature = "etcd")]
mod etcd;
#[cfg(feature = "redis")]
mod near_cache;
mod system;

#[cfg(feature = "etcd")]
pub use etcd::{Etcd, EtcdError, EtcdErrorKind, Follower, FollowerStatus, LocalTable};
#[cfg(feature = "redis")]
pub use near_cache::{NearCache, NearCacheBuilder, NearCacheStatus};
/// The client that [`NearCache`] is built on, whose errors and conversions it uses.
#[cfg(feature = "redis")]
pub use redis;
