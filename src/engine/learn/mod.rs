//! Turns records of reads into decisions: who is hot, how high each should sit, and which segments
//! of the front are worth compiling again.
//!
//! It changes nothing that readers see; [`upkeep`](super::upkeep) acts on its decisions. User code
//! (`Ord`, `Hash`, `Clone`) may panic in the middle of any step, which loses at most some counts.

mod candidates;
mod demand;
mod lazy;
mod pending;
mod priorities;
mod sizes;

use std::sync::Arc;

use self::candidates::Candidates;
use self::demand::{Demand, Shortfall};
use self::pending::MoveQueue;
use super::Subjects;
use super::record::{Drained, Outcome, Record, Recorder, Sketch};
use super::settings::Settings;
use super::sizing::{Sizes, scale_of};
use super::{Recording, Stats};
use crate::hint::prefetch;
use crate::oracle::subject::{CountedSubject, Subject};
use crate::oracle::tier::LogWeight;

pub(crate) use demand::{RecompileRequest, Recompiled, SegmentInfo};
pub(super) use lazy::LazyLearner;
pub(crate) use pending::RemovedSubjects;

/// All that has been learned of one table. The upkeep lock guards it.
pub(super) struct Learner {
    settings: Settings,
    /// The rounded cardinality that `sizes` were worked out for.
    scale: usize,
    sizes: Sizes,
    /// The greatest cardinality that the table has had since the sizes last shrank.
    peak_cardinality: usize,
    /// This and the candidates are made when there is first something to count.
    sketch: Option<Arc<Sketch>>,
    sketch_seed: u64,
    candidates: Candidates,

    /// All reads counted, halved along with the counts.
    total: u64,
    /// The variance that sampling has added to it: the sum of the records' squared weights.
    variance: f64,
    /// Reads and records since the counts were last halved.
    unaged: (u64, u64),
    pending: MoveQueue,
    pub(super) demand: Demand,
    pub(super) discarded: Discarded,

    /// The table's entries, when reads were last counted.
    len: usize,
    /// How many steps have panicked since a round of upkeep last ran to its end. A step adds one as
    /// it begins, and takes it back as it ends.
    pub(super) unfinished_steps: u32,
    priority_updates: u64,
    /// The moves and the like since reads were last counted. The worker paces itself by them.
    pub(super) improvements: u64,
    sample_rate: f64,
    hit_ratio: RecentRatio,
}

/// The fields of [`Stats`] that only the learner knows.
#[derive(Clone, Copy, Default)]
pub(super) struct LearnerStats {
    priority_updates: u64,
    memory_bytes: usize,
    sample_rate: f64,
    recent_hit_ratio: f64,
    sketch_noise: f64,
    learned_share: f64,
}

impl LearnerStats {
    pub(super) fn at_first(settings: &Settings) -> Self {
        Self {
            sample_rate: f64::from(settings.recording != Recording::Off),
            ..Self::default()
        }
    }
}

impl From<LearnerStats> for Stats {
    fn from(learned: LearnerStats) -> Self {
        Self {
            priority_updates: learned.priority_updates,
            memory_bytes: learned.memory_bytes,
            sample_rate: learned.sample_rate,
            recent_hit_ratio: learned.recent_hit_ratio,
            sketch_noise: learned.sketch_noise,
            learned_share: learned.learned_share,
            ..Self::default()
        }
    }
}

/// The share of reads that the front answered, with older reads fading out.
#[derive(Default)]
struct RecentRatio {
    /// All reads and hits, as of the last update.
    seen: (u64, u64),
    reads: f64,
    hits: f64,
}

impl RecentRatio {
    fn update(&mut self, totals: (u64, u64)) {
        const HALF_LIFE: f64 = 65_536.0;
        let seen = std::mem::replace(&mut self.seen, totals);
        let [reads, hits] = [totals.0 - seen.0, totals.1 - seen.1].map(|count| count as f64);
        let kept = (-reads / HALF_LIFE).exp2();
        (self.reads, self.hits) = (self.reads * kept + reads, self.hits * kept + hits);
    }
}

impl Learner {
    fn new(settings: &Settings, cardinality: usize, sketch_seed: u64) -> Self {
        Self {
            settings: settings.clone(),
            scale: scale_of(cardinality),
            sizes: Sizes::new(settings, scale_of(cardinality)),
            peak_cardinality: cardinality,
            sketch: None,
            sketch_seed,
            candidates: Candidates::new(0),
            total: 0,
            variance: 0.0,
            unaged: (0, 0),
            pending: MoveQueue::default(),
            demand: Demand::default(),
            discarded: Discarded::default(),
            len: 0,
            unfinished_steps: 0,
            priority_updates: 0,
            improvements: 0,
            sample_rate: LearnerStats::at_first(settings).sample_rate,
            hit_ratio: RecentRatio::default(),
        }
    }

