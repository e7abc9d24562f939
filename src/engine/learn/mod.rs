//! Turns records of reads into decisions: who is hot, how high each should sit, and when the front
//! is worth rebuilding.
//!
//! It changes nothing that readers see; [`upkeep`](super::upkeep) acts on its decisions. User code
//! (`Ord`, `Hash`, `Clone`) may panic in the middle of any step, which loses at most some counts.

mod candidates;
mod front;
mod lifts;
mod sizes;

use std::sync::Arc;

use rand::Rng;

use self::candidates::Candidates;
use self::front::FrontPlan;
use super::record::{Drained, Outcome, Record, Recorder, Sketch};
use super::settings::Settings;
use super::sizing::{Sizes, scale_of};
use super::{Parts, Recording, Stats, Table, Version};
use crate::hash::Generator;
use crate::oracle::tier::Lift;
use crate::treap::simd::prefetch;
use crate::unwind::Contained;

pub(super) struct Learner<T: Parts> {
    settings: Settings,
    /// The table's size, as the sizes know it.
    scale: usize,
    sizes: Sizes,
    /// This and the candidates are made when there is first something to count.
    sketch: Option<Arc<Sketch>>,
    sketch_seed: u64,
    candidates: Candidates<T::Subject>,

    /// All reads counted, halved along with the counts.
    mass: u64,
    /// Reads and records since the counts were last halved.
    unaged: (u64, u64),
    lifts: lifts::Queue<T::Subject>,
    pub(super) front: FrontPlan,
    pub(super) discarded: Discarded<T::Subject>,

    /// The table's entries, when reads were last counted.
    len: usize,
    /// Steps that have begun, less those that ended, since upkeep last ran to its end.
    pub(super) unfinished_steps: u32,
    priority_updates: u64,
    sample_rate: f64,
}

impl<T: Table> Learner<T> {
    pub(super) fn new(
        settings: &Settings,
        spread: usize,
        recorder: &Recorder,
        generator: &mut Generator,
    ) -> Self {
        let mut learner = Self {
            settings: settings.clone(),
            scale: scale_of(spread),
            sizes: Sizes::new(settings, scale_of(spread)),
            sketch: None,
            sketch_seed: generator.next_u64(),
            candidates: Candidates::new(0),
            mass: 0,
            unaged: (0, 0),
            lifts: lifts::Queue::new(),
            front: FrontPlan::default(),
            discarded: Discarded::default(),
            len: 0,
            unfinished_steps: 0,
            priority_updates: 0,
            sample_rate: if settings.recording == Recording::Off {
                0.0
            } else {
                1.0
            },
        };
        if learner.is_exact() {
            learner.sketch(recorder);
        }
        learner
    }

    /// Whether readers add to the sketch themselves.
    fn is_exact(&self) -> bool {
        self.settings.recording == Recording::Exact
    }

    /// Adds a count that no reader has, and returns the new estimate.
    fn add_to(&self, sketch: &Sketch, hash: u64, count: u32) -> u64 {
        if self.is_exact() {
            sketch.add_shared(hash, count.into());
            sketch.estimate(hash)
        } else {
            sketch.add_conservatively(hash, count.into())
        }
    }

    /// The figures that only the learner knows.
    pub(super) fn gauges(&self) -> Stats {
        Stats {
            priority_updates: self.priority_updates,
            memory_bytes: self
                .sketch
                .as_ref()
                .map_or(0, |sketch| sketch.memory_bytes())
                + self.candidates.memory_bytes(),
            sample_rate: self.sample_rate,
            recent_hit_ratio: self.front.recent_hit_ratio(),
            sketch_noise: self.lifts.relative_noise,
            ..Stats::default()
        }
    }

    /// Counts all the records that wait.
    pub(super) fn count_reads(&mut self, recorder: &Recorder, version: &Version<T>) -> Drained {
        self.grow(&version.table, recorder);
        let drained = recorder.drain(|records| {
            let sketch = self.prepare(recorder);
            self.count_chunk(&sketch, records, version);
            if !self.is_exact() {
                self.age(version.table.spread(), recorder);
            }
        });
        if self.is_exact() {
            // The sketch had all these reads from the start, so it can only age after them.
            self.age(version.table.spread(), recorder);
        } else if drained.records > 0 {
            self.sample_rate = drained.records as f64 / drained.reads as f64;
        }
        drained
    }

    #[inline]
    fn prefetch(&self, sketch: &Sketch, hash: u64) {
        sketch.cells_of(hash).for_each(|(cell, _)| prefetch(cell));
        self.candidates.prefetch(hash);
    }

    fn count_chunk(&mut self, sketch: &Sketch, records: &[(Record, u32)], version: &Version<T>) {
        /// How many records ahead the cache misses are begun.
        const LEAD: usize = 6;
        let exact = self.is_exact();
        let mut ahead = records.iter().map(|(record, _)| record.hash());
        ahead
            .by_ref()
            .take(LEAD)
            .for_each(|hash| self.prefetch(sketch, hash));
        for &(ref record, weight) in records {
            ahead.next().inspect(|hash| self.prefetch(sketch, *hash));
            let (hash, outcome) = (record.hash(), record.outcome());
            let estimate = if exact {
                sketch.estimate(hash)
            } else {
                sketch.add_conservatively(hash, weight.into())
            };
            self.mass += u64::from(weight);
            self.unaged = (self.unaged.0 + u64::from(weight), self.unaged.1 + 1);
            if outcome != Outcome::Absent {
                let resident =
                    self.nominate(hash, estimate, weight, || T::identify(version, record));
                self.front.observe(outcome, resident, weight);
            }
        }
    }

