//! What a sampled read leaves for the learner.

use crate::hash::SPARE_BITS;

/// How a read was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// By the front.
    Hit = 1,
    /// By the front, which would have been quicker in another order.
    SlowHit,
    /// By the treap, where the front could have.
    Miss,
    /// By an ordered search that ended on this subject, or beside it.
    Ordered,
    /// There was no such key, so only the sketch has a use for it.
    Absent,
    /// By a search that ended beside this subject, and that another record already stands for.
    Beside,
}

/// One read. It holds no pointer, so it may outlive what it is about.
#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    /// Never zero once it is made, thanks to the outcome.
    hash_and_outcome: u64,
    /// Whatever the table needs to find the subject again. It must be checked against the hash.
    pub(crate) locator: u128,
}

impl Record {
    #[inline(always)]
    pub(crate) fn new(hash: u64, outcome: Outcome, locator: u128) -> Self {
        Self {
            hash_and_outcome: hash | outcome as u64,
            locator,
        }
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash_and_outcome & !SPARE_BITS
    }

    #[inline]
    pub(crate) fn outcome(&self) -> Outcome {
        match self.hash_and_outcome & SPARE_BITS {
            1 => Outcome::Hit,
            2 => Outcome::SlowHit,
            3 => Outcome::Miss,
            4 => Outcome::Ordered,
            6 => Outcome::Beside,
            _ => Outcome::Absent,
        }
    }

    #[inline]
    pub(super) fn to_words(self) -> [u64; 3] {
        [
            self.hash_and_outcome,
            self.locator as u64,
            (self.locator >> 64) as u64,
        ]
    }

    #[inline]
    pub(super) fn from_words([hash_and_outcome, low, high]: [u64; 3]) -> Self {
        Self {
            hash_and_outcome,
            locator: u128::from(high) << 64 | u128::from(low),
        }
    }
}
