//! One interface over all the maps, and hotroot's side of it.

use std::hash::Hash;
use std::hint::black_box;

use hotroot::{AdaptiveMap, Stats};

use super::entries::answer;
use crate::contender::Subject;
use crate::workload::Block;

/// How many keys share a lock or guard in `get_many`.
pub const GROUP: usize = 64;

pub trait Key: Ord + Hash + Clone + std::fmt::Debug + Send + Sync + 'static {}
impl<K: Ord + Hash + Clone + std::fmt::Debug + Send + Sync + 'static> Key for K {}

/// As [`sum_answers`], but no key can be fetched until the answer to the last is known.
#[inline(always)]
pub fn sum_chained<K>(keys: &[K], mut get: impl FnMut(&K) -> Option<u64>) -> u64 {
    let (mut sum, zero) = (0, black_box(0));
    for index in 0..keys.len() {
        sum += answer(get(&keys[index | (sum & zero) as usize]));
    }
    sum
}

#[inline(always)]
pub fn sum_answers<K>(keys: &[K], mut get: impl FnMut(&K) -> Option<u64>) -> u64 {
    let mut sum = 0;
    for key in keys {
        sum += answer(get(key));
    }
    sum
}

/// Reading methods return the sum of their answers. A row leaves out the maps that lack its
/// operation.
pub trait Table<K: Key>: Sync {
    /// One lookup, which sees the latest write.
    fn lookup(&self, key: &K) -> Option<u64>;

    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.lookup(key))
    }

    fn get_chained(&self, keys: &[K]) -> u64 {
        sum_chained(keys, |key| self.lookup(key))
    }

    /// Looks all the keys up under one lock or guard.
    fn get_many(&self, keys: &[K]) -> u64 {
        self.get_each(keys)
    }

    /// Visits every entry in order.
    fn scan(&self) -> u64 {
        unreachable!("this map has no ordered iterator")
    }

    fn insert(&self, key: K, value: u64);

    /// Inserts under one lock, or in one transaction, if the map has such a thing.
    fn insert_batch(&self, entries: &[(K, u64)]) {
        for (key, value) in entries {
            self.insert(key.clone(), *value);
        }
    }

    fn replace_all(&self, _entries: &[(K, u64)]) {
        unreachable!("only hotroot and the lock are reloaded")
    }

    /// Reads with writes spread evenly among them. Here, so that its calls are static.
    fn get_and_overwrite(&self, keys: &[K], writes: &[(K, u64)]) -> u64 {
        let mut sum = 0;
        for (keys, (key, value)) in keys.chunks(keys.len() / writes.len()).zip(writes) {
            sum += self.get_each(keys);
            self.insert(key.clone(), *value);
        }
        sum
    }

    fn as_hotroot(&self) -> Option<&AdaptiveMap<K, u64>> {
        None
    }
}

impl<K: Key> Table<K> for AdaptiveMap<K, u64> {
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.get(key)
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let view = self.view();
        view.get_many(keys)
            .map(|value| answer(value.copied()))
            .sum()
    }

    fn scan(&self) -> u64 {
        self.view().iter().map(|(_, value)| *value).sum()
    }

    fn insert(&self, key: K, value: u64) {
        AdaptiveMap::insert(self, key, value);
    }

    fn insert_batch(&self, entries: &[(K, u64)]) {
        self.batch(|tx| {
            for (key, value) in entries {
                tx.insert(key.clone(), *value);
            }
        });
    }

    fn replace_all(&self, entries: &[(K, u64)]) {
        drop(AdaptiveMap::replace_all(self, entries.iter().cloned()));
    }

    fn as_hotroot(&self) -> Option<&AdaptiveMap<K, u64>> {
        Some(self)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lookup {
    Get,
    Chained,
    GetMany,
}

/// A map, and the way that a row reads it.
pub struct Map<K> {
    pub table: Box<dyn Table<K>>,
    pub lookup: Lookup,
}

impl<K: Key> Subject<K> for Map<K> {
    fn serve(&self, block: &Block<K>) -> u64 {
        let Block { keys, writes, .. } = block;
        match self.lookup {
            Lookup::Get if writes.is_empty() => self.table.get_each(keys),
            Lookup::Get => self.table.get_and_overwrite(keys, writes),
            Lookup::GetMany => keys
                .chunks(GROUP)
                .map(|keys| self.table.get_many(keys))
                .sum(),
            Lookup::Chained => self.table.get_chained(keys),
        }
    }

    fn learns(&self) -> bool {
        self.table.as_hotroot().is_some()
    }

    fn settle(&self) {
        if let Some(map) = self.table.as_hotroot() {
            map.maintain();
        }
    }

    fn stats(&self) -> Option<Stats> {
        self.table.as_hotroot().map(AdaptiveMap::stats)
    }
}
