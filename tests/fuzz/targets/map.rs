//! `AdaptiveMap` against a `BTreeMap`.

use std::any::Any;
use std::cmp::Ordering;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::{Deref, RangeBounds};

use hotroot::equivalent::{Comparable, Equivalent};
use hotroot::{AdaptiveMap, Batch, Change, Op, Snapshot, View};

use super::faults::{self, Call, enter, require};
use super::input::{Bounds, Input, configured};
use super::types::{Digest, Digested, Heap, Numbered, STRINGS, Small, digest, is_kept, numbers};
use super::versioned::{
    self, Answer, Borrowed, Difference, Model, Specification, Table, When, from_both_ends,
};

#[inline]
pub fn run(bytes: &[u8]) {
    // Each type takes seconds to compile, so `cargo test` has only some.
    let types: &[fn(Input)] = &[
        versioned::run::<AdaptiveMap<u64, u32>>,
        versioned::run::<AdaptiveMap<String, Heap>>,
        versioned::run::<AdaptiveMap<Small, Heap, Digest>>,
        #[cfg(fuzzing)]
        versioned::run::<AdaptiveMap<u64, Heap, super::types::Marker>>,
        #[cfg(fuzzing)]
        versioned::run::<AdaptiveMap<Small, u32>>,
        #[cfg(fuzzing)]
        versioned::run::<AdaptiveMap<Heap, Heap>>,
        #[cfg(fuzzing)]
        versioned::run::<AdaptiveMap<Heap, u32, Digest>>,
    ];
    let mut input = Input::new(bytes);
    input.pick(types)(input);
}

#[derive(Clone, Copy, Debug)]
pub enum Write {
    Insert(u64, u64),
    Put(u64, u64),
    GetOrInsert(u64, u64),
    Compute(u64, Option<u64>),
    Update(u64, Op<u64>),
    Remove(u64),
    RemoveIf(u64, bool),
    Delete(u64),
    PopFirst,
    PopLast,
    RemoveRange(Bounds),
    RemovePrefix(u64),
    /// Does as [`decision`] says, with this divisor.
    UpdateAll(u64),
    /// Keeps the keys that are not multiples of this.
    Retain(u64),
    Clear,
}

#[derive(Debug)]
pub enum Read {
    Get(u64),
    GetEquivalent(u64),
    GetMany(Vec<u64>),
    Floor(u64),
    Ceiling(u64),
    Predecessor(u64),
    Successor(u64),
    First,
    Last,
    Select(u64),
    Rank(u64),
    Range(Bounds),
    /// Calls `nth_back` or `nth` with each number, and then takes the rest.
    Skip(Bounds, [(bool, usize); 3]),
    Count(Bounds),
    Summary(Bounds),
    /// This and the next are for string keys only.
    Prefix(u64),
    LongestPrefix(u64),
}

pub struct Map;

impl Specification for Map {
    type Key = u64;
    type Write = Write;
    type Read = Read;

    fn choose_write(input: &mut Input) -> Write {
        match input.below(32) {
            0..6 => Write::Insert(input.key(), input.value()),
            6..10 => Write::Put(input.key(), input.value()),
            10 => Write::GetOrInsert(input.key(), input.value()),
            11 | 12 => Write::Compute(input.key(), input.one_in(2).then(|| input.value())),
            13 | 14 => {
                let ops = [Op::Put(input.new_value()), Op::Remove, Op::Keep];
                Write::Update(input.key(), input.pick(&ops))
            }
            15..18 => Write::Remove(input.key()),
            18..21 => Write::Delete(input.key()),
            21 => Write::RemoveIf(input.key(), input.one_in(2)),
            22 => Write::PopFirst,
            23 => Write::PopLast,
            24..27 => Write::RemoveRange(input.bounds()),
            27 => Write::RemovePrefix(input.key()),
            28 | 29 => Write::UpdateAll(1 + input.below(40)),
            30 => Write::Retain(1 + input.below(40)),
            _ => Write::Clear,
        }
    }

