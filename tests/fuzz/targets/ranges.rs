//! `RangeMap` against a list of intervals.

use std::any::TypeId;
use std::marker::PhantomData;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Deref;
use std::sync::LazyLock;

use hotroot::{RangeBatch, RangeChange, RangeMap, RangeSnapshot, RangeView};

use super::faults::require;
use super::input::{Bounds, Input, configured};
use super::types::{Heap, Numbered, STRINGS, is_kept};
use super::versioned::{
    self, Answer, Borrowed, Difference, Model, Specification, Table, When, from_both_ends,
};

#[inline]
pub fn run(bytes: &[u8]) {
    // Each type takes seconds to compile, so `cargo test` has only some.
    let types: &[fn(Input)] = &[
        versioned::run::<RangeMap<Heap, Heap>>,
        #[cfg(fuzzing)]
        |mut input| {
            input.span = 256;
            versioned::run::<RangeMap<u8, u32>>(input);
        },
        #[cfg(fuzzing)]
        versioned::run::<RangeMap<String, Heap>>,
        #[cfg(fuzzing)]
        versioned::run::<RangeMap<super::types::Small, Heap>>,
    ];
    let mut input = Input::new(bytes);
    input.pick(types)(input);
}

/// From one place between keys to a later one.
type Interval = (u64, u64);

#[derive(Debug)]
pub enum Write {
    Insert(Bounds, u64),
    InsertMerging(Bounds, u64),
    Remove(Bounds),
    /// Keeps the ranges whose values are not multiples of this.
    Retain(u64),
    Clear,
}

#[derive(Debug)]
pub enum Read {
    Get(u64),
    Contains(u64),
    GetRange(u64),
    Overlapping(Bounds),
    Len,
}

/// For each string, how many up to it are the one before and a zero.
static TOUCHING: LazyLock<Vec<u64>> = LazyLock::new(|| {
    let touches = |pair: &&[String]| pair[1].strip_suffix('\0') == Some(&pair[0]);
    let count = |key| STRINGS[..=key].windows(2).filter(touches).count() as u64;
    (0..STRINGS.len()).map(count).collect()
});

pub struct Ranges<K>(PhantomData<K>);

impl<K: Numbered> Ranges<K> {
    /// Key `k` lies from `2k + 1` to `2k + 2`, and there is room on both sides of it. A `u8` lies
    /// from `k` to `k + 1`. A string has no room before it if it is empty, or the one before and a zero.
    fn interval((start, end): Bounds) -> Interval {
        let is_discrete = TypeId::of::<K>() == TypeId::of::<u8>();
        let before = |key: u64| {
            if is_discrete {
                key
            } else if TypeId::of::<K>() == TypeId::of::<String>() {
                2 * key - TOUCHING[key as usize]
            } else {
                2 * key + 1
            }
        };
        let start = match start {
            Included(key) => before(key),
            Excluded(key) => before(key) + 1,
            Unbounded => 0,
        };
        let end = match end {
            Included(key) => before(key) + 1,
            Excluded(key) => before(key),
            Unbounded if is_discrete => 256,
            Unbounded => u64::MAX,
        };
        (start, end)
    }

    fn overlapping(model: &Model<Interval>, bounds: Bounds) -> Vec<(Interval, u64)> {
        let (start, end) = Self::interval(bounds);
        let earlier = model.range(..(end, 0)).rev();
        let meeting = earlier.take_while(|(old, _)| start < old.1 && start < end);
        let mut found: Vec<_> = meeting.map(|(old, value)| (*old, *value)).collect();
        found.reverse();
        found
    }

    fn cut_out(model: &mut Model<Interval>, bounds: Bounds) {
        let (start, end) = Self::interval(bounds);
        for (old, value) in Self::overlapping(model, bounds) {
            model.remove(&old);
            let left = [(old.0, start), (end, old.1)].into_iter();
            model.extend(left.filter(|(from, to)| from < to).map(|at| (at, value)));
        }
    }

    fn numbers<V: Numbered>(
        ((start, end), value): ((Bound<&K>, Bound<&K>), &V),
    ) -> (Interval, u64) {
        let bounds = (start.map(K::number), end.map(K::number));
        (Self::interval(bounds), value.number())
    }
}

