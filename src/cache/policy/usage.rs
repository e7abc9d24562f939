//! What readers tell the policy, without its lock.
//!
//! None of these atomics orders anything: a lost update costs a little accuracy and no more.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::queues::SlabSlot;

/// Where an entry's hit counter saturates. Once a hot entry is there, its readers seldom write.
const MAX_HITS: u8 = 5;
/// One key in this many tells the policy of its misses.
const MISS_SAMPLING: u64 = 8;

/// The policy's time. It moves on as keys arrive, and wraps.
pub(in crate::cache) type Tick = u8;

/// An entry's standing with the policy.
#[derive(Default)]
pub(in crate::cache) struct Usage {
    /// Used only under the write lock. It is kept as bytes so that `Usage` needs no alignment, and
    /// shares one word with the tag of the entry's enum.
    slot: [AtomicU8; size_of::<SlabSlot>()],
    hits: AtomicU8,
    used_at: AtomicU8,
}

impl Usage {
    #[inline]
    pub(in crate::cache) fn slot(&self) -> SlabSlot {
        SlabSlot::from_ne_bytes(self.slot.each_ref().map(|byte| byte.load(Relaxed)))
    }

    #[inline]
    pub(in crate::cache) fn set_slot(&self, slot: SlabSlot) {
        for (byte, value) in self.slot.iter().zip(slot.to_ne_bytes()) {
            byte.store(value, Relaxed);
        }
    }

    #[inline]
    pub(in crate::cache) fn hits(&self) -> u8 {
        self.hits.load(Relaxed)
    }

    #[inline]
    pub(in crate::cache) fn set_hits(&self, hits: u8) {
        self.hits.store(hits, Relaxed);
    }

    #[inline]
    pub(super) fn used_at(&self) -> Tick {
        self.used_at.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_used_at(&self, now: Tick) {
        self.used_at.store(now, Relaxed);
    }
}

/// What all readers share with the policy.
#[derive(Default)]
pub(in crate::cache) struct Feedback {
    now: CachePadded<AtomicU8>,
    /// The hash of a sampled key that was missed lately.
    missed: CachePadded<AtomicU64>,
}

impl Feedback {
    #[inline(always)]
    pub(in crate::cache) fn note_hit(&self, usage: &Usage) {
        let (hits, now) = (usage.hits(), self.now.load(Relaxed));
        if (hits < MAX_HITS) | (usage.used_at() != now) {
            usage.set_hits((hits + 1).min(MAX_HITS));
            usage.set_used_at(now);
        }
    }

    #[inline]
    pub(in crate::cache) fn note_miss(&self, hash: u64) {
        if (hash >> 8).is_multiple_of(MISS_SAMPLING) {
            self.missed.store(hash, Relaxed);
        }
    }

    pub(super) fn set_now(&self, now: Tick) {
        self.now.store(now, Relaxed);
    }

    #[inline]
    pub(super) fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }
}