    fn choose_read(input: &mut Input) -> Read {
        match input.below(23) {
            0..4 => Read::Get(input.key()),
            4 => Read::GetMany(input.keys()),
            5..8 => Read::Floor(input.key()),
            8 => Read::Ceiling(input.key()),
            9 => Read::Predecessor(input.key()),
            10 => Read::Successor(input.key()),
            11 => Read::First,
            12 => Read::Last,
            13 => Read::Select(input.key()),
            14 => Read::Rank(input.key()),
            15 => Read::Range(input.bounds()),
            16 => Read::Count(input.bounds()),
            17 => Read::Summary(input.bounds()),
            18 => Read::Prefix(input.key()),
            19 => Read::LongestPrefix(input.key()),
            20 => Read::GetEquivalent(input.key()),
            _ => {
                let skips = [(); 3].map(|()| (input.one_in(2), input.pick(&[0, 1, 2, 5, 17])));
                Read::Skip(input.bounds(), skips)
            }
        }
    }

    fn choose_inserts(input: &mut Input) -> Vec<Write> {
        let keys = input.keys().into_iter();
        keys.map(|key| Write::Put(key, input.new_value())).collect()
    }

    fn reads_near(write: &Write, span: u64) -> Vec<Read> {
        use Write::*;
        let key = match *write {
            Insert(key, _) | Put(key, _) | GetOrInsert(key, _) | Compute(key, _) => key,
            Update(key, _) | Remove(key) | RemoveIf(key, _) | Delete(key) => key,
            RemovePrefix(key) | UpdateAll(key) | Retain(key) => key % span,
            RemoveRange(bounds) => (0..span).find(|key| bounds.contains(key)).unwrap_or(0),
            PopFirst | Clear => 0,
            PopLast => span - 1,
        };
        vec![Read::Get(key), Read::Floor(key), Read::Successor(key)]
    }

    fn reads_of_all(_: &Model<u64>, span: u64) -> Vec<Read> {
        let each = ((0..span).map(Read::Get)).chain((0..span).step_by(5).map(Read::Floor));
        let whole = (Unbounded, Unbounded);
        each.chain([Read::Count(whole), Read::Summary(whole)])
            .collect()
    }

    fn write(model: &mut Model<u64>, write: &Write) -> Answer<u64> {
        let len = model.len();
        match *write {
            Write::Insert(key, value) => return Answer::value(model.insert(key, value)),
            Write::Put(key, value) => return Answer::flag(model.insert(key, value).is_some()),
            Write::GetOrInsert(key, value) => {
                return Answer::value(Some(*model.entry(key).or_insert(value)));
            }
            Write::Compute(key, Some(value)) => return Answer::value(model.insert(key, value)),
            Write::Compute(key, None) | Write::Remove(key) | Write::RemoveIf(key, true) => {
                return Answer::value(model.remove(&key));
            }
            Write::RemoveIf(_, false) => return Answer::value(None),
            Write::Update(key, op) => {
                let before = match op {
                    Op::Put(value) => model.insert(key, value),
                    Op::Remove => model.remove(&key),
                    Op::Keep => model.get(&key).copied(),
                };
                return Answer::Values([before, model.get(&key).copied()][..].into());
            }
            Write::Delete(key) => return Answer::flag(model.remove(&key).is_some()),
            Write::PopFirst => return Answer::entries(model.pop_first()),
            Write::PopLast => return Answer::entries(model.pop_last()),
            Write::RemoveRange(bounds) => {
                model.retain(|key, _| !bounds.contains(key));
                return Answer::Number((len - model.len()) as u64);
            }
            Write::RemovePrefix(prefix) => {
                model.retain(|key, _| !starts_with(*key, prefix));
                return Answer::Number((len - model.len()) as u64);
            }
            Write::UpdateAll(divisor) => {
                model.retain(|key, value| {
                    let op = decision((*key, *value), divisor);
                    if let Op::Put(new) = op {
                        *value = new;
                    }
                    op != Op::Remove
                });
            }
            Write::Retain(divisor) => model.retain(|key, _| key % divisor != 0),
            Write::Clear => model.clear(),
        }
        Answer::Nothing
    }

