//! Random writes with every kind of bound, against an array with a cell for each key.

use std::fmt::Debug;
use std::hash::Hash;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{Range, RangeBounds};

use hotroot::{RangeChange, RangeMap, RangeView};
use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};

use crate::manual;

/// A key type, and the keys of it that the array has cells for.
trait Key: Copy + Ord + Hash + Debug + Send + Sync + 'static {
    fn all() -> Vec<Self>;
    /// One that bounds may name.
    fn pick(random: &mut Random) -> Self;
}

/// Goes in steps, and is used up to both ends.
impl Key for i8 {
    fn all() -> Vec<Self> {
        (Self::MIN..=Self::MAX).collect()
    }

    fn pick(random: &mut Random) -> Self {
        match random.random_range(0..4) {
            0 => Self::MIN + random.random_range(0..3),
            1 => Self::MAX - random.random_range(0..3),
            2 => random.random_range(-4..4),
            _ => random.random(),
        }
    }
}

/// Not known to go in steps. Bounds are odd, so the even keys stand for the room around them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Dense(u8);

impl Key for Dense {
    fn all() -> Vec<Self> {
        (0..=80).map(Self).collect()
    }

    fn pick(random: &mut Random) -> Self {
        let most = if random.random() { 4 } else { 40 };
        Self(2 * random.random_range(0..most) + 1)
    }
}

type Bounds<K> = (Bound<K>, Bound<K>);

/// Mostly short ranges, so that many pile up. Some are empty or backwards.
fn pick_range<K: Key>(random: &mut Random) -> Bounds<K> {
    let start = K::pick(random);
    let draws = [0, 1, 30, 30][random.random_range(0..4)];
    let ends = (0..draws).map(|_| K::pick(random));
    let end = ends.filter(|end| draws == 1 || *end > start).min();
    let mut bound = |key| match random.random_range(0..25) {
        0 => Unbounded,
        1..13 => Included(key),
        _ => Excluded(key),
    };
    (bound(start), bound(end.unwrap_or(start)))
}

/// For each key, which insert last covered it. Its value is that number modulo 3, so that neighbours
/// are often equal.
#[derive(Clone)]
struct Model<K> {
    keys: Vec<K>,
    cells: Vec<Option<u32>>,
}

impl<K: Key> Model<K> {
    fn new() -> Self {
        let keys = K::all();
        let cells = vec![None; keys.len()];
        Self { keys, cells }
    }

    fn cells_in(&self, range: impl RangeBounds<K>) -> Range<usize> {
        let inside = |key| range.contains(key);
        let first = self.keys.iter().position(inside);
        first.map_or(0..0, |first| {
            first..self.keys.iter().rposition(inside).unwrap() + 1
        })
    }

    /// Says whether that changed any cell.
    fn fill(&mut self, range: Bounds<K>, insert: Option<u32>) -> bool {
        let cells = self.cells_in(range);
        let changes = self.cells[cells.clone()].iter().any(|cell| *cell != insert);
        self.cells[cells].fill(insert);
        changes
    }

    /// As an insert that takes in the run on each side, if that has the same value.
    fn merge(&mut self, range: Bounds<K>, insert: u32) -> bool {
        let mut cells = self.cells_in(range);
        if cells.is_empty() {
            return false;
        }
        let asked = cells.clone();
        for (run, value) in self.ranges() {
            if value == insert % 3 && run.start <= asked.end && asked.start <= run.end {
                cells = cells.start.min(run.start)..cells.end.max(run.end);
            }
        }
        self.cells[cells].fill(Some(insert));
        true
    }

    fn ranges(&self) -> Vec<(Range<usize>, u32)> {
        let mut start = 0;
        let runs = self.cells.chunk_by(|a, b| a == b).filter_map(|run| {
            start += run.len();
            Some((start - run.len()..start, run[0]? % 3))
        });
        runs.collect()
    }

