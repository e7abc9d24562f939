//! Each kind of write, made on a map of any types and on a model.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::ops::Bound::{Excluded, Included};

use hotroot::{AdaptiveMap, Batch, Maintenance, View};

use crate::hooks::{Count, Numbered};

pub type Model = BTreeMap<u64, u64>;

/// The value that every write stores. At first, each key is its own value.
const WRITTEN: u64 = 1 << 40;

/// A write that a batch can make too. The pairs are half-open ranges of keys.
#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Insert(u64),
    Remove(u64),
    RemoveBorrowed(u64),
    RemoveRange(u64, u64),
    RetainOutside(u64, u64),
    Extend(u64, u64),
    Clear,
}

#[derive(Clone, Copy, Debug)]
pub enum Write {
    Edit(Edit),
    Compute(u64),
    ComputeNone(u64),
    GetOrInsert(u64),
    ReplaceAll(u64, u64),
    /// Removes a range in a batch that is then given up.
    Abandon(u64, u64),
    /// Makes a key the hottest.
    Warm(u64),
}

impl Write {
    pub fn apply_to(self, model: &mut Model) {
        match self {
            Self::Edit(Edit::Insert(key)) | Self::Compute(key) => _ = model.insert(key, WRITTEN),
            Self::Edit(Edit::Remove(key) | Edit::RemoveBorrowed(key)) | Self::ComputeNone(key) => {
                model.remove(&key);
            }
            Self::Edit(Edit::RemoveRange(from, to) | Edit::RetainOutside(from, to)) => {
                model.retain(|key, _| !(from..to).contains(key));
            }
            Self::Edit(Edit::Extend(from, to)) => model.extend(pairs::<u64, u64>(from, to)),
            Self::Edit(Edit::Clear) => model.clear(),
            Self::GetOrInsert(key) => _ = model.entry(key).or_insert(WRITTEN),
            Self::ReplaceAll(from, to) => *model = pairs(from, to).collect(),
            Self::Abandon(..) | Self::Warm(_) => {}
        }
    }
}

fn pairs<K: Numbered, V: Numbered>(from: u64, to: u64) -> impl Iterator<Item = (K, V)> {
    (from..to).map(|key| (K::new(key), V::new(WRITTEN)))
}

/// A map with its types erased, so that the tests are compiled once.
pub trait Subject {
    fn write(&self, write: Write);
    fn in_batch(&self, body: &mut dyn FnMut(&mut dyn OpenBatch));
    fn upkeep(&self);
    /// The entries, once every kind of read of the keys below `end` has agreed with a scan.
    fn contents(&self, end: u64) -> Model;
}

pub trait OpenBatch {
    fn edit(&mut self, edit: Edit);
    fn contents(&self, end: u64) -> Model;
}

/// Builds a map of the model's entries, with all of them in its front.
pub type Build = fn(&Model) -> Box<dyn Subject>;

pub fn warm_map<K: Numbered, V: Numbered, const N: usize>(model: &Model) -> Box<dyn Subject> {
    let builder = AdaptiveMap::<K, V>::builder().maintenance(Maintenance::Manual);
    let builder = builder.seed(7).sketch_width(256);
    let map = builder.summary::<Count<N>>().build().unwrap();
    map.extend(model.iter().map(|(k, v)| (K::new(*k), V::new(*v))));
    let view = map.snapshot();
    let depths = || view.keys().map(|key| view.depth::<K>(key));
    assert_ne!(depths().min(), depths().max(), "the tree has one level");
    drop(view);
    map.warm(model.keys().map(|key| (K::new(*key), 10)));
    assert_eq!(map.stats().front_len, model.len());
    Box::new(map)
}

fn contents<K: Numbered, V: Numbered, const N: usize>(
    view: &View<K, V, Count<N>>,
    end: u64,
) -> Model {
    let scan: Vec<_> = view.iter().map(|(k, v)| (k.id(), v.id())).collect();
    assert!(scan.is_sorted_by(|a, b| a.0 < b.0), "out of order");
    assert_eq!(view.len(), scan.len(), "`len` differs from a scan");
    assert_eq!(view.range_summary::<K, _>(..).0, [scan.len(); N]);
    let model: Model = scan.into_iter().collect();
    for id in 0..end {
        let (key, value) = (K::new(id), model.get(&id).copied());
        assert_eq!(view.get::<K>(&key).map(V::id), value, "get({id})");
        assert_eq!(view.get(key.query()).map(V::id), value, "borrowed {id}");
        let floor = view.floor::<K>(&key).map(|(k, v)| (k.id(), v.id()));
        let expected = model.range(..=id).next_back().map(|(k, v)| (*k, *v));
        assert_eq!(floor, expected, "floor({id})");
    }
    model
}

impl<K: Numbered, V: Numbered, const N: usize> OpenBatch for Batch<'_, K, V, Count<N>> {
    fn edit(&mut self, edit: Edit) {
        match edit {
            Edit::Insert(key) => drop(self.insert(K::new(key), V::new(WRITTEN))),
            Edit::Remove(key) => drop(self.remove::<K>(&K::new(key))),
            Edit::RemoveBorrowed(key) => drop(self.remove(K::new(key).query())),
            Edit::RemoveRange(from, to) => {
                self.remove_range::<K, _>((Included(K::new(from)), Excluded(K::new(to))));
            }
            Edit::RetainOutside(from, to) => self.retain(|key, _| !(from..to).contains(&key.id())),
            Edit::Extend(from, to) => self.extend(pairs(from, to)),
            Edit::Clear => self.clear(),
        }
    }

    fn contents(&self, end: u64) -> Model {
        contents(self, end)
    }
}

impl<K: Numbered, V: Numbered, const N: usize> Subject for AdaptiveMap<K, V, Count<N>> {
    fn write(&self, write: Write) {
        let value = || V::new(WRITTEN);
        match write {
            Write::Edit(Edit::Insert(key)) => drop(self.insert(K::new(key), value())),
            Write::Edit(Edit::Remove(key)) => drop(self.remove::<K>(&K::new(key))),
            Write::Edit(Edit::Extend(from, to)) => self.extend(pairs(from, to)),
            Write::Edit(Edit::Clear) => self.clear(),
            Write::Edit(edit) => self.in_batch(&mut |batch| batch.edit(edit)),
            Write::Compute(key) => drop(self.compute(K::new(key), |_| Some(value()))),
            Write::ComputeNone(key) => drop(self.compute(K::new(key), |_| None)),
            Write::GetOrInsert(key) => drop(self.get_or_insert_with(K::new(key), value)),
            Write::ReplaceAll(from, to) => drop(self.replace_all(pairs(from, to))),
            Write::Abandon(from, to) => {
                let outcome = self.try_batch(|batch| {
                    batch.edit(Edit::RemoveRange(from, to));
                    Err::<(), ()>(())
                });
                assert!(outcome.is_err());
            }
            Write::Warm(key) => {
                self.warm([(K::new(key), 1_000_000)]);
                let (view, point) = (self.view(), K::new(key + 1));
                (0..8).for_each(|_| _ = black_box(view.floor::<K>(&point)));
            }
        }
    }

    fn in_batch(&self, body: &mut dyn FnMut(&mut dyn OpenBatch)) {
        self.batch(|batch| body(batch));
    }

    fn upkeep(&self) {
        self.maintain();
    }

    fn contents(&self, end: u64) -> Model {
        contents(&self.view(), end)
    }
}
