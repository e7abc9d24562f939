//! The other maps, each through the fastest calls that it offers for the job.

use std::collections::BTreeMap;
use std::{mem, slice};

use ahash::RandomState;
use arc_swap::ArcSwap;
use concread::bptree::BptreeMap;
use congee::U64Congee;
use crossbeam_skiplist::SkipMap;
use dashmap::DashMap;
use parking_lot::RwLock;
use scc::TreeIndex;

use super::entries::Account;
use super::field::{self, CONCREAD, CONGEE, DASHMAP, LOCK, PAPAYA, SCC, SKIPLIST, SWAP};
use super::table::{Key, Lookup, Map, Table, sum_answers, sum_chained};
use crate::contender::{Contender, Entrant};
use crate::race;
use crate::workload::Block;

/// Builds a map from entries in key order, which is every ordered map's best case.
pub fn build<K: PeerKey>(
    contender: Contender,
    entries: &[(K, u64)],
    lookup: Lookup,
) -> Entrant<Map<K>> {
    let table = match field::hotroot(contender, entries) {
        Some(map) => Box::new(map),
        None => K::peer(contender, entries),
    };
    let subject = Box::new(Map { table, lookup });
    Entrant { contender, subject }
}

/// Says which peers are compiled for a type of key.
pub trait PeerKey: Key {
    fn peer(peer: Contender, entries: &[(Self, u64)]) -> Box<dyn Table<Self>>;
}

impl PeerKey for u64 {
    fn peer(peer: Contender, entries: &[(Self, u64)]) -> Box<dyn Table<Self>> {
        match peer {
            CONGEE => filled(U64Congee::new(), entries),
            _ => any_peer(peer, entries),
        }
    }
}

impl PeerKey for String {
    fn peer(peer: Contender, entries: &[(Self, u64)]) -> Box<dyn Table<Self>> {
        any_peer(peer, entries)
    }
}

impl PeerKey for Account {
    fn peer(peer: Contender, entries: &[(Self, u64)]) -> Box<dyn Table<Self>> {
        usual_peer(peer, entries)
    }
}

fn any_peer<K: Key>(peer: Contender, entries: &[(K, u64)]) -> Box<dyn Table<K>> {
    let pairs = entries.iter().cloned();
    match peer {
        SKIPLIST => Box::new(SkipMap::from_iter(pairs)),
        SCC => filled(TreeIndex::new(), entries),
        CONCREAD => Box::new(BptreeMap::from_iter(pairs)),
        _ => usual_peer(peer, entries),
    }
}

fn usual_peer<K: Key>(peer: Contender, entries: &[(K, u64)]) -> Box<dyn Table<K>> {
    let pairs = entries.iter().cloned();
    match peer {
        LOCK => Box::new(RwLock::new(BTreeMap::from_iter(pairs))),
        SWAP => Box::new(ArcSwap::from_pointee(BTreeMap::from_iter(pairs))),
        DASHMAP => {
            let map = DashMap::with_capacity_and_hasher(entries.len(), RandomState::new());
            filled(map, entries)
        }
        PAPAYA => {
            let map = papaya::HashMap::with_capacity_and_hasher(entries.len(), RandomState::new());
            filled(map, entries)
        }
        other => unreachable!("{} does not take these keys", other.name),
    }
}

/// Builds a map and, if it learns, serves it `reads` of the `stream`.
pub fn warmed(
    contender: Contender,
    entries: &[(u64, u64)],
    stream: &mut dyn Iterator<Item = Block<u64>>,
    reads: usize,
) -> Entrant<Map<u64>> {
    let map = build(contender, entries, Lookup::Get);
    race::warm_up(slice::from_ref(&map), stream, reads);
    map
}

fn filled<K: Key>(table: impl Table<K> + 'static, entries: &[(K, u64)]) -> Box<dyn Table<K>> {
    for (key, value) in entries {
        table.insert(key.clone(), *value);
    }
    Box::new(table)
}

impl<K: Key> Table<K> for RwLock<BTreeMap<K, u64>> {
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.read().get(key).copied()
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.read();
        sum_answers(keys, |key| tree.get(key).copied())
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
    fn lookup(&self, key: &K) -> Option<u64> {
        self.load().get(key).copied()
    }

    fn get_chained(&self, keys: &[K]) -> u64 {
        let mut current = arc_swap::Cache::new(self);
        sum_chained(keys, |key| current.load().get(key).copied())
    }

    fn get_each(&self, keys: &[K]) -> u64 {
        let mut current = arc_swap::Cache::new(self);
        sum_answers(keys, |key| current.load().get(key).copied())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.load();
        sum_answers(keys, |key| tree.get(key).copied())
    }

    fn insert(&self, _key: K, _value: u64) {
        unreachable!("each write would copy the whole table")
    }
}

impl<K: Key> Table<K> for SkipMap<K, u64> {
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.get(key).map(|entry| *entry.value())
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        // The pins within `get` then skip their fence.
        let _pinned = crossbeam_epoch::pin();
        self.get_each(keys)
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
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.peek_with(key, |_, value| *value)
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let guard = scc::Guard::new();
        sum_answers(keys, |key| self.peek(key, &guard).copied())
    }

    fn scan(&self) -> u64 {
        self.iter(&scc::Guard::new()).map(|(_, value)| *value).sum()
    }

    fn insert(&self, key: K, value: u64) {
        self.upsert_sync(key, value);
    }
}

impl<K: Key> Table<K> for BptreeMap<K, u64> {
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.read().get(key).copied()
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let tree = self.read();
        sum_answers(keys, |key| tree.get(key).copied())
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
    #[inline(always)]
    fn lookup(&self, key: &u64) -> Option<u64> {
        Some(self.get(*key, &congee::epoch::pin())? as u64)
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
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.get(key).map(|value| *value)
    }

    fn insert(&self, key: K, value: u64) {
        DashMap::insert(self, key, value);
    }
}

impl<K: Key> Table<K> for papaya::HashMap<K, u64, RandomState> {
    #[inline(always)]
    fn lookup(&self, key: &K) -> Option<u64> {
        self.pin().get(key).copied()
    }

    fn get_many(&self, keys: &[K]) -> u64 {
        let map = self.pin();
        sum_answers(keys, |key| map.get(key).copied())
    }

    fn insert(&self, key: K, value: u64) {
        self.pin().insert(key, value);
    }
}
