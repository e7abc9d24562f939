//! One instant of a range map, and the ways to hold one.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use super::bounds::{Bounds, Successor, bounds_of, holds_a_key, key_of};
use super::count::Count;
use super::iter::RangeIter;
use super::table::{RangeTable, RangeValue, Starts, Unkeyed};
use crate::family::view_types;
use crate::map::View;

view_types! {
    table: RangeMap,
    contents: RangeTable<K, V>,
    /// A range map at one instant. Later writes never show in it, and no method waits.
    ///
    /// [`RangeGuard`], [`RangeSnapshot`] and [`RangeBatch`](super::RangeBatch) dereference to this. A
    /// range is shown as its two bounds, which any method that takes a range accepts.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..10, "a"), (10..20, "b")]);
    /// let view = shards.view();
    /// let (range, _) = view.get_range_value(&15).unwrap();
    /// shards.insert(range, "c");
    /// assert_eq!((view.get(&10), shards.get(&10)), (Some(&"b"), Some("c")));
    /// ```
    view: RangeView<K, V>,

    /// A [`RangeView`] to hold on one thread. It keeps its own version alive and nothing later.
    guard: RangeGuard,

    /// A [`RangeView`] to keep, and to send to other threads. It keeps its own version alive and
    /// nothing later. A clone is O(1).
    snapshot: RangeSnapshot,

    /// The writes of one [`RangeMap::batch`](super::RangeMap::batch).
    ///
    /// It dereferences to a [`RangeView`] that shows the writes so far. Nobody else sees them until the
    /// batch ends.
    batch: RangeBatch,
}

impl<K, V> RangeView<K, V> {
    /// The ranges that have a start, as they are filed.
    #[inline(always)]
    pub(super) fn map(&self) -> &View<K, Starts<K, V>, Count> {
        View::of(&self.0)
    }
}

impl<K: 'static, V: 'static> RangeView<K, V> {
    fn unkeyed(&self) -> Option<&Unkeyed<K, V>> {
        self.0.table.attachment.as_ref()?.downcast_ref()
    }

    pub(super) fn successor(&self) -> Option<&Successor<K>> {
        self.unkeyed()?.successor.as_ref()
    }

    pub(super) fn holds_a_key(&self, range: Bounds<'_, K>) -> bool
    where
        K: Ord,
    {
        holds_a_key(range, self.successor())
    }

    /// The range that has no start.
    pub(super) fn unbounded(&self) -> Option<RangeValue<'_, K, V>> {
        Some(self.unkeyed()?.unbounded.as_ref()?.with_start(Unbounded))
    }

    /// The number of ranges. O(1).
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..30, "a"), (10..20, "b")]);
    /// assert_eq!(shards.view().len(), 3);
    /// ```
    pub fn len(&self) -> usize {
        Count::under(self.map().tree().root()).ranges + usize::from(self.unbounded().is_some())
    }

    /// Whether there are no ranges. O(1).
    ///
    /// # Examples
    ///
    /// ```
    /// assert!(hotroot::RangeMap::from_iter([(5..5, "a")]).view().is_empty());
    /// ```
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All ranges with their values, in order and from either end. O(log n) to start.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::ops::Bound::{Excluded, Included, Unbounded};
    ///
    /// let shards = hotroot::RangeMap::from_iter([(.., "a")]);
    /// shards.remove(10..=20);
    /// assert!(shards.view().iter().eq([
    ///     ((Unbounded, Excluded(&10)), &"a"),
    ///     ((Excluded(&20), Unbounded), &"a"),
    /// ]));
    /// ```
    pub fn iter(&self) -> RangeIter<'_, K, V> {
        RangeIter::new(
            self.map().tree(),
            self.unbounded(),
            self.map().tree().iter(),
        )
    }
}

impl<K: Hash + 'static, V: 'static> RangeView<K, V> {
    /// The last range that is filed under the key of `entry`, or under no key if there is no entry.
    #[inline]
    fn last_at<'a>(
        &'a self,
        entry: Option<(&'a K, &'a Starts<K, V>)>,
    ) -> Option<RangeValue<'a, K, V>> {
        let Some((key, starts)) = entry else {
            return self.unbounded();
        };
        match starts.extents() {
            [_, Some(open)] => Some(open.with_start(Excluded(key))),
            [closed, None] => Some(closed?.with_start(Included(key))),
        }
    }

    /// The value of the range that holds `key`. It costs one [`View::floor`], or two if `key` is
    /// the excluded start of a range.
    ///
    /// # Examples
    ///
    /// ```
    /// let regions = hotroot::RangeMap::from_iter([("a".to_owned().."m".to_owned(), 1)]);
    /// assert_eq!(regions.view().get("fig"), Some(&1));
    /// assert_eq!(regions.view().get("m"), None);
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.get_range_value(key).map(|(_, value)| value)
    }

    /// Whether a range holds `key`. It costs what [`get`](Self::get) does.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.get(key).is_some()
    }

    /// The range that holds `key`, and its value. It costs what [`get`](Self::get) does.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::ops::Bound::{Included, Unbounded};
    ///
    /// let tariffs = hotroot::RangeMap::from_iter([(100.., "bulk")]);
    /// assert_eq!(tariffs.view().get_range_value(&250), Some(((Included(&100), Unbounded), &"bulk")));
    /// ```
    #[inline]
    #[expect(
        clippy::type_complexity,
        reason = "an alias would hide it from the reader"
    )]
    pub fn get_range_value<Q>(&self, key: &Q) -> Option<((Bound<&K>, Bound<&K>), &V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        // Only the last range that starts early enough can hold the key.
        let candidate = match self.map().floor(key) {
            Some((start, Starts::Closed(extent))) => extent.with_start(Included(start)),
            Some((start, starts)) if start.borrow() == key => {
                starts.ranges(start)[0].or_else(|| self.last_at(self.map().predecessor(key)))?
            }
            floor => self.last_at(floor)?,
        };
        let is_held = match candidate {
            ((_, Included(end)), _) => key <= end.borrow(),
            ((_, Excluded(end)), _) => key < end.borrow(),
            ((_, Unbounded), _) => true,
        };
        is_held.then_some(candidate)
    }

    /// The ranges that share a key with `range`, each whole, in order and from either end.
    /// O(log n) to start.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..10, "a"), (10..20, "b"), (20..30, "c")]);
    /// assert!(shards.view().overlapping(5..20).map(|(_, shard)| *shard).eq(["a", "b"]));
    /// ```
    pub fn overlapping(&self, range: impl RangeBounds<K>) -> RangeIter<'_, K, V>
    where
        K: Ord,
    {
        let (start, end) = bounds_of(&range);
        if !self.holds_a_key((start, end)) {
            return RangeIter::new(self.map().tree(), None, self.map().tree().iter_ranks(0..0));
        }
        // These keys have every range that can overlap, and a few at each end that do not.
        let first = key_of(start).and_then(|key| self.map().predecessor(key));
        let keys = (
            first.map_or(Unbounded, |(key, _)| Included(key)),
            key_of(end).map_or(Unbounded, Included),
        );
        RangeIter::new(
            self.map().tree(),
            self.unbounded(),
            self.map().range::<K, _>(keys),
        )
        .trim(|(from, to)| !self.holds_a_key((start, to)) || !self.holds_a_key((from, end)))
    }
}
