//! Readers against writers and upkeep on real threads, in a map too large for the checker.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use hotroot::{AdaptiveMap, Maintenance, Recording, SketchKind};

use crate::support::*;

on_every_structure![
    a_read_never_misses_a_write_that_has_returned,
    the_reads_of_many_threads_are_all_counted,
];

/// Ends the other threads' loops, even if this one panics.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs each of `background` over and over on a thread of its own, until `main` returns.
fn race(background: &[&(dyn Fn(u64) + Sync)], main: impl FnOnce()) {
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let _finish = Finish(done);
        for step in background {
            scope.spawn(move || (0..).take_while(|_| !done.load(SeqCst)).for_each(step));
        }
        main();
    });
}

#[test]
fn a_key_that_stays_is_always_found_and_one_that_went_never_is() {
    const LEN: u64 = 1000;
    within_deadline(|| {
        let builder = AdaptiveMap::builder().front_capacity(64).half_life(2000);
        let map = builder.build().unwrap();
        map.extend((0..LEN).map(|key| (key, key.to_string())));
        // Even keys stay, and are overwritten. Odd keys below this have been removed.
        let (removed_below, scans) = (AtomicU64::new(0), AtomicU64::new(0));

        let scan = |_| {
            let gone = removed_below.load(SeqCst);
            let view = map.view();
            assert!(view.keys().is_sorted_by(|a, b| a < b));
            let stayers = view.keys().rev().filter(|key| *key % 2 == 0);
            assert!(stayers.copied().eq((0..LEN / 2).rev().map(|half| 2 * half)));
            assert_eq!(view.range_count(..gone) as u64, gone / 2);
            scans.fetch_add(1, SeqCst);
        };
        let look_up = |step| {
            let gone = removed_below.load(SeqCst);
            let key = (gone + LEN - 8 + step % 16) % LEN;
            match map.get(&key) {
                Some(value) => {
                    assert!(value == key.to_string() && (key.is_multiple_of(2) || key >= gone))
                }
                None => assert_eq!(key % 2, 1),
            }
        };
        race(&[&scan, &look_up], || {
            for key in (0..LEN).step_by(2) {
                (0..50).for_each(look_up);
                map.maintain();
                map.insert(key, key.to_string());
                map.remove(&(key + 1));
                removed_below.store(key + 2, SeqCst);
                if key % 100 == 0 {
                    let before = scans.load(SeqCst);
                    eventually("a scan ends", || scans.load(SeqCst) > before);
                }
            }
        });
        let stats = map.stats();
        assert!(
            stats.priority_updates > 50 && stats.front_hits > 1000,
            "{stats:?}"
        );
    });
}

fn a_read_never_misses_a_write_that_has_returned(kind: Kind) {
    const LEN: u64 = 2000;
    let table = kind.table(Maintenance::Shared, &Spies::default(), LEN);
    // Below this, even keys have a new value and odd keys have been removed.
    let (written_below, reads) = (AtomicU64::new(0), AtomicU64::new(0));
    let look_up = |step: u64| {
        let written = written_below.load(SeqCst);
        let key = (written + LEN - 8 + step % 16) % LEN;
        let new = key.is_multiple_of(2).then_some(LEN + key);
        let seen = table.get(key);
        assert!(
            seen == new || (key >= written && seen == Some(key)),
            "{key}: {seen:?}"
        );
        reads.fetch_add(1, SeqCst);
    };
    race(&[&look_up, &|_| table.maintain()], || {
        for key in (0..LEN).step_by(2) {
            (0..16).for_each(look_up);
            table.insert(key, LEN + key);
            table.remove(key + 1);
            written_below.store(key + 2, SeqCst);
            if key % 100 == 0 {
                let before = reads.load(SeqCst);
                eventually("the other thread reads", || reads.load(SeqCst) > before);
            }
        }
    });
    assert_eq!(table.len() as u64, LEN / 2);
}

fn the_reads_of_many_threads_are_all_counted(kind: Kind) {
    const THREADS: u64 = 150;
    let table = kind.table(Maintenance::Shared, &Spies::default(), 20);
    let all_alive = Barrier::new(THREADS as usize);
    let read = || {
        table.read(0..20, 1);
        all_alive.wait();
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(read))));
    assert_eq!(table.stats().reads, 20 * THREADS);
}

