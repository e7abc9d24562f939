//! Decides how high each candidate should sit in the tree, and queues those that sit wrongly.

use std::collections::VecDeque;

use super::Learner;
use super::candidates::Resident;
use crate::engine::write::Changes;
use crate::engine::{Reweighed, Table};
use crate::oracle::tier::Lift;

pub(super) struct Queue<S> {
    /// Candidates whose lift may be wrong.
    pub(super) slots: VecDeque<u32>,
    /// Former candidates that are still lifted.
    pub(super) evicted: Vec<(S, Lift)>,
    /// Decided, but not yet made. They stay here if the write lock is busy, or an edit panics.
    pub(super) moves: Vec<Move<S>>,
    /// The mass at which all candidates are next reviewed.
    review_at: u64,
    /// As of the last review: the sketch's noise, alone and as a share of a modest key's estimate.
    pub(super) noise: f32,
    pub(super) relative_noise: f64,
}

impl<S> Queue<S> {
    pub(super) fn new() -> Self {
        Self {
            slots: VecDeque::new(),
            evicted: Vec::new(),
            moves: Vec::new(),
            review_at: 0,
            noise: 0.0,
            relative_noise: 0.0,
        }
    }

    pub(super) fn review_soon(&mut self) {
        self.review_at = 0;
    }
}

/// A change of lift that puts a subject in another tier.
pub(in crate::engine) struct Move<S> {
    pub(in crate::engine) subject: S,
    pub(in crate::engine) from: Lift,
    pub(in crate::engine) to: Lift,
}

impl<T: Table> Learner<T> {
    /// A quick test that most counts fail, and that any count with a lift passes.
    #[inline]
    pub(super) fn is_above_the_mean(&self, count: u32) -> bool {
        u128::from(count) * self.len as u128 > u128::from(self.mass)
    }

    /// The lift that a count has earned, less what noise and chance could account for.
    fn earned_lift(&self, count: u32) -> Lift {
        if !self.is_above_the_mean(count) {
            return Lift::NONE;
        }
        let count = count as f32;
        let reads_per_record = if self.sample_rate > 0.0 {
            self.sample_rate.recip()
        } else {
            1.0
        };
        let chance = (count * reads_per_record as f32).sqrt();
        let share = (count - self.lifts.noise - chance) / self.mass.max(1) as f32;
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
    pub(super) fn dismiss(&mut self, resident: Option<Resident<T::Subject>>) {
        match resident {
            Some(Resident { subject, lift, .. }) if lift != Lift::NONE => {
                self.lifts.evicted.push((subject, lift))
            }
            _ => self
                .discarded
                .extend(resident.map(|resident| resident.subject)),
        }
    }

    /// Takes in what writers did: a subject that they touched may be gone, or have lost its lift.
    pub(in crate::engine) fn note_writes(&mut self, changes: Changes<T::Change>) {
        let doubt = |learner: &mut Self, slot| {
            if let Some(resident) = learner.candidates.get_mut(slot) {
                resident.lift = Lift::UNKNOWN;
                learner.consider_lift(slot);
            }
        };
        match changes {
            Changes::Few(changes) => {
                for hash in changes.into_iter().filter_map(T::subject_of) {
                    self.candidates
                        .find(hash)
                        .inspect(|slot| doubt(self, *slot));
                }
            }
            Changes::Everything => {
                self.candidates.slots().for_each(|slot| doubt(self, slot));
                self.front.demand();
            }
        }
    }

    /// Looks over all candidates, if enough has been read since last time for shares to have moved.
    pub(in crate::engine) fn review(&mut self) {
        let Some(sketch) = self
            .sketch
            .as_ref()
            .filter(|_| self.mass >= self.lifts.review_at)
        else {
            return;
        };
        self.lifts.review_at = self.mass + self.mass / 8 + 1;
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
        !(self.lifts.slots.is_empty()
            && self.lifts.evicted.is_empty()
            && self.lifts.moves.is_empty())
    }

    /// Works through a bounded part of the queue. What needs no edit of `table` is settled here,
    /// without the write lock. The rest is returned, until [`moves_made`](Self::moves_made).
    pub(in crate::engine) fn next_moves(&mut self, table: &T) -> &[Move<T::Subject>] {
        /// At a few microseconds each, this bounds how long writers wait.
        const MOST_MOVES: usize = 32;
        const MOST_LOOKS: usize = 256;
        for _ in 0..MOST_LOOKS {
            if self.lifts.moves.len() == MOST_MOVES {
                break;
            }
            // Evictions go first, in case a subject has come back and is about to be lifted again.
            if let Some((subject, from)) = self.lifts.evicted.last() {
                let moves = table.reweigh(subject, *from, Lift::NONE) == Reweighed::Moves;
                match self.lifts.evicted.pop() {
                    Some((subject, from)) if moves => self.lifts.moves.push(Move {
                        subject,
                        from,
                        to: Lift::NONE,
                    }),
                    settled => self.discarded.extend(settled.map(|(subject, _)| subject)),
                }
            } else if let Some(slot) = self.lifts.slots.pop_front() {
                self.look_at(slot as usize, table);
            } else {
                self.lifts.slots.shrink_to(MOST_LOOKS);
                break;
            }
        }
        &self.lifts.moves
    }

    fn look_at(&mut self, slot: usize, table: &T) {
        let to = self.earned_lift(self.candidates.count(slot));
        let Some(resident) = self.candidates.get_mut(slot) else {
            return;
        };
        resident.queued = false;
        let from = resident.lift;
        if !from.should_become(to) {
            return;
        }
        match table.reweigh(&resident.subject, from, to) {
            Reweighed::Moves => self.lifts.moves.push(Move {
                subject: resident.subject.clone(),
                from,
                to,
            }),
            Reweighed::Stays => {}
            Reweighed::Absent => {
                return self
                    .discarded
                    .extend(self.candidates.take(slot).map(|gone| gone.subject));
            }
        }
        resident.lift = to;
    }

    /// The moves have been tried, and `made` of them were still due.
    pub(in crate::engine) fn moves_made(&mut self, made: usize) {
        self.priority_updates += made as u64;
        self.discarded.extend(
            std::mem::take(&mut self.lifts.moves)
                .into_iter()
                .map(|done| done.subject),
        );
    }
}
