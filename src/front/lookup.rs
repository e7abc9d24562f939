//! The reader's side of the [protocol](super).

use super::segment::{Segment, WAYS, ways};
use super::slot::{Head, Slot};
use super::{Coverage, Front};
use crate::hint::{prefetch, prefetch_to_write};
use crate::treap::is_inline;
use crate::treap::kinds::is_plain;

/// How many of a bucket's ways, if slots are of the least size, come with the cache line that a lookup prefetches.
pub(super) const PROMPT_WAYS: usize = 3;

/// What a front says of a key.
pub(crate) enum Answer<'a, K, V> {
    Present {
        key: &'a K,
        value: &'a V,
        /// Whether it was in one of the first ways of its own bucket.
        is_prompt: bool,
    },
    /// No key with this hash is the one sought. To conclude that the key is absent, its `Hash` must be
    /// one that can be trusted.
    Missing,
    /// Only the treap can tell.
    Unknown,
}

/// What a lookup is for, and which version it reads.
#[derive(Clone, Copy)]
struct Query<F> {
    placement: u64,
    version: u64,
    is_wanted: F,
}

impl<F> Query<F> {
    /// The key and value in a way, if they are wanted and the bucket has not been written since the
    /// query's version.
    ///
    /// # Safety
    ///
    /// The way had a tag, in a segment of the front that the query's version has.
    #[inline(always)]
    unsafe fn read<'a, K, V>(
        &self,
        segment: &'a Segment,
        index: usize,
        way: usize,
    ) -> Option<(&'a K, &'a V)>
    where
        F: Fn(&K) -> bool,
    {
        let slot = Slot::<K, V>::of(segment, index, way);
        // SAFETY: the slot is filled, in the form that the head says, and only its pointers ever change.
        // The stamp shows that the pair is one that the version has.
        unsafe {
            std::hint::assert_unchecked(!slot.address().is_null());
            if !slot
                .plain_key()
                .map_or(slot.stored_hash() == Some(self.placement), &self.is_wanted)
            {
                return None;
            }
            let head = Head::of::<K, V>(segment, index);
            let (key, value) = if is_inline::<K, V>() && !head.is_indirect(way) {
                (head.stamp() <= self.version).then(|| slot.direct())?
            } else {
                let pair = slot.pair();
                let pair = (head.stamp() <= self.version).then_some(pair)?.as_ref();
                (&pair.key, &pair.value)
            };
            (is_plain::<K>() || (self.is_wanted)(key))
                .then(|| (slot.plain_key().unwrap_or(key), value))
        }
    }
}

impl<K, V> Front<K, V> {
    /// As [`get`](Self::get), but it looks only at the first way that matches, which settles nearly
    /// every lookup. It is small enough to inline.
    ///
    /// # Safety
    ///
    /// As for `get`.
    #[inline(always)]
    pub(crate) unsafe fn get_likeliest(
        &self,
        placement: u64,
        version: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        let Some(segment) = self.segment(placement) else {
            return Answer::Unknown;
        };
        let (query, home) = (
            Query {
                placement,
                version,
                is_wanted,
            },
            segment.home(placement),
        );
        prefetch(segment.head(home, Slot::<K, V>::size()));
        let tags = segment.bucket(home).tags();
        let Some(way) = ways(tags.matching_placement(placement)).next() else {
            let is_sure = !tags.has_overflowed(placement)
                && self.latest_stamp() <= version
                && self.coverage == Coverage::Everything;
            return if is_sure {
                Answer::Missing
            } else {
                Answer::Unknown
            };
        };
        // SAFETY: the way had a tag, and the caller's promise.
        match unsafe { query.read(segment, home, way) } {
            Some((key, value)) => Answer::Present {
                key,
                value,
                is_prompt: way < PROMPT_WAYS,
            },
            None => Answer::Unknown,
        }
    }

    /// The entry with this placement whose key `is_wanted`.
    ///
    /// # Safety
    ///
    /// This front was published as part of the version with this number, which the caller keeps from
    /// being freed while it borrows the front. Or the number is zero, and every answer is then unknown.
    #[inline]
    pub(crate) unsafe fn get(
        &self,
        placement: u64,
        version: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        let Some(segment) = self.segment(placement) else {
            return Answer::Unknown;
        };
        let query = Query {
            placement,
            version,
            is_wanted,
        };
        for (passed, index) in segment.probe(placement).enumerate() {
            let tags = segment.bucket(index).tags();
            let matches = tags.matching_placement(placement);
            for way in ways(matches) {
                // SAFETY: the way had a tag, and the caller's promise.
                if let Some((key, value)) = unsafe { query.read(segment, index, way) } {
                    return Answer::Present {
                        key,
                        value,
                        is_prompt: passed * WAYS + way < PROMPT_WAYS,
                    };
                }
            }
            // A match may have been refused for its bucket's stamp. Nothing orders that load before the
            // directory's, which may still be old. Model: `get_races_overwrites_of_a_direct_slot`.
            let may_be_written = matches != 0 || self.latest_stamp() > version;
            // SAFETY: the bucket is one of this front's.
            let head = unsafe { Head::of::<K, V>(segment, index) };
            if may_be_written && head.stamp() > version {
                return Answer::Unknown;
            } else if !tags.has_overflowed(placement) {
                break;
            }
        }
        if self.coverage == Coverage::Everything {
            Answer::Missing
        } else {
            Answer::Unknown
        }
    }

    /// Asks for the tags that a lookup of `placement` will read.
    #[inline(always)]
    pub(crate) fn prefetch_tags(&self, placement: u64) {
        if let Some(segment) = self.segment(placement) {
            prefetch(segment.bucket(segment.home(placement)).address());
        }
    }

    /// Asks for the slot that those tags lead to. With `and_pair`, it reads that slot, and asks for its pair.
    #[inline(always)]
    pub(crate) fn prefetch_slot(&self, placement: u64, and_pair: bool) {
        let Some(segment) = self.segment(placement) else {
            return;
        };
        let home = segment.home(placement);
        if let Some(way) = ways(segment.bucket(home).tags().matching_placement(placement)).next() {
            let slot = Slot::<K, V>::of(segment, home, way);
            if and_pair && !is_inline::<K, V>() {
                // SAFETY: the way has a tag, and such entries have only indirect slots.
                prefetch(unsafe { slot.pair() }.as_ptr());
            } else {
                prefetch(segment.head(home, Slot::<K, V>::size()));
                prefetch(slot.address());
            }
        }
    }

    /// Asks for all of the bucket that a write of `placement` will change.
    #[inline(always)]
    pub(crate) fn prefetch_for_write(&self, placement: u64) {
        if let Some(segment) = self.segment(placement) {
            let home = segment.home(placement);
            prefetch_to_write(segment.bucket(home).address());
            let (head, bytes) = (
                segment.head(home, Slot::<K, V>::size()),
                (WAYS + 1) * Slot::<K, V>::size(),
            );
            (0..bytes.min(384).div_ceil(64))
                .for_each(|line| prefetch(head.wrapping_add(64 * line)));
        }
    }
}
