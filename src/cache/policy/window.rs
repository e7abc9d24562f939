//! How much of the capacity newcomers get, and the memory of evictions that tunes it.
//!
//! A key that is wanted just after its eviction shows which queue was too short. As in ARC, that
//! moves the boundary between the two by one entry.

use super::ghosts::{Ghost, Ghosts, RecentVictims};
use super::queues::Queue;
use super::usage::Tick;

/// The window's share of the capacity: at first, at least and at most.
const FIRST_SHARE: f64 = 0.1;
const MIN_SHARE: f64 = 0.01;
const MAX_SHARE: f64 = 0.9;
/// A tiny cache would swing wildly on steps of one entry.
const MAX_STEP: f64 = 1.0 / 30.0;
/// Each queue is judged by the hits that it would have had with this fraction of the cache more.
const MARGIN_DIVISOR: usize = 10;

/// The steps for a sampled miss of a ghost of the window, and of the main queue. The window leaves far
/// more ghosts, so a miss of one says far less about what a few more entries would gain.
const STEPS_PER_MISS: [f64; 2] = [1.0, 16.0];
/// A miss's steps are no larger than in a cache of this many entries.
const LEAST_LEN_FOR_MISSES: usize = 512;

/// What is remembered of a key that arrives.
pub(super) enum KeyHistory {
    Unknown,
    /// With the time of its last use, unless that is forgotten.
    Evicted(Option<Tick>),
}

pub(super) struct WindowSize {
    share: f64,
    ghosts: Ghosts,
    recent_victims: [RecentVictims; 2],
}

impl WindowSize {
    pub(super) fn new() -> Self {
        Self {
            share: FIRST_SHARE,
            ghosts: Ghosts::default(),
            recent_victims: Default::default(),
        }
    }

    #[inline]
    pub(super) fn share(&self) -> f64 {
        self.share
    }

    #[inline]
    pub(super) fn limit(&self, capacity: u64) -> u64 {
        ((capacity as f64 * self.share) as u64).max(1)
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        let recent = self.recent_victims.iter().map(RecentVictims::memory_bytes);
        self.ghosts.memory_bytes() + recent.sum::<usize>()
    }

    /// Lengthens `queue` by so many `steps`, in a cache of `len`.
    fn lengthen(&mut self, queue: Queue, steps: f64, len: usize) {
        let change = steps * (1.0 / len as f64).min(MAX_STEP);
        let share = self.share
            + if queue == Queue::Window {
                change
            } else {
                -change
            };
        self.share = share.clamp(MIN_SHARE, MAX_SHARE);
    }

    fn count_miss(&mut self, queue: Queue, times: f64, len: usize) {
        let steps = times * STEPS_PER_MISS[queue as usize];
        self.lengthen(queue, steps, len.max(LEAST_LEN_FOR_MISSES));
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.ghosts.prefetch(hash);
        self.recent_victims
            .iter()
            .for_each(|keys| keys.prefetch(hash));
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, hash: u64, queue: Queue, used_at: Tick, len: usize) {
        self.ghosts.remember(hash, queue, used_at, len + len / 2);
        self.recent_victims[queue as usize].remember(hash, len / MARGIN_DIVISOR);
    }

    /// Notes a key that was too heavy for the window.
    pub(super) fn note_declined(&mut self, hash: u64, len: usize) {
        self.recent_victims[Queue::Window as usize].remember(hash, len / MARGIN_DIVISOR);
    }

    /// Notes a miss of a sampled key. Where a miss is not followed by an insert, an evicted key
    /// never arrives again, so misses are the only sign of which queue was too short.
    pub(super) fn note_miss(&mut self, hash: u64, len: usize) {
        if let Some(ghost) = self.ghosts.set_missed(hash)
            && !ghost.was_missed()
        {
            self.count_miss(ghost.queue(), 1.0, len);
        }
    }

    /// Notes that a key arrives, and takes back what a miss of it was counted for.
    #[inline]
    pub(super) fn note_arrival(&mut self, hash: u64, len: usize) -> KeyHistory {
        let [from_window, from_main] = self.recent_victims.each_mut().map(|keys| keys.take(hash));
        if from_window != from_main {
            self.lengthen(Queue::from_bit(from_main), 1.0, len);
        }
        let ghost = self.ghosts.take(hash);
        if let Some(ghost) = ghost.filter(|ghost| ghost.was_missed()) {
            self.count_miss(ghost.queue(), -1.0, len);
        }
        if ghost.is_some() || from_window || from_main {
            KeyHistory::Evicted(ghost.map(Ghost::used_at))
        } else {
            KeyHistory::Unknown
        }
    }
}
