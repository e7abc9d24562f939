//! Decides how high each candidate should sit in the tree, and queues those that sit wrongly.

use std::time::Instant;

use super::Learner;
use super::candidates::{Candidate, Tracked};
use super::pending::{MoveQueue, RemovedSubjects};
use crate::engine::record::Recorder;
use crate::engine::{Move, Reweighed, Subjects};
use crate::oracle::tier::LogWeight;
use crate::sync;

impl Learner {
    /// A quick test that most counts fail, and that any count that earns a weight above 1 passes.
    #[inline]
    pub(super) fn is_above_the_mean(&self, count: u32) -> bool {
        u128::from(count) * self.len as u128 > u128::from(self.total)
    }

    /// The weight that a count has earned, less what noise and chance could account for.
    fn earned_weight(&self, count: u32) -> LogWeight {
        if !self.is_above_the_mean(count) {
            return LogWeight::ZERO;
        }
        let count = count as f32;
        let reads_per_record = (self.variance / self.total.max(1) as f64).max(1.0);
        // Two standard deviations: among a million keys, many are one above their due.
        let chance = 2.0 * (count * reads_per_record as f32).sqrt();
        let share = (count - self.pending.noise - chance) / self.total.max(1) as f32;
        LogWeight::of_weight(share * self.len as f32)
    }

    /// Queues a candidate if its weight in the tree is out of date.
    pub(super) fn queue_if_outdated(&mut self, slot: usize) {
        let earned = self.earned_weight(self.candidates.count(slot));
        // A slot is queued again for each new occupant, so the queue needs a bound. The next review
        // finds whatever is left out.
        if self.pending.slots.len() >= 2 * self.candidates.slots().len() {
            self.pending.review_soon();
        } else if let Some(tracked) = self.candidates.get_mut(slot)
            && !tracked.queued
            && tracked.log_weight.should_become(earned)
        {
            tracked.queued = true;
            self.pending.slots.push_back(slot as u32);
        }
    }

    /// Discards a former candidate, or first queues its demotion if it was promoted.
    pub(super) fn dismiss(&mut self, tracked: Option<Tracked>) {
        /// While learning is paused, further ones are left where they are.
        const MOST_DEMOTIONS: usize = 1 << 15;
        match tracked {
            Some(Tracked {
                subject,
                hash,
                log_weight: from,
                ..
            }) if from != LogWeight::ZERO && self.pending.demotions.len() < MOST_DEMOTIONS => {
                let to = LogWeight::ZERO;
                self.pending.demotions.push(Move {
                    hash,
                    subject,
                    from,
                    to,
                });
            }
            _ => (self.discarded).extend(tracked.map(|tracked| tracked.subject)),
        }
    }

    /// Queues the candidates that writers have removed. Each is now absent, or has been inserted
    /// again at the lowest weight.
    pub(in crate::engine) fn note_removals(
        &mut self,
        removals: RemovedSubjects,
        version: &dyn Subjects,
    ) {
        let doubt = |learner: &mut Self, slot| {
            if let Some(tracked) = learner.candidates.get_mut(slot) {
                tracked.log_weight = LogWeight::UNKNOWN;
                learner.queue_if_outdated(slot);
            }
        };
        match removals {
            RemovedSubjects::Hashes(hashes) => {
                for hash in hashes {
                    self.candidates
                        .find(hash)
                        .inspect(|slot| doubt(self, *slot));
                }
            }
            RemovedSubjects::Any => {
                self.candidates.slots().for_each(|slot| doubt(self, slot));
                // The front may be a new one. If it is limited, it starts with no entries.
                self.forget_demand();
                for Candidate { subject, hash, .. } in self.candidates.iter() {
                    let segment = version.segment_of(hash, subject.bits().unwrap_or(0));
                    if let Some(segment) = segment.filter(|segment| segment.is_selective) {
                        self.demand.insist(segment, &(hash, subject.clone()));
                    }
                }
            }
        }
    }

