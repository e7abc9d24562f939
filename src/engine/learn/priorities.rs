//! Decides how high each candidate should sit in the tree, and queues those that sit wrongly.

use std::mem;
use std::time::Instant;

use super::candidates::Candidate;
use super::{Learner, RemovedSubjects};
use crate::engine::{Move, Reweighed, Subjects};
use crate::oracle::tier::LogWeight;
use crate::sync;

impl Candidate {
    fn into_move(self, to: LogWeight) -> Move {
        Move {
            hash: self.hash,
            subject: self.subject,
            from: self.weight,
            to,
        }
    }
}

impl Learner {
    /// Whether `count` is above the mean for an entry. Only such a count can earn a weight.
    #[inline]
    pub(super) fn is_above_the_mean(&self, count: u32) -> bool {
        u128::from(count) * self.len as u128 > u128::from(self.total)
    }

    /// The weight that a slot's count has earned, less what noise and chance could account for.
    fn earned_weight(&self, slot: usize) -> LogWeight {
        let count = self.candidates.count(slot).unwrap_or(0);
        if !self.is_above_the_mean(count) {
            return LogWeight::ZERO;
        }
        let count = count as f32;
        let reads_per_record = (self.variance / self.total.max(1) as f64).max(1.0);
        // Two standard deviations, since among a million keys many are one deviation too high.
        let chance = 2.0 * (count * reads_per_record as f32).sqrt();
        let share = (count - self.noise - chance) / self.total.max(1) as f32;
        LogWeight::of_weight(share * self.len as f32)
    }

    /// Queues a candidate if its weight in the tree is out of date.
    pub(super) fn queue_if_outdated(&mut self, slot: usize) {
        let earned = self.earned_weight(slot);
        if let Some(candidate) = self.candidates.get_mut(slot)
            && candidate.weight.should_become(earned)
        {
            self.outdated.insert(slot as u32);
        }
    }

    /// Discards a former candidate, or first queues its demotion if it was promoted.
    pub(super) fn dismiss(&mut self, former: Option<Candidate>) {
        /// The queue grows while learning is paused. Once it is this long, keys stay where they are.
        const MOST_DEMOTIONS: usize = 1 << 15;
        let Some(former) = former else { return };
        if former.weight != LogWeight::ZERO && self.demotions.len() < MOST_DEMOTIONS {
            self.demotions.push(former.into_move(LogWeight::ZERO));
        } else {
            self.discarded.extend([former.subject]);
        }
    }

    /// Queues the candidates that writers have removed. Each is now absent, or has been inserted
    /// again at the lowest weight.
    pub(in crate::engine) fn note_removals(
        &mut self,
        removed: RemovedSubjects,
        version: &dyn Subjects,
    ) {
        let slots = match removed {
            RemovedSubjects::Hashes(hashes) => {
                Vec::from_iter(hashes.iter().filter_map(|hash| self.candidates.find(*hash)))
            }
            RemovedSubjects::Any => {
                // The front may be a new one. If it is limited, it starts with no entries.
                self.discarded.extend(self.rebuilds.clear());
                for (Candidate { subject, hash, .. }, _) in self.candidates.iter() {
                    let segment = version.segment_of(*hash, subject.bits().unwrap_or(0));
                    if let Some(segment) = segment.filter(|segment| segment.is_selective) {
                        self.rebuilds.insist(segment, *hash, subject);
                    }
                }
                Vec::from_iter(0..self.candidates.capacity())
            }
        };
        for slot in slots {
            if let Some(candidate) = self.candidates.get_mut(slot) {
                candidate.weight = LogWeight::UNKNOWN;
                self.outdated.insert(slot as u32);
            }
        }
    }

    pub(super) fn review_soon(&mut self) {
        self.review_at = 0;
    }

    /// Looks over all candidates, if enough has been read since last time for shares to have moved.
    pub(in crate::engine) fn review(&mut self, version: &dyn Subjects) {
        self.stats.recent_hit_ratio = self.hit_ratio.update(self.recorder.totals());
        // The table is compared with its own peak and not with the sizes. One that was warmed while
        // empty is far smaller than its sizes, but is about to fill.
        if version.cardinality() < self.peak_cardinality / 16 {
            self.shrink_to(version.cardinality(), 16);
        }
        match &self.sketch {
            Some(sketch) if self.total >= self.review_at => self.noise = sketch.noise() as f32,
            _ => return,
        }
        self.review_at = self.total + self.total / 8 + 1;
        // A histogram: the sum of the candidates' counts, for each number of bits that a count can have.
        let (mut reads, mut learned) = ([0u64; u32::BITS as usize + 1], 0);
        for slot in 0..self.candidates.capacity() {
            if let Some(count) = self.candidates.count(slot) {
                reads[(u32::BITS - count.leading_zeros()) as usize] += u64::from(count);
                learned += u64::from(count) * u64::from(self.earned_weight(slot).tier() > 0);
                self.queue_if_outdated(slot);
            }
        }
        self.stats.learned_share = (learned as f64 / self.total.max(1) as f64).min(1.0);
        // The keys with counts below `modest` get the last tenth of the candidates' reads.
        let (tenth, mut so_far) = (reads.iter().sum::<u64>() / 10, 0);
        let bits = reads.iter().position(|class| {
            so_far += class;
            so_far > tenth
        });
        let (modest, noise) = (
            (bits.unwrap_or(0) as f64 - 0.5).exp2(),
            f64::from(self.noise),
        );
        self.stats.sketch_noise = noise / (noise + modest);
    }

    pub(in crate::engine) fn has_moves_pending(&self) -> bool {
        !(self.outdated.is_empty() && self.demotions.is_empty() && self.moves.is_empty())
    }

    /// Works through a bounded part of the queues. What needs no edit of the table is settled here,
    /// without the write lock. The other moves are returned, and are kept until
    /// [`moves_made`](Self::moves_made).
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
            if self.moves.len() == MOST_MOVES || is_late {
                break;
            }
            // Demotions go first, in case a subject has come back and is about to be promoted again.
            if let Some(demotion) = self.demotions.last() {
                if version.reweigh(demotion) == Reweighed::Moves {
                    self.moves.extend(self.demotions.pop());
                } else {
                    (self.discarded).extend(self.demotions.pop().map(|settled| settled.subject));
                }
            } else if let Some(slot) = self.outdated.pop_first() {
                self.reweigh(slot as usize, version);
            } else {
                self.demotions.shrink_to(0);
                break;
            }
        }
        &self.moves
    }

    fn reweigh(&mut self, slot: usize, version: &dyn Subjects) {
        let earned = self.earned_weight(slot);
        let candidate = self.candidates.get_mut(slot);
        let Some(candidate) = candidate.filter(|each| each.weight.should_become(earned)) else {
            return;
        };
        let change = candidate.clone().into_move(earned);
        let verdict = version.reweigh(&change);
        candidate.weight = earned;
        match verdict {
            Reweighed::Moves => self.moves.push(change),
            Reweighed::Stays => {}
            Reweighed::Absent => {
                let gone = self.candidates.replace(slot, None, 0);
                self.discarded.extend(gone.map(|gone| gone.subject));
            }
        }
    }

    /// The moves have been tried, and `made` of them were still due.
    pub(in crate::engine) fn moves_made(&mut self, made: usize) {
        self.stats.priority_updates += made as u64;
        self.improvements += made as u64;
        let moves = mem::take(&mut self.moves).into_iter();
        self.discarded.extend(moves.map(|done| done.subject));
    }
}
