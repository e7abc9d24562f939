//! An iterator that owns the entries that it walks.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Range, RangeBounds};

use super::Snapshot;
use super::view::cloned_entry;
use crate::treap::Tree;

/// Clones of a snapshot's entries, in key order and from either end. It borrows nothing. See
/// [`Snapshot::into_range`].
#[must_use = "iterators are lazy"]
pub struct IntoRange<K, V, S = ()> {
    snapshot: Snapshot<K, V, S>,
    ranks: Range<usize>,
}

impl<K, V, S> Snapshot<K, V, S> {
    /// Clones of the entries whose keys lie in `range`, as an iterator that can be returned, sent
    /// to another thread or streamed as a response. Each is cloned when it is reached. A step is
    /// O(log n), with no comparisons. This does not count as a read.
    ///
    /// Ranges are written as for [`range`](super::View::range).
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::AdaptiveMap;
    ///
    /// fn newest(log: &AdaptiveMap<u64, String>) -> impl Iterator<Item = (u64, String)> + Send + use<> {
    ///     log.snapshot().into_range(2..).rev()
    /// }
    ///
    /// let log: AdaptiveMap<u64, String> = (1..=3).map(|id| (id, format!("event {id}"))).collect();
    /// let response = newest(&log);
    /// drop(log);
    /// assert!(response.map(|(id, _)| id).eq([3, 2]));
    /// ```
    pub fn into_range<Q, R>(self, range: R) -> IntoRange<K, V, S>
    where
        K: Borrow<Q> + Clone,
        V: Clone,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        IntoRange {
            ranks: self.tree().range(&range, |_| ()).ranks(),
            snapshot: self,
        }
    }
}

fn cloned_at<K: Clone, V: Clone, S>(tree: &Tree<K, V, S>, rank: usize) -> Option<(K, V)> {
    Some(cloned_entry(tree.select(rank)?.key_value()))
}

impl<K: Clone, V: Clone, S> Iterator for IntoRange<K, V, S> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        cloned_at(self.snapshot.tree(), self.ranks.next()?)
    }

    fn fold<B, F: FnMut(B, (K, V)) -> B>(self, total: B, add: F) -> B {
        self.snapshot
            .tree()
            .iter_ranks(self.ranks)
            .map(cloned_entry)
            .fold(total, add)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }

    fn count(self) -> usize {
        self.ranks.len()
    }

    fn nth(&mut self, n: usize) -> Option<(K, V)> {
        cloned_at(self.snapshot.tree(), self.ranks.nth(n)?)
    }

    fn last(mut self) -> Option<(K, V)> {
        self.next_back()
    }

    fn min(mut self) -> Option<(K, V)> {
        self.next()
    }

    fn max(mut self) -> Option<(K, V)> {
        self.next_back()
    }
}

impl<K: Clone, V: Clone, S> DoubleEndedIterator for IntoRange<K, V, S> {
    fn next_back(&mut self) -> Option<(K, V)> {
        cloned_at(self.snapshot.tree(), self.ranks.next_back()?)
    }

    fn nth_back(&mut self, n: usize) -> Option<(K, V)> {
        cloned_at(self.snapshot.tree(), self.ranks.nth_back(n)?)
    }
}

impl<K: Clone, V: Clone, S> ExactSizeIterator for IntoRange<K, V, S> {}
impl<K: Clone, V: Clone, S> FusedIterator for IntoRange<K, V, S> {}

impl<K, V, S> fmt::Debug for IntoRange<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoRange").finish_non_exhaustive()
    }
}
