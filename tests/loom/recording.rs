//! Counting reads. The maps are empty, so a read leads to a count and to nothing else.

use std::sync::{Arc, OnceLock};

use hotroot::Recording;

use crate::harness::{Map, builder, model, race_on, runner};

const COUNTERS: usize = 5;

fn counting_map() -> Map {
    builder().sketch_width(COUNTERS).build().unwrap()
}

/// One key for each counter of a [`counting_map`]. The hash depends on the processor, so they are
/// found by trial.
fn distinct_keys() -> [u32; COUNTERS] {
    static KEYS: OnceLock<[u32; COUNTERS]> = OnceLock::new();
    runner().check(|| {
        let map = counting_map();
        KEYS.get_or_init(|| {
            std::array::from_fn(|_| {
                let key = (0..).find(|key| map.frequency(key) == 0).unwrap();
                map.warm([(key, 1)]);
                key
            })
        });
    });
    *KEYS.get().unwrap()
}

/// Under loom a ring holds two records.
#[test]
fn ring_fills_and_wraps() {
    let [a, b, c, d, e] = distinct_keys();
    model(3, move || {
        let map = counting_map();
        // Leave a counted record in each slot.
        for _ in 0..2 {
            map.get(&a);
        }
        map.maintain();
        let snapshot = map.snapshot();
        race_on(&map, Map::maintain, |_| {
            for key in [b, c, d] {
                snapshot.get(&key);
            }
        });
        // A read that found the ring full may be counted only with the next record.
        map.maintain();
        map.get(&e);
        map.maintain();
        assert_eq!(map.frequency(&a), 2, "a slot was counted twice");
        assert_eq!(
            [b, c, d, e]
                .map(|key| map.frequency(&key))
                .iter()
                .sum::<u64>(),
            4
        );
    });
}

#[test]
fn first_read_races_drain() {
    let [key, ..] = distinct_keys();
    model(3, move || {
        let map = counting_map();
        race_on(&map, move |map| drop(map.get(&key)), Map::maintain);
        map.maintain();
        assert_eq!(map.frequency(&key), 1);
    });
}

/// The second thread gets the first one's number and ring, if that has ended. They read through
/// snapshots, as a pin's fence would stand in for the hand-over's own ordering.
#[test]
fn ring_outlives_its_thread() {
    let [a, b, ..] = distinct_keys();
    model(2, move || {
        let map = counting_map();
        let snapshot = Arc::new(map.snapshot());
        let readers = [a, b].map(|key| {
            let snapshot = snapshot.clone();
            loom::thread::spawn(move || assert!(snapshot.get(&key).is_none()))
        });
        readers
            .into_iter()
            .for_each(|reader| reader.join().unwrap());
        loom::stop_exploring();
        map.maintain();
        assert_eq!([a, b].map(|key| map.frequency(&key)), [1, 1]);
    });
}

#[test]
fn exact_count_races_new_sketch() {
    model(3, || {
        let map = builder().recording(Recording::Exact).build().unwrap();
        map.get(&1);
        let mut wider = map.tuning();
        wider.width *= 2;
        race_on(
            &map,
            move |map| map.retune(wider).unwrap(),
            |map| {
                map.get(&1);
                assert!(map.frequency(&1) >= 2);
            },
        );
        // The racing read may be in both sketches.
        assert!(matches!(map.frequency(&1), 2 | 3));
    });
}
