//! One instant of a range map, and the ways to hold one.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Bound, RangeBounds};

use super::count::Count;
use super::cut::{Cut, CutSide};
use super::iter::{RangeIter, range_value};
use super::steps::{Successor, encloses_a_key};
use super::table::{RangeTable, Starts, StoredRange, Unkeyed};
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

    /// The range that has no start.
    pub(super) fn unbounded(&self) -> Option<StoredRange<'_, K, V>> {
        Some((Cut::BelowAll, self.unkeyed()?.unbounded.as_ref()?))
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

/// The later of the ranges that start at a key.
fn last_at<'a, K, V>((key, starts): (&'a K, &'a Starts<K, V>)) -> Option<StoredRange<'a, K, V>> {
    let on = |side| Some((Cut::Beside(key, side), starts.on(side)?));
    on(CutSide::Above).or_else(|| on(CutSide::Below))
}

impl<K: Hash + 'static, V: 'static> RangeView<K, V> {
    /// The last range that starts early enough to hold `key`.
    #[inline]
    fn last_that_could_hold<Q>(&self, key: &Q) -> Option<StoredRange<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        match self.map().floor(key) {
            Some((start, Starts::Closed(extent))) => {
                Some((Cut::Beside(start, CutSide::Below), extent))
            }
            Some((start, starts)) if start.borrow() == key => match starts.on(CutSide::Below) {
                Some(extent) => Some((Cut::Beside(start, CutSide::Below), extent)),
                None => self.last_with_start_before(key),
            },
            Some(entry) => last_at(entry),
            None => self.unbounded(),
        }
    }

    /// The last range that is filed under a smaller key than `key`, or under none.
    #[inline(never)]
    fn last_with_start_before<Q>(&self, key: &Q) -> Option<StoredRange<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.map()
            .predecessor(key)
            .map_or_else(|| self.unbounded(), last_at)
    }

    /// The last range that starts before `cut`.
    pub(super) fn last_starting_before(&self, cut: Cut<&K>) -> Option<StoredRange<'_, K, V>>
    where
        K: Ord,
    {
        match cut {
            Cut::BelowAll => None,
            Cut::Beside(key, CutSide::Below) => self.last_with_start_before(key),
            Cut::Beside(key, CutSide::Above) => self.last_that_could_hold(key),
            Cut::AboveAll => self
                .map()
                .last_key_value()
                .map_or_else(|| self.unbounded(), last_at),
        }
    }

    #[inline]
    fn holding<Q>(&self, key: &Q) -> Option<StoredRange<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.last_that_could_hold(key)
            .filter(|(_, extent)| match &extent.end {
                Cut::Beside(end, CutSide::Below) => key < end.borrow(),
                Cut::Beside(end, CutSide::Above) => key <= end.borrow(),
                Cut::AboveAll => true,
                Cut::BelowAll => false,
            })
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
        self.holding(key).map(|(_, extent)| &extent.value)
    }

    /// Whether a range holds `key`. It costs what [`get`](Self::get) does.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.holding(key).is_some()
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
        self.holding(key).map(range_value)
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
        let (start, end) = Cut::around(&range);
        self.between(start, end)
    }

    /// The ranges that hold a key between two cuts.
    pub(super) fn between(&self, start: Cut<&K>, end: Cut<&K>) -> RangeIter<'_, K, V>
    where
        K: Ord,
    {
        if start >= end {
            return RangeIter::new(self.map().tree(), None, self.map().tree().iter_ranks(0..0));
        }
        // These keys have every range that can overlap, and a few at each end that do not.
        let first = start.key().and_then(|key| self.map().predecessor(key));
        let keys = (
            first.map_or(Bound::Unbounded, |(key, _)| Bound::Included(key)),
            end.key().map_or(Bound::Unbounded, Bound::Included),
        );
        let entries = self.map().range::<K, _>(keys);
        RangeIter::new(self.map().tree(), self.unbounded(), entries).trim(|stored| {
            let (from, to) = Cut::from_bounds(stored);
            !encloses_a_key(start.max(from), end.min(to), self.successor())
        })
    }
}
