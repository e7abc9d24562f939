//! The other maps, each through the fastest calls that it offers for the job.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound;

use ahash::RandomState;
use arc_swap::ArcSwap;
use concread::bptree::BptreeMap;
use congee::U64Congee;
use crossbeam_skiplist::SkipMap;
use dashmap::DashMap;
use parking_lot::RwLock;
use scc::TreeIndex;
use scc::tree_index::Proximity;

use super::table::{Key, Table, sum_answers};
use super::{BTREE, CONCREAD, CONGEE, DASHMAP, LOCK, PAPAYA, SCC, SKIPLIST, SWAP};
use crate::contender::Contender;

pub fn build<K: Key>(peer: Contender, entries: &[(K, u64)]) -> Box<dyn Table<K>> {
    let pairs = entries.iter().cloned();
    match peer {
        // `BTREE` runs only where one lock covers thousands of operations and costs nothing.
        LOCK | BTREE => Box::new(RwLock::new(BTreeMap::from_iter(pairs))),
        SWAP => Box::new(ArcSwap::from_pointee(BTreeMap::from_iter(pairs))),
        SKIPLIST => Box::new(SkipMap::from_iter(pairs)),
        SCC => filled(TreeIndex::new(), entries),
        CONCREAD => Box::new(BptreeMap::from_iter(pairs)),
        CONGEE => K::congee(entries),
        DASHMAP => {
            let map = DashMap::with_capacity_and_hasher(entries.len(), RandomState::new());
            filled(map, entries)
        }
        PAPAYA => {
            let map = papaya::HashMap::with_capacity_and_hasher(entries.len(), RandomState::new());
            filled(map, entries)
        }
        other => unreachable!("{} is not a map", other.name),
    }
}

pub fn congee(entries: &[(u64, u64)]) -> Box<dyn Table<u64>> {
    filled(U64Congee::new(), entries)
}

fn filled<K: Key>(table: impl Table<K> + 'static, entries: &[(K, u64)]) -> Box<dyn Table<K>> {
    for (key, value) in entries {
        table.insert(key.clone(), *value);
    }
    Box::new(table)
}

#[inline]
fn floor<K: Key>(tree: &BTreeMap<K, u64>, key: &K) -> Option<u64> {
    tree.range(..=key).next_back().map(|(_, value)| *value)
}

impl<K: Key> Table<K> for RwLock<BTreeMap<K, u64>> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.read().get(key).copied())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.read();
        sum_answers(keys, |key| tree.get(key).copied())
    }

    fn floor_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| floor(&self.read(), key))
    }

    fn scan(&self) -> u64 {
        self.read().values().sum()
    }

    fn insert(&self, key: K, value: u64) {
        self.write().insert(key, value);
    }

    fn insert_batch(&self, entries: &[(K, u64)]) {
        self.write().extend(entries.iter().cloned());
    }

    fn replace_all(&self, entries: &[(K, u64)]) {
        // Building and freeing both happen outside the lock.
        let fresh = entries.iter().cloned().collect();
        let stale = mem::replace(&mut *self.write(), fresh);
        drop(stale);
    }
}

/// Reads go through arc-swap's per-thread `Cache`, which checks for a new version with one plain
/// load. That makes this peer as fast as a bare `BTreeMap`.
impl<K: Key> Table<K> for ArcSwap<BTreeMap<K, u64>> {
    fn get_each(&self, keys: &[K]) -> u64 {
        let mut current = arc_swap::Cache::new(self);
        sum_answers(keys, |key| current.load().get(key).copied())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.load();
        sum_answers(keys, |key| tree.get(key).copied())
    }

    fn floor_each(&self, keys: &[K]) -> u64 {
        let mut current = arc_swap::Cache::new(self);
        sum_answers(keys, |key| floor(current.load(), key))
    }

    fn insert(&self, _key: K, _value: u64) {
        unreachable!("each write would copy the whole table")
    }
}

impl<K: Key> Table<K> for SkipMap<K, u64> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.get(key).map(|entry| *entry.value()))
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        // The pins within `get` then skip their fence.
        let _pinned = crossbeam_epoch::pin();
        self.get_each(keys)
    }

    fn floor_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| {
            Some(*self.upper_bound(Bound::Included(key))?.value())
        })
    }

    fn scan(&self) -> u64 {
        let _pinned = crossbeam_epoch::pin();
        self.iter().map(|entry| *entry.value()).sum()
    }

    fn insert(&self, key: K, value: u64) {
        SkipMap::insert(self, key, value);
    }
}

impl<K: Key> Table<K> for TreeIndex<K, u64> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.peek_with(key, |_, value| *value))
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let guard = scc::Guard::new();
        sum_answers(keys, |key| self.peek(key, &guard).copied())
    }

    fn floor_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| {
            let guard = scc::Guard::new();
            let entry = match self.locate(key, &guard) {
                Proximity::Exact(at) | Proximity::Between(at) => at.get(),
                Proximity::Smaller(at) => at.get_back(),
                Proximity::Larger(_) | Proximity::Empty => None,
            };
            entry.map(|(_, value)| *value)
        })
    }

    fn scan(&self) -> u64 {
        self.iter(&scc::Guard::new()).map(|(_, value)| *value).sum()
    }

    fn insert(&self, key: K, value: u64) {
        self.upsert_sync(key, value);
    }
}

impl<K: Key> Table<K> for BptreeMap<K, u64> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.read().get(key).copied())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.read();
        sum_answers(keys, |key| tree.get(key).copied())
    }

    fn floor_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| {
            Some(*self.read().range::<_, K>(..=key).next_back()?.1)
        })
    }

    fn scan(&self) -> u64 {
        self.read().values().sum()
    }

    fn insert(&self, key: K, value: u64) {
        let mut tree = self.write();
        tree.insert(key, value);
        tree.commit();
    }

    fn insert_batch(&self, entries: &[(K, u64)]) {
        let mut tree = self.write();
        tree.extend(entries.iter().cloned());
        tree.commit();
    }
}

impl Table<u64> for U64Congee<usize> {
    fn get_each(&self, keys: &[u64]) -> u64 {
        sum_answers(keys, |&key| {
            Some(self.get(key, &congee::epoch::pin())? as u64)
        })
    }

    fn get_many(&self, keys: &[u64]) -> u64 {
        let guard = congee::epoch::pin();
        sum_answers(keys, |&key| Some(self.get(key, &guard)? as u64))
    }

    fn insert(&self, key: u64, value: u64) {
        U64Congee::insert(self, key, value as usize, &congee::epoch::pin()).expect("out of memory");
    }
}

impl<K: Key> Table<K> for DashMap<K, u64, RandomState> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.get(key).map(|value| *value))
    }

    fn insert(&self, key: K, value: u64) {
        DashMap::insert(self, key, value);
    }
}

impl<K: Key> Table<K> for papaya::HashMap<K, u64, RandomState> {
    fn get_each(&self, keys: &[K]) -> u64 {
        sum_answers(keys, |key| self.pin().get(key).copied())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let map = self.pin();
        sum_answers(keys, |key| map.get(key).copied())
    }

    fn insert(&self, key: K, value: u64) {
        self.pin().insert(key, value);
    }
}
