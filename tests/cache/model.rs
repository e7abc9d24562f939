//! Random operations against a `BTreeMap` that learns of evictions only from the listener.

use std::collections::BTreeMap;
use std::future::ready;
use std::ops::Bound::{Excluded, Included};
use std::ops::RangeBounds;
use std::task::Poll;

use hotroot::{Cache, Op, RemovalCause};
use rand::RngExt;

use crate::support::{Clock, Events, manual, secs};
use crate::task::Task;
use crate::workloads::seeded;

const KEYS: u64 = 120;

fn weight(value: u64) -> u64 {
    value % 7
}

fn life(value: u64) -> Option<u64> {
    (!value.is_multiple_of(3)).then_some(value % 40)
}

/// Loads `value` by one of the loading methods.
fn load(cache: &Cache<u64, u64>, key: u64, value: u64) -> Option<u64> {
    fn run<T>(future: impl Future<Output = T>) -> T {
        let mut task = Task::new(future);
        loop {
            if let Poll::Ready(output) = task.resume() {
                return output;
            }
            assert!(task.is_woken(), "there is nobody to wait for");
        }
    }
    let found = Ok::<_, ()>(value);
    match value / 2 % 10 {
        0 => Some(cache.get_with(&key, || value)),
        1 => Some(cache.get_or_insert_with(key, || value)),
        2 => cache.try_get_with(&key, || found).ok(),
        3 => cache.try_get_or_insert_with(key, || found).ok(),
        4 => cache.optionally_get_with(&key, || Some(value)),
        5 => Some(run(cache.get_with_async(&key, ready(value)))),
        6 => Some(run(cache.get_or_insert_with_async(key, ready(value)))),
        7 => run(cache.try_get_with_async(&key, ready(found))).ok(),
        8 => run(cache.try_get_or_insert_with_async(key, ready(found))).ok(),
        _ => run(cache.optionally_get_with_async(&key, ready(Some(value)))),
    }
}