    fn check(&self, view: &RangeView<K, u32>, query: Bounds<K>) {
        let as_cells = |(range, value): (Bounds<&K>, &u32)| (self.cells_in(range), *value);
        let ranges = self.ranges();
        assert_eq!(view.iter().map(as_cells).collect::<Vec<_>>(), ranges);
        assert!(
            view.iter()
                .rev()
                .map(as_cells)
                .eq(ranges.iter().rev().cloned())
        );
        assert_eq!(
            (view.len(), view.is_empty()),
            (ranges.len(), ranges.is_empty())
        );

        let listed: Vec<_> = view.iter().collect();
        for (index, key) in self.keys.iter().enumerate() {
            let holder = ranges.iter().position(|(cells, _)| cells.contains(&index));
            assert_eq!(view.get(key), holder.map(|holder| &ranges[holder].1));
            assert_eq!(view.contains_key(key), holder.is_some());
            assert_eq!(
                view.get_range_value(key),
                holder.map(|holder| listed[holder])
            );
        }

        let wanted = self.cells_in(query);
        let mut overlapping = ranges;
        overlapping.retain(|(cells, _)| cells.start.max(wanted.start) < cells.end.min(wanted.end));
        let found: Vec<_> = view.overlapping(query).map(as_cells).collect();
        assert_eq!(found, overlapping, "{query:?} in {view:?}");
        assert_eq!(view.overlapping(query).len(), found.len());
        for n in 0..=listed.len() {
            let (mut ours, mut theirs) = (view.iter(), listed.iter().copied());
            assert_eq!(
                (ours.nth(n), ours.nth_back(n), ours.len()),
                (theirs.nth(n), theirs.nth_back(n), theirs.len())
            );
        }
        assert!(
            view.overlapping(query)
                .rev()
                .map(as_cells)
                .eq(found.into_iter().rev())
        );
    }
}

/// The diff that two scans give.
fn scanned_diff<'a, K: Key>(
    old: &'a RangeView<K, u32>,
    new: &'a RangeView<K, u32>,
) -> Vec<RangeChange<'a, K, u32>> {
    let find = |view: &'a RangeView<K, u32>, range| view.iter().find(|other| other.0 == range);
    let removed = old.iter().filter(|(range, _)| find(new, *range).is_none());
    let rest = new
        .iter()
        .filter_map(|(range, value)| match find(old, range) {
            Some((_, old)) => (old != value).then_some(RangeChange::Updated(range, old, value)),
            None => Some(RangeChange::Added(range, value)),
        });
    let removed = removed.map(|(range, value)| RangeChange::Removed(range, value));
    removed.chain(rest).collect()
}

