//! The reader's side of the [protocol](super).

use super::segment::{Bucket, Segment, Tags, WAYS, tag_of, ways};
use super::slot::Slot;
use super::{Coverage, Front};
use crate::hint::{prefetch, prefetch_to_write};
use crate::treap::is_inline;
use crate::treap::kinds::is_plain;

/// How many of a bucket's ways, as a rule, come with the cache line that a lookup prefetches.
pub(super) const PROMPT_WAYS: usize = 2;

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
    /// The key and value in a way of a bucket that had these `tags`, if they are wanted and the bucket
    /// has not been written since the query's version.
    #[inline(always)]
    fn read<'a, K, V>(
        &self,
        slot: Slot<K, V>,
        way: usize,
        (bucket, tags): (Bucket<'a>, Tags),
    ) -> Option<(&'a K, &'a V)>
    where
        F: Fn(&K) -> bool,
    {
        // SAFETY: the way had a tag, so its slot is filled in the form that the flag says, and only its
        // pointers ever change. The stamp shows that the pair is one that the version has.
        unsafe {
            if !slot
                .plain_key()
                .map_or(slot.stored_hash() == Some(self.placement), &self.is_wanted)
            {
                return None;
            }
            let pair = (!is_inline::<K, V>() || tags.is_flagged(way)).then(|| slot.pair());
            if bucket.stamp() > self.version {
                return None;
            }
            let (key, value) = pair.map_or_else(
                || slot.direct(),
                |pair| (&pair.as_ref().key, &pair.as_ref().value),
            );
            (is_plain::<K>() || (self.is_wanted)(key)).then_some((key, value))
        }
    }
}

#[inline(always)]
pub(super) fn slot_at<K, V>(segment: &Segment, bucket: usize, way: usize) -> Slot<K, V> {
    Slot::at(segment.slot(bucket, way, Slot::<K, V>::size()))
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
        prefetch(slot_at::<K, V>(segment, home, 0).address());
        let bucket = segment.bucket(home);
        let tags = bucket.tags();
        let Some(way) = ways(tags.matching(tag_of(placement))).next() else {
            let is_sure = !tags.has_overflowed(placement)
                && bucket.stamp() <= version
                && self.coverage == Coverage::Everything;
            return if is_sure {
                Answer::Missing
            } else {
                Answer::Unknown
            };
        };
        match query.read(slot_at(segment, home, way), way, (bucket, tags)) {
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
            let bucket = segment.bucket(index);
            let tags = bucket.tags();
            for way in ways(tags.matching(tag_of(placement))) {
                if let Some((key, value)) =
                    query.read(slot_at(segment, index, way), way, (bucket, tags))
                {
                    return Answer::Present {
                        key,
                        value,
                        is_prompt: passed * WAYS + way < PROMPT_WAYS,
                    };
                }
            }
            if bucket.stamp() > version {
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
        if let Some(way) = ways(segment.bucket(home).tags().matching(tag_of(placement))).next() {
            let slot = slot_at::<K, V>(segment, home, way);
            if and_pair && !is_inline::<K, V>() {
                // SAFETY: the way has a tag, and such entries have only indirect slots.
                prefetch(unsafe { slot.pair() }.as_ptr());
            } else {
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
            let (slots, bytes) = (
                slot_at::<K, V>(segment, home, 0).address(),
                WAYS * Slot::<K, V>::size(),
            );
            (0..=bytes.min(384) / 64).for_each(|line| prefetch(slots.wrapping_add(64 * line + 16)));
        }
    }
}
