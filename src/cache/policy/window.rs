//! How much of the capacity newcomers get.
//!
//! A key that is wanted just after its eviction shows which queue was too short. As in ARC, that
//! moves the boundary between the two by one entry. Unlike ARC, it remembers as many victims of one
//! queue as of the other, so it compares what each would gain from the same extra room.

use super::ghosts::Ghosts;
use super::usage::History;
use crate::cache::queues::Queue;

/// The window's share of the capacity, at least and at most. It starts at the least.
const SHARES: (f64, f64) = (0.01, 0.9);
/// A tiny cache would swing wildly on steps of one entry, so it steps as one of this length does.
const LEAST_LEN: usize = 30;
/// Each queue is judged by the hits that it would have had with this fraction of the cache more.
const MARGIN_DIVISOR: usize = 10;
/// From this share on, the traffic is taken to reward recency more than frequency.
const RECENCY_SHARE: f64 = 0.1;
/// One key's standing may be chance. It takes this many in a row to show a pattern.
pub(super) const RUN: usize = 32;

/// How a returning key's last use compares with those at the front of the main queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Every key of a loop is, and there a longer window would only lose what the main queue holds.
    Older,
    Newer,
    /// The main queue's room is then worth little, so the key takes some however long ago it left.
    NewerThanAll,
}

pub(super) struct WindowSize {
    share: f64,
    /// The last few keys that each queue has evicted.
    victims: [Ghosts; 2],
    /// How many returning keys in a row have been [older](Standing::Older).
    older_run: usize,
}

impl WindowSize {
    pub(super) fn new() -> Self {
        Self {
            share: SHARES.0,
            victims: Default::default(),
            older_run: 0,
        }
    }

    #[inline]
    pub(super) fn share(&self) -> f64 {
        self.share
    }

    #[inline]
    pub(super) fn limit(&self, capacity: u64) -> u64 {
        // Signed conversions take one instruction each.
        let capacity = capacity.min(i64::MAX as u64) as i64;
        (((capacity as f64 * self.share) as i64) as u64).max(1)
    }

    #[inline]
    pub(super) fn favours_recency(&self) -> bool {
        self.share > RECENCY_SHARE
    }

    pub(super) fn fit(&mut self, len: usize) {
        (self.victims.iter_mut()).for_each(|victims| victims.fit(len / MARGIN_DIVISOR));
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.victims.iter().map(Ghosts::memory_bytes).sum()
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, hash: u64, queue: Queue, history: History) {
        self.victims[usize::from(queue == Queue::Main)].remember(hash, history);
    }

    /// Moves the boundary for an evicted key that is wanted again, in a cache of `len` entries.
    /// `strength` is at most one.
    #[inline]
    pub(super) fn note_return(&mut self, hash: u64, standing: Standing, strength: f64, len: usize) {
        self.older_run = match standing {
            Standing::Older => self.older_run.saturating_add(1),
            _ => 0,
        };
        let steps = match standing {
            // A loop evicts nothing from the main queue, so there are no victims to learn from.
            _ if self.older_run > RUN => -strength,
            _ if self.victims[1].take(hash).is_some() => -strength,
            Standing::NewerThanAll => strength,
            Standing::Newer if self.victims[0].take(hash).is_some() => strength,
            _ => return,
        };
        self.share = (self.share + steps / len.max(LEAST_LEN) as f64).clamp(SHARES.0, SHARES.1);
    }
}
