//! The keys in order, for dropping a range or a prefix.
//!
//! A cache has no index until it is first asked to drop a range, so most never pay for one. From then
//! on an insert only logs its hash, and the keys are filed when a range needs them or the log is long.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use super::queues::Position;
use super::table::Entries;
use crate::sync::tiny_or;
use crate::unwind::contain;

/// The most inserts that wait to be filed, which bounds the filing that one range or insert may have to do.
const LONGEST_LOG: usize = tiny_or(8, 1024);

/// A key of the index, or the point between two keys at which a run of them starts.
enum Place<'a, K> {
    Key(&'a K),
    /// Just above all keys for which the function is true.
    Above(&'a dyn Fn(&K) -> bool),
}

/// A `BTreeMap` can only search for what its keys can be borrowed as, and a prefix is no such thing. So
/// keys and the starts of runs are both borrowed as this trait.
trait Point<K> {
    fn place(&self) -> Place<'_, K>;
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Filed<K>(K);

impl<K> Point<K> for Filed<K> {
    fn place(&self) -> Place<'_, K> {
        Place::Key(&self.0)
    }
}

impl<K> Point<K> for &dyn Fn(&K) -> bool {
    fn place(&self) -> Place<'_, K> {
        Place::Above(*self)
    }
}

impl<K: Ord> Ord for dyn Point<K> + '_ {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.place(), other.place()) {
            (Place::Key(ours), Place::Key(theirs)) => ours.cmp(theirs),
            (Place::Above(is_below), Place::Key(key)) if is_below(key) => Ordering::Greater,
            (Place::Above(_), Place::Key(_)) => Ordering::Less,
            (Place::Key(_), Place::Above(_)) => other.cmp(self).reverse(),
            (Place::Above(_), Place::Above(_)) => Ordering::Equal,
        }
    }
}

impl<K: Ord> PartialOrd for dyn Point<K> + '_ {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<K: Ord> PartialEq for dyn Point<K> + '_ {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<K: Ord> Eq for dyn Point<K> + '_ {}

impl<'a, K: Ord + 'a> Borrow<dyn Point<K> + 'a> for Filed<K> {
    fn borrow(&self) -> &(dyn Point<K> + 'a) {
        self
    }
}

impl<K> Borrow<K> for Filed<K> {
    fn borrow(&self) -> &K {
        &self.0
    }
}

pub(super) struct OrderedIndex<K> {
    /// A clone of each key, with the hash that its entry was inserted with.
    keys: BTreeMap<Filed<K>, u64>,
    /// The hashes of the entries that have been inserted since, some of which may be gone again.
    log: Vec<u64>,
}

impl<K: Ord + Clone> OrderedIndex<K> {
    pub(super) fn of<V>(entries: &Entries<K, V>) -> Self {
        let keys = entries
            .all()
            .map(|each| (Filed(each.key.clone()), each.hash));
        let mut sorted = Vec::from_iter(keys);
        // Sorting only makes the inserts quicker, and it panics if the order is inconsistent.
        contain(|| sorted.sort_unstable_by(|(a, _), (b, _)| a.cmp(b)));
        let mut index = Self {
            keys: BTreeMap::new(),
            log: Vec::new(),
        };
        // Not `collect`, which leaks what it has built if a comparison panics.
        index.keys.extend(sorted);
        index
    }

    /// An estimate, which takes the B-tree's nodes to be half full.
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.keys.len() * size_of::<(K, u64)>() + self.log.capacity() * size_of::<u64>()
    }

    /// Notes an entry that has been inserted.
    pub(super) fn add<V>(&mut self, hash: u64, entries: &Entries<K, V>) {
        self.log.push(hash);
        if self.log.len() >= LONGEST_LOG {
            self.catch_up(entries);
        }
    }

    /// Returns the index's clone of the key, for the caller to drop outside the lock.
    pub(super) fn remove(&mut self, key: &K) -> Option<K> {
        self.keys.remove_entry(key).map(|(Filed(key), _)| key)
    }

    /// A hash leaves the log only once its keys are filed, so a panic in `Ord` or `Clone` loses none.
    fn catch_up<V>(&mut self, entries: &Entries<K, V>) {
        while let Some(&hash) = self.log.last() {
            entries.find(hash, |entry| {
                if entries.at(entry.position()).hash == hash && !self.keys.contains_key(&entry.key)
                {
                    self.keys.insert(Filed(entry.key.clone()), hash);
                }
                false
            });
            self.log.pop();
        }
    }

    /// The entries from the first key that is not `below` a run, for as long as they are `within` it.
    pub(super) fn run<V>(
        &mut self,
        below: impl Fn(&K) -> bool,
        within: impl Fn(&K) -> bool,
        entries: &Entries<K, V>,
    ) -> Vec<Position> {
        self.catch_up(entries);
        let start: &dyn Point<K> = &(&below as &dyn Fn(&K) -> bool);
        let keys = (self.keys).range::<dyn Point<K>, _>((Included(start), Unbounded));
        let run = keys.take_while(|(Filed(key), _)| within(key));
        let found =
            run.filter_map(|(Filed(key), &hash)| entries.find(hash, |entry| entry.key == *key));
        found.map(|entry| entry.position()).collect()
    }
}

impl<K> Drop for OrderedIndex<K> {
    fn drop(&mut self) {
        let keys = std::mem::take(&mut self.keys).into_keys();
        keys.for_each(|key| contain(|| drop(key)));
    }
}
