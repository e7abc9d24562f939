//! Reads of the front against the commits that change it in place. Under loom a bucket has two ways,
//! and a segment splits when it grows with more than three entries.

use hotroot::{AdaptiveMap, Maintenance, Recording, View};

use crate::harness::{Value, model, race_on};

/// A value that has an indirect slot from the start, or one that has a direct slot at first.
trait Number: Clone + Send + Sync + 'static {
    fn of(number: u32) -> Self;
    fn number(&self) -> u32;
}

impl Number for Value {
    fn of(number: u32) -> Self {
        Self::new(number)
    }
    fn number(&self) -> u32 {
        self.get()
    }
}

impl Number for u32 {
    fn of(number: u32) -> Self {
        number
    }
    fn number(&self) -> u32 {
        *self
    }
}

/// Keys, each with its new value or with none.
type Changes = &'static [(u32, Option<u32>)];

fn commit<V: Number>(map: &AdaptiveMap<u32, V>, changes: Changes) {
    map.batch(|batch| {
        for &(key, value) in changes {
            match value {
                Some(number) => batch.put(key, V::of(number)),
                None => batch.delete(&key),
            };
        }
    });
}

/// A map whose front has `keys`, each with ten times itself.
fn loaded<V: Number>(keys: &[u32]) -> AdaptiveMap<u32, V> {
    let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
    let builder = builder.recording(Recording::Off);
    let map = builder.sketch_width(1).sketch_depth(1).build().unwrap();
    map.replace_all(keys.iter().map(|&key| (key, V::of(key * 10))));
    assert_eq!(map.stats().front_len, keys.len());
    map
}

/// The value for `key`, which must be the same by the front as by the tree.
fn look_up<V: Number>(view: &View<u32, V>, key: u32) -> Option<u32> {
    let found = view.get(&key).map(V::number);
    let in_tree = view.range(key..=key).next();
    assert_eq!(found, in_tree.map(|(_, value)| value.number()), "key {key}");
    found
}

fn assert_front_has<V: Number>(map: &AdaptiveMap<u32, V>, changes: Changes) {
    let hits = map.stats().front_hits;
    for &(key, value) in changes {
        assert_eq!(look_up(&map.view(), key), value);
    }
    assert_eq!(map.stats().front_hits, hits + changes.len() as u64);
}

/// Races `changes` with a snapshot's lookups of their keys. A snapshot's read has no pin, whose fence
/// would show it all that the writer had done, whatever the orderings.
fn race_snapshot<V: Number>(earlier: Changes, changes: Changes) {
    model(2, move || {
        let map = loaded::<V>(&[1]);
        commit(&map, earlier);
        let snapshot = map.snapshot();
        race_on(
            &map,
            move |map| commit(map, changes),
            |_| (changes.iter()).for_each(|&(key, _)| _ = look_up(&snapshot, key)),
        );
        assert_front_has(&map, changes);
    });
}

#[test]
fn get_races_writes_to_its_segment() {
    for change in [&[(1, Some(11))], &[(1, None)], &[(2, Some(20))]] {
        race_snapshot::<Value>(&[], change);
    }
}

/// The first overwrite moves the key to a fresh slot, and the second swaps that slot's pointer.
#[test]
fn get_races_overwrites_of_a_direct_slot() {
    race_snapshot::<u32>(&[], &[(1, Some(11))]);
    race_snapshot::<u32>(&[(1, Some(11))], &[(1, Some(12))]);
}

/// What becomes of the segment that a race begins with.
#[derive(Clone, Copy, PartialEq)]
enum Segment {
    IsWritten,
    IsReplaced,
}

/// Races `batches` with a thread that reads by an older snapshot, and by a view that it takes meanwhile.
fn race_batches<V: Number>(batches: &'static [Changes], segment: Segment) {
    // Each further key multiplies the stale values that loom must try.
    const KEYS: [u32; 3] = [1, 2, 5];
    let all = |view: &View<u32, V>| KEYS.map(|key| (key, look_up(view, key)));
    let mut states = vec![[(1, Some(10)), (2, Some(20)), (5, None)]];
    for changes in batches {
        let last_change = |key| changes.iter().rfind(|change| change.0 == key);
        let state = states[states.len() - 1].map(|old| *last_change(old.0).unwrap_or(&old));
        states.push(state);
    }
    model(1, move || {
        // One segment, with a few fresh slots.
        let map = loaded::<V>(&[1]);
        commit(&map, &[(2, Some(20)), (3, Some(30)), (4, Some(40))]);
        let snapshot = map.snapshot();
        race_on(
            &map,
            move |map| batches.iter().for_each(|changes| commit(map, changes)),
            |map| {
                // The snapshot comes first, as taking a view has a fence.
                assert_eq!(all(&snapshot), states[0]);
                assert!(states.contains(&all(&map.view())));
            },
        );
        assert_front_has(&map, batches[batches.len() - 1]);
        let hits = map.stats().front_hits;
        assert_eq!(look_up(&snapshot, 1), Some(10));
        assert_eq!(
            map.stats().front_hits > hits,
            segment == Segment::IsReplaced
        );
    });
}

#[test]
fn reader_and_snapshot_race_a_batch() {
    const BATCH: Changes = &[(1, Some(11)), (2, None), (5, Some(50))];
    race_batches::<Value>(&[BATCH], Segment::IsWritten);
    race_batches::<u32>(&[BATCH], Segment::IsWritten);
}

/// The first batch splits the segment, and the second writes to the halves.
#[test]
fn reader_and_snapshot_race_growth() {
    const BATCHES: &[Changes] = &[
        &[
            (1, Some(11)),
            (5, Some(50)),
            (16, Some(0)),
            (24, Some(0)),
            (32, Some(0)),
            (40, Some(0)),
            (48, Some(0)),
        ],
        &[(1, Some(12)), (2, None)],
    ];
    race_batches::<Value>(BATCHES, Segment::IsReplaced);
    race_batches::<u32>(BATCHES, Segment::IsReplaced);
}

/// The first batch has too many changes for the journal, so its commit builds a new front.
#[test]
fn reader_and_snapshot_race_a_rebuild() {
    const BATCHES: &[Changes] = &[&[(1, Some(11)); 300]];
    race_batches::<u32>(BATCHES, Segment::IsReplaced);
}
