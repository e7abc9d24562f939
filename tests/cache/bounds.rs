//! Capacity, weights and statistics.

use std::thread;

use hotroot::{Cache, RemovalCause};

use crate::support::{Events, access, manual, with_deadline};

#[test]
fn writers_flat_out_never_pass_the_bound_without_a_worker() {
    with_deadline(|| {
        let cache = manual().max_capacity(1_000).build().unwrap();
        thread::scope(|scope| {
            for writer in 0..8 {
                let cache = &cache;
                scope.spawn(move || {
                    for key in 0..5_000 {
                        cache.insert(key * 8 + writer, key);
                        assert!(cache.len() <= 1_000 && cache.weighted_size() <= 1_000);
                    }
                });
            }
        });
        assert_eq!((cache.len(), cache.stats().evictions), (1_000, 39_000));
        assert!(cache.stats().memory_bytes < 1 << 20);
    });
}

#[test]
fn an_insert_is_visible_at_once_however_cold_its_key() {
    for capacity in [1, 2, 50] {
        let cache = manual().max_capacity(capacity).build().unwrap();
        for key in 1_000..1_200 {
            (0..capacity).for_each(|hot| _ = access(&cache, hot));
            cache.insert(key, key);
            assert!(cache.contains_key(&key));
            assert_eq!(cache.len() as u64, capacity);
        }
    }
}

#[test]
fn a_capacity_of_zero_holds_nothing_but_still_loads() {
    let cache = manual()
        .max_capacity(0)
        .weigher(|_, &value| value)
        .build()
        .unwrap();
    cache.insert(1, 0);
    assert_eq!(cache.get_with(&2, || 1), 1);
    assert_eq!((cache.get(&1), cache.get(&2), cache.len()), (None, None, 0));
}

#[test]
fn a_huge_capacity_allocates_nothing_in_advance() {
    let cache = Cache::new(u64::MAX);
    for key in [0, u64::MAX] {
        assert!(!access(&cache, key) && access(&cache, key));
    }
    cache.maintain();
    assert!(cache.stats().memory_bytes < 64 << 10);
}

#[test]
fn the_largest_weights_do_not_wrap() {
    let cache = manual().weigher(|_, _| u64::MAX).build().unwrap();
    for key in 0..5 {
        cache.insert(key, key);
        assert_eq!((cache.len(), cache.weighted_size()), (1, u64::MAX));
    }
}

#[test]
fn an_entry_heavier_than_the_cache_displaces_only_its_own_key() {
    let events = Events::default();
    let builder = manual().max_capacity(10).weigher(|_, &value| value);
    let cache = builder
        .eviction_listener(events.listener())
        .build()
        .unwrap();
    cache.insert(1, 4);
    cache.insert(2, 4);
    cache.insert(2, 11);
    assert_eq!((cache.get(&1), cache.get(&2)), (Some(4), None));
    assert_eq!(
        events.take(),
        [(2, 4, RemovalCause::Replaced), (2, 11, RemovalCause::Size)]
    );
}

#[test]
fn shrinking_keeps_the_hot_keys_and_returns_the_memory() {
    let cache = manual().max_capacity(20_000).build().unwrap();
    (0..20_000).for_each(|key| cache.insert(key, key));
    let hot = || (0..20_000).step_by(400);
    for _ in 0..5 {
        assert!(hot().all(|key| access(&cache, key)));
    }
    cache.maintain();
    // The map's sketch and front shrink later, as their counts age.
    let own_bytes = || cache.stats().memory_bytes - cache.stats().map.memory_bytes;
    let before = own_bytes();

    cache.set_capacity(200);
    assert_eq!((cache.len(), cache.capacity()), (200, 200));
    assert!(hot().all(|key| cache.contains_key(&key)));
    assert!(own_bytes() < before / 10);

    cache.set_capacity(1_000);
    (20_000..22_000).for_each(|key| cache.insert(key, key));
    assert_eq!(cache.len(), 1_000);
}

#[test]
fn counts_are_exact_across_threads_that_have_exited() {
    let cache = Cache::<u64, u64>::new(10);
    cache.insert(0, 0);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..300_000).for_each(|step| _ = cache.get(&(step % 3))));
        }
    });
    assert!(cache.contains_key(&0));
    let stats = cache.stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.loads),
        (400_000, 800_000, 0)
    );
}

#[test]
fn the_engine_s_figures_agree_with_the_cache_s() {
    let cache = manual().max_capacity(100).build().unwrap();
    (0..1_000).for_each(|step| _ = access(&cache, step % 10));
    cache.maintain();
    let (stats, engine) = (cache.stats(), cache.stats().map);
    assert_eq!((engine.len, engine.reads), (10, 1_000));
    assert_eq!((engine.front_hits, engine.sample_rate), (stats.hits, 1.0));
    assert_eq!(engine.front_hit_ratio(), stats.hit_ratio());
    assert!(engine.recent_hit_ratio > 0.9 && !engine.sketch_is_too_small());
    assert!((1..stats.memory_bytes).contains(&engine.memory_bytes));
}
