//! `diff` and `==` against two scans, and what `diff` skips.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::hash::Hash;

use hotroot::{AdaptiveMap, Change, View};
use rand::RngExt;

use crate::manual;
use crate::support::{seeded, zipf};

fn scanned<'a, K: Ord + Hash, V: PartialEq>(
    old: &'a View<K, V>,
    new: &'a View<K, V>,
) -> Vec<Change<'a, K, V>> {
    let [old, new] = [old, new].map(BTreeMap::from_iter);
    let keys: BTreeSet<&K> = old.keys().chain(new.keys()).copied().collect();
    let change = |key| match (old.get(key).copied(), new.get(key).copied()) {
        (Some(old), Some(new)) => (old != new).then_some(Change::Updated(key, old, new)),
        (Some(old), None) => Some(Change::Removed(key, old)),
        (None, new) => new.map(|new| Change::Added(key, new)),
    };
    keys.into_iter().filter_map(change).collect()
}

fn matches_two_scans<K, V>(key: fn(u64) -> K, value: fn(u64) -> V)
where
    K: Ord + Hash + Clone + Debug + Send + Sync + 'static,
    V: PartialEq + Debug + Send + Sync + 'static,
{
    let mut random = seeded(1);
    let map: AdaptiveMap<K, V> = manual().half_life(10_000).build().unwrap();
    let mut history = vec![map.snapshot()];
    for step in 0..300 {
        let mut pick = || random.random_range(0..1500);
        match step % 50 {
            0 => drop(map.replace_all((0..800).map(|_| (key(pick()), value(pick() % 2))))),
            49 => map.clear(),
            20 => map.batch(|batch| _ = batch.remove_range(key(pick())..key(pick()))),
            step if step % 3 == 0 => map.warm((0..10).map(|_| (key(pick()), 1 << (pick() % 16)))),
            step if step % 3 == 1 => {
                map.batch(|batch| (0..3).for_each(|_| _ = batch.delete(&key(pick()))))
            }
            _ => map.extend((0..4).map(|_| (key(pick()), value(pick() % 2)))),
        }
        let new = map.snapshot();
        for old in [
            &history[step],
            &history[step.saturating_sub(random.random_range(0..20))],
        ] {
            let changes = scanned(old, &new);
            assert_eq!(new.diff(old).collect::<Vec<_>>(), changes);
            assert!(old.diff(&new).eq(scanned(&new, old)));
            assert_eq!(new == *old, changes.is_empty());
        }
        history.push(new);
    }
    let moves = map.stats().priority_updates;
    assert!(moves > 20, "{moves}");
}

#[test]
fn a_diff_matches_two_scans() {
    matches_two_scans(|key| key, |value| value);
    matches_two_scans(|key| key.to_string(), |value| value);
    // All the values in a node have one address.
    matches_two_scans(|key| key, |_| ());
}

/// Removals carry no stamp, so only counts can show them.
#[test]
fn removals_among_moved_keys_are_found_from_either_side() {
    let map: AdaptiveMap<u64, u64> = manual().build().unwrap();
    map.replace_all((0..5000).map(|key| (key, 0)));
    let old = map.snapshot();
    for key in [4999, 0, 28, 2500] {
        map.warm((key % 7..5000).step_by(97).map(|key| (key, 1000)));
        map.batch(|batch| {
            batch.delete(&key);
            assert!(batch.diff(&old).eq(scanned(&old, batch)));
        });
        let new = map.snapshot();
        assert!(new.diff(&old).eq(scanned(&old, &new)));
        assert!(old.diff(&new).eq(scanned(&new, &old)));
    }
    assert!(map.stats().priority_updates > 20);
}

#[test]
fn two_maps_at_one_revision_can_differ() {
    let [a, b, c] = [(1u64, 1u64), (1, 2), (2, 1)].map(|entry| AdaptiveMap::from([entry]));
    assert_eq!(a.revision(), b.revision());
    assert!(a != b && a != c);
    assert!(b.view().diff(&a.view()).eq([Change::Updated(&1, &1, &2)]));
    let before = a.snapshot();
    a.batch(|batch| {
        batch.insert(1, 3);
        assert!(**batch != *before);
        assert!(batch.diff(&before).eq([Change::Updated(&1, &1, &3)]));
    });
}

#[test]
fn a_nan_that_was_not_written_is_no_change() {
    let map: AdaptiveMap<u64, f64> = (0..100).map(|key| (key, f64::NAN)).collect();
    let old = map.snapshot();
    map.insert(50, 1.0);
    let new = map.snapshot();
    assert!(matches!(
        new.diff(&old).collect::<Vec<_>>()[..],
        [Change::Updated(50, _, 1.0)]
    ));
}

#[test]
fn a_map_that_holds_a_nan_is_unequal_to_itself() {
    let map: AdaptiveMap<u64, f64> = (0..100).map(|key| (key, 0.0)).collect();
    assert!(map == map.clone());
    map.insert(50, f64::NAN);
    assert!(map != map.clone() && map.snapshot() != map.snapshot());
}

#[test]
fn equality_is_that_of_btree_map_for_a_nested_nan() {
    fn check<V: Clone + PartialEq + Send + Sync + 'static>(value: V) {
        let model = BTreeMap::from([(1, value)]);
        let expected = model == model.clone();
        let (map, copy) = (AdaptiveMap::from(model.clone()), AdaptiveMap::from(model));
        assert_eq!([map == map.clone(), map == copy], [expected; 2]);
        assert_eq!(map.snapshot() == map.snapshot(), expected);
        assert_eq!(map.view() == map.view(), expected);
    }
    for float in [f64::NAN, 1.0] {
        check(vec![float]);
        check(Some(float));
        check((0, float as f32));
    }
}

thread_local! { static COMPARED: Cell<usize> = const { Cell::new(0) }; }

/// A value that counts its comparisons.
#[derive(Debug)]
struct Counted(u64);

impl PartialEq for Counted {
    fn eq(&self, other: &Self) -> bool {
        COMPARED.set(COMPARED.get() + 1);
        self.0 == other.0
    }
}

#[test]
fn only_what_was_written_is_compared_however_the_tree_was_reshaped() {
    const LEN: usize = 50_000;
    let map = manual().build().unwrap();
    map.replace_all((0..LEN as u64).map(|key| (key, Counted(key))));
    let old = map.snapshot();
    crate::read(
        &map,
        zipf(LEN, 1.0, 1)
            .take(100_000)
            .map(|rank| (rank * 7919 % LEN) as u64),
    );
    assert!(map.stats().priority_updates > 100);
    map.put(5, Counted(5));
    assert_eq!(map.view().diff(&old).count(), 0);
    assert_eq!(COMPARED.take(), 1);

    map.extend((1..=30).map(|n| (n * 1600, Counted(0))));
    assert_eq!(map.view().diff(&old).count(), 30);
    assert_eq!(COMPARED.take(), 31);
}