    /// Whether readers add to the sketch themselves.
    fn is_exact(&self) -> bool {
        self.settings.recording == Recording::Exact
    }

    pub(super) fn has_sketch(&self) -> bool {
        self.sketch.is_some()
    }

    #[inline]
    pub(super) fn estimate(&self, hash: u64) -> u64 {
        self.sketch
            .as_ref()
            .map_or(0, |sketch| sketch.estimate(hash))
    }

    /// Adds a count that did not come from a reader, and returns the new estimate.
    fn add_to(&self, sketch: &Sketch, hash: u64, count: u32) -> u64 {
        if self.is_exact() {
            sketch.add_shared(hash, count.into());
            sketch.estimate(hash)
        } else {
            sketch.add_conservatively(hash, count.into())
        }
    }

    pub(super) fn stats(&self) -> LearnerStats {
        let sketch_bytes = self
            .sketch
            .as_ref()
            .map_or(0, |sketch| sketch.memory_bytes());
        LearnerStats {
            priority_updates: self.priority_updates,
            memory_bytes: size_of::<Self>()
                + sketch_bytes
                + self.candidates.memory_bytes()
                + self.demand.memory_bytes(),
            sample_rate: self.sample_rate,
            recent_hit_ratio: self.hit_ratio.hits / self.hit_ratio.reads.max(1.0),
            sketch_noise: self.pending.relative_noise,
            learned_share: self.pending.learned_share,
        }
    }