impl<K: Numbered> Specification for Ranges<K> {
    type Key = Interval;
    type Write = Write;
    type Read = Read;

    fn choose_write(input: &mut Input) -> Write {
        match input.below(32) {
            0..12 => Write::Insert(input.bounds(), input.value()),
            12..20 => Write::InsertMerging(input.bounds(), input.below(3)),
            20..29 => Write::Remove(input.bounds()),
            29 | 30 => Write::Retain(1 + input.below(8)),
            _ => Write::Clear,
        }
    }

    fn choose_read(input: &mut Input) -> Read {
        match input.below(8) {
            0 | 1 => Read::Get(input.key()),
            2 => Read::Contains(input.key()),
            3..5 => Read::GetRange(input.key()),
            5..7 => Read::Overlapping(input.bounds()),
            _ => Read::Len,
        }
    }

    fn choose_inserts(input: &mut Input) -> Vec<Write> {
        let (width, last) = (input.below(4), input.span - 1);
        let kinds = [Included, Excluded];
        let (start, end) = (input.pick(&kinds), input.pick(&kinds));
        let keys = input.keys().into_iter();
        keys.map(|key| (start(key), end(last.min(key + width))))
            .map(|bounds| Write::Insert(bounds, input.new_value()))
            .collect()
    }

    fn reads_near(write: &Write, span: u64) -> Vec<Read> {
        let (Write::Insert((start, end), _)
        | Write::InsertMerging((start, end), _)
        | Write::Remove((start, end))) = *write
        else {
            return vec![Read::Len];
        };
        let keys = [start, end].into_iter().map(|bound| match bound {
            Included(key) | Excluded(key) => key,
            Unbounded => 0,
        });
        keys.flat_map(|key| [Read::GetRange(key), Read::Get((key + 1) % span)])
            .collect()
    }

    fn reads_of_all(_: &Model<Interval>, span: u64) -> Vec<Read> {
        // With no front, a scan has checked the entries, and a sample will do for the search.
        let sample = (0..span).step_by(span as usize / 16 + 1);
        sample.map(Read::GetRange).chain([Read::Len]).collect()
    }

    fn write(model: &mut Model<Interval>, write: &Write) -> Answer<Interval> {
        match *write {
            Write::Insert(bounds, value) => {
                Self::cut_out(model, bounds);
                let (start, end) = Self::interval(bounds);
                model.extend((start < end).then_some(((start, end), value)));
            }
            Write::InsertMerging(bounds, value) => {
                Self::cut_out(model, bounds);
                let (start, end) = Self::interval(bounds);
                let mut joined = (start, end);
                if start < end {
                    model.retain(|old, other| {
                        let joins = *other == value && (old.1 == start || old.0 == end);
                        if joins {
                            joined = (joined.0.min(old.0), joined.1.max(old.1));
                        }
                        !joins
                    });
                    model.insert(joined, value);
                }
            }
            Write::Remove(bounds) => Self::cut_out(model, bounds),
            Write::Retain(divisor) => model.retain(|_, value| *value % divisor != 0),
            Write::Clear => model.clear(),
        }
        Answer::Nothing
    }

    fn read(model: &Model<Interval>, read: &Read) -> Answer<Interval> {
        let at = |key| Self::overlapping(model, (Included(key), Included(key)));
        match *read {
            Read::Get(key) => Answer::value(at(key).pop().map(|(_, value)| value)),
            Read::Contains(key) => Answer::flag(!at(key).is_empty()),
            Read::GetRange(key) => Answer::entries(at(key)),
            Read::Overlapping(bounds) => Answer::entries(Self::overlapping(model, bounds)),
            Read::Len => Answer::Number(model.len() as u64),
        }
    }
}

fn pairs<K: Numbered, V: Numbered>(
    inserts: &[Write],
) -> impl Iterator<Item = ((Bound<K>, Bound<K>), V)> {
    inserts.iter().map(|insert| match *insert {
        Write::Insert(bounds, value) => (K::bounds(bounds), V::new(value)),
        _ => unreachable!("`choose_inserts` gives no other"),
    })
}

impl<K: Numbered, V: Numbered> Table for RangeMap<K, V> {
    type Spec = Ranges<K>;
    type View = RangeView<K, V>;
    type Snapshot = RangeSnapshot<K, V>;
    type Batch<'a> = RangeBatch<'a, K, V>;