    /// Looks over all candidates, if enough has been read since last time for shares to have moved.
    pub(in crate::engine) fn review(&mut self, recorder: &Recorder, version: &dyn Subjects) {
        self.hit_ratio.update(recorder.totals());
        // Compared with the peak and not with the sizes, since a table that was warmed while empty
        // is smaller than those too, and is about to fill.
        if version.cardinality() < self.peak_cardinality / 16 {
            self.shrink(version.cardinality(), 16, recorder);
        }
        let Some(sketch) = self
            .sketch
            .as_ref()
            .filter(|_| self.total >= self.pending.review_at)
        else {
            return;
        };
        self.pending.review_at = self.total + self.total / 8 + 1;
        self.pending.noise = sketch.noise() as f32;
        // The sum of the candidates' counts, for each number of bits that a count can have.
        let (mut reads, mut learned) = ([0u64; u32::BITS as usize + 1], 0);
        for slot in self.candidates.slots() {
            if !self.candidates.is_free(slot) {
                let count = self.candidates.count(slot);
                reads[(u32::BITS - count.leading_zeros()) as usize] += u64::from(count);
                learned += u64::from(count) * u64::from(self.earned_weight(count).tier() > 0);
                self.queue_if_outdated(slot);
            }
        }
        self.pending.learned_share = (learned as f64 / self.total.max(1) as f64).min(1.0);
        // The count below which lie the keys that get the last tenth of the candidates' reads.
        let mut left = reads.iter().sum::<u64>() / 10;
        let bits = reads
            .iter()
            .position(|class| left.checked_sub(*class).map(|rest| left = rest).is_none());
        let modest = (bits.unwrap_or(0) as f64 - 0.5).exp2();
        let noise = f64::from(self.pending.noise);
        self.pending.relative_noise = noise / (noise + modest);
    }

    pub(in crate::engine) fn has_moves_pending(&self) -> bool {
        let MoveQueue {
            slots,
            demotions,
            moves,
            ..
        } = &self.pending;
        !(slots.is_empty() && demotions.is_empty() && moves.is_empty())
    }

    /// Works through a bounded part of the queue. What needs no edit of the table is settled here,
    /// without the write lock. The rest is returned, until [`moves_made`](Self::moves_made).
    pub(in crate::engine) fn next_moves(
        &mut self,
        version: &dyn Subjects,
        deadline: Option<Instant>,
    ) -> &[Move] {
        /// At a few microseconds each, this bounds how long writers wait.
        const MOST_MOVES: usize = 32;
        const MOST_LOOKS: usize = 256;
        for looks in 0..MOST_LOOKS {
            // Each look runs the user's `Ord`, which may be slow.
            let is_late = looks > 0 && deadline.is_some_and(|deadline| sync::now() > deadline);
            if self.pending.moves.len() == MOST_MOVES || is_late {
                break;
            }
            // Demotions go first, in case a subject has come back and is about to be promoted
            // again.
            if let Some(demotion) = self.pending.demotions.last() {
                let moves = version.reweigh(demotion) == Reweighed::Moves;
                match self.pending.demotions.pop() {
                    Some(demotion) if moves => self.pending.moves.push(demotion),
                    settled => self
                        .discarded
                        .extend(settled.map(|demotion| demotion.subject)),
                }
            } else if let Some(slot) = self.pending.slots.pop_front() {
                self.look_at(slot as usize, version);
            } else {
                self.pending.slots.shrink_to(MOST_LOOKS);
                self.pending.demotions.shrink_to(0);
                break;
            }
        }
        &self.pending.moves
    }

    fn look_at(&mut self, slot: usize, version: &dyn Subjects) {
        let to = self.earned_weight(self.candidates.count(slot));
        let Some(tracked) = self.candidates.get_mut(slot) else {
            return;
        };
        tracked.queued = false;
        if !tracked.log_weight.should_become(to) {
            return;
        }
        let change = Move {
            hash: tracked.hash,
            subject: tracked.subject.clone(),
            from: tracked.log_weight,
            to,
        };
        match version.reweigh(&change) {
            Reweighed::Moves => self.pending.moves.push(change),
            Reweighed::Stays => {}
            Reweighed::Absent => {
                let gone = self.candidates.take(slot);
                return self.discarded.extend(gone.map(|gone| gone.subject));
            }
        }
        tracked.log_weight = to;
    }

    /// The moves have been tried, and `made` of them were still due.
    pub(in crate::engine) fn moves_made(&mut self, made: usize) {
        self.priority_updates += made as u64;
        self.improvements += made as u64;
        let moves = std::mem::take(&mut self.pending.moves);
        (self.discarded).extend(moves.into_iter().map(|done| done.subject));
    }
}
