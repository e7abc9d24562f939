//! Several writes that become visible together.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::RangeBounds;

use super::view::{Batch, cloned_entry};
use crate::Op;
use crate::treap::{ByteKey, Entry, Summary};

impl<K, V, S> Batch<'_, K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// Stores `value`, and returns a clone of the one that it replaces. O(log n).
    pub fn insert(&mut self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        self.0.put(key, value, V::clone)
    }

    /// Removes an entry, and returns a clone of its value. O(log n).
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        self.0.delete(key, V::clone)
    }

    /// Stores `value`, and says whether the key was there. It clones no value. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// # let locks = hotroot::AdaptiveMap::new();
    /// locks.batch(|batch| {
    ///     assert!(!batch.put("a", std::sync::Mutex::new(0)));
    ///     assert!(batch.put("a", std::sync::Mutex::new(1)));
    /// });
    /// ```
    pub fn put(&mut self, key: K, value: V) -> bool {
        self.0.put(key, value, |_| ()).is_some()
    }

    /// Removes an entry, and says whether it was there. It clones no value. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let locks = hotroot::AdaptiveMap::from([("a", std::sync::Mutex::new(0))]);
    /// locks.batch(|batch| assert!(batch.delete("a") && !batch.delete("a")));
    /// ```
    pub fn delete<Q>(&mut self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.delete(key, |_| ()).is_some()
    }

    /// Removes the entry with the least key, and returns a clone of it. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let timers = hotroot::AdaptiveMap::from([(5, "ping"), (60, "close")]);
    /// let due = timers.batch(|batch| {
    ///     let (deadline, _) = batch.first_key_value()?;
    ///     if *deadline <= 10 { batch.pop_first() } else { None }
    /// });
    /// assert_eq!(due, Some((5, "ping")));
    /// ```
    pub fn pop_first(&mut self) -> Option<(K, V)>
    where
        V: Clone,
    {
        self.pop(0)
    }

    /// Removes the entry with the greatest key, and returns a clone of it. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let bids = hotroot::AdaptiveMap::from([(99, "bob"), (101, "ada")]);
    /// assert_eq!(bids.batch(|batch| batch.pop_last()), Some((101, "ada")));
    /// ```
    pub fn pop_last(&mut self) -> Option<(K, V)>
    where
        V: Clone,
    {
        self.pop(self.len().checked_sub(1)?)
    }

    /// By rank, so that a loop of pops ends even if the key's `Ord` is faulty.
    fn pop(&mut self, rank: usize) -> Option<(K, V)>
    where
        V: Clone,
    {
        let entry = self.select(rank).map(cloned_entry)?;
        self.0.delete_ranks(rank..rank + 1);
        Some(entry)
    }

    /// Removes the entries whose keys lie in `range`, and returns how many there were. O(log n),
    /// and a step for each in the front.
    pub fn remove_range<Q, R>(&mut self, range: R) -> usize
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        let ranks = self.0.tree().range(&range, |_| ()).ranks();
        self.0.delete_ranks(ranks)
    }

    /// Removes the entries whose keys begin with `prefix`, and returns how many there were.
    /// O(log n), and a step for each in the front.
    pub fn remove_prefix<Q>(&mut self, prefix: &Q) -> usize
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        let ranks = self.0.tree().prefix(prefix.key_bytes(), |_| ()).ranks();
        self.0.delete_ranks(ranks)
    }

    /// Removes the entries for which `keep` is false. It is called once for each, in key order. O(n).
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.0.update_all(|key, value| {
            if keep(key, value) {
                Op::Keep
            } else {
                Op::Remove
            }
        });
    }

    /// As [`AdaptiveMap::update_all`](super::AdaptiveMap::update_all).
    pub fn update_all(&mut self, decide: impl FnMut(&K, &V) -> Op<V>) {
        self.0.update_all(decide);
    }

    /// As [`AdaptiveMap::update`](super::AdaptiveMap::update).
    pub fn update(&mut self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Option<V>
    where
        V: Clone,
    {
        let old = self.0.tree().find(&key).map(Entry::value);
        let (afterwards, key) = match decide(old) {
            Op::Put(value) => {
                let stored = value.clone();
                self.0.put(key, value, |_| ());
                return Some(stored);
            }
            Op::Remove => (self.0.delete(&key, |_| ()).and(None), key),
            Op::Keep => (old.cloned(), key),
        };
        self.0.drop_later(key);
        afterwards
    }

    /// As [`AdaptiveMap::compute`](super::AdaptiveMap::compute).
    pub fn compute(&mut self, key: K, update: impl FnOnce(Option<&V>) -> Option<V>) -> Option<V>
    where
        V: Clone,
    {
        self.update(key, |old| update(old).map_or(Op::Remove, Op::Put))
    }

    /// As [`AdaptiveMap::remove_if`](super::AdaptiveMap::remove_if).
    pub fn remove_if<Q>(&mut self, key: &Q, is_unwanted: impl FnOnce(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        is_unwanted(self.0.tree().find(key)?.value()).then(|| self.remove(key))?
    }

    /// Removes every entry. O(1), apart from dropping them later.
    pub fn clear(&mut self) {
        self.0.delete_ranks(0..self.len());
    }
}

/// Inserts each pair, and clones no value. O(log n) for each.
impl<K, V, S> Extend<(K, V)> for Batch<'_, K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        self.0.atomically(|mut draft| {
            pairs
                .into_iter()
                .for_each(|(key, value)| _ = draft.put(key, value, |_| ()))
        });
    }
}
