//! Ranges and iteration, as the table and the ordered index grow and shrink.

use std::borrow::Borrow;
use std::cell::Cell;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use hotroot::{Cache, Maintenance};
use rand::RngExt;

use crate::waiting::assert_falls_to;
use crate::workloads::seeded;

thread_local! {
    static COMPARISONS: Cell<u64> = const { Cell::new(0) };
    /// What every key's hash is cut down to.
    static HASH_MASK: Cell<u64> = const { Cell::new(u64::MAX) };
}

/// A form of [`Key`] that counts its comparisons. A range needs no `Hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Plain(u64);

impl Ord for Plain {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Plain {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key(Plain);

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.0.0 & HASH_MASK.get()).hash(hasher);
    }
}

impl Borrow<Plain> for Key {
    fn borrow(&self) -> &Plain {
        &self.0
    }
}

fn unbounded() -> Cache<Key, u64> {
    let builder = Cache::builder().maintenance(Maintenance::Manual);
    builder.seed(7).build().unwrap()
}

#[test]
fn it_agrees_with_a_set_even_if_hashes_collide() {
    for (mask, keys, rounds) in [(u64::MAX, 5_000, 150), (3, 600, 40), (0, 400, 20)] {
        HASH_MASK.set(mask);
        let (cache, mut model, mut random) = (unbounded(), BTreeSet::new(), seeded(mask));
        for _ in 0..rounds {
            let (inserts, start) = (random.random_bool(0.6), random.random_range(0..keys));
            let is_in_order = random.random_bool(0.5);
            for step in 0..random.random_range(0..keys / 2) {
                let key = if is_in_order {
                    (start + step) % keys
                } else {
                    random.random_range(0..keys)
                };
                if inserts {
                    cache.insert(Key(Plain(key)), key);
                    model.insert(key);
                } else {
                    assert_eq!(cache.remove(&Key(Plain(key))), model.take(&key));
                }
            }
            let end = (start + random.random_range(0..keys / 8)).saturating_sub(20);
            let range = [start, end].map(|key| match random.random_range(0..21) {
                0 => Unbounded,
                1..11 => Included(Plain(key)),
                _ => Excluded(Plain(key)),
            });
            cache.invalidate_range::<Plain, _>((range[0], range[1]));
            model.retain(|&key| !(range[0], range[1]).contains(&Plain(key)));

            assert_eq!(cache.len(), model.len());
            assert!(
                cache
                    .iter()
                    .map(|(_, value)| value)
                    .eq(model.iter().copied())
            );
            for key in (0..10).map(|_| random.random_range(0..keys)) {
                assert_eq!(cache.contains_key(&Key(Plain(key))), model.contains(&key));
            }
        }
    }
}

#[test]
fn a_key_that_hashes_differently_each_time_breaks_no_write() {
    let cache = unbounded();
    for mask in 0..300 {
        HASH_MASK.set(mask);
        cache.insert(Key(Plain(u64::MAX)), 0);
    }
    HASH_MASK.set(u64::MAX);
    cache.invalidate_range(Plain(0)..);
    cache.insert(Key(Plain(1)), 1);
    assert_eq!(cache.get(&Key(Plain(1))), Some(1));
}

#[test]
fn only_a_cache_that_drops_ranges_compares_keys_and_a_range_compares_few() {
    let cache = unbounded();
    let insert = |key: u64| cache.insert(Key(Plain(key * 7_919 % 50_000)), 0);
    (0..25_000).for_each(insert);
    assert_eq!(COMPARISONS.get(), 0);
    cache.invalidate_range(Plain(50_000)..);
    (25_000..50_000).for_each(insert);

    // The first has the last thousand inserts to file, at most.
    for (start, most) in [(20_000, 100_000), (30_000, 500)] {
        COMPARISONS.set(0);
        cache.invalidate_range(Plain(start)..Plain(start + 10));
        assert!(COMPARISONS.get() < most, "{}", COMPARISONS.get());
    }
    assert_eq!(cache.len(), 49_980);
}

#[test]
fn the_index_keeps_no_key_of_an_entry_that_has_left() {
    let (token, builder) = (
        Arc::new(()),
        Cache::builder().maintenance(Maintenance::Manual),
    );
    let cache = builder.max_capacity(100).build().unwrap();
    for key in 0..5_000 {
        cache.insert((key, Arc::clone(&token)), ());
        if key % 1_500 == 0 {
            cache.invalidate_range(..(0, Arc::default()));
        }
    }
    assert_eq!(cache.invalidate_if(|_, _| true), 100);
    assert_falls_to(1, || Arc::strong_count(&token), || cache.maintain());
}

#[test]
fn thinly_spread_survivors_take_little_memory() {
    let cache = unbounded();
    (0..40_000).for_each(|key| cache.insert(Key(Plain(key)), 0));
    cache.invalidate_if(|key, _| key.0.0 % 40 != 0);
    let each = cache.stats().memory_bytes / cache.len();
    assert!(each < 120, "{each} bytes");
}

#[test]
fn a_loop_over_the_entries_may_write() {
    let cache = unbounded();
    (0..1_000).for_each(|key| cache.insert(Key(Plain(key * 100)), key));
    let mut seen = Vec::new();
    for (Key(Plain(key)), value) in cache.iter().filter(|(key, _)| key.0.0 % 100 == 0) {
        seen.push(value);
        cache.invalidate(&Key(Plain(key + 100)));
        (1..20).for_each(|step| cache.insert(Key(Plain(key + 300 + step)), 0));
    }
    assert!(seen.into_iter().eq((0..1_000).step_by(2)));
}