fn writes_match_an_array<K: Key>() {
    let mut random = Random::seed_from_u64(1);
    let (map, mirror, mut model) = (manual::<K, u32>(), manual(), Model::new());
    let mut inserts = 0..;
    for step in 0..1500 {
        let (old, old_model) = (map.snapshot(), model.clone());
        let mut edits = |count, inserted: f64| -> Vec<(Bounds<K>, Option<u32>)> {
            let edit = |_| {
                let insert = inserts.next().filter(|_| random.random_bool(inserted));
                (pick_range(&mut random), insert)
            };
            (0..count).map(edit).collect()
        };
        let values = |edits: &[(Bounds<K>, Option<u32>)]| -> Vec<_> {
            let value = |&(range, insert): &(_, Option<u32>)| (range, insert.unwrap() % 3);
            edits.iter().map(value).collect()
        };
        let mut wrote = false;
        let made = match step % 50 {
            0 => {
                let edits = edits(60, 1.0);
                model = Model::new();
                assert_eq!(map.replace_all(values(&edits)), old);
                assert_eq!(RangeMap::from_iter(values(&edits)).view(), map.view());
                let inserted = manual();
                inserted.extend(values(&edits));
                assert_eq!(inserted.view(), map.view());
                edits
            }
            1 => {
                let edits = edits(5, 1.0);
                map.extend(values(&edits));
                edits
            }
            2..10 => {
                let (edits, mut draft) = (edits(4, 0.7), model.clone());
                let outcome = map.try_batch(|batch| {
                    for &(range, insert) in &edits {
                        match insert {
                            Some(insert) => batch.insert(range, insert % 3),
                            None => batch.remove(range),
                        }
                        draft.fill(range, insert);
                    }
                    draft.check(batch, edits[0].0);
                    if step % 2 == 0 { Ok(()) } else { Err(()) }
                });
                outcome.map_or(Vec::new(), |()| edits)
            }
            10..40 if step % 2 == 0 => {
                let (range, insert) = edits(1, 1.0)[0];
                let insert = insert.unwrap();
                match step % 4 {
                    0 => map.insert_merging(range, insert % 3),
                    _ => map.batch(|batch| batch.insert_merging(range, insert % 3)),
                }
                wrote = model.merge(range, insert);
                Vec::new()
            }
            25 | 45 => {
                let share = [1.0, 0.9, 0.5][random.random_range(0..3)];
                let mut expected = old_model.ranges().into_iter();
                map.retain(|range, value| {
                    let (cells, is_kept) = (model.cells_in(range), random.random_bool(share));
                    assert_eq!(Some((cells.clone(), *value)), expected.next());
                    if !is_kept {
                        model.cells[cells].fill(None);
                        wrote = true;
                    }
                    is_kept
                });
                assert_eq!(expected.next(), None);
                Vec::new()
            }
            _ => {
                let edits = edits(1, 0.8);
                match edits[0] {
                    (range, Some(insert)) => map.insert(range, insert % 3),
                    (range, None) => map.remove(range),
                }
                edits
            }
        };
        for (range, insert) in made {
            wrote |= model.fill(range, insert);
        }
        if step % 7 == 0 {
            map.maintain();
        } else if step % 31 == 0 {
            map.warm([(K::pick(&mut random), 100)]);
        }

        let key = K::pick(&mut random);
        let cell = model.cells[model.cells_in(key..=key).start];
        assert_eq!(
            (map.get(&key), map.contains_key(&key)),
            (cell.map(|insert| insert % 3), cell.is_some())
        );
        let new = map.snapshot();
        model.check(&new, pick_range(&mut random));
        assert_eq!(map.stats().len, new.len());
        assert_eq!(
            map.revision(),
            old.revision() + u64::from(wrote),
            "step {step}"
        );
        if step % 10 == 0 {
            old_model.check(&old, pick_range(&mut random));
        }

        let changes: Vec<_> = new.diff(&old).collect();
        assert_eq!(changes, scanned_diff(&old, &new));
        assert_eq!(new == old, changes.is_empty());
        for change in changes {
            match change {
                RangeChange::Removed(range, _) => mirror.remove(range),
                RangeChange::Added(range, value) | RangeChange::Updated(range, _, value) => {
                    mirror.insert(range, *value);
                }
            }
        }
        assert!(mirror.view().iter().eq(&new));
    }
}

#[test]
fn integer_ranges_match_an_array() {
    writes_match_an_array::<i8>();
}

#[test]
fn ranges_of_other_keys_match_an_array() {
    writes_match_an_array::<Dense>();
}

#[test]
fn learning_changes_no_range() {
    const LEN: u32 = 5000;
    let map = manual::<u32, u32>();
    map.replace_all((0..LEN).map(|n| (10 * n..10 * n + 8, n)));
    let before = map.snapshot();
    for read in 0..30_000 {
        let hot = read % 50 * 97;
        assert_eq!(map.get(&(10 * hot + read % 8)), Some(hot));
        if read % 5000 == 4999 {
            map.maintain();
        }
    }
    assert!(map.stats().priority_updates > 0);
    let after = map.snapshot();
    assert!(after.revision() == before.revision() && after == before);
    assert!((0..10 * LEN).all(|key| map.get(&key) == (key % 10 < 8).then_some(key / 10)));
}