#[test]
fn every_entry_is_present_or_reported_once_with_its_cause() {
    for seed in 0..20 {
        let mut random = seeded(seed);
        let (clock, events) = (Clock::new(), Events::default());
        let mut capacity = 100;
        let cache = manual()
            .max_capacity(capacity)
            .weigher(|_, &value| weight(value))
            .expire_after(|_, &value| life(value).map(secs))
            .clock(clock.reader())
            .eviction_listener(events.listener())
            .build()
            .unwrap();
        // Each key's value, and each value's deadline until it is reported.
        let mut values = BTreeMap::<u64, u64>::new();
        let mut unreported = BTreeMap::<u64, u64>::new();
        let (mut now, mut hits, mut misses, mut evictions) = (0, 0, 0, 0);

        for fresh in 0..3_000 {
            let key = random.random_range(0..KEYS);
            let live = values
                .get(&key)
                .copied()
                .filter(|value| now < unreported[value]);
            let (mut stored, mut invalidated) = (false, Vec::new());
            let all_live = || {
                let entries = values.iter().map(|(&key, &value)| (key, value));
                entries.filter(|(_, value)| now < unreported[value])
            };
            match random.random_range(0..100) {
                0..55 => {
                    stored = random.random_bool(0.5) && live.is_none();
                    if stored {
                        assert_eq!(load(&cache, key, fresh), Some(fresh));
                    } else if live.is_some() && fresh % 2 == 0 {
                        assert_eq!(load(&cache, key, fresh), live);
                    } else if fresh % 3 == 0 {
                        assert_eq!(cache.optionally_get_with(&key, || None), live);
                    } else {
                        assert_eq!(cache.get(&key), live);
                    }
                    *(if live.is_some() {
                        &mut hits
                    } else {
                        &mut misses
                    }) += 1;
                }
                55..62 => {
                    let op =
                        [Op::Put(fresh), Op::Put(fresh), Op::Remove, Op::Keep][fresh as usize % 4];
                    let decide = |old: Option<&u64>| {
                        assert_eq!(old.copied(), live);
                        op
                    };
                    stored = op == Op::Put(fresh);
                    let after = if op == Op::Keep {
                        live
                    } else {
                        stored.then_some(fresh)
                    };
                    assert_eq!(cache.update(key, decide), after);
                    invalidated.extend((op == Op::Remove).then_some(key));
                }
                62 => {
                    let removed = live.filter(|value| value % 2 == 0);
                    assert_eq!(cache.remove_if(&key, |value| value % 2 == 0), removed);
                    invalidated.extend(removed.map(|_| key));
                }
                63..80 => {
                    cache.insert(key, fresh);
                    stored = true;
                }
                80..82 => {
                    cache.invalidate(&key);
                    invalidated.push(key);
                }
                82..84 => {
                    assert_eq!(cache.remove(&key), live);
                    invalidated.push(key);
                }
                84 => {
                    let matches = |key: &u64, value: &u64| (key + value) % 9 == fresh % 9;
                    let chosen = all_live().filter(|(key, value)| matches(key, value));
                    invalidated.extend(chosen.map(|(key, _)| key));
                    assert_eq!(cache.invalidate_if(matches), invalidated.len());
                }
                85 => assert!(cache.iter().eq(all_live())),
                86..88 => {
                    let range = (
                        Included(key),
                        Excluded((key + random.random_range(0..30)).saturating_sub(5)),
                    );
                    cache.invalidate_range(range);
                    invalidated.extend((0..KEYS).filter(|key| range.contains(key)));
                }
                88 if random.random_bool(0.2) => {
                    cache.invalidate_all();
                    invalidated.extend(0..KEYS);
                }
                89 => {
                    capacity = random.random_range(0..250);
                    cache.set_capacity(capacity);
                }
                90..92 => cache.maintain(),
                _ => {
                    clock.advance(secs(1));
                    now += 1;
                }
            }

            if stored {
                values.insert(key, fresh);
                unreported.insert(fresh, life(fresh).map_or(u64::MAX, |life| now + life));
            }
            let was_invalidated = |key| invalidated.contains(&key);
            for (gone, value, cause) in events.take() {
                let deadline = unreported.remove(&value).expect("reported twice");
                let expected = if now >= deadline {
                    RemovalCause::Expired
                } else if was_invalidated(gone) {
                    RemovalCause::Explicit
                } else if values.get(&gone) != Some(&value) {
                    RemovalCause::Replaced
                } else {
                    RemovalCause::Size
                };
                assert_eq!(cause, expected, "seed {seed}, step {fresh}");
                assert!(cause != RemovalCause::Size || weight(value) > 0 || capacity == 0);
                evictions += u64::from(cause == RemovalCause::Size);
                values.retain(|_, kept| *kept != value);
            }
            assert!(!values.keys().any(|&key| was_invalidated(key)));
            assert_eq!(
                (cache.len(), unreported.len()),
                (values.len(), values.len())
            );
            assert_eq!(
                cache.weighted_size(),
                values.values().map(|&value| weight(value)).sum::<u64>()
            );
            assert!(cache.weighted_size() <= capacity);
        }
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.evictions),
            (hits, misses, evictions)
        );
        assert!(evictions > 0 && stats.expirations > 0);
    }
}

#[test]
fn a_prefix_drops_its_keys_and_no_others() {
    let cache = Cache::<String, u64>::new(100);
    let keys = ["user", "user/", "user/1", "user/\u{10ffff}", "user0", "usa"];
    for key in keys {
        cache.insert(key.to_owned(), 0);
    }
    cache.invalidate_prefix("user/");
    let left: Vec<_> = keys
        .into_iter()
        .filter(|&key| cache.contains_key(key))
        .collect();
    assert_eq!(left, ["user", "user0", "usa"]);
    cache.invalidate_prefix("");
    assert!(cache.is_empty());
}
