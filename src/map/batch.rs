//! Several writes that become visible together.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Deref, RangeBounds};

use super::view::{View, cloned_entry};
use crate::engine::Draft;
use crate::treap::{ByteKey, Summary};

/// The writes of one [`AdaptiveMap::batch`](super::AdaptiveMap::batch).
///
/// It dereferences to a [`View`] that shows the writes so far. Nobody else sees them until the batch
/// ends. A node is copied once however many writes pass through it, so a write in a large batch is
/// several times cheaper than one alone.
pub struct Batch<'a, K, V, S = ()>(pub(super) &'a mut Draft<View<K, V, S>>);

impl<K, V, S> Deref for Batch<'_, K, V, S> {
    type Target = View<K, V, S>;

    fn deref(&self) -> &Self::Target {
        self.0.view()
    }
}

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
        self.0.put(key, value).cloned()
    }

    /// Removes an entry, and returns a clone of its value. O(log n).
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        self.0.delete(key).cloned()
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
        self.0.put(key, value).is_some()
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
        self.0.delete(key).is_some()
    }

    /// Removes the entry with the least key, and returns a clone of it. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let timers = hotroot::AdaptiveMap::from([(5, "ping"), (60, "close")]);
    /// let due = timers.transact(|batch| {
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
    /// assert_eq!(bids.transact(|batch| batch.pop_last()), Some((101, "ada")));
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
    /// apart from dropping them later.
    pub fn remove_range<Q, R>(&mut self, range: R) -> usize
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        let ranks = self.0.tree().ranks(&range);
        self.0.delete_ranks(ranks)
    }

    /// Removes the entries whose keys begin with `prefix`, and returns how many there were.
    /// O(log n), apart from dropping them later.
    pub fn remove_prefix<Q>(&mut self, prefix: &Q) -> usize
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        let ranks = self.0.tree().prefix_ranks(prefix.key_bytes());
        self.0.delete_ranks(ranks)
    }

    /// Removes the entries for which `keep` is false. It is called once for each, in key order. O(n).
    pub fn retain(&mut self, keep: impl FnMut(&K, &V) -> bool) {
        self.0.retain(keep);
    }

    /// Removes every entry. O(1), apart from dropping them later.
    pub fn clear(&mut self) {
        self.0.delete_all();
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
        for (key, value) in pairs {
            self.0.put(key, value);
        }
    }
}
