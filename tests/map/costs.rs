//! Costs that can be counted: comparisons, clones, and what stays alive.

use std::cell::Cell;
use std::cmp::Ordering;
use std::sync::Arc;

use hotroot::{AdaptiveMap, Summary};

use crate::manual;
use crate::waiting::assert_falls_to;

thread_local! { static CALLS: Cell<u64> = const { Cell::new(0) }; }

/// The comparisons, combines and clones below that `work` makes on this thread.
fn calls(work: impl FnOnce()) -> u64 {
    CALLS.set(0);
    work();
    CALLS.get()
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Counted(u64);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        CALLS.set(CALLS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Summary<Counted, ()> for Counted {
    fn empty() -> Self {
        Self(0)
    }
    fn of(_: &Counted, _: &()) -> Self {
        Self(1)
    }
    fn combine(&self, later: &Self) -> Self {
        CALLS.set(CALLS.get() + 1);
        Self(self.0 + later.0)
    }
}

/// The even numbers below `2 * len`.
fn evens(len: u64) -> AdaptiveMap<Counted, (), Counted> {
    let map = manual().summary().build().unwrap();
    map.replace_all((0..len).map(|n| (Counted(2 * n), ())));
    map
}

#[test]
fn order_statistics_are_logarithmic() {
    for bits in [10, 14, 18] {
        let (len, map) = (1 << bits, evens(1 << bits));
        let view = map.view();
        let mean =
            |query: &dyn Fn(u64)| calls(|| (0..100).for_each(|n| query(n * len / 200))) / 100;
        // A node of word-sized keys takes seven comparisons, and settles about four bits.
        let half = |n| Counted(2 * n)..Counted(2 * n + len);
        assert!(mean(&|n| assert_eq!(view.rank(&Counted(2 * n)), n as usize)) <= 3 * bits);
        assert_eq!(
            mean(&|n| assert_eq!(view.select(n as usize).unwrap().0.0, 2 * n)),
            0
        );
        assert!(mean(&|n| assert_eq!(view.range_count(half(n)), len as usize / 2)) <= 6 * bits);
        assert!(mean(&|n| assert_eq!(view.range_summary(half(n)).0, len / 2)) <= 20 * bits);
        drop(view);
        assert!(
            calls(|| map.batch(|batch| assert_eq!(batch.remove_range(half(77)), len as usize / 2)))
                <= 150 * bits
        );
    }
}

#[test]
fn hot_floors_between_keys_get_cheaper() {
    let map = evens(200_000);
    let floors = || {
        for point in (0..100).map(|n| n * 3998 + 1) {
            assert_eq!(map.view().floor(&Counted(point)).unwrap().0.0, point - 1);
        }
    };
    let cold = calls(floors);
    (0..100).for_each(|_| floors());
    map.maintain();
    let learned = calls(floors);
    assert!(learned * 4 <= cold * 3, "{learned} against {cold}");
}

#[test]
fn an_overwrite_clones_no_other_value() {
    struct Page([u8; 1024]);
    impl Clone for Page {
        fn clone(&self) -> Self {
            CALLS.set(CALLS.get() + 1);
            Self(self.0)
        }
    }
    let map = manual().build().unwrap();
    map.replace_all((0..100_000u32).map(|key| (key, Page([0; 1024]))));
    // The one clone is the old value that it returns.
    assert_eq!(
        calls(|| assert!(map.insert(5, Page([1; 1024])).is_some())),
        1
    );
    assert_eq!(calls(|| map.extend([(6, Page([1; 1024]))])), 0);
    assert_eq!(calls(|| map.warm([(7, 1000)])), 0);
}

#[test]
fn a_snapshot_keeps_only_its_own_version() {
    let (first, later) = (Arc::new(()), Arc::new(()));
    let map = manual().build().unwrap();
    map.replace_all((0..50u32).map(|key| (key, first.clone())));
    map.warm([(1, 10)]);
    let snapshot = map.snapshot();
    (0..1_000_000).for_each(|write| map.extend([(write % 50, later.clone())]));
    assert_falls_to(51, || Arc::strong_count(&later), || map.maintain());
    assert_eq!(Arc::strong_count(&first), 51);
    assert!(Arc::ptr_eq(&snapshot[&1], &first));
    drop((map, snapshot));
    assert_eq!(
        (Arc::strong_count(&first), Arc::strong_count(&later)),
        (1, 1)
    );
}
