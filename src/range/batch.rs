//! Writes to a range map. Each step of one leaves the ranges disjoint.

use std::hash::Hash;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use super::bounds::{Bounds, bounds_of, flip, remnants};
use super::table::{Extent, RangeValue, Starts, attachment};
use super::view::RangeBatch;
use crate::Op;

impl<K, V> RangeBatch<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// As [`RangeMap::insert`](super::RangeMap::insert).
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::new();
    /// shards.batch(|batch| {
    ///     batch.insert(..100, "a");
    ///     batch.insert(100.., "b");
    /// });
    /// assert_eq!(shards.get(&100), Some("b"));
    /// ```
    pub fn insert(&mut self, range: impl RangeBounds<K>, value: V) {
        self.overwrite(bounds_of(&range), Some(value));
    }

    /// As [`RangeMap::insert_merging`](super::RangeMap::insert_merging).
    pub fn insert_merging(&mut self, range: impl RangeBounds<K>, value: V)
    where
        V: PartialEq,
    {
        let (mut start, mut end) = bounds_of(&range);
        if !self.holds_a_key((start, end)) {
            return self.0.drop_later(value);
        }
        let touch = |earlier_end, later_start| {
            let gap = flip(earlier_end).zip(flip(later_start));
            !gap.is_some_and(|gap| self.holds_a_key(gap))
        };
        if let Some(up_to_start) = flip(start)
            && let Some((before, other)) = self.overlapping((Unbounded, up_to_start)).next_back()
            && *other == value
            && touch(before.1, start)
        {
            start = before.0;
        }
        if let Some(from_end) = flip(end)
            && let Some((after, other)) = self.overlapping((from_end, Unbounded)).next()
            && *other == value
            && touch(end, after.0)
        {
            end = after.1;
        }
        let merged = (start.cloned(), end.cloned());
        self.overwrite(bounds_of(&merged), Some(value));
        self.0.drop_later(merged.0);
        self.0.drop_later(merged.1);
    }

    /// As [`RangeMap::remove`](super::RangeMap::remove).
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..100, "a")]);
    /// shards.batch(|batch| batch.remove(50..));
    /// assert_eq!((shards.get(&49), shards.get(&50)), (Some("a"), None));
    /// ```
    pub fn remove(&mut self, range: impl RangeBounds<K>) {
        self.overwrite(bounds_of(&range), None);
    }

    /// As [`RangeMap::retain`](super::RangeMap::retain).
    pub fn retain(&mut self, mut keep: impl FnMut((Bound<&K>, Bound<&K>), &V) -> bool) {
        let mut is_unwanted = |(range, value): RangeValue<'_, K, V>| !keep(range, value);
        let loses_unbounded = self.unbounded().is_some_and(&mut is_unwanted);
        self.0.update_all(|key, starts| {
            let goes = (starts.ranges(key)).map(|range| range.is_some_and(&mut is_unwanted));
            if goes == [false; 2] {
                return Op::Keep;
            }
            let kept = |index: usize| starts.extents()[index].filter(|_| !goes[index]).cloned();
            Starts::new(kept(0), kept(1)).map_or(Op::Remove, Op::Put)
        });
        // No user code runs from here on, so a panic cannot leave half of the write.
        if loses_unbounded {
            self.set(Unbounded, None);
        }
    }

    /// Removes every range.
    ///
    /// # Examples
    ///
    /// ```
    /// let shards = hotroot::RangeMap::from_iter([(0..100, "a")]);
    /// shards.batch(|batch| batch.clear());
    /// assert!(shards.is_empty());
    /// ```
    pub fn clear(&mut self) {
        self.remove(..);
    }

    /// Gives all of `range` this value, or none. A range that shares no key with it is left alone.
    fn overwrite(&mut self, range: Bounds<'_, K>, value: Option<V>) {
        if !self.holds_a_key(range) {
            return self.0.drop_later(value);
        }
        // Only the first and the last range that it overlaps can reach outside it.
        let mut overlapped = self.overlapping(range);
        let (last, first) = (overlapped.clone().next_back(), overlapped.next());
        if first.is_none() && value.is_none() {
            return;
        }
        let removal = |((start, _), _): RangeValue<'_, K, V>| (start.cloned(), None);
        let insertion = |(start, end): Bounds<'_, K>, value| {
            (start.cloned(), Some(Extent::new(end.cloned(), value)))
        };
        let [head, tail] = [(first, 0), (last, 1)].map(|(old, side)| {
            let (old, value) = old?;
            remnants(old, range, self.successor())[side].map(|part| insertion(part, value.clone()))
        });
        // A range that starts where the first one did replaces it, so that its key keeps its tier.
        let is_replaced = |((start, _), _): &RangeValue<'_, K, V>| {
            head.is_some() || (value.is_some() && *start == range.0)
        };
        let (ranks, [front, back]) = overlapped.into_parts();
        let removals = [first.filter(|first| !is_replaced(first)), front, back];
        let removals = removals.map(|old| old.map(removal));
        let insertions = [head, value.map(|value| insertion(range, value)), tail];

        self.atomically(|batch| {
            batch.0.delete_ranks(ranks);
            for (start, extent) in removals.into_iter().chain(insertions).flatten() {
                batch.set(start, extent);
            }
        });
    }

    /// Undoes `edits` if user code panics among them, as the caller may catch that and commit.
    fn atomically(&mut self, edits: impl FnOnce(&mut RangeBatch<'_, K, V>)) {
        self.0.atomically(|draft| edits(&mut RangeBatch(draft)));
    }

    /// Makes `extent`, or nothing, the range that starts at `start`.
    fn set(&mut self, start: Bound<K>, extent: Option<Extent<K, V>>) {
        let filed = |key: &K| {
            let entry = self.0.tree().find(key);
            entry.map_or([None; 2], |entry| entry.value().extents())
        };
        let (starts, key) = match start {
            Included(key) => (Starts::new(extent, filed(&key)[1].cloned()), key),
            Excluded(key) => (Starts::new(filed(&key)[0].cloned(), extent), key),
            Unbounded => return self.0.attach(attachment(extent, self.successor().cloned())),
        };
        if let Some(starts) = starts {
            self.0.put(key, starts, |_| ());
        } else {
            self.0.delete(&key, |_| ());
            self.0.drop_later(key);
        }
    }
}

/// Inserts each range in turn.
impl<K, V, R> Extend<(R, V)> for RangeBatch<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    R: RangeBounds<K>,
{
    fn extend<I: IntoIterator<Item = (R, V)>>(&mut self, ranges: I) {
        self.atomically(|batch| {
            for (range, value) in ranges {
                batch.insert(range, value);
            }
        });
    }
}
