//! Several writes that become visible together.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Deref, RangeBounds};

use super::View;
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
    V: Clone + Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// Stores `value`, and returns a clone of the one that it replaces. O(log n).
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.put(key, value).cloned()
    }

    /// Removes an entry, and returns a clone of its value. O(log n).
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.delete(key).cloned()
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
