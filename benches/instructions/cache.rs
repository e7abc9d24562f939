//! A cache with room for 100,000 pairs of `u64`s, beside quick_cache's.

use std::hint::black_box;

use ahash::RandomState;
use hotroot::{Cache, Maintenance};
use quick_cache::UnitWeighter;
use quick_cache::sync::DefaultLifecycle;
use rand::RngExt;

use crate::map::{hot_keys, random, random_keys};
use crate::rows::{OPERATIONS, Rows};

const CAPACITY: usize = 100_000;
/// Few enough that no shard of quick_cache overflows.
const RESIDENT_KEYS: usize = 90_000;

/// The budgets of a hit, and of a miss with its insert.
const BUDGETS: [Option<u64>; 2] = [Some(180), Some(2_000)];

pub fn measure(rows: &Rows) {
    let ours = || {
        let builder = Cache::builder().maintenance(Maintenance::Manual).seed(1);
        builder.max_capacity(CAPACITY as u64).build().unwrap()
    };
    let settle = |cache: &Cache<u64, u64>| cache.maintain();
    count(
        rows,
        ("", BUDGETS),
        ours,
        (|cache, key| cache.get(key), Cache::insert, settle),
    );

    let quick = || {
        let (hasher, lifecycle) = (
            RandomState::with_seeds(1, 2, 3, 4),
            DefaultLifecycle::default(),
        );
        quick_cache::sync::Cache::with(CAPACITY, CAPACITY as u64, UnitWeighter, hasher, lifecycle)
    };
    let calls = (
        |cache: &quick_cache::sync::Cache<u64, u64, _, _>, key: &u64| cache.get(key),
        quick_cache::sync::Cache::insert,
        |_: &_| (),
    );
    count(rows, (", quick_cache", [None; 2]), quick, calls);
}

fn count<C>(
    rows: &Rows,
    (suffix, budgets): (&str, [Option<u64>; 2]),
    new: impl Fn() -> C,
    (get, insert, settle): (
        impl Fn(&C, &u64) -> Option<u64>,
        impl Fn(&C, u64, u64),
        impl Fn(&C),
    ),
) {
    let keys = random_keys(1, 2 * CAPACITY);
    let read_through = |cache: &C, keys: &[u64]| {
        for key in keys {
            if black_box(get(cache, key)).is_none() {
                insert(cache, *key, *key);
            }
        }
    };
    let warmed = |keys: &[u64]| {
        let cache = new();
        for part in keys.chunks(CAPACITY / 2) {
            read_through(&cache, part);
            settle(&cache);
        }
        // Fills the rings, so that reads are then sampled, as they are whenever they come quickly.
        read_through(&cache, keys);
        cache
    };

    let resident = &keys[..RESIDENT_KEYS];
    let prepare = || {
        let reads = [resident, &hot_keys(resident, 2, 2 * CAPACITY)].concat();
        (warmed(&reads), hot_keys(resident, 3, OPERATIONS))
    };
    let read = |(cache, keys): &(C, Vec<u64>)| read_through(cache, keys);
    rows.count(&format!("cache hit{suffix}"), budgets[0], prepare, read);

    // Half of uniform reads of these keys miss. Those that are counted are of keys that are absent.
    let prepare = || {
        let mut random = random(2);
        let draws =
            Vec::from_iter((0..5 * CAPACITY).map(|_| keys[random.random_range(0..keys.len())]));
        let cache = warmed(&draws);
        let absent = keys
            .iter()
            .filter(|key| get(&cache, key).is_none())
            .take(OPERATIONS);
        let absent = Vec::from_iter(absent.copied());
        (cache, absent)
    };
    rows.count(
        &format!("cache miss and insert{suffix}"),
        budgets[1],
        prepare,
        read,
    );
}
