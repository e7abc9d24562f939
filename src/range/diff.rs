//! What changed between two instants of a range map.

use std::ops::Bound;

use super::table::RangeValue;
use super::view::RangeView;
use crate::treap::Change;

/// One difference between two views of a range map, from [`RangeView::diff`], which has an example.
#[derive(Debug, PartialEq, Eq)]
pub enum RangeChange<'a, K, V> {
    /// A range that only the new view has.
    Added((Bound<&'a K>, Bound<&'a K>), &'a V),
    /// A range that only the old view has.
    Removed((Bound<&'a K>, Bound<&'a K>), &'a V),
    /// A range that both have, with its old value and then its new one.
    Updated((Bound<&'a K>, Bound<&'a K>), &'a V, &'a V),
}

impl<K, V> Clone for RangeChange<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for RangeChange<'_, K, V> {}

/// The old and the new range with one start.
type OldAndNew<'a, K, V> = (Option<RangeValue<'a, K, V>>, Option<RangeValue<'a, K, V>>);

impl<K: Ord + 'static, V: PartialEq + 'static> RangeView<K, V> {
    /// What changed from `old` to this view. It skips what the two share, at twice the cost of
    /// [`View::diff`](crate::View::diff).
    ///
    /// A range whose bounds changed is removed and added. All removals come first, in order, and
    /// then the rest, in order. So a copy of `old` that applies each in turn ends up as this view.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{RangeChange, RangeMap};
    ///
    /// let (shards, mirror) = (RangeMap::from_iter([(0..30, "a")]), RangeMap::from_iter([(0..30, "a")]));
    /// let old = shards.snapshot();
    /// shards.insert(10..20, "b");
    /// for change in shards.view().diff(&old) {
    ///     match change {
    ///         RangeChange::Removed(range, _) => mirror.remove(range),
    ///         RangeChange::Added(range, new) | RangeChange::Updated(range, _, new) => mirror.insert(range, *new),
    ///     }
    /// }
    /// assert_eq!(mirror.view(), shards.view());
    /// ```
    pub fn diff<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = RangeChange<'a, K, V>> {
        let removed = self.rewritten_since(old).filter_map(|(old, new)| {
            let (range, value) = old?;
            new.is_none_or(|new| new.0 != range)
                .then_some(RangeChange::Removed(range, value))
        });
        let rest = self.rewritten_since(old).filter_map(|(old, new)| {
            let (range, value) = new?;
            match old.filter(|old| old.0 == range) {
                Some((_, old)) => (old != value).then_some(RangeChange::Updated(range, old, value)),
                None => Some(RangeChange::Added(range, value)),
            }
        });
        removed.chain(rest)
    }

    /// Each start whose range may have changed, in order.
    fn rewritten_since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = OldAndNew<'a, K, V>> {
        let unbounded = match (old.unbounded(), self.unbounded()) {
            (Some((_, old)), Some((_, new))) if std::ptr::eq(old, new) => None,
            changed => Some(changed),
        };
        let filed = self.map().diff(old.map()).flat_map(|change| {
            let (old, new) = match change {
                Change::Added(key, new) => ([None; 2], new.ranges(key)),
                Change::Removed(key, old) => (old.ranges(key), [None; 2]),
                Change::Updated(key, old, new) => (old.ranges(key), new.ranges(key)),
            };
            old.into_iter().zip(new)
        });
        unbounded.into_iter().chain(filed)
    }
}
