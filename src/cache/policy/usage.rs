//! What readers tell the policy, without its lock.
//!
//! None of these atomics orders anything: a lost update costs a little accuracy and no more.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// The policy's time. It advances as keys arrive, and wraps.
pub(in crate::cache) type Tick = u16;

/// The ticks that pass while as many keys arrive as the cache holds.
pub(super) const TICKS_PER_FILL: Tick = 32;
/// Frequencies are halved once in this many ticks.
const HALF_LIFE: Tick = 4 * TICKS_PER_FILL;
pub(super) const MAX_FREQUENCY: u8 = 15;
const MAX_CREDIT: u8 = 2;

/// How recently and how often a key was used. It outlives the key's entry, as a ghost.
#[derive(Clone, Copy)]
pub(super) struct History {
    pub(super) used_at: Tick,
    /// The number of ticks in which the key was used, as that stood at `used_at`.
    pub(super) frequency: u8,
}

impl History {
    #[inline]
    pub(super) fn age(self, now: Tick) -> u64 {
        now.wrapping_sub(self.used_at).into()
    }

    #[inline]
    pub(super) fn frequency_at(self, now: Tick) -> u8 {
        let halvings = now.wrapping_sub(self.used_at / HALF_LIFE * HALF_LIFE) / HALF_LIFE;
        self.frequency.unbounded_shr(halvings.into())
    }

    #[inline]
    pub(super) fn used(self, now: Tick) -> Self {
        Self {
            used_at: now,
            frequency: (self.frequency_at(now) + 1).min(MAX_FREQUENCY),
        }
    }
}

/// An entry's [`History`], and its *credit*: how many more times it may reach the front of a queue
/// without being evicted. The entry keeps these as two fields, since a struct of them would be padded.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Usage<'a> {
    pub(in crate::cache) used_at: &'a AtomicU16,
    pub(in crate::cache) credit_and_frequency: &'a AtomicU8,
}

impl Usage<'_> {
    #[inline]
    pub(super) fn history(self) -> History {
        History {
            used_at: self.used_at.load(Relaxed),
            frequency: self.credit_and_frequency.load(Relaxed) & MAX_FREQUENCY,
        }
    }

    #[inline]
    pub(super) fn credit(self) -> u8 {
        self.credit_and_frequency.load(Relaxed) >> 4
    }

    #[inline]
    pub(super) fn set(self, history: History, credit: u8) {
        self.used_at.store(history.used_at, Relaxed);
        (self.credit_and_frequency).store(credit << 4 | history.frequency, Relaxed);
    }

    pub(in crate::cache) fn inherit(self, old: Usage<'_>) {
        self.set(old.history(), old.credit());
    }

    #[cold]
    fn add_use(self, now: Tick) {
        self.set(
            self.history().used(now),
            (self.credit() + 1).min(MAX_CREDIT),
        );
    }
}

/// What all readers share with the policy.
#[derive(Default)]
pub(in crate::cache) struct Feedback {
    now: AtomicU16,
    /// The hash of the first key that was missed since the last arrival, or 0. Padded, to keep its
    /// writes off what hits read.
    miss: CachePadded<AtomicU64>,
}

impl Feedback {
    /// Counts at most one use for each tick. Uses in quick succession say little about the long
    /// run, and the readers of a hot entry then seldom write to it.
    #[inline(always)]
    pub(in crate::cache) fn note_use(&self, usage: Usage<'_>) {
        let now = self.now();
        if usage.used_at.load(Relaxed) != now {
            usage.add_use(now);
        }
    }

    #[inline]
    pub(in crate::cache) fn note_miss(&self, hash: u64) {
        // While nothing is inserted, misses only read this.
        if self.miss.load(Relaxed) == 0 {
            self.miss.store(hash, Relaxed);
        }
    }

    #[inline]
    pub(super) fn take_miss(&self) -> Option<u64> {
        let hash = self.miss.load(Relaxed);
        (hash != 0).then(|| {
            self.miss.store(0, Relaxed);
            hash
        })
    }

    #[inline(always)]
    pub(super) fn now(&self) -> Tick {
        self.now.load(Relaxed)
    }

    pub(super) fn tick(&self) {
        self.now.store(self.now().wrapping_add(1), Relaxed);
    }
}
