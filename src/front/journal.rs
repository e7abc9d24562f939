//! The record of what a write has changed.

use smallvec::SmallVec;

use crate::sync::{MODEL, tiny_or};

/// The changes made to one draft, in order, for as long as they are worth listing.
pub(crate) struct Journal<C> {
    changes: SmallVec<[C; 2]>,
    is_complete: bool,
}

impl<C> Journal<C> {
    /// The most changes that one edit lists, which keeps the removal of a range logarithmic.
    const MOST_IN_ONE_EDIT: usize = 1 << 14;

    pub(crate) fn new() -> Self {
        Self {
            changes: SmallVec::new(),
            is_complete: true,
        }
    }

    /// Runs `edit` on a table of `len` entries, and lists the changes that it returns. Until it has,
    /// the journal counts as incomplete, so a panic cannot leave a change unreported.
    #[inline]
    pub(crate) fn record<I>(&mut self, len: usize, edit: impl FnOnce() -> I)
    where
        I: IntoIterator<Item = C, IntoIter: ExactSizeIterator>,
    {
        let was_complete = std::mem::replace(&mut self.is_complete, false);
        let changes = edit().into_iter();
        // Past this, it is cheaper to compile the whole front again.
        let most = if MODEL {
            4
        } else {
            (len / 8).max(tiny_or(12, 256))
        };
        let room = most.saturating_sub(self.changes.len());
        if was_complete && changes.len() <= room.min(Self::MOST_IN_ONE_EDIT) {
            changes.for_each(|change| self.changes.push(change));
            self.is_complete = true;
        }
    }

    /// Notes that anything may have changed.
    pub(crate) fn give_up(&mut self) {
        self.is_complete = false;
    }

    /// Every change, or `None` if some are not listed.
    pub(crate) fn changes(&self) -> Option<&[C]> {
        self.is_complete.then_some(&self.changes)
    }
}
