//! The map, through its public interface.

mod access;
mod atomicity;
mod costs;
mod diff;
mod front;
mod gaps;
mod learning;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
mod prefixes;
mod settings;
mod soundness;
mod sums;
#[path = "../support/mod.rs"]
mod support;
mod traits;
#[path = "../support/waiting.rs"]
mod waiting;
mod watching;

use std::hash::Hash;

use hotroot::{AdaptiveMap, Maintenance, MapBuilder};

/// Settings under which nothing happens but what a test asks for.
fn manual<K, V>() -> MapBuilder<K, V> {
    AdaptiveMap::builder()
        .maintenance(Maintenance::Manual)
        .seed(7)
}

/// A map of the keys below `len`, each its own value.
fn numbers(builder: MapBuilder<u64, u64>, len: u64) -> AdaptiveMap<u64, u64> {
    let map = builder.build().unwrap();
    map.replace_all((0..len).map(|key| (key, key)));
    map
}

/// Reads keys that are present, with upkeep as often as a worker would do it. Returns the share that
/// the front answered.
fn read<K, V>(map: &AdaptiveMap<K, V>, keys: impl IntoIterator<Item = K>) -> f64
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let reads = || {
        for (index, key) in keys.into_iter().enumerate() {
            assert!(map.contains_key(&key));
            if index % 10_000 == 9_999 {
                map.maintain();
            }
        }
        map.maintain();
    };
    support::hit_ratio(|| map.stats(), reads)
}
