//! Warming and tuning.

use std::cell::Cell;
use std::cmp::Ordering;

use hotroot::{RangeMap, SketchKind};

use crate::manual;

thread_local! {
    static COMPARISONS: Cell<u32> = const { Cell::new(0) };
}

/// A key that counts its comparisons.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Counted(u32);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[test]
fn a_warmed_key_takes_fewer_comparisons() {
    let map = manual();
    map.warm([(Counted(7), 100)]);
    map.replace_all((1..5000).map(|n| (Counted(10 * n)..Counted(10 * n + 10), n)));
    let before = map.snapshot();
    // A key inside a range, one at a start, and one beyond each end.
    let keys = [12_345, 30_010, 0, 60_000];
    let costs = || {
        keys.map(|key| {
            COMPARISONS.set(0);
            let holder = (10..50_000).contains(&key).then_some(key / 10);
            assert_eq!(map.get(&Counted(key)), holder);
            COMPARISONS.get()
        })
    };
    let (cold, reads) = (costs(), map.stats().reads);
    map.warm(keys.map(|key| (Counted(key), 10_000)));
    assert_eq!(map.stats().reads, reads);
    let warm = costs();
    assert!(
        warm.iter()
            .zip(cold)
            .all(|(warm, cold)| 3 * warm <= 2 * cold),
        "{warm:?} {cold:?}"
    );
    assert!(map.revision() == before.revision() && map.snapshot() == before);
}

#[test]
fn retune_changes_the_sketch_and_gives_no_front() {
    let map: RangeMap<u32, u32> = manual();
    map.replace_all((0..100).map(|n| (n..n + 1, n)));
    let mut tuning = map.tuning();
    assert_eq!(tuning.front_capacity, 0);
    (tuning.sketch, tuning.width, tuning.half_life) = (SketchKind::CountSketch, 4096, 999);
    map.retune(tuning).unwrap();
    assert_eq!(map.tuning(), tuning);

    let (mut with_front, mut no_rows) = (tuning, tuning);
    (with_front.front_capacity, with_front.width, no_rows.depth) = (64, 8, 0);
    assert_eq!(
        map.retune(with_front).unwrap_err().to_string(),
        "front_capacity is 64, but must be 0, as this table has no front"
    );
    assert_eq!(map.retune(no_rows).unwrap_err().setting(), "sketch_depth");
    assert_eq!((map.tuning(), map.stats().front_len), (tuning, 0));
    assert!((0..100).all(|key| map.get(&key) == Some(key)));
}
