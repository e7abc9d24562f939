//! The range map, against an array.

mod edges;
mod faults;
#[cfg(feature = "metrics")]
mod gauges;
mod model;
#[cfg(feature = "serde")]
mod serde;
mod settings;
mod steps;
#[path = "../support/waiting.rs"]
mod waiting;

use hotroot::{Maintenance, RangeMap};

/// A map in which nothing happens but what a test asks for.
fn manual<K, V>() -> RangeMap<K, V>
where
    K: Ord + std::hash::Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let builder = RangeMap::builder().maintenance(Maintenance::Manual);
    builder.seed(7).build().unwrap()
}
