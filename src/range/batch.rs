//! Writes to a range map. Each step of one leaves the ranges disjoint.

use std::hash::Hash;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use super::cut::{Cut, CutSide};
use super::iter::{RangeValue, range_value, starting_at};
use super::steps::encloses_a_key;
use super::table::{Extent, Starts, StoredRange, Unkeyed};
use super::view::RangeBatch;
use crate::Op;
use crate::unwind::Contained;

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
        self.overwrite(Cut::around(&range), Some(value));
    }

    /// As [`RangeMap::insert_merging`](super::RangeMap::insert_merging).
    pub fn insert_merging(&mut self, range: impl RangeBounds<K>, value: V)
    where
        V: PartialEq,
    {
        let (start, end) = Cut::around(&range);
        let is_empty = |from, to| !encloses_a_key(from, to, self.successor());
        if is_empty(start, end) {
            return self.0.drop_later(value);
        }
        let cuts_if_equal =
            |(range, other): (_, &V)| (*other == value).then(|| Cut::from_bounds(range));
        let before = self.between(Cut::BelowAll, start).next_back();
        let after = self.between(end, Cut::AboveAll).next();
        let start = match before.and_then(cuts_if_equal) {
            Some((its_start, its_end)) if is_empty(its_end, start) => its_start,
            _ => start,
        };
        let end = match after.and_then(cuts_if_equal) {
            Some((its_start, its_end)) if is_empty(end, its_start) => its_end,
            _ => end,
        };
        let (start, end) = (start.cloned(), end.cloned());
        self.overwrite((start.as_ref(), end.as_ref()), Some(value));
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
        // Among integers, `0..5` and `(Excluded(4), Unbounded)` cross but share no key.
        let (start, end) = Cut::around(&range);
        if self.between(start, end).next().is_some() {
            self.overwrite((start, end), None);
        }
    }

    /// As [`RangeMap::retain`](super::RangeMap::retain).
    pub fn retain(&mut self, mut keep: impl FnMut((Bound<&K>, Bound<&K>), &V) -> bool) {
        let mut is_unwanted = |(range, value): RangeValue<'_, K, V>| !keep(range, value);
        let loses_unbounded = (self.unbounded().map(range_value)).is_some_and(&mut is_unwanted);
        self.0.update_all(|key, starts| {
            let goes = starting_at((key, starts)).map(|range| range.is_some_and(&mut is_unwanted));
            if goes == [false; 2] {
                return Op::Keep;
            }
            let kept = |side, goes: bool| starts.on(side).filter(|_| !goes).cloned();
            Starts::new(kept(CutSide::Below, goes[0]), kept(CutSide::Above, goes[1]))
                .map_or(Op::Remove, Op::Put)
        });
        // No user code runs from here on, so a panic cannot leave half of the write.
        if loses_unbounded {
            self.set_unbounded(None);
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

    /// Makes `value`, or nothing, all that there is from `start` to `end`.
    fn overwrite(&mut self, (start, end): (Cut<&K>, Cut<&K>), value: Option<V>) {
        if !encloses_a_key(start, end, self.successor()) {
            return self.0.drop_later(value);
        }
        let head = (self.straddling(start))
            .map(|(from, old)| (from.cloned(), self.remnant(from, start, &old.value)));
        let tail = self.straddling(end);
        let tail = tail.and_then(|(_, old)| self.remnant(end, old.end.as_ref(), &old.value));
        let new = value.map(|value| Extent {
            end: end.cloned(),
            value,
        });

        self.atomically(|batch| {
            if let Some((old_start, head)) = head {
                batch.set(old_start.as_ref(), head);
            }
            batch.remove_starts_between(start, end);
            // A range that starts here is replaced in one step, so that its key keeps its learned tier.
            batch.set(start, new);
            if tail.is_some() {
                batch.set(end, tail);
            }
        });
    }

    /// What is left of a trimmed range, unless it holds no key.
    fn remnant(&self, start: Cut<&K>, end: Cut<&K>, value: &V) -> Option<Extent<K, V>> {
        encloses_a_key(start, end, self.successor()).then(|| Extent {
            end: end.cloned(),
            value: value.clone(),
        })
    }

    /// Undoes `edits` if user code panics among them, as the caller may catch that and commit.
    fn atomically(&mut self, edits: impl FnOnce(&mut RangeBatch<'_, K, V>)) {
        self.0.atomically(|draft| edits(&mut RangeBatch(draft)));
    }

    /// The range that `cut` would split in two.
    fn straddling(&self, cut: Cut<&K>) -> Option<StoredRange<'_, K, V>> {
        self.last_starting_before(cut)
            .filter(|(_, extent)| extent.end.as_ref() > cut)
    }

    /// Removes the ranges that start after `start` and before `end`.
    fn remove_starts_between(&mut self, start: Cut<&K>, end: Cut<&K>) {
        for key in [start.key(), end.key()].into_iter().flatten() {
            for side in [CutSide::Below, CutSide::Above] {
                let cut = Cut::Beside(key, side);
                if start < cut && cut < end {
                    self.set(cut, None);
                }
            }
        }
        let [from, to] =
            [start, end].map(|cut| cut.key().map_or(Bound::Unbounded, Bound::Excluded));
        let ranks = self.0.tree().range::<K>(&(from, to), |_| ()).ranks();
        self.0.delete_ranks(ranks);
    }

    /// Makes `extent`, or nothing, the range that starts at `start`.
    fn set(&mut self, start: Cut<&K>, extent: Option<Extent<K, V>>) {
        let Cut::Beside(key, side) = start else {
            if extent.is_some() || self.unbounded().is_some() {
                self.set_unbounded(extent);
            }
            return;
        };
        let old = self.0.tree().find(key).map(|entry| entry.value());
        let old_on = |side| old.and_then(|old| old.on(side));
        if extent.is_none() && old_on(side).is_none() {
            return;
        }
        let new = match side {
            CutSide::Below => Starts::new(extent, old_on(CutSide::Above).cloned()),
            CutSide::Above => Starts::new(old_on(CutSide::Below).cloned(), extent),
        };
        match new {
            Some(new) => self.0.put(key.clone(), new, |_| ()),
            None => self.0.delete(key, |_| ()),
        };
    }

    fn set_unbounded(&mut self, extent: Option<Extent<K, V>>) {
        let unkeyed = Unkeyed {
            unbounded: extent.map(|extent| Arc::new(Contained::new(extent))),
            successor: self.successor().cloned(),
        };
        self.0.attach(unkeyed.into_attachment());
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
