//! An iterator that owns the entries that it walks.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Range, RangeBounds};

use super::Snapshot;
use crate::treap::{Entry, Item, Tree};

/// How many entries one search from the root fetches.
const CHUNK: usize = 32;

/// Clones of a snapshot's entries, in key order and from either end. It borrows nothing. See
/// [`Snapshot::into_range`].
#[must_use = "iterators are lazy"]
pub struct IntoRange<K, V, S = ()> {
    tree: Tree<K, V, S>,
    /// What is left: the entries fetched for the front, the ranks between, and those for the back.
    front: VecDeque<Item<K, V>>,
    ranks: Range<usize>,
    back: VecDeque<Item<K, V>>,
}

impl<K, V, S> Snapshot<K, V, S> {
    /// Clones of the entries whose keys lie in `range`, as an iterator that can be returned, sent
    /// to another thread or streamed as a response. Each is cloned when it is reached. O(log n) to
    /// start. This does not count as a read.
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
            tree: self.tree().clone(),
            front: VecDeque::new(),
            ranks: self.tree().ranks(&range),
            back: VecDeque::new(),
        }
    }
}

fn fetch<K, V, S>(tree: &Tree<K, V, S>, ranks: Range<usize>) -> impl Iterator<Item = Item<K, V>> {
    tree.iter_ranks(ranks).entries().map(Entry::to_item)
}

fn cloned<K: Clone, V: Clone>(item: Item<K, V>) -> (K, V) {
    (item.key().clone(), item.value().clone())
}

impl<K: Clone, V: Clone, S> Iterator for IntoRange<K, V, S> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        if self.front.is_empty() && !self.ranks.is_empty() {
            let start = self.ranks.start;
            self.ranks.start += self.ranks.len().min(CHUNK);
            self.front
                .extend(fetch(&self.tree, start..self.ranks.start));
        }
        let item = self.front.pop_front().or_else(|| self.back.pop_front());
        item.map(cloned)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.ranks.len() + self.back.len();
        (len, Some(len))
    }
}

impl<K: Clone, V: Clone, S> DoubleEndedIterator for IntoRange<K, V, S> {
    fn next_back(&mut self) -> Option<(K, V)> {
        if self.back.is_empty() && !self.ranks.is_empty() {
            let end = self.ranks.end;
            self.ranks.end -= self.ranks.len().min(CHUNK);
            self.back.extend(fetch(&self.tree, self.ranks.end..end));
        }
        let item = self.back.pop_back().or_else(|| self.front.pop_back());
        item.map(cloned)
    }
}

impl<K: Clone, V: Clone, S> ExactSizeIterator for IntoRange<K, V, S> {}
impl<K: Clone, V: Clone, S> FusedIterator for IntoRange<K, V, S> {}

impl<K, V, S> fmt::Debug for IntoRange<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoRange").finish_non_exhaustive()
    }
}
