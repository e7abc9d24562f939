//! Decides whether a front of hot gaps would pay, and which points to give a hint.
//!
//! A hint helps only a point that is asked for again, and costs every other a probe. So the gap
//! front is open only while enough points repeat.

use crate::engine::record::{Outcome, Record};
use crate::front::{GapRequest, GapState};
use crate::hash::slot_of;
use crate::sync::tiny_or;

/// The points that one request adds, which bounds how long writers wait.
const POINTS_PER_REQUEST: usize = 128;
const MOST_WAITING: usize = 1 << 13;
/// The gap front is not opened on fewer samples than this.
const LEAST_SAMPLES: u32 = 32;
/// After this many samples, all that came before count for half.
const MEMORY: u32 = tiny_or(256, 1 << 12) as u32;

#[derive(Default)]
pub(in crate::engine) struct GapDemand {
    /// Some bits of the hashes of the points that missed lately, direct-mapped: a new point
    /// overwrites whatever has its place.
    seen: Box<[u32]>,
    samples: u32,
    /// Recent reads: all, those that the front answered, and those that missed it once more.
    reads: u64,
    hits: u64,
    repeats: u64,
    gaps: GapState,
    /// The hash and locator of each point that is to get a hint.
    waiting: Vec<(u64, u128)>,
}

impl GapDemand {
    /// Notes a record of a point, in a table of `len` entries.
    pub(super) fn note(&mut self, record: &Record, weight: u32, len: usize) {
        if self.samples == MEMORY {
            self.samples /= 2;
            (self.reads, self.hits, self.repeats) =
                (self.reads / 2, self.hits / 2, self.repeats / 2);
        }
        self.samples += 1;
        self.reads += u64::from(weight);
        if record.outcome() == Outcome::PointHit {
            self.hits += u64::from(weight);
            return;
        }
        let places = (len / 4).next_power_of_two().clamp(16, 4096);
        if self.seen.len() < places {
            self.seen = vec![0; places].into();
        }
        let (point, place) = (record.hash(), slot_of(record.hash(), self.seen.len()));
        let is_repeat = std::mem::replace(&mut self.seen[place], point as u32) == point as u32;
        self.repeats += u64::from(weight) * u64::from(is_repeat);
        // A point that is sampled at all is likely to be hot, so while there is room once is enough.
        let is_wanted = is_repeat || self.gaps != GapState::Full;
        if is_wanted && self.would_pay() && self.waiting.len() < MOST_WAITING {
            self.waiting.push((point, record.locator));
        }
    }

    fn would_pay(&self) -> bool {
        // It takes more to open it than to keep it open.
        let one_in = if self.gaps == GapState::Closed { 4 } else { 6 };
        (self.samples >= LEAST_SAMPLES || crate::sync::MODEL)
            && (self.hits + self.repeats) * one_in > self.reads
    }

    /// What to do next, until it is [settled](Self::settle).
    pub(in crate::engine) fn next(&self) -> Option<GapRequest<'_>> {
        // If hot points keep missing a full front, its gaps have gone cold or been struck out.
        let is_stale = self.gaps == GapState::Full && self.repeats * 8 > self.reads;
        if self.gaps != GapState::Closed
            && self.samples >= MEMORY / 4
            && (is_stale || !self.would_pay())
        {
            return Some(GapRequest::Close);
        }
        let first = self.waiting.len().saturating_sub(POINTS_PER_REQUEST);
        (!self.waiting.is_empty()).then(|| GapRequest::Add(&self.waiting[first..]))
    }

    /// Closes the request, and says how many points it had.
    pub(in crate::engine) fn settle(&mut self, gaps: GapState) -> u64 {
        let points = self.waiting.len().min(POINTS_PER_REQUEST);
        self.waiting.truncate(self.waiting.len() - points);
        if gaps == GapState::Closed || self.waiting.is_empty() {
            self.waiting = Vec::new();
        }
        // Counting starts afresh, so that the front is judged only on reads that it could have
        // answered.
        if gaps != self.gaps && gaps != GapState::Filling {
            (self.samples, self.hits, self.reads, self.repeats) = (0, 0, 0, 0);
        }
        self.gaps = gaps;
        points as u64
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.seen) + self.waiting.capacity() * size_of::<(u64, u128)>()
    }
}
