//! Hit ratios beside those of LRU, moka and quick_cache.

mod patterns;
#[path = "../cache/support.rs"]
#[expect(dead_code, reason = "the cache's other tests use the rest")]
mod support;

use std::num::NonZeroUsize;

use ahash::RandomState;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, UnitWeighter};

use crate::patterns::PATTERNS;
use crate::support::{access, manual};

/// In points of hit ratio.
const MOST_BEHIND: f64 = 1.5;

/// The percentage of `keys` for which `access` reports a hit.
fn hit_ratio(keys: &[u64], mut access: impl FnMut(u64) -> bool) -> f64 {
    100.0 * keys.iter().filter(|&&key| access(key)).count() as f64 / keys.len() as f64
}

fn hasher() -> RandomState {
    RandomState::with_seeds(1, 2, 3, 4)
}

fn lru(keys: &[u64], capacity: u64) -> f64 {
    let mut cache = lru::LruCache::new(NonZeroUsize::new(capacity as usize).unwrap());
    hit_ratio(keys, |key| cache.put(key, ()).is_some())
}

/// It evicts late, which gives it more room, so it is made to catch up before it is 1% over.
fn moka(keys: &[u64], capacity: u64) -> f64 {
    let (cache, mut misses) = (
        moka::sync::CacheBuilder::new(capacity).build_with_hasher(hasher()),
        0,
    );
    hit_ratio(keys, |key| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, ());
            misses += 1;
            if misses % (capacity / 100 + 1) == 0 {
                cache.run_pending_tasks();
            }
        }
        is_hit
    })
}

/// It has one shard, as shards cost hits.
fn quick_cache(keys: &[u64], capacity: u64) -> f64 {
    let mut options = OptionsBuilder::new();
    options
        .shards(1)
        .estimated_items_capacity(capacity as usize);
    let options = options.weight_capacity(capacity).build().unwrap();
    let cache = quick_cache::sync::Cache::with_options(
        options,
        UnitWeighter,
        hasher(),
        DefaultLifecycle::default(),
    );
    hit_ratio(keys, |key| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, ());
        }
        is_hit
    })
}

fn assert_keeps_up(capacity: u64) {
    let mut behind = Vec::new();
    for pattern in &PATTERNS {
        let (keys, cache) = (
            pattern.trace(capacity),
            manual().max_capacity(capacity).build().unwrap(),
        );
        let ours = hit_ratio(&keys, |key| access(&cache, key));
        let peers = [lru, moka, quick_cache].map(|peer| peer(&keys, capacity));
        let row = format!(
            "{} at {capacity}: {ours:.1}, against {peers:.1?}",
            pattern.name
        );
        println!("{row}");
        behind.extend(
            peers
                .iter()
                .any(|&peer| ours < peer - MOST_BEHIND)
                .then_some(row),
        );
    }
    assert!(behind.is_empty(), "{behind:#?}");
}

/// A cache that lets every insert in must give one place to newcomers, and moka need not. In a loop
/// that costs a point at this size, and more below it.
#[test]
fn a_cache_of_100_keeps_up_on_every_pattern() {
    assert_keeps_up(100);
}

#[test]
fn a_cache_of_500_keeps_up_on_every_pattern() {
    assert_keeps_up(500);
}

#[test]
fn a_cache_of_2_000_keeps_up_on_every_pattern() {
    assert_keeps_up(2_000);
}
