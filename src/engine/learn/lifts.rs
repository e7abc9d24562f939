//! Decides how high each candidate should sit in the tree, and queues those that sit wrongly.

use std::collections::VecDeque;

use std::time::Instant;

use super::Learner;
use super::candidates::Resident;
use crate::engine::record::Recorder;
use crate::engine::table::{AnyVersion, Move, Reweighed};
use crate::oracle::tier::Lift;
use crate::sync;

/// The subjects that writers have taken out of a table.
pub(in crate::engine) enum Removals {
    Hashes(Vec<u64>),
    /// Too many to list.
    Any,
}

impl Default for Removals {
    fn default() -> Self {
        Self::Hashes(Vec::new())
    }
}

impl Removals {
    pub(in crate::engine) fn extend(&mut self, more: impl Iterator<Item = u64>) {
        const MOST: usize = 1 << 13;
        if let Self::Hashes(hashes) = self {
            hashes.extend(more.take(MOST));
            if hashes.len() >= MOST {
                *self = Self::Any;
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Queue {
    /// Candidates whose lift may be wrong.
    pub(super) slots: VecDeque<u32>,
    /// For former candidates that are still lifted.
    pub(super) demotions: Vec<Move>,
    /// Decided, but not yet made. They stay here if the write lock is busy, or an edit panics.
    pub(super) moves: Vec<Move>,
    /// The total at which all candidates are next reviewed.
    review_at: u64,
    /// As of the last review: the sketch's noise, alone and as a share of a modest key's estimate.
    pub(super) noise: f32,
    pub(super) relative_noise: f64,
}

impl Queue {
    pub(super) fn review_soon(&mut self) {
        self.review_at = 0;
    }
}

impl Learner {
    /// A quick test that most counts fail, and that any count with a lift passes.
    #[inline]
    pub(super) fn is_above_the_mean(&self, count: u32) -> bool {
        u128::from(count) * self.len as u128 > u128::from(self.total)
    }

    /// The lift that a count has earned, less what noise and chance could account for.
    fn earned_lift(&self, count: u32) -> Lift {
        if !self.is_above_the_mean(count) {
            return Lift::NONE;
        }
        let count = count as f32;
        let reads_per_record = (self.variance / self.total.max(1) as f64).max(1.0);
        // Two standard deviations: among a million keys, many are one above their due.
        let chance = 2.0 * (count * reads_per_record as f32).sqrt();
        let share = (count - self.lifts.noise - chance) / self.total.max(1) as f32;
        Lift::of_weight(share * self.len as f32)
    }

    /// Queues a candidate if its lift is out of date.
    pub(super) fn consider_lift(&mut self, slot: usize) {
        let earned = self.earned_lift(self.candidates.count(slot));
        // Slots that changed hands are queued again, so without upkeep the queue could only grow.
        if self.lifts.slots.len() >= 2 * self.candidates.slots().len() {
            self.lifts.review_soon();
        } else if let Some(resident) = self.candidates.get_mut(slot)
            && !resident.queued
            && resident.lift.should_become(earned)
        {
            resident.queued = true;
            self.lifts.slots.push_back(slot as u32);
        }
    }

    /// Lets go of a former candidate, once it has been let down.
    pub(super) fn dismiss(&mut self, resident: Option<Resident>) {
        /// While learning is paused, further ones are left where they are.
        const MOST_DEMOTIONS: usize = 1 << 15;
        match resident {
            Some(Resident {
                subject,
                hash,
                lift: from,
                ..
            }) if from != Lift::NONE && self.lifts.demotions.len() < MOST_DEMOTIONS => {
                let to = Lift::NONE;
                self.lifts.demotions.push(Move {
                    hash,
                    subject,
                    from,
                    to,
                });
            }
            _ => (self.discarded).extend(resident.map(|resident| resident.subject)),
        }
    }

    /// A subject that was removed is gone, or has come back without its lift.
    pub(in crate::engine) fn note_removals(&mut self, removals: Removals) {
        let doubt = |learner: &mut Self, slot| {
            if let Some(resident) = learner.candidates.get_mut(slot) {
                resident.lift = Lift::UNKNOWN;
                learner.consider_lift(slot);
            }
        };
        match removals {
            Removals::Hashes(hashes) => {
                for hash in hashes {
                    self.candidates
                        .find(hash)
                        .inspect(|slot| doubt(self, *slot));
                }
            }
            Removals::Any => self.candidates.slots().for_each(|slot| doubt(self, slot)),
        }
    }

    /// Looks over all candidates, if enough has been read since last time for shares to have moved.
    pub(in crate::engine) fn review(&mut self, recorder: &Recorder, version: &dyn AnyVersion) {
        self.hit_ratio.update(recorder.totals());
        // A table that was warmed while empty has never been as large as its sizes, and is about to fill.
        if version.spread() < self.greatest_spread / 16 {
            self.shrink(version.spread(), 16, recorder);
        }
        let Some(sketch) = self
            .sketch
            .as_ref()
            .filter(|_| self.total >= self.lifts.review_at)
        else {
            return;
        };
        self.lifts.review_at = self.total + self.total / 8 + 1;
        self.lifts.noise = sketch.noise() as f32;
        // Candidates' counts by their number of bits, and the reads that each class has had.
        let mut reads = [0u64; u32::BITS as usize + 1];
        for slot in self.candidates.slots() {
            if !self.candidates.is_free(slot) {
                let count = self.candidates.count(slot);
                reads[(u32::BITS - count.leading_zeros()) as usize] += u64::from(count);
                self.consider_lift(slot);
            }
        }
        // The count below which lie the keys that get the last tenth of the candidates' reads.
        let mut left = reads.iter().sum::<u64>() / 10;
        let bits = reads
            .iter()
            .position(|class| left.checked_sub(*class).map(|rest| left = rest).is_none());
        let modest = (bits.unwrap_or(0) as f64 - 0.5).exp2();
        let noise = f64::from(self.lifts.noise);
        self.lifts.relative_noise = noise / (noise + modest);
    }

    pub(in crate::engine) fn has_lifts_pending(&self) -> bool {
        let Queue {
            slots,
            demotions,
            moves,
            ..
        } = &self.lifts;
        !(slots.is_empty() && demotions.is_empty() && moves.is_empty())
    }

    /// Works through a bounded part of the queue. What needs no edit of the table is settled here,
    /// without the write lock. The rest is returned, until [`moves_made`](Self::moves_made).
    pub(in crate::engine) fn next_moves(
        &mut self,
        version: &dyn AnyVersion,
        deadline: Option<Instant>,
    ) -> &[Move] {
        /// At a few microseconds each, this bounds how long writers wait.
        const MOST_MOVES: usize = 32;
        const MOST_LOOKS: usize = 256;
        for looks in 0..MOST_LOOKS {
            // Each look runs the user's `Ord`, which may be slow.
            let is_late = looks > 0 && deadline.is_some_and(|deadline| sync::now() > deadline);
            if self.lifts.moves.len() == MOST_MOVES || is_late {
                break;
            }
            // Demotions go first, in case a subject has come back and is about to be lifted again.
            if let Some(demotion) = self.lifts.demotions.last() {
                let moves = version.reweigh(demotion) == Reweighed::Moves;
                match self.lifts.demotions.pop() {
                    Some(demotion) if moves => self.lifts.moves.push(demotion),
                    settled => self
                        .discarded
                        .extend(settled.map(|demotion| demotion.subject)),
                }
            } else if let Some(slot) = self.lifts.slots.pop_front() {
                self.look_at(slot as usize, version);
            } else {
                self.lifts.slots.shrink_to(MOST_LOOKS);
                self.lifts.demotions.shrink_to(0);
                break;
            }
        }
        &self.lifts.moves
    }

    fn look_at(&mut self, slot: usize, version: &dyn AnyVersion) {
        let to = self.earned_lift(self.candidates.count(slot));
        let Some(resident) = self.candidates.get_mut(slot) else {
            return;
        };
        resident.queued = false;
        if !resident.lift.should_become(to) {
            return;
        }
        let change = Move {
            hash: resident.hash,
            subject: resident.subject.clone(),
            from: resident.lift,
            to,
        };
        match version.reweigh(&change) {
            Reweighed::Moves => self.lifts.moves.push(change),
            Reweighed::Stays => {}
            Reweighed::Absent => {
                let gone = self.candidates.take(slot);
                return self.discarded.extend(gone.map(|gone| gone.subject));
            }
        }
        resident.lift = to;
    }

    /// The moves have been tried, and `made` of them were still due.
    pub(in crate::engine) fn moves_made(&mut self, made: usize) {
        self.priority_updates += made as u64;
        let moves = std::mem::take(&mut self.lifts.moves);
        (self.discarded).extend(moves.into_iter().map(|done| done.subject));
    }
}
