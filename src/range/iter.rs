//! Ranges in order.

use std::iter::{Chain, FlatMap, Flatten, FusedIterator};
use std::ops::Bound;
use std::{array, fmt, option};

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
type AtEachKey<'a, K, V> = FlatMap<
    Iter<'a, K, Starts<K, V>>,
    AtOneKey<'a, K, V>,
    fn((&'a K, &'a Starts<K, V>)) -> AtOneKey<'a, K, V>,
>;

/// Ranges with their values, in order and from either end. Each step takes amortised constant time.
/// See [`RangeView::iter`](super::RangeView::iter).
#[must_use = "iterators are lazy"]
pub struct RangeIter<'a, K, V>(Chain<option::IntoIter<RangeValue<'a, K, V>>, AtEachKey<'a, K, V>>);

impl<'a, K, V> RangeIter<'a, K, V> {
    pub(super) fn new(
        unbounded: Option<RangeValue<'a, K, V>>,
        entries: Iter<'a, K, Starts<K, V>>,
    ) -> Self {
        let at_each_key: AtEachKey<'a, K, V> =
            entries.flat_map(|entry| starting_at(entry).into_iter().flatten());
        Self(unbounded.into_iter().chain(at_each_key))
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
        self.0.next()
    }
}

impl<K, V> DoubleEndedIterator for RangeIter<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back()
    }
}

impl<K, V> FusedIterator for RangeIter<'_, K, V> {}

impl<K, V> Clone for RangeIter<'_, K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for RangeIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
