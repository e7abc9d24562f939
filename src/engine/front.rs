//! The index of a hot front: which slot, if any, holds the entry for a hash.
//!
//! A bucket is eight one-byte tags in one atomic word, so a lookup is one load and a few integer
//! operations. Tags are set only while a front is being built. After that they are only cleared,
//! by whoever holds the write lock. What the slots hold is up to each table.
//!
//! Slots are laid out way by way, and each bucket's hottest entry takes its first way. So the entries
//! that take most of the traffic lie together in an eighth of the slots, and share their cache lines.

use std::sync::atomic::AtomicUsize;

use crossbeam_utils::CachePadded;

use crate::hash::slot_of;
use crate::sync::{AtomicU64, Ordering::Relaxed};

/// Slots in a bucket.
pub(crate) const WAYS: usize = 8;

const LOW_BITS: u64 = 0x0101_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;

/// All loads and stores here are Relaxed. The swap that publishes a version orders the tags set and
/// cleared before it; a reader of an older version may see a later clearing or not, and either is right.
pub(crate) struct Tags {
    buckets: Box<[AtomicU64]>,
    filled: usize,
    cleared: CachePadded<AtomicUsize>,
}

/// Never zero, which marks a slot that is empty or cleared. It avoids the bits that pick the bucket.
#[inline]
fn tag_of(hash: u64) -> u64 {
    (hash >> 8 & 0xff).max(1)
}

/// The high bit of each zero byte, and of no other. The usual shorter trick also marks some bytes
/// above a zero, which here could be a dead slot.
#[inline]
fn zero_bytes(word: u64) -> u64 {
    !(((word & !HIGH_BITS) + !HIGH_BITS) | word) & HIGH_BITS
}

impl Tags {
    pub(crate) fn new(buckets: usize) -> Self {
        let buckets = (0..buckets.max(1)).map(|_| AtomicU64::new(0)).collect();
        Self {
            buckets,
            filled: 0,
            cleared: CachePadded::default(),
        }
    }

    pub(crate) fn slots(&self) -> usize {
        self.buckets.len() * WAYS
    }

    /// Entries that have not been cleared.
    pub(crate) fn live(&self) -> usize {
        self.filled - self.cleared()
    }

    pub(crate) fn cleared(&self) -> usize {
        self.cleared.load(Relaxed)
    }

    /// Takes the slot in `way` of the bucket for `hash`, if it is free. The caller must fill it.
    pub(crate) fn claim(&mut self, hash: u64, way: usize) -> Option<Place> {
        let place = Place {
            bucket: slot_of(hash, self.buckets.len()),
            way: way % WAYS,
        };
        if self.is_live(place) {
            return None;
        }
        let tags = &self.buckets[place.bucket];
        tags.store(
            tags.load(Relaxed) | tag_of(hash) << (8 * place.way),
            Relaxed,
        );
        self.filled += 1;
        Some(place)
    }

    /// The live slots that may hold `hash`.
    #[inline]
    pub(crate) fn matches(&self, hash: u64) -> Matches {
        let bucket = slot_of(hash, self.buckets.len());
        let tags = self.buckets[bucket].load(Relaxed);
        Matches {
            bucket,
            ways: zero_bytes(tags ^ (tag_of(hash) * LOW_BITS)),
        }
    }

    /// The first slot of the bucket for `hash`, which is the likeliest to hold it.
    #[inline]
    pub(crate) fn likeliest(&self, hash: u64) -> Place {
        Place {
            bucket: slot_of(hash, self.buckets.len()),
            way: 0,
        }
    }

    /// The index of a slot, which is below [`slots`](Self::slots).
    #[inline]
    pub(crate) fn index(&self, place: Place) -> usize {
        place.way * self.buckets.len() + place.bucket
    }

    fn is_live(&self, place: Place) -> bool {
        self.buckets[place.bucket].load(Relaxed) >> (8 * place.way) & 0xff != 0
    }

    /// Every live slot.
    pub(crate) fn places(&self) -> impl Iterator<Item = Place> {
        let all = (0..WAYS)
            .flat_map(|way| (0..self.buckets.len()).map(move |bucket| Place { bucket, way }));
        all.filter(|place| self.is_live(*place))
    }

    /// Clears a live slot, for good.
    pub(crate) fn clear(&self, place: Place) {
        self.buckets[place.bucket].fetch_and(!(0xff << (8 * place.way)), Relaxed);
        self.cleared.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        crate::treap::simd::prefetch(
            self.buckets
                .as_ptr()
                .wrapping_add(slot_of(hash, self.buckets.len())),
        );
    }
}

/// One slot of the tags that gave it out. The default is their first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Place {
    bucket: usize,
    way: usize,
}

/// Some slots of one bucket.
#[derive(Clone, Copy)]
pub(crate) struct Matches {
    bucket: usize,
    ways: u64,
}

impl Iterator for Matches {
    type Item = Place;

    #[inline]
    fn next(&mut self) -> Option<Place> {
        let way = std::num::NonZero::new(self.ways)?.trailing_zeros() as usize / 8;
        self.ways &= self.ways - 1;
        Some(Place {
            bucket: self.bucket,
            way,
        })
    }
}

/// A subject that should be in a new front.
pub(crate) struct Wanted<'a, S> {
    pub(crate) subject: &'a S,
    pub(crate) hash: u64,
    /// Its rank by heat in its bucket.
    pub(crate) way: usize,
}
