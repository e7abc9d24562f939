//! `get_with` and `try_get_with` on threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use hotroot::Cache;

use crate::support::{PausedLoad, manual, refreshing, secs, with_deadline};
use crate::waiting::eventually;

#[test]
fn sixteen_threads_load_each_key_once() {
    const KEYS: u64 = 100_000;
    with_deadline(|| {
        let (cache, loads, start) = (Cache::new(2 * KEYS), AtomicU64::new(0), Barrier::new(16));
        let load = |key| {
            loads.fetch_add(1, SeqCst);
            key
        };
        thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| {
                    for key in 0..KEYS {
                        if key % 500 == 0 {
                            start.wait();
                        }
                        assert_eq!(cache.get_with(&key, || load(key)), key);
                    }
                });
            }
        });
        let stats = cache.stats();
        assert_eq!((loads.into_inner(), stats.loads), (KEYS, KEYS));
        assert_eq!(stats.hits + stats.misses, 16 * KEYS);
    });
}

#[test]
fn an_error_is_returned_and_not_cached() {
    let cache = Cache::<String, u64>::new(10);
    assert_eq!(
        cache.try_get_with("key", || Err("down")),
        Err(Arc::new("down"))
    );
    assert_eq!(cache.try_get_with("key", || Ok::<_, ()>(1)), Ok(1));
    assert_eq!(cache.try_get_with("key", || Err("down")), Ok(1));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (2, 1));
}

pub type Write = fn(&Cache<u64, u64>);

/// Each way to overtake a load of key 5, and what the key holds afterwards.
pub const WRITES: [(Write, Option<u64>); 8] = [
    (|cache| cache.invalidate(&5), None),
    (|cache| cache.invalidate_range(5..6), None),
    (|cache| cache.invalidate_all(), None),
    (|cache| _ = cache.remove(&5), None),
    (|cache| _ = cache.invalidate_if(|&key, _| key == 5), None),
    (|cache| _ = cache.update(5, |_| hotroot::Op::Remove), None),
    (|cache| cache.insert(5, 2), Some(2)),
    (|cache| _ = cache.compute(5, |_| Some(2)), Some(2)),
];

#[test]
fn a_load_or_refresh_never_overwrites_a_later_write() {
    with_deadline(|| {
        for (write, left) in WRITES {
            for (due, reloaded) in [(false, false), (false, true), (true, false), (true, true)] {
                let (cache, clock) = refreshing(manual());
                if due {
                    cache.insert(5, 0);
                    clock.advance(secs(1));
                }
                let stale = PausedLoad::start(&cache, 5, || 1);
                write(&cache);
                if reloaded {
                    assert_eq!(cache.get_with(&5, || 2), 2, "a later caller does not join");
                }
                assert_eq!(stale.finish().unwrap(), 1);
                assert_eq!(cache.get(&5), if reloaded { Some(2) } else { left });
            }
        }
    });
}

#[test]
fn a_prefix_overtakes_only_the_loads_under_it() {
    let cache = Cache::<String, u64>::new(10);
    for (key, expected) in [("user/1", None), ("users", Some(1))] {
        cache.get_with(key, || {
            cache.invalidate_prefix("user/");
            1
        });
        assert_eq!(cache.get(key), expected);
    }
}

#[test]
fn writes_to_other_keys_leave_a_load_alone() {
    let cache = manual().build().unwrap();
    let load = PausedLoad::start(&cache, 5, || 1);
    cache.invalidate_range(..5);
    cache.invalidate(&6);
    cache.insert(7, 7);
    load.finish().unwrap();
    assert_eq!(cache.get(&5), Some(1));
}

#[test]
fn no_read_after_an_invalidation_sees_the_source_from_before() {
    with_deadline(|| {
        let (cache, source, announced) = (Cache::new(10), AtomicU64::new(0), AtomicU64::new(0));
        const LAST: u64 = 20_000;
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    let mut floor = 0;
                    while floor < LAST {
                        floor = announced.load(SeqCst);
                        assert!(cache.get_with(&5, || source.load(SeqCst)) >= floor);
                    }
                });
            }
            for version in 1..=LAST {
                source.store(version, SeqCst);
                WRITES[version as usize % 6].0(&cache);
                announced.store(version, SeqCst);
            }
        });
    });
}

#[test]
fn one_caller_refreshes_while_the_others_get_the_old_value() {
    with_deadline(|| {
        let (cache, clock) = refreshing(manual().time_to_live(secs(3)));
        cache.insert(1, 10);
        assert_eq!(cache.get_with(&1, || unreachable!()), 10);
        clock.advance(secs(2));
        let refresh = PausedLoad::start(&cache, 1, || 11);
        assert_eq!(cache.get_with(&1, || unreachable!()), 10);
        assert_eq!(refresh.finish().unwrap(), 11);
        assert_eq!(cache.get_with(&1, || unreachable!()), 11);
        clock.advance(secs(2));
        assert_eq!(cache.get(&1), Some(11), "a refresh starts a new life");
    });
}

#[test]
fn a_failed_refresh_gives_the_old_value_until_that_expires() {
    let (cache, clock) = refreshing(manual().time_to_live(secs(3)));
    cache.insert(1, 10);
    let fail_slowly = || {
        clock.advance(secs(1));
        Err("down")
    };
    clock.advance(secs(1));
    assert_eq!(cache.try_get_with(&1, fail_slowly), Ok(10));
    assert_eq!(cache.try_get_with(&1, fail_slowly), Err(Arc::new("down")));
    assert_eq!(cache.stats().load_failures, 2);
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_panics() {
    with_deadline(|| {
        let cache = manual().build().unwrap();
        let doomed = PausedLoad::start(&cache, 1, || panic!("the loader fails"));
        thread::scope(|scope| {
            let waiters = [(); 3].map(|()| scope.spawn(|| cache.get_with(&1, || 7)));
            eventually("every caller has missed", || cache.stats().misses == 4);
            assert!(doomed.finish().is_err());
            assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [7; 3]);
        });
        assert_eq!(cache.stats().loads, 2);
    });
}

#[test]
fn a_loader_may_load_another_key_but_not_its_own() {
    with_deadline(|| {
        let cache = manual().build().unwrap();
        assert_eq!(cache.get_with(&1, || cache.get_with(&2, || 20) + 1), 21);
        let circular = || cache.get_with(&3, || cache.get_with(&4, || cache.get_with(&3, || 0)));
        let panic = catch_unwind(AssertUnwindSafe(circular)).unwrap_err();
        assert!(
            panic
                .downcast_ref::<&str>()
                .unwrap()
                .contains("the key that it is loading")
        );
        assert_eq!([3, 4].map(|key| cache.get_with(&key, || key)), [3, 4]);
    });
}