    /// Counts all the records that wait.
    pub(super) fn count_reads(&mut self, recorder: &Recorder, version: &dyn Subjects) -> Drained {
        self.grow(version, recorder);
        let drained = recorder.drain(|records| {
            let sketch = self.prepare(recorder);
            self.count_chunk(&sketch, records, version);
            if !self.is_exact() {
                self.age(version.cardinality(), recorder);
            }
        });
        if self.is_exact() {
            // Readers added all these reads to the sketch already, so halving it between chunks
            // would put it out of step with `total`.
            self.age(version.cardinality(), recorder);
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

    fn count_chunk(&mut self, sketch: &Sketch, records: &[(Record, u32)], version: &dyn Subjects) {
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
            let hash = record.hash();
            let estimate = if exact {
                sketch.estimate(hash)
            } else {
                sketch.add_conservatively(hash, weight.into())
            };
            if record.outcome() != Outcome::Beside {
                self.total += u64::from(weight);
                self.variance += f64::from(weight).powi(2);
                self.unaged = (self.unaged.0 + u64::from(weight), self.unaged.1 + 1);
            }
            if record.outcome() != Outcome::Absent {
                self.nominate(hash, estimate, weight, || version.identify(record));
                self.note_shortfall(record, weight, estimate, version);
            }
        }
    }

    /// Charges a segment of the front with reads that it could have served better.
    #[inline]
    fn note_shortfall(
        &mut self,
        record: &Record,
        weight: u32,
        estimate: u64,
        version: &dyn Subjects,
    ) {
        // In even traffic most hits are slow, and no order would help. So a slow hit counts only if
        // its key is hotter than chance could account for.
        let count = saturate(estimate).saturating_sub(self.pending.noise as u32);
        let shortfall = match record.outcome() {
            Outcome::Miss => Shortfall::Miss,
            Outcome::SlowHit if count / 4 >= weight && self.is_above_the_mean(count / 2) => {
                Shortfall::SlowHit
            }
            _ => return,
        };
        if let Some(segment) = version.segment_of(record.hash(), record.locator) {
            let reads = (record.hash(), weight.into(), estimate);
            (self.demand).note(segment, shortfall, reads, || version.identify(record));
        }
    }

    /// Closes the request for the segment that was due.
    pub(super) fn segment_recompiled(&mut self, result: Recompiled) {
        /// A better segment counts as this many moves.
        const WORTH: u64 = 256;
        self.improvements += WORTH * u64::from(result.is_changed);
        let nominees = self.demand.settle(result);
        self.discarded
            .extend(nominees.into_iter().map(|(_, subject)| subject));
    }

    /// Credits a subject with `weight` reads, after which the sketch has it at `estimate`, and makes
    /// it a candidate if it is hot enough.
    #[inline]
    fn nominate(
        &mut self,
        hash: u64,
        estimate: u64,
        weight: u32,
        subject: impl FnOnce() -> Option<Subject>,
    ) {
        let estimate = saturate(estimate)
            .saturating_sub(self.pending.noise as u32)
            .max(weight);
        if let Some(slot) = self.candidates.find(hash) {
            let old = self.candidates.count(slot);
            // What it earned as a candidate has none of the sketch's noise in it.
            let new = if self.is_exact() {
                estimate
            } else {
                old.saturating_add(weight)
            };
            self.candidates.set_count(slot, new);
            if old.leading_zeros() != new.leading_zeros() && self.is_above_the_mean(new / 2) {
                self.queue_if_outdated(slot);
            }
            return;
        }
        let slot = self.candidates.weakest(hash);
        let (free, coldest) = (self.candidates.is_free(slot), self.candidates.count(slot));
        // Clearly hotter, and not by this read alone, or the bottom of the table would churn.
        if (free || estimate.saturating_sub(weight) > coldest.saturating_add(coldest / 8))
            && let Some(subject) = subject()
        {
            let evicted = self
                .candidates
                .put(slot, subject, hash, estimate, LogWeight::ZERO);
            self.dismiss(evicted);
            self.queue_if_outdated(slot);
        }
    }

    /// Halves all counts if a half-life has passed.
    fn age(&mut self, cardinality: usize, recorder: &Recorder) {
        let (half_life, (reads, records)) = (self.sizes.tuning.half_life, self.unaged);
        // The default stretches under heavy sampling: too few samples rank keys badly.
        let too_thin = self.settings.half_life.is_none()
            && records < half_life / 16
            && self.total < u64::from(u32::MAX / 2);
        if reads < half_life || too_thin {
            return;
        }
        // If one batch of reads spans many half-lives, about one half-life's worth should remain.
        let (times, left) = match self.settings.half_life {
            Some(_) => ((reads / half_life + 1).ilog2(), reads % half_life),
            None => (1, 0),
        };
        if let Some(sketch) = &self.sketch {
            sketch.age(times, self.is_exact());
        }
        self.candidates.age(times);
        self.demand.age(times);
        self.variance /= f64::from(2 * times).exp2();
        (self.total, self.unaged) = (self.total.unbounded_shr(times), (left, 0));
        self.pending.review_soon();
        self.shrink(cardinality, 4, recorder);
    }

    /// Adds counts that come from outside.
    pub(super) fn warm(
        &mut self,
        weights: Vec<CountedSubject>,
        recorder: &Recorder,
        version: &dyn Subjects,
    ) {
        /// Leaves room in 32-bit counters for the reads that follow.
        const MOST_IN_ALL: u128 = 1 << 30;
        const MOST_AHEAD: usize = 1 << 20;
        self.grow(version, recorder);
        // A cache is warmed while it is still empty.
        self.grow_to(weights.len().min(MOST_AHEAD), recorder);
        let sketch = self.prepare(recorder);
        let all = weights.iter().map(|each| u128::from(each.count));
        let all = all.sum::<u128>().max(MOST_IN_ALL);
        for CountedSubject {
            subject,
            hash,
            count,
        } in weights
        {
            let weight = (u128::from(count) * MOST_IN_ALL).div_ceil(all) as u32;
            let nominee = (hash, subject);
            if weight > 0 {
                // The weight stands for many reads, so unlike one read it can win a place alone.
                let estimate = self.add_to(&sketch, hash, weight);
                self.total += u64::from(weight);
                let reads = if self.candidates.find(hash).is_some() {
                    weight
                } else {
                    0
                };
                self.nominate(hash, estimate, reads, || Some(nominee.1.clone()));
                if let Some(segment) = version.segment_of(hash, nominee.1.bits().unwrap_or(0)) {
                    self.demand.insist(segment, &nominee);
                }
            }
            self.discarded.extend([nominee.1]);
        }
        self.pending.review_soon();
    }

    /// All candidates with their estimates, hottest first.
    pub(super) fn hottest(&self) -> Vec<CountedSubject> {
        let all = self.candidates.iter().map(|each| CountedSubject {
            subject: each.subject.clone(),
            hash: each.hash,
            count: self.estimate(each.hash),
        });
        let mut hottest: Vec<_> = all.filter(|each| each.count > 0).collect();
        hottest.sort_by_key(|each| std::cmp::Reverse(each.count));
        hottest
    }

    /// Gives up every subject. The sketch brings the hot ones back.
    pub(super) fn forget_subjects(&mut self) {
        let candidates = self
            .candidates
            .slots()
            .filter_map(|slot| self.candidates.take(slot));
        let moving = self
            .pending
            .demotions
            .drain(..)
            .chain(self.pending.moves.drain(..));
        self.discarded
            .extend(candidates.map(|candidate| candidate.subject));
        self.discarded.extend(moving.map(|change| change.subject));
        self.forget_demand();
    }

    fn forget_demand(&mut self) {
        self.discarded
            .extend(self.demand.clear().map(|(_, subject)| subject));
    }
}

fn saturate(count: u64) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}

/// Subjects that are no longer wanted, to be dropped outside the locks.
#[derive(Default)]
pub(super) struct Discarded(Vec<Subject>);

impl Discarded {
    fn extend(&mut self, subjects: impl IntoIterator<Item = Subject>) {
        let keys = subjects
            .into_iter()
            .filter(|subject| subject.bits().is_none());
        self.0.extend(keys);
    }
}
