//! Ranges in order.

use std::iter::{Flatten, FusedIterator};
use std::ops::Bound;
use std::{array, fmt};

use super::cut::{Bounds, Cut, CutSide};
use super::table::{Extent, Starts};
use crate::treap::Iter;

/// A range and its value, as users see them.
pub(super) type RangeValue<'a, K, V> = (Bounds<'a, K>, &'a V);

#[inline]
pub(super) fn range_value<'a, K, V>(
    start: Cut<&'a K>,
    extent: &'a Extent<K, V>,
) -> RangeValue<'a, K, V> {
    (start.bounds_to(extent.end.as_ref()), &extent.value)
}

/// The closed and the open range that start at a key.
pub(super) fn starting_at<'a, K, V>(
    (key, starts): (&'a K, &'a Starts<K, V>),
) -> [Option<RangeValue<'a, K, V>>; 2] {
    [CutSide::Below, CutSide::Above]
        .map(|side| Some(range_value(Cut::Beside(key, side), starts.on(side)?)))
}

type AtOneKey<'a, K, V> = Flatten<array::IntoIter<Option<RangeValue<'a, K, V>>, 2>>;

fn at_one_key<'a, K, V>(entry: (&'a K, &'a Starts<K, V>)) -> AtOneKey<'a, K, V> {
    starting_at(entry).into_iter().flatten()
}

/// Ranges with their values, in order and from either end. Each step takes amortised constant time.
/// See [`RangeView::iter`](super::RangeView::iter).
///
/// `last` takes O(log n). So do `nth`, `nth_back` and `count`, unless two ranges of the map start at
/// one key, one with it and one just after it. They then take a step for each range that they pass.
#[must_use = "iterators are lazy"]
pub struct RangeIter<'a, K, V> {
    /// What is left: some ranges at the front, those of `entries`, and some at the back.
    front: AtOneKey<'a, K, V>,
    entries: Iter<'a, K, Starts<K, V>>,
    back: AtOneKey<'a, K, V>,
    /// Whether each entry is one range, so that ranges can be counted by counting entries.
    is_one_per_entry: bool,
}

impl<'a, K, V> RangeIter<'a, K, V> {
    pub(super) fn new(
        unbounded: Option<RangeValue<'a, K, V>>,
        entries: Iter<'a, K, Starts<K, V>>,
        is_one_per_entry: bool,
    ) -> Self {
        Self {
            front: [unbounded, None].into_iter().flatten(),
            entries,
            back: [None, None].into_iter().flatten(),
            is_one_per_entry,
        }
    }

    /// How many of the next `n` ranges can be passed by passing as many entries.
    fn skippable(&self, n: usize) -> usize {
        if self.is_one_per_entry {
            n.min(self.entries.len())
        } else {
            0
        }
    }

    /// Drops the ranges at each end for which `unwanted` holds.
    pub(super) fn trim(mut self, unwanted: impl Fn(Bounds<'_, K>) -> bool) -> Self {
        while self
            .clone()
            .next()
            .is_some_and(|(range, _)| unwanted(range))
        {
            self.next();
        }
        while self
            .clone()
            .next_back()
            .is_some_and(|(range, _)| unwanted(range))
        {
            self.next_back();
        }
        self
    }
}

impl<'a, K, V> Iterator for RangeIter<'a, K, V> {
    type Item = ((Bound<&'a K>, Bound<&'a K>), &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.front.next().or_else(|| match self.entries.next() {
            Some(entry) => {
                self.front = at_one_key(entry);
                self.front.next()
            }
            None => self.back.next(),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let at_ends = self.front.clone().count() + self.back.clone().count();
        let entries = self.entries.len();
        let most_per_entry = if self.is_one_per_entry { 1 } else { 2 };
        (at_ends + entries, Some(at_ends + entries * most_per_entry))
    }

    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        let n = n - self.front.by_ref().take(n).count();
        let skipped = self.skippable(n);
        if skipped > 0 {
            self.entries.nth(skipped - 1);
        }
        std::iter::from_fn(|| self.next()).nth(n - skipped)
    }

    fn count(self) -> usize {
        if self.is_one_per_entry {
            self.size_hint().0
        } else {
            self.fold(0, |count, _| count + 1)
        }
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V> DoubleEndedIterator for RangeIter<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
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
        let n = n - self.back.by_ref().rev().take(n).count();
        let skipped = self.skippable(n);
        if skipped > 0 {
            self.entries.nth_back(skipped - 1);
        }
        std::iter::from_fn(|| self.next_back()).nth(n - skipped)
    }
}

impl<K, V> FusedIterator for RangeIter<'_, K, V> {}

impl<K, V> Clone for RangeIter<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            front: self.front.clone(),
            entries: self.entries.clone(),
            back: self.back.clone(),
            is_one_per_entry: self.is_one_per_entry,
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for RangeIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
