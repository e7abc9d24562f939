//! A view's queries by order.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::RangeBounds;

use super::View;
use super::read::Borrowed;
use crate::treap::{ByteKey, Entry, Iter, Keys, Neighbour, Summary, Values};

impl<K: Hash, V, S> View<K, V, S> {
    /// The number of entries. O(1).
    pub fn len(&self) -> usize {
        self.tree().len()
    }

    /// Whether there are no entries. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All entries, in key order and from either end. O(log n) to start.
    pub fn iter(&self) -> Iter<'_, K, V, S> {
        self.tree().iter()
    }

    /// All keys, in order and from either end. O(log n) to start.
    pub fn keys(&self) -> Keys<'_, K, V, S> {
        Keys(self.iter())
    }

    /// All values, in the order of their keys and from either end. O(log n) to start.
    pub fn values(&self) -> Values<'_, K, V, S> {
        Values(self.iter())
    }

    /// The entries whose keys lie in `range`, in order and from either end. O(log n) to start.
    ///
    /// A backwards range is empty. As with `BTreeMap`, a range of `&str` bounds is written
    /// `range::<str, _>((Included("a"), Excluded("b")))`.
    #[inline]
    pub fn range<Q, R>(&self, range: R) -> Iter<'_, K, V, S>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        self.tree().range(&range, |gap| self.credit(gap))
    }

    /// The entries whose keys begin with `prefix`, in order and from either end. O(log n) to
    /// start.
    pub fn prefix<Q>(&self, prefix: &Q) -> Iter<'_, K, V, S>
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        self.tree()
            .prefix(prefix.key_bytes(), |gap| self.credit(gap))
    }

    /// How many keys lie in `range`. O(log n).
    pub fn range_count<Q, R>(&self, range: R) -> usize
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        self.range(range).len()
    }

    /// The [`Summary`] of the entries whose keys lie in `range`. O(log n).
    pub fn range_summary<Q, R>(&self, range: R) -> S
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
        S: Summary<K, V>,
    {
        let entries = self.range(range);
        self.tree()
            .summary_of(entries.ranks())
            .settle(Values(entries))
    }

    /// The entry with the least key. O(log n).
    pub fn first_key_value(&self) -> Option<(&K, &V)> {
        self.select(0)
    }

    /// The entry with the greatest key. O(log n).
    pub fn last_key_value(&self) -> Option<(&K, &V)> {
        self.select(self.len().saturating_sub(1))
    }

    /// The entry with the least key strictly after `key`. O(log n).
    #[inline]
    pub fn successor<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.neighbour(Borrowed(key), Neighbour::Successor)
    }

    /// The entry with the greatest key strictly before `key`. O(log n).
    #[inline]
    pub fn predecessor<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.neighbour(Borrowed(key), Neighbour::Predecessor)
    }

    /// The entry with the least key at or after `key`. O(log n).
    #[inline]
    pub fn ceiling<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.neighbour(Borrowed(key), Neighbour::Ceiling)
    }

    /// The entry with the greatest key at or before `key`. O(log n).
    #[inline]
    pub fn floor<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.0.neighbour(Borrowed(key), Neighbour::Floor)
    }

    /// The entry that has `index` smaller keys before it. O(log n), with no comparisons.
    pub fn select(&self, index: usize) -> Option<(&K, &V)> {
        let cursor = self.tree().seek_rank(index);
        self.credit(&cursor);
        cursor.entry().map(Entry::key_value)
    }

    /// How many keys are smaller than `key`, which need not be present. O(log n).
    pub fn rank<Q>(&self, key: &Q) -> usize
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        let cursor = self.tree().seek(key);
        self.credit(&cursor);
        cursor.rank
    }
}
