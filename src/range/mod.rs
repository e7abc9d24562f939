//! [`RangeMap`]: disjoint ranges of keys, as a thin layer on the map.

mod batch;
mod bounds;
mod builder;
mod count;
mod diff;
mod iter;
#[cfg(feature = "serde")]
mod serde;
mod steps;
mod table;
mod traits;
mod view;

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Bound, RangeBounds, RangeFull};

use self::bounds::{Successor, bounds_of};
use crate::engine::Engine;
use crate::engine::settings::Settings;
use crate::family::{read_methods, write_methods};
use crate::map::MapTable;

pub use builder::RangeBuilder;
pub use diff::RangeChange;
pub use iter::RangeIter;
pub use view::{RangeBatch, RangeGuard, RangeSnapshot, RangeView};

/// A concurrent map from disjoint ranges of keys to values: shards, regions, address ranges, tariffs.
///
/// Lookups never wait, and hot ranges become cheaper. A clone is another handle to the same map.
/// Panics are as for [`AdaptiveMap`](crate::AdaptiveMap#panics).
///
/// - A bound may be open, closed or missing. Neighbours with equal values stay apart, unless
///   [`insert_merging`](Self::insert_merging) joins them.
/// - A range that is empty or backwards changes nothing.
/// - For integers, times, addresses and the other standard types that go in steps, a range that
///   holds no key, such as `..0u8`, is empty too, and trimming leaves none behind. `docs/ranges.md`
///   lists them. For a type of your own, give a [`successor`](RangeBuilder::successor).
/// - Trimming a range clones its value. Wrap a large one in an `Arc`.
///
/// # Examples
///
/// ```
/// use hotroot::RangeMap;
///
/// let shards: RangeMap<u32, &str> = RangeMap::new();
/// shards.insert(10..20, "a");
/// shards.insert(15.., "b");
/// shards.remove(17..=18);
///
/// assert_eq!([14, 15, 17, u32::MAX].map(|key| shards.get(&key)), [Some("a"), Some("b"), None, Some("b")]);
/// assert_eq!(shards.len(), 3);
/// ```
pub struct RangeMap<K, V> {
    engine: Engine<table::RangeTable<K, V>>,
}

impl<K, V> RangeMap<K, V> {
    read_methods!(
        RangeGuard,
        RangeSnapshot<K, V>,
        new: "hotroot::RangeMap::new()",
        write: r#"insert(0..100, "shard a")"#
    );
}

