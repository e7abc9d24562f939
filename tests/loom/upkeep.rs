//! Writes against the versions that upkeep publishes. `warm` takes the worker's own steps.

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::harness::{Map, Value, builder, filled, model, race_on, read};

/// Races `write` with the admission of keys 1 and 2 to a limited front.
fn race_front_swap(write: fn(&Map), expected: [Option<u32>; 3]) {
    model(1, move || {
        let builder = builder().recording(Recording::Off).front_capacity(2);
        let map = filled(builder, &[1, 2, 3, 4]);
        assert_eq!(map.stats().front_len, 0);
        race_on(&map, |map| map.warm([(1, 100), (2, 100)]), write);
        let hits = map.stats().front_hits;
        assert_eq!([1, 2, 3].map(|key| read(&map.view(), key)), expected);
        assert!(map.stats().front_hits > hits);
    });
}

#[test]
fn write_races_front_swap() {
    race_front_swap(
        |map| drop(map.insert(1, Value::new(11))),
        [Some(11), Some(20), Some(30)],
    );
}

#[test]
fn removal_races_front_swap() {
    race_front_swap(|map| drop(map.remove(&2)), [Some(10), None, Some(30)]);
}

#[test]
fn write_races_priority_updates() {
    /// Enough that a key with half the reads rises a tier.
    const KEYS: u32 = 48;
    model(1, || {
        let map = AdaptiveMap::builder()
            .maintenance(Maintenance::Manual)
            .recording(Recording::Off)
            .front_capacity(0)
            .sketch_width(16)
            .sketch_depth(1)
            .build()
            .unwrap();
        map.extend((0..KEYS).map(|key| (key, 0)));
        race_on(
            &map,
            |map| map.warm([(1, 1 << 20), (2, 1 << 20)]),
            |map| {
                map.batch(|batch| {
                    batch.insert(1, 1);
                    batch.remove(&2);
                });
            },
        );
        assert!(map.stats().priority_updates > 0);
        let expected = (0..KEYS)
            .filter(|&key| key != 2)
            .map(|key| (key, u32::from(key == 1)));
        assert!(
            map.view()
                .iter()
                .map(|(&key, &value)| (key, value))
                .eq(expected)
        );
    });
}

/// The worker itself, which learns from reads and gives up on a lock that is taken.
#[test]
fn write_races_worker() {
    model(1, || {
        loom::stop_exploring();
        let map = filled(builder().maintenance(Maintenance::Dedicated), &[1]);
        for _ in 0..2 {
            assert_eq!(read(&map.view(), 1), Some(10));
        }
        loom::explore();
        // Each yield lets the worker run without spending a preemption.
        loom::thread::yield_now();
        map.insert(1, Value::new(11));
        loom::stop_exploring();
        loom::thread::yield_now();
        assert_eq!(read(&map.view(), 1), Some(11));
    });
}