    fn build(input: &mut Input) -> Self {
        let builder = configured!(Self::builder(), input);
        builder.recording(input.recording()).build().unwrap()
    }

    fn view(&self) -> impl Deref<Target = Self::View> {
        self.view()
    }

    fn snapshot(&self) -> Self::Snapshot {
        self.snapshot()
    }

    fn maintain(&self) {
        self.maintain();
    }

    fn tune(&self, input: &mut Input) {
        match input.below(4) {
            0 => {
                let mut tuning = input.retuned(self.tuning());
                tuning.front_capacity = 0;
                self.retune(tuning).unwrap();
            }
            1 | 2 => {
                let (keys, weight) = (input.keys().into_iter(), input.weight());
                self.warm(keys.map(|key| (K::new(key), weight / (1 + key % 8))));
            }
            _ => {
                let stats = self.stats();
                require!(stats.len == self.len(), "{stats:?}");
            }
        }
    }

    fn write(&self, write: &Write) -> Answer<Interval> {
        match *write {
            Write::Insert(bounds, value) => self.insert(K::bounds(bounds), V::new(value)),
            Write::InsertMerging(bounds, value) => {
                self.insert_merging(K::bounds(bounds), V::new(value))
            }
            Write::Remove(bounds) => self.remove(K::bounds(bounds)),
            Write::Retain(divisor) => self.retain(|_, value| is_kept(value, divisor)),
            Write::Clear => self.clear(),
        }
        Answer::Nothing
    }

    fn extend(&self, inserts: &[Write]) {
        self.extend(pairs::<K, V>(inserts));
    }

    fn replace_all(&self, inserts: &[Write]) -> Self::Snapshot {
        self.replace_all(pairs::<K, V>(inserts))
    }

    fn try_batch(&self, edit: &mut dyn FnMut(&mut Self::Batch<'_>) -> Result<(), ()>) {
        _ = self.try_batch(edit);
    }

    fn edit(batch: &mut Self::Batch<'_>, write: &Write) -> Answer<Interval> {
        match *write {
            Write::Insert(bounds, value) => batch.insert(K::bounds(bounds), V::new(value)),
            Write::InsertMerging(bounds, value) => {
                batch.insert_merging(K::bounds(bounds), V::new(value))
            }
            Write::Remove(bounds) => batch.remove(K::bounds(bounds)),
            Write::Retain(divisor) => batch.retain(|_, value| is_kept(value, divisor)),
            Write::Clear => batch.clear(),
        }
        Answer::Nothing
    }

    fn read<'a>(view: &'a Self::View, read: &Read, when: When) -> Borrowed<'a, Interval> {
        match *read {
            Read::Get(key) => {
                let value = view.get(K::new(key).query());
                when.answer(move || Answer::value(value.map(V::number)))
            }
            Read::Contains(key) => {
                let is_held = view.contains_key(K::new(key).query());
                when.answer(move || Answer::flag(is_held))
            }
            Read::GetRange(key) => {
                let found = view.get_range_value::<K>(&K::new(key));
                when.answer(move || Answer::entries(found.map(Ranges::numbers)))
            }
            Read::Overlapping(bounds) => {
                let found = view.overlapping(K::bounds(bounds)).map(Ranges::numbers);
                when.answer(|| Answer::entries(from_both_ends(found)))
            }
            Read::Len => when.answer(|| Answer::Number(view.len() as u64)),
        }
    }

    fn contents(view: &Self::View) -> Vec<(Interval, u64)> {
        view.iter().map(Ranges::numbers).collect()
    }

    fn diff(new: &Self::View, old: &Self::View) -> Vec<Difference<Interval>> {
        let difference = |change: RangeChange<K, V>| {
            let (range, any, old, new) = match change {
                RangeChange::Added(range, new) => (range, new, None, Some(new)),
                RangeChange::Removed(range, old) => (range, old, Some(old), None),
                RangeChange::Updated(range, old, new) => (range, new, Some(old), Some(new)),
            };
            let (interval, _) = Ranges::numbers((range, any));
            (interval, old.map(V::number), new.map(V::number))
        };
        new.diff(old).map(difference).collect()
    }
}
