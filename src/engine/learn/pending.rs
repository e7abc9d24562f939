//! What waits for the learner: moves to decide or to make, and removals to hear of.

use std::collections::VecDeque;

use crate::engine::table::Move;

/// The subjects that writers have taken out of a table.
pub(crate) enum RemovedSubjects {
    Hashes(Vec<u64>),
    /// Too many to list.
    Any,
}

impl Default for RemovedSubjects {
    fn default() -> Self {
        Self::Hashes(Vec::new())
    }
}

impl RemovedSubjects {
    #[inline]
    pub(in crate::engine) fn is_empty(&self) -> bool {
        matches!(self, Self::Hashes(hashes) if hashes.is_empty())
    }

    pub(in crate::engine) fn append(&mut self, other: Self) {
        match other {
            Self::Hashes(hashes) => self.extend(hashes.into_iter()),
            Self::Any => *self = Self::Any,
        }
    }

    pub(crate) fn extend(&mut self, more: impl Iterator<Item = u64>) {
        const MOST: usize = 1 << 13;
        if let Self::Hashes(hashes) = self {
            hashes.extend(more.take(MOST));
            if hashes.len() >= MOST {
                *self = Self::Any;
            }
        }
    }
}

/// The candidates whose priority is to be looked at, and the moves that have come of that.
#[derive(Default)]
pub(super) struct MoveQueue {
    /// Candidates whose weight in the tree may be out of date.
    pub(super) slots: VecDeque<u32>,
    /// Moves back down, for former candidates that are still promoted.
    pub(super) demotions: Vec<Move>,
    /// Decided, but not yet made. They stay here if the write lock is busy, or an edit panics.
    pub(super) moves: Vec<Move>,
    /// The total at which all candidates are next reviewed.
    pub(super) review_at: u64,
    /// As of the last review: the sketch's noise, alone and as a share of a modest key's estimate.
    pub(super) noise: f32,
    pub(super) relative_noise: f64,
    /// As of the last review: the share of reads that went to subjects which have earned a tier.
    pub(super) learned_share: f64,
}

impl MoveQueue {
    pub(super) fn review_soon(&mut self) {
        self.review_at = 0;
    }
}
