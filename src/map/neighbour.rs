//! `floor` and its like: the gap front, then the tree, and a note of each for the learner.

use std::borrow::Borrow;
use std::hash::Hash;

use smallvec::SmallVec;

use super::table::MapTable;
use crate::engine::Version;
use crate::engine::record::{Outcome, Record};
use crate::front::entry_hash;
use crate::hash::SPARE_BITS;
use crate::treap::kinds::{bytes_of, cast_borrowed, to_bits};
use crate::treap::{Entry, Neighbour, Side};

impl<K: Hash, V, S> Version<MapTable<K, V, S>> {
    /// The hash under which the hint for a query is filed. A query need not be `Hash`, so there is
    /// one only for a key, or a known borrowed form of one.
    #[inline(always)]
    fn point_of<Q: ?Sized>(&self, key: &Q, which: Neighbour) -> Option<u64>
    where
        K: Borrow<Q>,
    {
        let hash = match bytes_of(key) {
            Some(bytes) => self.hasher().hash(bytes),
            None => self.hasher().hash(cast_borrowed::<K, Q>(key)?),
        };
        // The predecessor of a key is in the gap before it, and the other three in the gap after.
        Some(if which == Neighbour::Predecessor {
            !(hash | SPARE_BITS)
        } else {
            hash
        })
    }

    #[inline(always)]
    pub(super) fn neighbour<Q: Ord + ?Sized>(&self, key: &Q, which: Neighbour) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        if let Some(gaps) = &self.front().gaps
            && let Some(point) = self.point_of(key, which)
            && let Some((found, ends)) = gaps.find(point, key, which)
        {
            if self.count(true) {
                self.sample_gap_hit(point, ends);
            }
            Some(found)
        } else if self.count(false) {
            self.find_and_sample(key, which)
        } else {
            self.table()
                .tree()
                .neighbour(key, which)
                .map(Entry::key_value)
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_gap_hit(&self, point: u64, ends: [&K; 2]) {
        let [lower, upper] = ends.map(|key| {
            Record::new(
                self.hasher().hash(key),
                Outcome::Ordered,
                to_bits(key).unwrap_or(0),
            )
        });
        self.sample(
            true,
            &[lower, upper, Record::new(point, Outcome::PointHit, 0)],
        );
    }

    #[cold]
    #[inline(never)]
    fn find_and_sample<Q: Ord + ?Sized>(&self, key: &Q, which: Neighbour) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let cursor = self.table().tree().seek_neighbour(key, which);
        let mut records: SmallVec<[_; 3]> = self.records_of_search(&cursor).collect();
        if self.front().keys.is_whole()
            && let (Some(point), Some(lower)) =
                (self.point_of(key, which), cursor.nearest(Side::Before))
        {
            let locator = to_bits(lower.key())
                .unwrap_or_else(|| entry_hash(lower.stored(), self.hasher()).into());
            records.insert(0, Record::new(point, Outcome::PointMiss, locator));
        }
        self.sample(false, &records);
        cursor.nearest(which.side()).map(Entry::key_value)
    }
}
