//! `AdaptiveMap` against a `BTreeMap`.

use std::any::Any;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::{Deref, RangeBounds};

use hotroot::{AdaptiveMap, Batch, Change, Snapshot, View};

use super::faults::{Call, enter, require};
use super::input::{Bounds, Input, configured};
use super::types::{Digest, Digested, Heap, Numbered, STRINGS, Small, digest, numbers};
use super::versioned::{
    self, Answer, Borrowed, Difference, Model, Specification, Table, from_both_ends,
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
    Remove(u64),
    Delete(u64),
    PopFirst,
    PopLast,
    RemoveRange(Bounds),
    /// Keeps the keys that are not multiples of this.
    Retain(u64),
    Clear,
}

#[derive(Debug)]
pub enum Read {
    Get(u64),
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
            0..8 => Write::Insert(input.key(), input.value()),
            8..12 => Write::Put(input.key(), input.value()),
            12 | 13 => Write::GetOrInsert(input.key(), input.value()),
            14 | 15 => Write::Compute(input.key(), input.one_in(2).then(|| input.value())),
            16..20 => Write::Remove(input.key()),
            20..23 => Write::Delete(input.key()),
            23 => Write::PopFirst,
            24 => Write::PopLast,
            25..30 => Write::RemoveRange(input.bounds()),
            30 => Write::Retain(1 + input.below(40)),
            _ => Write::Clear,
        }
    }

    fn choose_read(input: &mut Input) -> Read {
        match input.below(20) {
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
            _ => Read::LongestPrefix(input.key()),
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
            Remove(key) | Delete(key) | Retain(key) => key % span,
            RemoveRange(bounds) => (0..span).find(|key| bounds.contains(key)).unwrap_or(0),
            PopFirst | Clear => 0,
            PopLast => span - 1,
        };
        vec![Read::Get(key), Read::Floor(key), Read::Successor(key)]
    }

    fn reads_of_all(_: &Model<u64>, span: u64) -> Vec<Read> {
        let each = (0..span).flat_map(|key| [Read::Get(key), Read::Floor(key)]);
        let whole = (Unbounded, Unbounded);
        each.chain([Read::Count(whole), Read::Summary(whole)])
            .collect()
    }

    fn write(model: &mut Model<u64>, write: &Write) -> Answer<u64> {
        let len = model.len();
        match *write {
            Write::Insert(key, value) => return Answer::value(model.insert(key, value)),
            Write::Put(key, value) => return flag(model.insert(key, value).is_some()),
            Write::GetOrInsert(key, value) => {
                return Answer::value(Some(*model.entry(key).or_insert(value)));
            }
            Write::Compute(key, Some(value)) => return Answer::value(model.insert(key, value)),
            Write::Compute(key, None) | Write::Remove(key) => {
                return Answer::value(model.remove(&key));
            }
            Write::Delete(key) => return flag(model.remove(&key).is_some()),
            Write::PopFirst => return Answer::entries(model.pop_first()),
            Write::PopLast => return Answer::entries(model.pop_last()),
            Write::RemoveRange(bounds) => {
                model.retain(|key, _| !bounds.contains(key));
                return Answer::Number((len - model.len()) as u64);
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
        let starts_with =
            |key: u64, prefix: u64| STRINGS[key as usize].starts_with(&STRINGS[prefix as usize]);
        match *read {
            Read::Get(key) => found(model.get_key_value(&key)),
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

fn flag(is_set: bool) -> Answer<u64> {
    Answer::Number(is_set.into())
}

fn value<V: Numbered>(value: Option<V>) -> Answer<u64> {
    Answer::value(value.map(|value| value.number()))
}

fn entry<K: Numbered, V: Numbered>(entry: Option<(K, V)>) -> Answer<u64> {
    Answer::entries(entry.map(|(key, value)| numbers((&key, &value))))
}

fn is_kept(key: &impl Numbered, divisor: u64) -> bool {
    let number = enter(Call::Closure).unwrap_or(key.number());
    !number.is_multiple_of(divisor)
}

fn pairs<K: Numbered, V: Numbered>(inserts: &[Write]) -> impl Iterator<Item = (K, V)> {
    inserts.iter().map(|insert| match *insert {
        Write::Put(key, value) => (K::new(key), V::new(value)),
        _ => unreachable!("`choose_inserts` gives no other"),
    })
}

impl<K: Numbered, V: Numbered, S: Digested<K, V>> Table for AdaptiveMap<K, V, S> {
    type Spec = Map;
    type View = View<K, V, S>;
    type Snapshot = Snapshot<K, V, S>;
    type Batch<'a> = Batch<'a, K, V, S>;

    fn build(input: &mut Input) -> Self {
        let builder = configured!(AdaptiveMap::builder().summary(), input);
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
        match *write {
            Write::Insert(key, new) => return value(self.insert(K::new(key), V::new(new))),
            Write::Put(key, new) => return flag(self.put(K::new(key), V::new(new))),
            Write::GetOrInsert(key, new) => {
                let make = || V::new(enter(Call::Closure).unwrap_or(new));
                return value(Some(self.get_or_insert_with(K::new(key), make)));
            }
            Write::Compute(key, new) => {
                let mut seen = None;
                self.compute(K::new(key), |old| {
                    seen = old.map(V::number);
                    enter(Call::Closure).or(new).map(V::new)
                });
                return Answer::value(seen);
            }
            Write::Remove(key) => return value(self.remove(K::new(key).query())),
            Write::Delete(key) => return flag(self.delete::<K>(&K::new(key))),
            Write::PopFirst => return entry(self.pop_first()),
            Write::PopLast => return entry(self.pop_last()),
            Write::RemoveRange(_) => return self.batch(|batch| Self::edit(batch, write)),
            Write::Retain(divisor) => self.retain(|key, _| is_kept(key, divisor)),
            Write::Clear => self.clear(),
        }
        Answer::Nothing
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
        match *write {
            Write::Insert(key, new) | Write::Compute(key, Some(new)) => {
                return value(batch.insert(K::new(key), V::new(new)));
            }
            Write::Put(key, new) => return flag(batch.put(K::new(key), V::new(new))),
            Write::GetOrInsert(key, new) => {
                let old = batch.get(K::new(key).query()).map(V::number);
                batch.extend(old.is_none().then(|| (K::new(key), V::new(new))));
                return Answer::value(old.or(Some(new)));
            }
            Write::Remove(key) | Write::Compute(key, None) => {
                return value(batch.remove(K::new(key).query()));
            }
            Write::Delete(key) => return flag(batch.delete::<K>(&K::new(key))),
            Write::PopFirst => return entry(batch.pop_first()),
            Write::PopLast => return entry(batch.pop_last()),
            Write::RemoveRange(bounds) => {
                return Answer::Number(batch.remove_range::<K, _>(K::bounds(bounds)) as u64);
            }
            Write::Retain(divisor) => batch.retain(|key, _| is_kept(key, divisor)),
            Write::Clear => batch.clear(),
        }
        Answer::Nothing
    }

    fn read<'a>(view: &'a Self::View, read: &Read) -> Borrowed<'a, u64> {
        let ready = |answer| -> Borrowed<'a, u64> { Box::new(move || answer) };
        let found = match *read {
            Read::Get(key) => view.get_key_value(K::new(key).query()),
            Read::GetMany(ref keys) => {
                let keys: Vec<_> = keys.iter().copied().map(K::new).collect();
                let values: Vec<_> = view.get_many(keys.iter().map(K::query)).collect();
                let numbers = values.into_iter().map(|value| value.map(V::number));
                return Box::new(|| Answer::Values(numbers.collect()));
            }
            Read::Floor(key) => view.floor::<K>(&K::new(key)),
            Read::Ceiling(key) => view.ceiling(K::new(key).query()),
            Read::Predecessor(key) => view.predecessor(K::new(key).query()),
            Read::Successor(key) => view.successor::<K>(&K::new(key)),
            Read::First => view.first_key_value(),
            Read::Last => view.last_key_value(),
            Read::Select(rank) => view.select(rank as usize),
            Read::Rank(key) => return ready(Answer::Number(view.rank(K::new(key).query()) as u64)),
            Read::Range(bounds) => {
                let entries = view.range::<K, _>(K::bounds(bounds)).map(numbers);
                return Box::new(|| Answer::Entries(from_both_ends(entries)));
            }
            Read::Count(bounds) => {
                let count = view.range_count::<K, _>(K::bounds(bounds));
                return ready(Answer::Number(count as u64));
            }
            Read::Summary(bounds) => {
                let kept = view.range_summary::<K, _>(K::bounds(bounds)).digest();
                let folded = || digest(view.range::<K, _>(K::bounds(bounds)).map(numbers));
                return ready(Answer::Number(kept.unwrap_or_else(folded)));
            }
            Read::Prefix(key) | Read::LongestPrefix(key) => {
                let Some(view) = (view as &dyn Any).downcast_ref::<View<String, V, S>>() else {
                    return ready(Map::read(&Self::contents(view), read));
                };
                let text = &STRINGS[key as usize];
                return ready(match read {
                    Read::Prefix(_) => Answer::entries(view.prefix(text).map(numbers)),
                    _ => Answer::entries(view.longest_prefix(text).map(numbers)),
                });
            }
        };
        Box::new(move || Answer::entries(found.map(numbers)))
    }

    fn contents(view: &Self::View) -> Model<u64> {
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