    fn read(model: &Model<u64>, read: &Read) -> Answer<u64> {
        let copied = |(key, value): (&u64, &u64)| (*key, *value);
        let found = |entry: Option<_>| Answer::entries(entry.map(copied));
        let all = || model.iter().map(copied);
        let within = |bounds: Bounds| all().filter(move |(key, _)| bounds.contains(key));
        match *read {
            Read::Get(key) => found(model.get_key_value(&key)),
            Read::GetEquivalent(key) => Answer::value(model.get(&key).copied()),
            Read::GetMany(ref keys) => {
                Answer::Values(keys.iter().map(|key| model.get(key).copied()).collect())
            }
            Read::Floor(key) => found(model.range(..=key).next_back()),
            Read::Ceiling(key) => found(model.range(key..).next()),
            Read::Predecessor(key) => found(model.range(..key).next_back()),
            Read::Successor(key) => found(model.range((Excluded(key), Unbounded)).next()),
            Read::First => found(model.first_key_value()),
            Read::Last => found(model.last_key_value()),
            Read::Select(rank) => found(model.iter().nth(rank as usize)),
            Read::Rank(key) => Answer::Number(model.range(..key).count() as u64),
            Read::Range(bounds) => Answer::entries(within(bounds)),
            Read::Skip(bounds, skips) => Answer::entries(skipping(within(bounds), skips)),
            Read::Count(bounds) => Answer::Number(within(bounds).count() as u64),
            Read::Summary(bounds) => Answer::Number(digest(within(bounds))),
            Read::Prefix(prefix) => {
                Answer::entries(all().filter(|(key, _)| starts_with(*key, prefix)))
            }
            Read::LongestPrefix(query) => {
                Answer::entries(all().rfind(|(key, _)| starts_with(query, *key)))
            }
        }
    }
}

fn starts_with(key: u64, prefix: u64) -> bool {
    STRINGS[key as usize].starts_with(&STRINGS[prefix as usize])
}

/// What `update_all` is to do with an entry.
fn decision((key, value): (u64, u64), divisor: u64) -> Op<u64> {
    match key % divisor {
        0 => Op::Put(value + (1 << 20)),
        2 => Op::Remove,
        _ => Op::Keep,
    }
}

fn decide<V: Numbered>(op: Op<u64>) -> Op<V> {
    match enter(Call::Closure).map_or(op, Op::Put) {
        Op::Put(number) => Op::Put(V::new(number)),
        Op::Remove => Op::Remove,
        Op::Keep => Op::Keep,
    }
}

fn skipping<T>(mut items: impl DoubleEndedIterator<Item = T>, skips: [(bool, usize); 3]) -> Vec<T> {
    let mut taken = Vec::new();
    for (is_from_back, n) in skips {
        taken.extend(if is_from_back {
            items.nth_back(n)
        } else {
            items.nth(n)
        });
    }
    items.for_each(|item| taken.push(item));
    taken
}

/// A form of a key that the key cannot be borrowed as.
#[derive(Hash)]
struct Foreign<K>(K);

impl<K: Ord> Equivalent<K> for Foreign<K> {
    fn equivalent(&self, key: &K) -> bool {
        self.0 == *key
    }
}

impl<K: Ord> Comparable<K> for Foreign<K> {
    fn compare(&self, key: &K) -> Ordering {
        self.0.cmp(key)
    }
}

/// Only strings have prefixes. For other keys, the range of the same numbers stands in.
pub trait MapKey: Numbered {
    fn remove_prefix<V: Numbered, S: Digested<Self, V>>(
        batch: &mut Batch<'_, Self, V, S>,
        prefix: u64,
    ) -> usize {
        let longer = STRINGS[prefix as usize + 1..].iter();
        let longer = longer.take_while(|key| key.starts_with(&STRINGS[prefix as usize]));
        let bounds = (Included(prefix), Included(prefix + longer.count() as u64));
        batch.remove_range::<Self, _>(Self::bounds(bounds))
    }
}

impl MapKey for u64 {}
impl MapKey for Small {}
impl MapKey for Heap {}

impl MapKey for String {
    fn remove_prefix<V: Numbered, S: Digested<Self, V>>(
        batch: &mut Batch<'_, Self, V, S>,
        prefix: u64,
    ) -> usize {
        batch.remove_prefix(&STRINGS[prefix as usize])
    }
}

fn value<V: Numbered>(value: Option<V>) -> Answer<u64> {
    Answer::value(value.map(|value| value.number()))
}

