//! Decides when a new front is worth building, and what goes into it.

use std::time::Instant;

use super::Learner;
use super::candidates::Candidate;
use crate::engine::front::{WAYS, Wanted};
use crate::engine::record::Outcome;
use crate::engine::{Table, Version};

/// A rebuild must gain one read in this many: half a point of hit ratio.
const LEAST_GAIN: u64 = 200;
/// Tallies are halved after this many records, so that they speak of recent traffic.
const MEMORY: u32 = 1 << 16;

/// Scores today's candidates against today's front, on reads that chose neither. Their own counts
/// would flatter the candidates, as those are what they were picked by.
#[derive(Default)]
pub(in crate::engine) struct FrontPlan {
    /// Records since the tallies were last halved.
    records: u32,
    /// Since the last rebuild: reads, those that a new front would hit less those that only this one
    /// would, and the variance of that.
    reads: u64,
    gain: i64,
    variance: u64,
    demanded: bool,
    /// Rebuilds take time in proportion to the front, so the worker spaces them out.
    pub(in crate::engine) not_before: Option<Instant>,
    recent_lookups: u64,
    recent_hits: u64,
}

impl FrontPlan {
    #[inline]
    pub(super) fn observe(&mut self, outcome: Outcome, is_candidate: bool, weight: u32) {
        let (hit, weight) = (outcome == Outcome::Front, u64::from(weight));
        let gain = (i64::from(is_candidate & (outcome == Outcome::Tree))
            - i64::from(!is_candidate & hit))
            * weight as i64;
        self.reads += weight;
        self.gain += gain;
        self.variance = self.variance.saturating_add(gain.unsigned_abs().pow(2));
        self.recent_lookups += weight * u64::from(outcome != Outcome::Ordered);
        self.recent_hits += weight * u64::from(hit);
        self.records += 1;
        if self.records == MEMORY {
            (self.records, self.reads, self.gain, self.variance) =
                (0, self.reads / 2, self.gain / 2, self.variance / 4);
            (self.recent_lookups, self.recent_hits) =
                (self.recent_lookups / 2, self.recent_hits / 2);
        }
    }

    pub(super) fn recent_hit_ratio(&self) -> f64 {
        self.recent_hits as f64 / self.recent_lookups.max(1) as f64
    }

    /// Asks for a rebuild whatever the reads say.
    pub(super) fn demand(&mut self) {
        self.demanded = true;
    }

    /// Starts scoring afresh, for a front that is as good as the candidates make it.
    pub(in crate::engine) fn settle(&mut self) {
        (self.reads, self.gain, self.variance, self.demanded) = (0, 0, 0, false);
    }

    fn would_gain(&self) -> bool {
        u64::try_from(self.gain)
            .is_ok_and(|gain| gain >= (self.variance.isqrt() + self.reads / LEAST_GAIN).max(1))
    }
}

impl<T: Table> Learner<T> {
    /// Whether to build a new front for `version`.
    pub(in crate::engine) fn wants_front(&mut self, version: &Version<T>) -> bool {
        if self.sizes.front_buckets == 0 || self.candidates.buckets() == 0 {
            self.front.settle();
            return false;
        }
        let holds_dead = |front| T::front_owns_values() && T::tags(front).cleared() > 0;
        self.front.demanded |= version.front().is_some_and(holds_dead);
        self.front.demanded || self.front.would_gain()
    }

    /// A front of the hottest candidates, unless it would be much like the present one.
    pub(in crate::engine) fn build_front(&self, version: &Version<T>) -> Option<T::Front> {
        let (buckets, ways) = (self.sizes.front_buckets, self.sizes.front_ways);
        let run = self.candidates.buckets() / buckets;
        let wanted = || {
            let ranked = (0..buckets).flat_map(|bucket| {
                self.candidates
                    .hottest_of(bucket * run..(bucket + 1) * run)
                    .into_iter()
                    .zip(0..ways)
            });
            ranked.filter_map(|(slot, way)| Some((self.candidates.get(slot)?, way)))
        };
        // If the front has no room for all candidates, `observe` took misses for gains that are not.
        if let Some(front) = version
            .front()
            .filter(|_| run * WAYS > ways && !self.front.demanded)
        {
            let newcomers = wanted().filter(|(candidate, _)| {
                !T::front_has(front, version.hasher(), candidate.subject, candidate.hash)
            });
            if newcomers
                .map(|(candidate, _)| u64::from(candidate.count))
                .sum::<u64>()
                * LEAST_GAIN
                <= self.mass
            {
                return None;
            }
        }
        Some(T::build_front(
            version,
            buckets,
            wanted().map(|(Candidate { subject, hash, .. }, way)| Wanted { subject, hash, way }),
        ))
    }
}
