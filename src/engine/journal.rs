//! The changes of a write, kept for its commit to make in the front. An open batch does not touch that.

/// A change is noted before the tree is edited, since noting it may run user code, and confirmed after.
/// So one whose edit panicked is never made.
pub(crate) struct Journal<C> {
    changes: Vec<C>,
    /// How many changes it will take before it gives up. Zero if it is to take none. The counts have 32
    /// bits because wider ones would cost each table another 128 bytes, with padding.
    limit: u32,
    /// Set once there are so many changes that it is quicker to build the front anew.
    pub(super) has_given_up: bool,
    pub(super) progress: Progress,
}

/// How far a write has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    confirmed: u32,
    /// Whether any entry has changed, even if there was no need to note that.
    pub(super) is_edited: bool,
}

impl<C> Journal<C> {
    pub(super) fn new() -> Self {
        Self {
            changes: Vec::new(),
            limit: 0,
            has_given_up: false,
            progress: Progress::default(),
        }
    }

    /// Begins an edit. The whole write may note up to `limit` changes, and with zero it notes none.
    #[inline(always)]
    pub(crate) fn begin(&mut self, limit: usize) {
        self.changes.truncate(self.progress.confirmed as usize);
        let limit = limit.try_into().unwrap_or(u32::MAX);
        self.limit = if self.has_given_up { 0 } else { limit };
    }

    /// Whether the next `count` changes will be noted. It gives up if they are too many.
    #[inline(always)]
    pub(crate) fn takes(&mut self, count: usize) -> bool {
        if self.limit > 0 && self.changes.len() + count > self.limit as usize {
            self.give_up();
        }
        self.limit > 0
    }

    /// Notes what is about to happen, and returns the note, unless there is no need for one.
    #[inline(always)]
    pub(crate) fn note(&mut self, change: impl FnOnce() -> C) -> Option<&C> {
        self.takes(1).then(|| self.changes.push(change()))?;
        self.changes.last()
    }

    /// Ends an edit that has changed an entry.
    #[inline(always)]
    pub(crate) fn confirm(&mut self) {
        self.progress = Progress {
            // It fits, since no change is noted beyond a limit.
            confirmed: self.changes.len() as u32,
            is_edited: true,
        };
    }

    /// Forgets the edits since the write had come this far.
    pub(super) fn rewind(&mut self, to: Progress) {
        let confirmed = to.confirmed.min(self.progress.confirmed);
        self.progress = Progress { confirmed, ..to };
    }

    /// Has the commit build the front anew.
    #[cold]
    pub(crate) fn give_up(&mut self) {
        (self.changes, self.progress.confirmed) = (Vec::new(), 0);
        (self.limit, self.has_given_up) = (0, true);
    }

    /// Every change that the write has made, in order, unless the journal has given up.
    #[inline(always)]
    pub(crate) fn changes(&self) -> &[C] {
        &self.changes[..self.progress.confirmed as usize]
    }

    /// Makes it ready for the next write.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        const MOST_KEPT: usize = 1024;
        self.changes.clear();
        (self.has_given_up, self.progress) = Default::default();
        if self.changes.capacity() > MOST_KEPT {
            self.changes = Vec::new();
        }
    }
}