fn entry<K: Numbered, V: Numbered>(entry: Option<(K, V)>) -> Answer<u64> {
    Answer::entries(entry.map(|(key, value)| numbers((&key, &value))))
}

fn pairs<K: Numbered, V: Numbered>(inserts: &[Write]) -> impl Iterator<Item = (K, V)> {
    inserts.iter().map(|insert| match *insert {
        Write::Put(key, value) => (K::new(key), V::new(value)),
        _ => unreachable!("`choose_inserts` gives no other"),
    })
}

/// Makes a write that a map and a batch both have, and that both spell alike.
macro_rules! write_to {
    ($target:expr, $write:expr, $($other:tt)+) => {
        match *$write {
            Write::Insert(key, new) => value($target.insert(K::new(key), V::new(new))),
            Write::Put(key, new) => Answer::flag($target.put(K::new(key), V::new(new))),
            Write::Compute(key, new) => {
                let mut seen = None;
                $target.compute(K::new(key), |old| {
                    seen = old.map(V::number);
                    enter(Call::Closure).or(new).map(V::new)
                });
                Answer::value(seen)
            }
            Write::Update(key, op) => {
                let mut seen = None;
                let after = $target.update(K::new(key), |old| {
                    seen = old.map(V::number);
                    decide(op)
                });
                Answer::Values([seen, after.as_ref().map(V::number)][..].into())
            }
            Write::Remove(key) => value($target.remove(K::new(key).query())),
            Write::RemoveIf(key, is_unwanted) => {
                let is_unwanted = |_: &V| enter(Call::Closure).is_some() || is_unwanted;
                value($target.remove_if(K::new(key).query(), is_unwanted))
            }
            Write::Delete(key) => Answer::flag($target.delete::<K>(&K::new(key))),
            Write::PopFirst => entry($target.pop_first()),
            Write::PopLast => entry($target.pop_last()),
            Write::RemoveRange(bounds) => {
                Answer::Number($target.remove_range::<K, _>(K::bounds(bounds)) as u64)
            }
            Write::UpdateAll(divisor) => {
                $target.update_all(|key, old| decide(decision(numbers((key, old)), divisor)));
                Answer::Nothing
            }
            Write::Retain(divisor) => {
                $target.retain(|key, _| is_kept(key, divisor));
                Answer::Nothing
            }
            Write::Clear => {
                $target.clear();
                Answer::Nothing
            }
            $($other)+
        }
    };
}

impl<K: MapKey, V: Numbered, S: Digested<K, V>> Table for AdaptiveMap<K, V, S> {
    type Spec = Map;
    type View = View<K, V, S>;
    type Snapshot = Snapshot<K, V, S>;
    type Batch<'a> = Batch<'a, K, V, S>;