/// The smaller removal takes its keys out of the front one by one, and the larger builds a new front.
#[test]
fn a_reader_keeps_a_whole_front_through_large_removals() {
    const LEN: u64 = 20_000;
    within_deadline(|| {
        let mut model: BTreeMap<_, _> = (0..LEN).map(|key| (key, key.to_string())).collect();
        let map = map_of(Maintenance::Manual, model.clone());
        let look_up = |step: u64| {
            let (view, key) = (map.view(), step * 7919 % LEN);
            assert!(view.get_key_value(&key) == view.range(key..=key).next());
        };
        for end in [LEN / 20, LEN / 2] {
            race(&[&look_up], || {
                map.remove_range(..end);
                model = model.split_off(&end);
                for key in (0..100).map(|write| write * 7919 % LEN) {
                    if key % 3 == 0 {
                        assert_eq!(map.remove(&key), model.remove(&key));
                    } else {
                        let new = || "new".to_owned();
                        assert_eq!(map.insert(key, new()), model.insert(key, new()));
                    }
                }
            });
            let hits = map.stats().front_hits;
            assert!((0..LEN).all(|key| map.view().get(&key) == model.get(&key)));
            assert_eq!(map.stats().front_hits, hits + LEN);
        }
    });
}

#[test]
fn no_update_is_lost_among_writers_and_upkeep() {
    const WRITERS: u64 = 4;
    const UPDATES: u64 = 2000;
    within_deadline(|| {
        let map = AdaptiveMap::builder().half_life(100).build().unwrap();
        map.extend((0..100u64).map(|key| (key, 0u64)));
        let write = || {
            for update in 0..UPDATES {
                let key = update / 100;
                let count = map.compute(key, |old| old.map(|count| count + 1));
                assert!(map.get(&key) >= count);
            }
        };
        race(&[&|_| map.maintain()], || {
            thread::scope(|scope| (0..WRITERS).for_each(|_| drop(scope.spawn(write))));
        });
        assert_eq!(map.view().values().sum::<u64>(), WRITERS * UPDATES);
    });
}

#[test]
fn threads_that_miss_together_make_one_value() {
    const THREADS: usize = 8;
    const KEYS: u64 = 2000;
    within_deadline(|| {
        let map = AdaptiveMap::new();
        let (made, start) = (AtomicU64::new(0), Barrier::new(THREADS));
        let ask = || {
            start.wait();
            let values =
                (0..KEYS).map(|key| map.get_or_insert_with(key, || made.fetch_add(1, SeqCst)));
            assert!(values.eq(0..KEYS));
        };
        thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(ask))));
        assert_eq!(made.into_inner(), KEYS);
    });
}

#[test]
fn the_sketch_may_be_replaced_under_readers() {
    within_deadline(|| {
        for recording in [Recording::Adaptive, Recording::Exact] {
            let map = AdaptiveMap::builder().recording(recording).build().unwrap();
            map.extend((0..100u64).map(|key| (key, key)));
            let read = |step| {
                assert_eq!(map.get(&(step % 10)), Some(step % 10));
                map.frequency(&(step % 10));
            };
            race(&[&read], || {
                for round in 1..200 {
                    let mut tuning = map.tuning();
                    (tuning.width, tuning.depth) = (1 + round % 7 * 100, 1 + round % 5);
                    tuning.sketch = [SketchKind::CountMin, SketchKind::CountSketch][round / 3 % 2];
                    map.retune(tuning).unwrap();
                    map.maintain();
                }
            });
            assert_learns(&map, &50, || map.maintain());
        }
    });
}

#[test]
fn every_one_of_many_threads_reaches_the_sketch() {
    /// Past the first word of thread numbers, and the first few epoch collectors.
    const THREADS: u64 = if cfg!(hotroot_tiny) { 80 } else { 150 };
    /// Together they fit the ring, so none is sampled.
    const READS: u64 = if cfg!(hotroot_tiny) { 1 } else { 10 };
    within_deadline(|| {
        let map = map_of(Maintenance::Manual, (0..THREADS).map(|key| (key, key)));
        let all_alive = Barrier::new(THREADS as usize);
        thread::scope(|scope| {
            for key in 0..THREADS {
                let (map, all_alive) = (&map, &all_alive);
                scope.spawn(move || {
                    (0..READS).for_each(|_| assert_eq!(map.get(&key), Some(key)));
                    all_alive.wait();
                });
            }
        });
        map.maintain();
        assert!((0..THREADS).all(|key| map.frequency(&key) >= READS));
    });
}
