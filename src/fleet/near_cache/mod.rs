//! A [`Cache`](crate::Cache) in front of a Redis or Valkey server, kept coherent by the server.
//!
//! One connection asks the server to announce every change under a key prefix ([`tracking`]), and
//! each announcement invalidates a local entry. The cache never lets a load that an invalidation
//! overtook store its value, so reads can use any other connection, from a [`pool`].
//!
//! The local copy is trusted only under a *lease*, which each heartbeat on the tracking connection
//! renews. Without one, reads go to the server or fail. A periodic [`survey`] finds the changes that
//! the server does not announce.

mod client;
mod pool;
mod survey;
mod tracking;

pub use client::{NearCache, NearCacheBuilder, NearCacheStatus};
