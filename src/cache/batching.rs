//! The work that writes put off, so as to do it in batches, and when it falls due.

use super::expiry::{NEVER, Nanos};
use crate::sync::MODEL;

/// Removed entries go to the engine in batches of this fraction of the cache, within these sizes.
const BATCH_DIVISOR: usize = 32;
const BATCH_SIZES: (usize, usize) = if MODEL { (1, 1) } else { (8, 256) };
/// Writers bring the sketch up to date, so that admission does not depend on the worker. They do so
/// this many times for each cacheful of evictions.
const COUNTS_PER_FILL: u64 = 16;
/// In a small cache, they do so no more often than once in this many evictions.
const LEAST_EVICTIONS_PER_COUNT: u64 = 16;

pub(super) struct Batching {
    /// The number and weight of the entries removed since the table was last sealed.
    removed: usize,
    removed_weight: u64,
    seals: u64,
    /// The most entries since the cache last shrank.
    peak_len: usize,
    uncounted_evictions: u64,
    /// The upkeep job comes by this time without being called; 0 if it comes soon.
    job_due_at: Nanos,
}

impl Batching {
    pub(super) fn new() -> Self {
        Self {
            removed: 0,
            removed_weight: 0,
            seals: 0,
            peak_len: 0,
            uncounted_evictions: 0,
            job_due_at: NEVER,
        }
    }

    #[inline]
    pub(super) fn note_removed(&mut self, count: usize, weight: u64) {
        self.removed += count;
        self.removed_weight = self.removed_weight.saturating_add(weight);
    }

    /// Whether to seal so much `garbage`, in a cache of this length and weight.
    #[inline]
    pub(super) fn is_batch_full(&self, garbage: usize, len: usize, weight: u64) -> bool {
        let batch = (len / BATCH_DIVISOR).clamp(BATCH_SIZES.0, BATCH_SIZES.1);
        self.removed.max(garbage) >= batch
            || self.removed_weight >= (weight / BATCH_DIVISOR as u64).max(batch as u64)
    }

    /// Returns the batch's number, and how many entries it has.
    pub(super) fn end_batch(&mut self) -> (u64, usize) {
        (self.seals, self.removed_weight) = (self.seals + 1, 0);
        (self.seals, std::mem::take(&mut self.removed))
    }

    #[inline]
    pub(super) fn note_len(&mut self, len: usize) {
        self.peak_len = self.peak_len.max(len);
    }

    /// Whether the cache has lost over half of its entries since this last said so.
    pub(super) fn take_shrinkage(&mut self, len: usize) -> bool {
        let has_shrunk = len < self.peak_len / 2;
        if has_shrunk {
            self.peak_len = len;
        }
        has_shrunk
    }

    /// Notes evictions from a cache of `len`, and says whether to count the reads now.
    #[inline]
    pub(super) fn note_evictions(&mut self, count: u64, len: usize) -> bool {
        self.uncounted_evictions += count;
        let is_due = self.uncounted_evictions
            >= (len as u64 / COUNTS_PER_FILL).max(LEAST_EVICTIONS_PER_COUNT);
        if is_due {
            self.uncounted_evictions = 0;
        }
        is_due
    }

    /// Says whether the caller must wake the upkeep job, for it to come by `time`.
    #[inline]
    pub(super) fn need_job_by(&mut self, time: Nanos) -> bool {
        let is_late = time < self.job_due_at;
        if is_late {
            self.job_due_at = 0;
        }
        is_late
    }

    /// Notes when the upkeep job will next come unasked.
    pub(super) fn expect_job_by(&mut self, time: Nanos) {
        self.job_due_at = time;
    }
}
