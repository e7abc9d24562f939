//! Reads of the front against the writes that change its segments. Under loom a segment has one
//! recent slot, and splits at three entries.

use hotroot::Recording;

use crate::harness::{Map, Value, builder, filled, model, race_on, read};

/// Races `write` with lookups of keys 1 to 4, each of which must agree with the tree of its view.
fn race_lookups(
    preemptions: usize,
    keys: &'static [u32],
    write: fn(&Map),
    after: [Option<u32>; 4],
) {
    let lookups = |map: &Map| {
        let view = map.view();
        [1, 2, 3, 4].map(|key| {
            // A range reads the tree alone.
            let in_tree = view.range(key..=key).map(|(_, value)| value.get()).next();
            assert_eq!(read(&view, key), in_tree, "key {key}");
            in_tree
        })
    };
    model(preemptions, move || {
        let map = filled(builder().recording(Recording::Off).front_capacity(9), &[]);
        map.replace_all(keys.iter().map(|&key| (key, Value::new(key * 10))));
        race_on(
            &map,
            move |map| {
                // Only a thread's outermost pin has a fence, which in loom would show it all that the
                // writer had done, whatever the orderings.
                let _early = map.view();
                loom::thread::yield_now();
                lookups(map);
            },
            write,
        );
        let hits = map.stats().front_hits;
        assert_eq!(lookups(&map), after);
        assert_eq!(map.stats().front_hits, hits + 4);
    });
}

#[test]
fn absence_races_insert() {
    let insert = |map: &Map| drop(map.insert(2, Value::new(20)));
    race_lookups(2, &[1], insert, [Some(10), Some(20), None, None]);
}

#[test]
fn absence_races_removal() {
    race_lookups(2, &[1], |map| drop(map.remove(&1)), [None; 4]);
}

/// The second overwrite finds the recent slot taken.
#[test]
fn read_races_write_and_recompile() {
    let overwrite_twice = |map: &Map| {
        for value in [11, 12] {
            map.insert(1, Value::new(value));
        }
    };
    race_lookups(1, &[1], overwrite_twice, [Some(12), None, None, None]);
}

#[test]
fn read_races_split() {
    let grow = |map: &Map| {
        let before = map.stats().memory_bytes;
        map.insert(3, Value::new(30));
        map.batch(|batch| {
            batch.insert(4, Value::new(40));
            batch.remove(&1);
        });
        assert!(
            map.stats().memory_bytes > before + 900,
            "no segment was added"
        );
    };
    race_lookups(1, &[1, 2], grow, [None, Some(20), Some(30), Some(40)]);
}

/// Races `write` with a `floor` of 3, whose gap from 1 to 5 is hot.
fn race_floor(write: fn(&Map), after: Option<u32>) {
    let floor = |map: &Map| {
        let view = map.view();
        let in_tree = view.range(..=3).map(|(_, value)| value.get()).next_back();
        assert_eq!(view.floor(&3).map(|(_, value)| value.get()), in_tree);
        in_tree
    };
    model(1, move || {
        let map = filled(builder(), &[1, 5]);
        for _ in 0..3 {
            map.view().floor(&3);
            map.maintain();
        }
        let hits = map.stats().front_hits;
        map.view().floor(&3);
        assert_eq!(map.stats().front_hits, hits + 1, "the gap is not hot");
        race_on(
            &map,
            move |map| {
                let _early = map.view();
                loom::thread::yield_now();
                floor(map);
            },
            write,
        );
        assert_eq!(floor(&map), after);
    });
}

#[test]
fn write_races_gap_hit() {
    race_floor(|map| drop(map.insert(2, Value::new(20))), Some(20));
    race_floor(|map| drop(map.remove(&1)), None);
}