    fn build(input: &mut Input) -> Self {
        let builder = configured!(AdaptiveMap::builder().summary(), input);
        let trusts_hash = input.one_in(2);
        if trusts_hash {
            faults::trust_hash();
        }
        let builder = builder
            .trust_hash(trusts_hash)
            .front_capacity(input.front_capacity());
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
            0 | 1 => self.retune(input.retuned(self.tuning())).unwrap(),
            2 => {
                let (keys, weight) = (input.keys().into_iter(), input.weight());
                self.warm(keys.map(|key| (K::new(key), weight / (1 + key % 8))));
            }
            _ => {
                let stats = self.stats();
                require!(stats.front_len <= stats.len, "{stats:?}");
                for (key, _) in self.hot_keys(4) {
                    require!(self.contains_key::<K>(&key), "a hot key is absent");
                }
            }
        }
    }

    fn write(&self, write: &Write) -> Answer<u64> {
        write_to!(self, write,
            Write::GetOrInsert(key, new) => {
                let make = || V::new(enter(Call::Closure).unwrap_or(new));
                value(Some(self.get_or_insert_with(K::new(key), make)))
            }
            Write::RemovePrefix(prefix) => {
                match (self as &dyn Any).downcast_ref::<AdaptiveMap<String, V>>() {
                    Some(map) => Answer::Number(map.remove_prefix(&STRINGS[prefix as usize]) as u64),
                    None => self.batch(|batch| Self::edit(batch, write)),
                }
            }
        )
    }

    fn extend(&self, inserts: &[Write]) {
        self.extend(pairs(inserts));
    }

    fn replace_all(&self, inserts: &[Write]) -> Self::Snapshot {
        self.replace_all(pairs(inserts))
    }

    fn try_batch(&self, edit: &mut dyn FnMut(&mut Self::Batch<'_>) -> Result<(), ()>) {
        _ = self.try_batch(edit);
    }

    fn edit(batch: &mut Self::Batch<'_>, write: &Write) -> Answer<u64> {
        write_to!(batch, write,
            Write::GetOrInsert(key, new) => {
                let old = batch.get(K::new(key).query()).map(V::number);
                batch.extend(old.is_none().then(|| (K::new(key), V::new(new))));
                Answer::value(old.or(Some(new)))
            }
            Write::RemovePrefix(prefix) => Answer::Number(K::remove_prefix(batch, prefix) as u64),
        )
    }

    fn read<'a>(view: &'a Self::View, read: &Read, when: When) -> Borrowed<'a, u64> {
        let found = match *read {
            Read::Get(key) => view.get_key_value(K::new(key).query()),
            Read::GetEquivalent(key) => {
                let value = view.get_equivalent(&Foreign(K::new(key)));
                return when.answer(move || Answer::value(value.map(V::number)));
            }
            Read::GetMany(ref keys) => {
                let keys: Vec<_> = keys.iter().copied().map(K::new).collect();
                let values: Vec<_> = view.get_many(keys.iter().map(K::query)).collect();
                let numbers = values.into_iter().map(|value| value.map(V::number));
                return when.answer(|| Answer::Values(numbers.collect()));
            }
            Read::Floor(key) => view.floor::<K>(&K::new(key)),
            Read::Ceiling(key) => view.ceiling(K::new(key).query()),
            Read::Predecessor(key) => view.predecessor(K::new(key).query()),
            Read::Successor(key) => view.successor::<K>(&K::new(key)),
            Read::First => view.first_key_value(),
            Read::Last => view.last_key_value(),
            Read::Select(rank) => view.select(rank as usize),
            Read::Rank(key) => {
                return Borrowed::Ready(Answer::Number(view.rank(K::new(key).query()) as u64));
            }
            Read::Range(bounds) => {
                let entries = view.range::<K, _>(K::bounds(bounds)).map(numbers);
                return when.answer(|| Answer::entries(from_both_ends(entries)));
            }
            Read::Skip(bounds, skips) => {
                let entries = view.range::<K, _>(K::bounds(bounds));
                return when.answer(move || {
                    Answer::entries(skipping(entries, skips).into_iter().map(numbers))
                });
            }
            Read::Count(bounds) => {
                let count = view.range_count::<K, _>(K::bounds(bounds));
                return Borrowed::Ready(Answer::Number(count as u64));
            }
            Read::Summary(bounds) => {
                let kept = view.range_summary::<K, _>(K::bounds(bounds)).digest();
                let folded = || digest(view.range::<K, _>(K::bounds(bounds)).map(numbers));
                return Borrowed::Ready(Answer::Number(kept.unwrap_or_else(folded)));
            }
            Read::Prefix(key) | Read::LongestPrefix(key) => {
                let Some(view) = (view as &dyn Any).downcast_ref::<View<String, V, S>>() else {
                    return Borrowed::Ready(Map::read(&view.iter().map(numbers).collect(), read));
                };
                let text = &STRINGS[key as usize];
                return Borrowed::Ready(match read {
                    Read::Prefix(_) => Answer::entries(view.prefix(text).map(numbers)),
                    _ => Answer::entries(view.longest_prefix(text).map(numbers)),
                });
            }
        };
        when.answer(move || Answer::entries(found.map(numbers)))
    }

    fn contents(view: &Self::View) -> Vec<(u64, u64)> {
        view.iter().map(numbers).collect()
    }

    fn diff(new: &Self::View, old: &Self::View) -> Vec<Difference<u64>> {
        let difference = |change: Change<K, V>| match change {
            Change::Added(key, new) => (key.number(), None, Some(new.number())),
            Change::Removed(key, old) => (key.number(), Some(old.number()), None),
            Change::Updated(key, old, new) => {
                (key.number(), Some(old.number()), Some(new.number()))
            }
        };
        new.diff(old).map(difference).collect()
    }
}
