//! Turns records of reads into decisions: which keys are hot, how high each should sit in the tree, and
//! which segments of the front are worth building again.
//!
//! It changes nothing that readers see; [`upkeep`](super::upkeep) acts on its decisions. User code
//! (`Ord`, `Hash`, `Clone`) may panic in the middle of any step, which loses at most some counts.

mod candidates;
mod priorities;
mod rebuilds;
mod removed;
mod sizes;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::candidates::{Candidate, Candidates};
use self::rebuilds::Rebuilds;
use super::record::{Drained, Outcome, Record, Recorder, Sketch};
use super::settings::Settings;
use super::{Move, Recording, Subjects};
use crate::hint::prefetch;
use crate::oracle::subject::{CountedSubject, Subject};
use crate::oracle::tier::LogWeight;
use crate::sync;

pub(crate) use rebuilds::{RecompileRequest, Recompiled, SegmentInfo};
pub(crate) use removed::RemovedSubjects;

/// All that has been learned of one table.
pub(super) struct Learner {
    settings: Settings,
    recorder: sync::Arc<Recorder>,
    /// The rounded cardinality that the default sizes follow.
    scale: usize,
    /// The greatest cardinality that the table has had since the sizes last shrank.
    peak_cardinality: usize,
    /// The table's entries, when reads were last counted.
    len: usize,

    /// The sketch and the candidates are made when there is first something to count.
    sketch: Option<Arc<Sketch>>,
    sketch_seed: u64,
    candidates: Candidates,
    /// All reads counted, halved along with the counts.
    total: u64,
    /// The variance that sampling has added to `total`: the sum of the records' squared weights.
    variance: f64,
    /// The reads and the records since the counts were last halved.
    since_ageing: (u64, u64),
    /// The `total` at which all candidates are next reviewed.
    review_at: u64,
    /// The sketch's estimate for a key that was never read, as of the last review.
    noise: f32,

    /// The slots of the candidates whose weight in the tree may be out of date.
    outdated: BTreeSet<u32>,
    /// Moves back down, for former candidates that are still promoted.
    demotions: Vec<Move>,
    /// Moves that are decided but not yet made. They stay if the write lock is busy, or an edit panics.
    moves: Vec<Move>,
    pub(super) rebuilds: Rebuilds,
    pub(super) discarded: Discarded,

    /// How many steps have panicked since a round of upkeep last ran to its end. A step adds one as
    /// it begins, and takes it back as it ends.
    pub(super) unfinished_steps: u32,
    /// How much the table has improved since reads were last counted. The worker paces itself by this.
    pub(super) improvements: u64,
    stats: LearnerStats,
    hit_ratio: RecentRatio,
}

/// The fields of [`Stats`](super::Stats) that only the learner knows.
#[derive(Clone, Copy, Default)]
pub(super) struct LearnerStats {
    pub(super) priority_updates: u64,
    pub(super) memory_bytes: usize,
    pub(super) sample_rate: f64,
    pub(super) recent_hit_ratio: f64,
    pub(super) sketch_noise: f64,
    pub(super) learned_share: f64,
}

