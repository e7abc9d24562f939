//! Ranges in order.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, Range};

use super::bounds::Bounds;
use super::count::{Count, RangeTree};
use super::table::{RangeValue, Starts};
use crate::treap::Iter;

/// Ranges with their values, in order and from either end. Each step takes amortised constant time, and a
/// skip O(log n). See [`RangeView::iter`](super::RangeView::iter).
#[must_use = "iterators are lazy"]
pub struct RangeIter<'a, K, V> {
    tree: &'a RangeTree<K, V>,
    unbounded: Option<RangeValue<'a, K, V>>,
    /// Where the ranges that are left stand among all the map's.
    positions: Range<usize>,
    /// Those ranges are all that are filed under `entries`, and at most one more at each end.
    front: Option<RangeValue<'a, K, V>>,
    entries: Iter<'a, K, Starts<K, V>, Count>,
    back: Option<RangeValue<'a, K, V>>,
}

impl<'a, K, V> RangeIter<'a, K, V> {
    /// The ranges of `entries`. If they are the tree's first, the range with no start comes before them.
    pub(super) fn new(
        tree: &'a RangeTree<K, V>,
        unbounded: Option<RangeValue<'a, K, V>>,
        entries: Iter<'a, K, Starts<K, V>, Count>,
    ) -> Self {
        let position = |rank| {
            usize::from(unbounded.is_some()) + Count::up_to(tree, |count| count.keys, rank).ranges
        };
        let (front, start) = match entries.ranks().start {
            0 => (unbounded, 0),
            rank => (None, position(rank)),
        };
        Self {
            tree,
            unbounded,
            positions: start..position(entries.ranks().end),
            front,
            entries,
            back: None,
        }
    }

    /// What is left: the ranks of the keys whose ranges are all left, and the odd range at each end.
    pub(super) fn into_parts(self) -> (Range<usize>, [Option<RangeValue<'a, K, V>>; 2]) {
        (self.entries.ranks(), [self.front, self.back])
    }

    /// Skips these many ranges at the front and at the back.
    fn skip_ends(&mut self, front: usize, back: usize) {
        let start = self.positions.start + front.min(self.len());
        let end = self.positions.end.saturating_sub(back).max(start);
        // A short walk is quicker than a search, which comes to within a few ranges of each end.
        if front.max(back) > 16 {
            let rank = |position: usize| {
                let keyed = position.saturating_sub(self.unbounded.is_some().into());
                Count::up_to(self.tree, |count| count.ranges, keyed).keys
            };
            let entries = self.tree.iter_ranks(rank(start)..rank(end) + 1);
            *self = Self::new(self.tree, self.unbounded, entries);
        }
        while self.positions.start < start && self.next().is_some() {}
        while self.positions.end > end && self.next_back().is_some() {}
    }

    /// Drops the ranges at each end for which `unwanted` holds.
    pub(super) fn trim(mut self, unwanted: impl Fn(Bounds<'_, K>) -> bool) -> Self {
        let is_unwanted = |(range, _)| unwanted(range);
        while self.clone().next().is_some_and(is_unwanted) {
            self.next();
        }
        while self.clone().next_back().is_some_and(is_unwanted) {
            self.next_back();
        }
        self
    }
}

impl<'a, K, V> Iterator for RangeIter<'a, K, V> {
    type Item = ((Bound<&'a K>, Bound<&'a K>), &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.positions.next()?;
        self.front.take().or_else(|| {
            let Some((key, starts)) = self.entries.next() else {
                return self.back.take();
            };
            let [closed, open] = starts.ranges(key);
            self.front = closed.and(open);
            closed.or(open)
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.positions.size_hint()
    }

    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        self.skip_ends(n, 0);
        self.next()
    }

    fn count(self) -> usize {
        self.len()
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V> DoubleEndedIterator for RangeIter<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.positions.next_back()?;
        self.back.take().or_else(|| {
            let Some((key, starts)) = self.entries.next_back() else {
                return self.front.take();
            };
            let [closed, open] = starts.ranges(key);
            self.back = open.and(closed);
            open.or(closed)
        })
    }

    fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
        self.skip_ends(0, n);
        self.next_back()
    }
}

impl<K, V> ExactSizeIterator for RangeIter<'_, K, V> {}
impl<K, V> FusedIterator for RangeIter<'_, K, V> {}

impl<K, V> Clone for RangeIter<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            positions: self.positions.clone(),
            entries: self.entries.clone(),
            ..*self
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for RangeIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
