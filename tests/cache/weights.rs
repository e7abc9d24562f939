//! What the policy keeps when entries differ in weight. A value is its entry's weight.

use hotroot::Cache;
use rand::RngExt;

use crate::support::manual;
use crate::workloads::{seeded, zipf};

fn weighted(capacity: u64) -> Cache<u64, u64> {
    let builder = manual().max_capacity(capacity);
    builder.weigher(|_, &weight| weight).build().unwrap()
}

fn access(cache: &Cache<u64, u64>, key: u64, weight: u64) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, weight);
    }
    hit
}

const HEAVY: u64 = 5_000;

/// A cache of 10,000 with 900 keys of weight 10, each read five times.
fn with_hot_keys() -> Cache<u64, u64> {
    let cache = weighted(10_000);
    (0..4_500).for_each(|step| _ = access(&cache, step % 900, 10));
    cache
}

fn hot_keys_left(cache: &Cache<u64, u64>) -> usize {
    (0..900).filter(|key| cache.contains_key(key)).count()
}

#[test]
fn unread_entries_of_any_weight_leave_the_hot_keys() {
    for weight in [10, 100, 900, 1_001, 1_500, 2_000, 3_500, 9_000, 10_000] {
        let cache = with_hot_keys();
        for key in HEAVY..HEAVY + 20 {
            cache.insert(key, weight);
            assert!(hot_keys_left(&cache) >= 810, "weight {weight}, key {key}");
        }
    }
}

#[test]
fn a_key_cannot_push_the_others_out_by_growing() {
    let cache = with_hot_keys();
    cache.insert(0, 9_000);
    assert_eq!((cache.get(&0), hot_keys_left(&cache)), (None, 899));
    assert_eq!(cache.weighted_size(), 8_990);
}

#[test]
fn a_heavy_key_gets_in_once_it_is_read_as_much_as_those_that_it_displaces() {
    let cache = with_hot_keys();
    let misses = (0..20_000).take_while(|_| !access(&cache, HEAVY, 9_000));
    // It displaces 800 keys.
    let misses = misses.count();
    assert!((3_000..6_000).contains(&misses), "{misses}");

    // The reads may also all come before its one insert.
    let cache = with_hot_keys();
    (0..20_000).for_each(|_| _ = cache.get(&HEAVY));
    cache.insert(HEAVY, 9_000);
    assert!(cache.contains_key(&HEAVY));
}

#[test]
fn entries_of_one_weight_are_always_let_in() {
    for weight in [3, 5, 10] {
        let cache = weighted(10);
        for key in 0..50 {
            cache.insert(key, weight);
            assert!((0..20).all(|_| cache.get(&key).is_some()));
        }
    }
}

#[test]
fn entries_that_weigh_nothing_are_never_evicted() {
    let cache = weighted(100);
    (0..50).for_each(|key| cache.insert(key, 0));
    for set in 1..100 {
        (0..24).for_each(|step| _ = access(&cache, set * 100 + step % 8, 10));
    }
    cache.set_capacity(1);
    assert!(cache.iter().eq((0..50).map(|key| (key, 0))));

    // One that gains weight can be evicted again, and one that loses all its weight cannot.
    cache.insert(0, 1);
    cache.insert(50, 1);
    cache.insert(50, 0);
    cache.insert(51, 1);
    cache.insert(52, 1);
    assert!(cache.iter().map(|(key, _)| key).eq((1..=50).chain([52])));
}

#[test]
fn heavy_tailed_weights_come_near_to_the_best_fixed_choice() {
    const KEYS: usize = 10_000;
    let mut random = seeded(3);
    let mut draw = || random.random::<f64>().powf(-1.0 / 1.1).min(5_000.0) as u64;
    let weights: Vec<_> = (0..KEYS).map(|_| draw()).collect();
    let trace: Vec<_> = zipf(KEYS, 0.9, 1).take(100_000).collect();
    let capacity = weights.iter().sum::<u64>() / 20;

    // It knows each key's chance of being read, and never changes its mind.
    let density = |key: usize| ((key + 1) as f64).powf(-0.9) / weights[key] as f64;
    let mut keys: Vec<_> = (0..KEYS).collect();
    keys.sort_by(|&a, &b| density(b).total_cmp(&density(a)));
    let (mut is_kept, mut room) = ([false; KEYS], capacity);
    for key in keys {
        is_kept[key] = room
            .checked_sub(weights[key])
            .map(|left| room = left)
            .is_some();
    }

    let cache = weighted(capacity);
    let hit = |&key: &usize| access(&cache, key as u64, weights[key]);
    let hits: Vec<_> = trace.iter().map(hit).collect();
    let ours = hits[50_000..].iter().filter(|&&hit| hit).count();
    let best = trace[50_000..].iter().filter(|&&key| is_kept[key]).count();
    assert!(ours * 100 > best * 88, "{ours} of {best}");
}