impl LearnerStats {
    pub(super) fn at_first(settings: &Settings) -> Self {
        Self {
            sample_rate: f64::from(settings.recording != Recording::Off),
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
    fn update(&mut self, totals: (u64, u64)) -> f64 {
        const HALF_LIFE: f64 = 65_536.0;
        let seen = std::mem::replace(&mut self.seen, totals);
        let [reads, hits] = [totals.0 - seen.0, totals.1 - seen.1].map(|count| count as f64);
        let kept = (-reads / HALF_LIFE).exp2();
        (self.reads, self.hits) = (self.reads * kept + reads, self.hits * kept + hits);
        self.hits / self.reads.max(1.0)
    }
}

impl Learner {
    pub(super) fn new(
        settings: Settings,
        cardinality: usize,
        recorder: sync::Arc<Recorder>,
        sketch_seed: u64,
    ) -> Self {
        let mut learner = Self {
            stats: LearnerStats::at_first(&settings),
            settings,
            recorder,
            scale: sizes::scale_of(cardinality),
            peak_cardinality: cardinality,
            len: 0,
            sketch: None,
            sketch_seed,
            candidates: Candidates::default(),
            total: 0,
            variance: 0.0,
            since_ageing: (0, 0),
            review_at: 0,
            noise: 0.0,
            outdated: BTreeSet::new(),
            demotions: Vec::new(),
            moves: Vec::new(),
            rebuilds: Rebuilds::default(),
            discarded: Discarded::default(),
            unfinished_steps: 0,
            improvements: 0,
            hit_ratio: RecentRatio::default(),
        };
        if learner.is_exact() {
            learner.fit_sketch();
        }
        learner
    }

    pub(super) fn stats(&self) -> LearnerStats {
        let sketch = self.sketch.as_deref();
        LearnerStats {
            memory_bytes: size_of::<Self>()
                + sketch.map_or(0, Sketch::memory_bytes)
                + self.candidates.memory_bytes()
                + self.rebuilds.memory_bytes(),
            ..self.stats
        }
    }

    /// Whether readers add to the sketch themselves.
    fn is_exact(&self) -> bool {
        self.settings.recording == Recording::Exact
    }

    pub(super) fn has_sketch(&self) -> bool {
        self.sketch.is_some()
    }

    pub(super) fn estimate(&self, hash: u64) -> u64 {
        (self.sketch.as_ref()).map_or(0, |sketch| sketch.estimate(hash))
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

    /// Notes the table's size, and grows to suit it.
    fn follow_size(&mut self, version: &dyn Subjects) {
        self.len = version.len();
        self.peak_cardinality = self.peak_cardinality.max(version.cardinality());
        self.grow_to(version.cardinality());
    }

    /// Counts all the records that wait.
    pub(super) fn count_reads(&mut self, version: &dyn Subjects) -> Drained {
        /// The cache misses of this many records are begun together.
        const PREFETCHED: usize = 8;
        self.follow_size(version);
        let drained = self.recorder.clone().drain(|records| {
            self.fit_candidates();
            let sketch = self.fit_sketch();
            for group in records.chunks(PREFETCHED) {
                for hash in group.iter().map(|(record, _)| record.hash()) {
                    sketch.cells_of(hash).for_each(|(cell, _)| prefetch(cell));
                    self.candidates.prefetch(hash);
                }
                for (record, weight) in group {
                    self.count(&sketch, record, *weight, version);
                }
            }
            if !self.is_exact() {
                self.age(version.cardinality());
            }
        });
        if self.is_exact() {
            // Readers added all these reads to the sketch already, so halving it between chunks
            // would put it out of step with `total`.
            self.age(version.cardinality());
        } else if drained.records > 0 {
            self.stats.sample_rate = drained.records as f64 / drained.reads as f64;
        }
        drained
    }

    /// Counts one record, which stands for `weight` reads.
    #[inline]
    fn count(&mut self, sketch: &Sketch, record: &Record, weight: u32, version: &dyn Subjects) {
        let (hash, outcome, reads) = (record.hash(), record.outcome(), u64::from(weight));
        let estimate = if self.is_exact() {
            sketch.estimate(hash)
        } else {
            sketch.add_conservatively(hash, reads)
        };
        if outcome != Outcome::Beside {
            self.total += reads;
            self.variance += f64::from(weight).powi(2);
            self.since_ageing = (self.since_ageing.0 + reads, self.since_ageing.1 + 1);
        }
        if outcome == Outcome::Absent {
            return;
        }
        let (count, identify) = (self.less_noise(estimate), || version.identify(record));
        self.nominate(hash, count, weight, identify);

        // In even traffic most hits are slow, and no order would help. So a slow hit is charged to its
        // segment only if its key is hotter than chance could account for.
        let is_hot = || count / 4 >= weight && self.is_above_the_mean(count / 2);
        let is_miss = outcome == Outcome::Miss;
        if (is_miss || outcome == Outcome::SlowHit && is_hot())
            && let Some(segment) = version.segment_of(hash, record.locator)
        {
            (self.rebuilds).charge(segment, is_miss, (hash, reads, estimate), identify);
        }
    }

    fn less_noise(&self, estimate: u64) -> u32 {
        let estimate = u32::try_from(estimate).unwrap_or(u32::MAX);
        estimate.saturating_sub(self.noise as u32)
    }

    /// Credits a subject with `weight` reads, and makes it a candidate if it is hot enough. `estimate`
    /// includes those reads.
    #[inline]
    fn nominate(
        &mut self,
        hash: u64,
        estimate: u32,
        weight: u32,
        subject: impl FnOnce() -> Option<Subject>,
    ) {
        let estimate = estimate.max(weight);
        if let Some(slot) = self.candidates.find(hash) {
            let old = self.candidates.count(slot).unwrap_or(0);
            // A candidate's own count is better than the estimate, as it gains none of the sketch's noise.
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
        // It must be clearly hotter, and not by these reads alone, or the coldest candidates would churn.
        let is_hotter = |coldest: u32| estimate - weight > coldest.saturating_add(coldest / 8);
        if self.candidates.count(slot).is_none_or(is_hotter)
            && let Some(subject) = subject()
        {
            let newcomer = Candidate {
                subject,
                hash,
                weight: LogWeight::ZERO,
            };
            let evicted = self.candidates.replace(slot, Some(newcomer), estimate);
            self.dismiss(evicted);
            self.queue_if_outdated(slot);
        }
    }

    /// Halves all counts if a half-life has passed.
    fn age(&mut self, cardinality: usize) {
        let (half_life, (reads, records)) = (self.tuning(0).half_life, self.since_ageing);
        // The default half-life stretches under heavy sampling, since too few samples rank keys badly.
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
        self.rebuilds.age(times);
        self.variance /= f64::from(2 * times).exp2();
        (self.total, self.since_ageing) = (self.total.unbounded_shr(times), (left, 0));
        self.review_soon();
        self.shrink_to(cardinality, 4);
    }

    /// Adds counts that come from outside.
    pub(super) fn warm(&mut self, weights: Vec<CountedSubject>, version: &dyn Subjects) {
        /// Leaves room in 32-bit counters for the reads that follow.
        const MOST_IN_ALL: u128 = 1 << 30;
        self.follow_size(version);
        // A cache is warmed while it is still empty, so the sizes follow the number of weights too.
        self.grow_to(weights.len().min(1 << 20));
        self.fit_candidates();
        let sketch = self.fit_sketch();
        let all = weights.iter().map(|each| u128::from(each.count));
        let all = all.sum::<u128>().max(MOST_IN_ALL);
        for each in weights {
            let (hash, subject) = (each.hash, each.subject);
            let weight = (u128::from(each.count) * MOST_IN_ALL).div_ceil(all) as u32;
            if weight > 0 {
                let estimate = self.less_noise(self.add_to(&sketch, hash, weight));
                self.total += u64::from(weight);
                // Unlike one read, a weight may win a place by itself, so a newcomer's is not discounted.
                let reads = self.candidates.find(hash).map_or(0, |_| weight);
                self.nominate(hash, estimate, reads, || Some(subject.clone()));
                if let Some(segment) = version.segment_of(hash, subject.bits().unwrap_or(0)) {
                    self.rebuilds.insist(segment, hash, &subject);
                }
            }
            self.discarded.extend([subject]);
        }
        self.review_soon();
    }

    /// Closes the request for the segment that was due.
    pub(super) fn segment_rebuilt(&mut self, result: Recompiled) {
        /// A better segment counts as this many moves.
        const WORTH: u64 = 256;
        self.improvements += WORTH * u64::from(result.is_changed);
        let nominees = self.rebuilds.settle(result).into_iter().flatten();
        self.discarded.extend(nominees.map(|(_, subject)| subject));
    }

    /// All candidates with their estimates, hottest first.
    pub(super) fn hottest(&self) -> Vec<CountedSubject> {
        let all = self.candidates.iter().map(|(each, _)| CountedSubject {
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
        let candidates = self.candidates.drain().map(|(each, _)| each.subject);
        let moves = self.demotions.drain(..).chain(self.moves.drain(..));
        let subjects = candidates.chain(moves.map(|change| change.subject));
        self.discarded.extend(subjects.chain(self.rebuilds.clear()));
    }
}

/// Cloned keys that are no longer wanted, to be dropped outside the locks.
#[derive(Default)]
pub(super) struct Discarded(Vec<Subject>);

impl Discarded {
    fn extend(&mut self, subjects: impl IntoIterator<Item = Subject>) {
        let is_key = |subject: &Subject| subject.bits().is_none();
        self.0.extend(subjects.into_iter().filter(is_key));
    }
}
