//! Ranges in order.

use std::iter::{Flatten, FusedIterator};
use std::ops::{Bound, Range};
use std::{array, fmt};

use super::count::{Count, RangeTree};
use super::cut::{Bounds, Cut, CutSide};
use super::table::{Starts, StoredRange};
use crate::treap::Iter;

/// A range and its value, as users see them.
pub(super) type RangeValue<'a, K, V> = (Bounds<'a, K>, &'a V);

#[inline]
pub(super) fn range_value<'a, K, V>(
    (start, extent): StoredRange<'a, K, V>,
) -> RangeValue<'a, K, V> {
    (start.bounds_to(extent.end.as_ref()), &extent.value)
}

/// The closed and the open range that start at a key.
pub(super) fn starting_at<'a, K, V>(
    (key, starts): (&'a K, &'a Starts<K, V>),
) -> [Option<RangeValue<'a, K, V>>; 2] {
    [CutSide::Below, CutSide::Above]
        .map(|side| Some(range_value((Cut::Beside(key, side), starts.on(side)?))))
}

type AtOneKey<'a, K, V> = Flatten<array::IntoIter<Option<RangeValue<'a, K, V>>, 2>>;

fn at_one_key<'a, K, V>(entry: (&'a K, &'a Starts<K, V>)) -> AtOneKey<'a, K, V> {
    starting_at(entry).into_iter().flatten()
}

/// Ranges with their values, in order and from either end. Each step takes amortised constant time, and a
/// skip O(log n). See [`RangeView::iter`](super::RangeView::iter).
#[must_use = "iterators are lazy"]
pub struct RangeIter<'a, K, V> {
    tree: &'a RangeTree<K, V>,
    unbounded: Option<StoredRange<'a, K, V>>,
    /// Where the ranges that are left stand among all the map's.
    positions: Range<usize>,
    /// Those ranges: some at the front, those of `entries`, and some at the back.
    front: AtOneKey<'a, K, V>,
    entries: Iter<'a, K, Starts<K, V>, Count>,
    back: AtOneKey<'a, K, V>,
}

impl<'a, K, V> RangeIter<'a, K, V> {
    /// The ranges of `entries`. If they are the tree's first, the range with no start comes before them.
    pub(super) fn new(
        tree: &'a RangeTree<K, V>,
        unbounded: Option<StoredRange<'a, K, V>>,
        entries: Iter<'a, K, Starts<K, V>, Count>,
    ) -> Self {
        let position = |rank| {
            usize::from(unbounded.is_some()) + Count::up_to(tree, |count| count.keys, rank).ranges
        };
        let (first, start) = match entries.ranks().start {
            0 => (unbounded.map(range_value), 0),
            rank => (None, position(rank)),
        };
        Self {
            tree,
            unbounded,
            positions: start..position(entries.ranks().end),
            front: [first, None].into_iter().flatten(),
            entries,
            back: [None, None].into_iter().flatten(),
        }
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
        self.front.next().or_else(|| match self.entries.next() {
            Some(entry) => {
                self.front = at_one_key(entry);
                self.front.next()
            }
            None => self.back.next(),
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
        self.back
            .next_back()
            .or_else(|| match self.entries.next_back() {
                Some(entry) => {
                    self.back = at_one_key(entry);
                    self.back.next_back()
                }
                None => self.front.next_back(),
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
            front: self.front.clone(),
            entries: self.entries.clone(),
            back: self.back.clone(),
            ..*self
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for RangeIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
