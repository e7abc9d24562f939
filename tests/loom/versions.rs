//! Publishing versions, and freeing them.

use hotroot::{Recording, ViewGuard};
use loom::sync::mpsc;

use crate::harness::{Map, Value, builder, filled, model, race, race_on, read};

fn unrecorded(keys: &[u32]) -> Map {
    filled(builder().recording(Recording::Off), keys)
}

/// Pins before the writer can start. Only a thread's outermost pin has a fence, which in loom would
/// show the reader all that the writer had done, whatever the orderings on the swap.
fn pin_early(map: &Map) -> ViewGuard<'_, u32, Value> {
    let guard = map.view();
    loom::thread::yield_now();
    guard
}

#[test]
fn read_races_publish() {
    model(3, || {
        let map = unrecorded(&[]);
        let both = |map: &Map| {
            let view = map.view();
            [1, 2].map(|key| read(&view, key))
        };
        race_on(
            &map,
            move |map| {
                let _early = pin_early(map);
                let seen = [both(map), both(map)];
                let whole = |seen: [_; 2]| matches!(seen, [None, None] | [Some(10), Some(20)]);
                assert!(seen.into_iter().all(whole) && seen.is_sorted(), "{seen:?}");
            },
            |map| map.extend([(1, Value::new(10)), (2, Value::new(20))]),
        );
        assert_eq!(both(&map), [Some(10), Some(20)]);
    });
}

/// Races `write` with reads of keys 1 and 2, which are in the front. It leaves the values `after`.
fn race_front_hit(write: fn(&Map), after: &'static [u32]) {
    let values = |map: &Map| {
        let view = map.view();
        let by_key: Vec<_> = [1, 2].iter().filter_map(|&key| read(&view, key)).collect();
        // Iteration reads the tree alone.
        let in_tree: Vec<_> = view.iter().map(|(_, value)| value.get()).collect();
        assert_eq!(by_key, in_tree);
        by_key
    };
    model(3, move || {
        let map = unrecorded(&[1, 2]);
        map.warm([(1, 100), (2, 100)]);
        assert_eq!(map.stats().front_len, 2);
        race_on(
            &map,
            move |map| {
                let _early = pin_early(map);
                let seen = values(map);
                assert!(seen == [10, 20] || seen == after, "{seen:?}");
            },
            write,
        );
        assert_eq!(values(&map), after);
    });
}

#[test]
fn write_races_front_hit() {
    let write = |map: &Map| {
        map.batch(|batch| {
            batch.insert(1, Value::new(11));
            batch.remove(&2);
        });
    };
    race_front_hit(write, &[11]);
}

#[test]
fn clear_races_front_hit() {
    race_front_hit(Map::clear, &[]);
}

#[test]
fn two_writers() {
    model(2, || {
        let map = unrecorded(&[1]);
        let increment = |map: &Map| {
            map.compute(1, |old| old.map(|old| Value::new(old.get() + 1)));
        };
        race_on(&map, increment, increment);
        assert_eq!(read(&map.view(), 1), Some(12));
    });
}

/// Races `reader` with the replacing and freeing of key 1's value.
fn race_freeing(reader: fn(&Map) -> Option<u32>) {
    model(2, move || {
        let map = unrecorded(&[1]);
        let old = map.view().get(&1).unwrap().watch();
        race_on(
            &map,
            move |map| assert!(matches!(reader(map), Some(10 | 11))),
            |map| {
                map.insert(1, Value::new(11));
                map.maintain();
            },
        );
        map.maintain();
        assert!(old.is_dropped());
    });
}

/// Under loom a collector has two threads, so an idle one sends the reader to the second.
#[test]
fn guard_in_another_collector_delays_freeing() {
    model(1, || {
        let map = unrecorded(&[1]);
        let old = map.view().get(&1).unwrap().watch();
        let ((report, reports), (dismiss, dismissal)) = (mpsc::channel(), mpsc::channel());
        let handle = map.clone();
        let idle = loom::thread::spawn(move || {
            drop(handle.view());
            report.send(()).unwrap();
            dismissal.recv().unwrap();
        });
        reports.recv().unwrap();
        race_on(
            &map,
            |map| assert!(matches!(read(&map.view(), 1), Some(10 | 11))),
            |map| {
                // The first period leaves the reader's collector marked as idle.
                map.insert(2, Value::new(20));
                loom::thread::yield_now();
                map.insert(1, Value::new(11));
            },
        );
        dismiss.send(()).unwrap();
        idle.join().unwrap();
        // A thread pins as it exits, and loom may show that for as long as we do not yield.
        for _ in 0..4 {
            map.maintain();
            loom::thread::yield_now();
        }
        assert!(old.is_dropped());
    });
}

#[test]
fn guard_delays_freeing() {
    race_freeing(|map| {
        let view = map.view();
        let value = view.get(&1);
        // A second pin, inside the first, must not let the epoch move on.
        assert_eq!(map.len(), 1);
        value.map(Value::get)
    });
}

#[test]
fn snapshot_outlives_write() {
    race_freeing(|map| read(&map.snapshot(), 1));
}

/// With the map gone there is no pin, whose fence could stand in for the counts' own orderings.
#[test]
fn snapshots_race_to_drop() {
    model(3, || {
        let map = unrecorded(&[1]);
        let before = map.snapshot();
        map.insert(2, Value::new(20));
        let after = map.snapshot();
        let shared = after.get(&1).unwrap().watch();
        drop(map);
        race(
            move || assert_eq!(read(&before, 1), Some(10)),
            move || assert_eq!(read(&after, 1), Some(10)),
        );
        assert!(shared.is_dropped());
    });
}

/// Each version's node borrows key 1's count from the one before, so the middle one is on both
/// sides of a loan.
#[test]
fn lender_races_borrower() {
    for survivor in 0..3 {
        model(3, move || {
            let map = unrecorded(&[1]);
            let mut versions = vec![map.snapshot()];
            for key in [2, 3] {
                map.insert(key, Value::new(key));
                versions.push(map.snapshot());
            }
            let shared = versions[0].get(&1).unwrap().watch();
            drop(map);
            let last = versions.remove(survivor);
            let [older, newer] = <[_; 2]>::try_from(versions).ok().unwrap();
            race(
                move || assert_eq!(read(&older, 1), Some(10)),
                move || assert_eq!(read(&newer, 1), Some(10)),
            );
            assert_eq!(read(&last, 1), Some(10));
            drop(last);
            assert!(shared.is_dropped());
        });
    }
}