impl<K, V> RangeMap<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// An empty map with the default settings. O(1).
    pub fn new() -> Self {
        Self::start::<RangeFull>(&Settings::default(), None, [])
    }

    /// The settings have been checked.
    fn start<R: RangeBounds<K>>(
        settings: &Settings,
        successor: Option<Successor<K>>,
        ranges: impl IntoIterator<Item = (R, V)>,
    ) -> Self {
        // A lookup is a `floor`, which a front of keys cannot answer.
        let settings = Settings {
            front_capacity: 0,
            ..settings.clone()
        };
        Self {
            engine: Engine::start(
                &settings,
                MapTable::empty(false),
                |version| RangeView::of(version).len(),
                |draft| table::load(ranges, successor, draft),
            ),
        }
    }

    /// The number of ranges. O(1).
    pub fn len(&self) -> usize {
        RangeView::of(&self.engine.pin()).len()
    }

    /// Whether there are no ranges. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A clone of the value of the range that holds `key`. O(log n). It never waits.
    ///
    /// # Examples
    ///
    /// ```
    /// let ring = hotroot::RangeMap::from_iter([(0..=u64::MAX / 2, "node a")]);
    /// assert_eq!((ring.get(&7), ring.get(&u64::MAX)), (Some("node a"), None));
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        RangeView::of(&self.engine.pin()).get(key).cloned()
    }

    /// Whether a range holds `key`. It costs what [`get`](Self::get) does, less the clone.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        RangeView::of(&self.engine.pin()).contains_key(key)
    }

    /// Gives all of `range` this value. What it overlaps is removed, trimmed or split. O(log n),
    /// and at most a step for each range that it removes.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..30, "a")]);
    /// shards.insert(10..20, "b");
    /// assert!(shards.view().iter().map(|(_, shard)| *shard).eq(["a", "b", "a"]));
    /// ```
    #[track_caller]
    pub fn insert(&self, range: impl RangeBounds<K>, value: V) {
        self.batch(|batch| batch.insert(bounds_of(&range), value));
    }

    /// As [`insert`](Self::insert), but joins the new range to the neighbour on each side that has an
    /// equal value, if no key lies between them.
    ///
    /// # Examples
    ///
    /// ```
    /// let free = hotroot::RangeMap::from_iter([(0..=9, "disk a"), (20..=29, "disk a")]);
    /// free.insert_merging(10..20, "disk a");
    /// assert_eq!(free.view(), hotroot::RangeMap::from_iter([(0..=29, "disk a")]).view());
    /// ```
    #[track_caller]
    pub fn insert_merging(&self, range: impl RangeBounds<K>, value: V)
    where
        V: PartialEq,
    {
        self.batch(|batch| batch.insert_merging(bounds_of(&range), value));
    }

    /// Leaves all of `range` with no value. What it overlaps is removed, trimmed or split, at the
    /// cost of an [`insert`](Self::insert).
    ///
    /// # Examples
    ///
    /// ```
    /// let free_ports = hotroot::RangeMap::from_iter([(1024..=u16::MAX, ())]);
    /// free_ports.remove(8080..=8080);
    /// assert_eq!((free_ports.get(&8080), free_ports.len()), (None, 2));
    /// ```
    #[track_caller]
    pub fn remove(&self, range: impl RangeBounds<K>) {
        self.batch(|batch| batch.remove(bounds_of(&range)));
    }

    /// Removes the ranges for which `keep` is false, all at once. It is called once for each, in order.
    /// O(n), holding the write lock.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..10, "lost node"), (10..20, "b")]);
    /// shards.retain(|_, node| *node != "lost node");
    /// assert_eq!((shards.contains_key(&5), shards.contains_key(&15)), (false, true));
    /// ```
    #[track_caller]
    pub fn retain(&self, keep: impl FnMut((Bound<&K>, Bound<&K>), &V) -> bool) {
        self.batch(|batch| batch.retain(keep));
    }

    /// Inserts each of `ranges` in turn, in one atomic write. The iterator runs before the write
    /// lock is taken.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::new();
    /// shards.extend([(0..10, "a"), (5..20, "b")]);
    /// assert_eq!(shards.get(&5), Some("b"));
    /// ```
    #[track_caller]
    pub fn extend<R: RangeBounds<K>>(&self, ranges: impl IntoIterator<Item = (R, V)>) {
        // The batch only borrows the ranges, so that their keys are dropped outside the lock.
        let (ranges, values): (Vec<_>, Vec<_>) = ranges.into_iter().unzip();
        self.batch(|batch| batch.extend(ranges.iter().map(bounds_of).zip(values)));
    }

    /// Swaps in `ranges` for the whole map, and returns what was there just before. Later ranges
    /// overwrite earlier ones. O(n log n), while the old map serves.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..10, "old")]);
    /// let before = shards.replace_all([(5..15, "new")]);
    /// assert_eq!((before.get(&0), shards.get(&0)), (Some(&"old"), None));
    /// ```
    #[track_caller]
    pub fn replace_all<R: RangeBounds<K>>(
        &self,
        ranges: impl IntoIterator<Item = (R, V)>,
    ) -> RangeSnapshot<K, V> {
        let successor = self.view().successor().cloned();
        RangeSnapshot(self.engine.replace_all(MapTable::empty(false), |draft| {
            table::load(ranges, successor, draft)
        }))
    }

    write_methods! {
        RangeBatch<K, V>,
        has_front: false,
        /// # Examples
        ///
        /// ```
        /// let shards = hotroot::RangeMap::from_iter([(0..20, "a")]);
        /// // No lookup sees half of the split.
        /// shards.batch(|batch| {
        ///     batch.insert(0..10, "b");
        ///     batch.insert(10..20, "c");
        /// });
        /// assert_eq!(shards.len(), 2);
        /// ```
        batch,
        /// # Examples
        ///
        /// ```
        /// let rooms = hotroot::RangeMap::from_iter([(9..11, "ada")]);
        /// let booked = rooms.try_batch(|batch| {
        ///     if let Some((_, holder)) = batch.overlapping(10..12).next() {
        ///         return Err(*holder);
        ///     }
        ///     batch.insert(10..12, "bob");
        ///     Ok(())
        /// });
        /// assert_eq!(booked, Err("ada"));
        /// ```
        try_batch,
    }

    /// Counts each key as looked up as often as its weight, then calls [`maintain`](Self::maintain).
    /// O(log n) for each key. Any key of a range will do. Load the ranges first.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards: hotroot::RangeMap<u32, u32> = (0..1000).map(|n| (10 * n..10 * n + 10, n)).collect();
    /// shards.warm([(4217, 500)]);
    /// assert!(shards.stats().priority_updates > 0);
    /// ```
    #[track_caller]
    pub fn warm(&self, weights: impl IntoIterator<Item = (K, u64)>) {
        let snapshot = self.snapshot();
        let starts = snapshot.map();
        // As in a lookup, the starts on both sides of the key are credited.
        let weigh = |(key, count)| {
            let cursor = starts.tree().seek(&key);
            let first = cursor.rank.saturating_sub((!cursor.is_on_entry).into());
            let around = starts.tree().iter_ranks(first..cursor.rank + 1);
            around.map(move |(start, _)| starts.weigh(start, count))
        };
        let weights = weights.into_iter().flat_map(weigh).collect();
        drop(snapshot);
        self.engine.served().warm(weights);
    }
}
