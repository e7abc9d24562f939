//! What readers tell the policy, without its lock.
//!
//! None of these atomics orders anything: a lost update costs a little accuracy and no more.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

/// Where an entry's hit counter saturates. Once a hot entry is there, its readers seldom write.
const MAX_HITS: u8 = 5;
/// One key in this many tells the policy of its misses.
const MISS_SAMPLING: u64 = 8;

/// The policy's time. It moves on as keys arrive, and wraps.
pub(in crate::cache) type Tick = u8;

/// An entry's standing with the policy.
#[derive(Default)]
pub(in crate::cache) struct Usage {
    hits: AtomicU8,
    used_at: AtomicU8,
}

impl Usage {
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

/// The policy's time, where readers can see it. It seldom changes.
#[derive(Default)]
pub(in crate::cache) struct SharedTick(AtomicU8);

impl SharedTick {
    #[inline(always)]
    pub(in crate::cache) fn note_hit(&self, usage: &Usage) {
        let (hits, now) = (usage.hits(), self.0.load(Relaxed));
        if (hits < MAX_HITS) | (usage.used_at() != now) {
            usage.set_hits((hits + 1).min(MAX_HITS));
            usage.set_used_at(now);
        }
    }

    pub(super) fn set(&self, now: Tick) {
        self.0.store(now, Relaxed);
    }
}

/// The hash of a sampled key that was missed lately. Misses write it, so keep it away from what hits read.
#[derive(Default)]
pub(in crate::cache) struct LastMiss(AtomicU64);

impl LastMiss {
    #[inline]
    pub(in crate::cache) fn note(&self, hash: u64) {
        if (hash >> 8).is_multiple_of(MISS_SAMPLING) {
            self.0.store(hash, Relaxed);
        }
    }

    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What all readers share with the policy.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Feedback<'a> {
    pub(in crate::cache) tick: &'a SharedTick,
    pub(in crate::cache) last_miss: &'a LastMiss,
}