    /// Credits a subject with `weight` reads, after which the sketch has it at `estimate`. Says
    /// whether it has a place among the candidates that it did not have to take from another.
    #[inline]
    fn nominate(
        &mut self,
        hash: u64,
        estimate: u64,
        weight: u32,
        subject: impl FnOnce() -> Option<T::Subject>,
    ) -> bool {
        let estimate = u32::try_from(estimate).unwrap_or(u32::MAX);
        let estimate = estimate.saturating_sub(self.lifts.noise as u32).max(weight);
        if let Some(slot) = self.candidates.find(hash) {
            let old = self.candidates.count(slot);
            // What it earned as a resident has none of the sketch's noise in it.
            let new = if self.is_exact() {
                estimate
            } else {
                old.saturating_add(weight)
            };
            self.candidates.set_count(slot, new);
            if old.leading_zeros() != new.leading_zeros() && self.is_above_the_mean(new / 2) {
                self.consider_lift(slot);
            }
            return true;
        }
        let slot = self.candidates.weakest(hash);
        let (free, coldest) = (self.candidates.is_free(slot), self.candidates.count(slot));
        // Clearly hotter, and not by this read alone, or the bottom of the table would churn.
        if (free || estimate.saturating_sub(weight) > coldest.saturating_add(coldest / 8))
            && let Some(subject) = subject()
        {
            let evicted = self
                .candidates
                .put(slot, subject, hash, estimate, Lift::NONE);
            self.dismiss(evicted);
            self.consider_lift(slot);
            return free;
        }
        false
    }

    /// Halves all counts if a half-life has passed.
    fn age(&mut self, spread: usize, recorder: &Recorder) {
        let (half_life, (reads, records)) = (self.sizes.tuning.half_life, self.unaged);
        // The default stretches under heavy sampling: too few samples rank keys badly.
        let too_thin = self.settings.half_life.is_none()
            && records < half_life / 8
            && self.mass < u64::from(u32::MAX / 2);
        if reads < half_life || too_thin {
            return;
        }
        // Many half-lives at once came in one lump, of which about one should remain.
        let times = if self.settings.half_life.is_some() {
            (reads / half_life + 1).ilog2()
        } else {
            1
        };
        self.sketch
            .iter()
            .for_each(|sketch| sketch.age(times, self.is_exact()));
        self.candidates.age(times);
        self.mass = self.mass.unbounded_shr(times);
        self.unaged = (
            if self.settings.half_life.is_some() {
                reads % half_life
            } else {
                0
            },
            0,
        );
        self.lifts.review_soon();
        self.shrink(spread, recorder);
    }

    /// Adds counts that come from outside. Each has the hash of its subject.
    pub(super) fn warm(
        &mut self,
        weights: Vec<(T::Subject, u64, u64)>,
        recorder: &Recorder,
        table: &T,
    ) {
        /// Leaves room in 32-bit counters for the reads that follow.
        const MOST_IN_ALL: u128 = 1 << 30;
        const MOST_AHEAD: usize = 1 << 20;
        self.grow(table, recorder);
        // A cache is warmed while it is still empty.
        self.grow_to(weights.len().min(MOST_AHEAD), recorder);
        let sketch = self.prepare(recorder);
        let total = weights
            .iter()
            .map(|&(.., weight)| u128::from(weight))
            .sum::<u128>()
            .max(MOST_IN_ALL);
        for (subject, hash, weight) in weights {
            let weight = (u128::from(weight) * MOST_IN_ALL).div_ceil(total) as u32;
            let mut subject = Some(subject);
            if weight > 0 {
                // The weight stands for many reads, so unlike one read it can win a place alone.
                let estimate = self.add_to(&sketch, hash, weight);
                self.mass += u64::from(weight);
                let known = self.candidates.find(hash).is_some();
                self.nominate(hash, estimate, if known { weight } else { 0 }, || {
                    subject.take()
                });
            }
            self.discarded.extend(subject);
        }
        self.lifts.review_soon();
        self.front.demand();
    }

    /// All candidates with their estimates, hottest first.
    pub(super) fn hottest(&self) -> Vec<(&T::Subject, u64)> {
        let Some(sketch) = &self.sketch else {
            return Vec::new();
        };
        let estimates = self
            .candidates
            .iter()
            .map(|candidate| (candidate.subject, sketch.estimate(candidate.hash)));
        let mut hottest: Vec<_> = estimates.filter(|(_, estimate)| *estimate > 0).collect();
        hottest.sort_by_key(|(_, estimate)| std::cmp::Reverse(*estimate));
        hottest
    }
}

impl<T: Parts> Learner<T> {
    /// Gives up every subject. The sketch brings the hot ones back.
    pub(super) fn forget_candidates(&mut self) {
        let residents = self
            .candidates
            .slots()
            .filter_map(|slot| self.candidates.take(slot));
        let evicted = self.lifts.evicted.drain(..).map(|(subject, _)| subject);
        let moving = self.lifts.moves.drain(..).map(|change| change.subject);
        self.discarded.extend(
            residents
                .map(|resident| resident.subject)
                .chain(evicted)
                .chain(moving),
        );
    }
}

impl<T: Parts> Drop for Learner<T> {
    fn drop(&mut self) {
        if std::mem::needs_drop::<T::Subject>() {
            self.forget_candidates();
        }
    }
}

/// Subjects that are no longer wanted, to be dropped outside the locks.
pub(super) struct Discarded<S>(Vec<Contained<S>>);

impl<S> Default for Discarded<S> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<S> Discarded<S> {
    fn extend(&mut self, subjects: impl IntoIterator<Item = S>) {
        let subjects = subjects.into_iter().filter(|_| std::mem::needs_drop::<S>());
        self.0.extend(subjects.map(Contained::new));
    }
}
