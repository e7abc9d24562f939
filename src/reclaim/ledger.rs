//! One write's account of what it has made and replaced.

use std::alloc::Layout;
use std::mem;
use std::ptr::NonNull;

use super::garbage::{Garbage, Unseen};
use super::pool::Pool;

/// The allocator of a write. What it makes is stamped with [`now`](Self::now), which is later than
/// every published version, and becomes the number of the version that the write publishes.
pub(crate) struct Ledger {
    /// Whatever was born at or after this was made by this write, and no reader has seen it.
    first: u64,
    /// Whatever was born at or after this may be changed in place. It is above `first` during an
    /// [atomic step](Self::begin_step), which must leave what it found as it was.
    editable_from: u64,
    now: u64,
    /// What the write has taken out of the table.
    pub(super) replaced: Vec<Garbage>,
    /// What never became part of the table.
    unused: Vec<Garbage>,
    /// All that a [`Step::Listed`] has made, while one is in progress.
    made: Vec<Garbage>,
    is_listing: bool,
    /// This write's own nodes that an atomic step has replaced, and may need back.
    displaced: Vec<Garbage>,
    pub(super) pool: Pool,
}

impl Ledger {
    /// For a write that begins after `version` was published.
    ///
    /// # Safety
    ///
    /// It serves one draft, and no other ledger does. That draft has nothing that was born after `version`.
    pub(crate) unsafe fn after(version: u64) -> Self {
        Self {
            first: version + 1,
            editable_from: version + 1,
            now: version + 1,
            replaced: Vec::new(),
            unused: Vec::new(),
            made: Vec::new(),
            is_listing: false,
            displaced: Vec::new(),
            pool: Pool::default(),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.now
    }

    #[inline]
    pub(crate) fn may_edit(&self, born: u64) -> bool {
        born >= self.editable_from
    }

    /// Uninitialised memory of a [`block_layout`](super::block_layout), for a size that writes often need.
    #[inline]
    pub(crate) fn allocate(&mut self, layout: Layout) -> NonNull<u8> {
        self.pool.take(layout)
    }

    /// Notes something that has just joined the table. `garbage` is called only in a listed step,
    /// and its result is used only if that step is undone.
    #[inline]
    pub(crate) fn note_made(&mut self, garbage: impl FnOnce() -> Garbage) {
        if self.is_listing {
            self.made.push(garbage());
        }
    }

    /// Notes something that has left the table. It outlives the write.
    #[inline]
    pub(crate) fn retire(&mut self, garbage: Garbage) {
        self.replaced.push(garbage);
    }

    /// As [`retire`](Self::retire), but if this write made it, it is freed as soon as no atomic step
    /// could need it back. So a long batch stays small.
    ///
    /// # Safety
    ///
    /// The write does not use it again, and it is not a [whole](super::Kind::Whole).
    #[inline]
    pub(crate) unsafe fn recycle(&mut self, garbage: Garbage) {
        let is_own = garbage.born() >= self.first;
        // It is listed first, so that the common case builds it in place.
        self.replaced.push(garbage);
        if is_own {
            // SAFETY: the caller's promise.
            unsafe { self.recycle_last() }
        }
    }

    /// # Safety
    ///
    /// As for [`recycle`](Self::recycle), of the last item in `replaced`, which this write made.
    #[inline(never)]
    unsafe fn recycle_last(&mut self) {
        let Some(garbage) = self.replaced.pop() else {
            return;
        };
        if self.is_listing || !self.may_edit(garbage.born()) {
            self.displaced.push(garbage);
        } else {
            // SAFETY: no reader has seen it, and the caller is done with it.
            self.pool.put(unsafe { garbage.into_unseen() });
        }
    }

    /// Keeps `value` until the write lock is released, since its destructor may use the table.
    pub(crate) fn drop_later<T: Send + 'static>(&mut self, value: T) {
        if mem::needs_drop::<T>() {
            // No reader sees it, so it is not unversioned: that would wait for a closed table's last snapshot.
            self.unused.push(Garbage::of_value(value, self.now));
        }
    }

    /// Begins a step that changes nothing in place that was there before it, so that it can be undone.
    /// Steps nest, but none begins inside a listed one.
    ///
    /// # Safety
    ///
    /// The step is kept or undone before any step that it lies in, and before the write ends.
    pub(crate) unsafe fn begin_step(&mut self, step: Step) -> Savepoint {
        assert!(!self.is_listing);
        self.is_listing = step == Step::Listed;
        self.now += 1;
        Savepoint {
            editable_from: mem::replace(&mut self.editable_from, self.now),
            replaced: self.replaced.len(),
            displaced: self.displaced.len(),
        }
    }

    /// Ends the latest step, and keeps its changes.
    ///
    /// # Safety
    ///
    /// `savepoint` is that step's, and the table as it was before the step is not read again.
    pub(crate) unsafe fn keep_step(&mut self, savepoint: Savepoint) {
        (self.editable_from, self.is_listing) = (savepoint.editable_from, false);
        self.made.clear();
        let is_spent = |garbage: &mut Garbage| garbage.born() >= savepoint.editable_from;
        for garbage in self.displaced.extract_if(savepoint.displaced.., is_spent) {
            // SAFETY: it was given to `recycle`, and is too young for an outer step to need it back.
            self.pool.put(unsafe { garbage.into_unseen() });
        }
    }

    /// Ends the latest step, and forgets its changes. What it made is freed with this write's garbage.
    ///
    /// # Safety
    ///
    /// `savepoint` is that step's, and the caller puts back every root that the step has changed. After a
    /// [`Step::Walked`], it has first [retired](Self::retire) the whole table as the step left it.
    pub(crate) unsafe fn undo_step(&mut self, savepoint: Savepoint) {
        let replaced = self.replaced.split_off(savepoint.replaced);
        if mem::take(&mut self.is_listing) {
            self.unused.append(&mut self.made);
        } else {
            // SAFETY: the caller lets go of all that the step made.
            let made = unsafe { born_since(self.editable_from, replaced) };
            self.unused.extend(made);
        }
        self.displaced.truncate(savepoint.displaced);
        self.editable_from = savepoint.editable_from;
    }

    /// Takes over a write that was made apart from the table, whose result is now part of this one.
    /// It skips a number, so that the next version is later than the death of the table that it replaces.
    ///
    /// # Safety
    ///
    /// That result replaces the whole table, and this write is published as an [`Author::Reload`](super::Author).
    pub(crate) unsafe fn absorb(&mut self, other: &mut Self) {
        self.now = self.now.max(other.now) + 1;
        self.unused.append(&mut other.replaced);
        self.unused.append(&mut other.unused);
    }

    /// Ends a write that is being published. What it replaced is left in `replaced`.
    #[inline]
    pub(super) fn end_write(&mut self) {
        if !self.unused.is_empty() {
            self.replaced.append(&mut self.unused);
        }
        self.now += 1;
        (self.first, self.editable_from) = (self.now, self.now);
    }

    /// Ends a write that is not to be published, and returns all that it made.
    ///
    /// # Safety
    ///
    /// The write's whole table has been [retired](Self::retire), and is not used again.
    pub(crate) unsafe fn abandon(&mut self) -> Vec<Unseen> {
        let mut all = mem::take(&mut self.replaced);
        all.append(&mut self.unused);
        // SAFETY: the caller's promise, and no reader has seen what this write made.
        unsafe {
            let made = born_since(self.first, all).into_iter();
            made.map(|garbage| garbage.into_unseen()).collect()
        }
    }

    /// Gives back what a large write has left in the lists.
    #[inline]
    pub(super) fn shrink(&mut self) {
        const MOST_KEPT: usize = 4096;
        if self.replaced.capacity() + self.made.capacity() + self.unused.capacity() > MOST_KEPT {
            (self.replaced, self.unused, self.made, self.displaced) = Default::default();
        }
    }

    /// Gives back all spare memory. It is called between writes.
    pub(crate) fn trim(&mut self) {
        debug_assert!(self.replaced.is_empty() && self.unused.is_empty());
        (self.replaced, self.unused, self.made, self.displaced) = Default::default();
        self.pool = Pool::default();
    }
}

/// The parts of `garbage` that were born at or after `version`.
///
/// # Safety
///
/// No write can still change any of those.
unsafe fn born_since(version: u64, mut garbage: Vec<Garbage>) -> Vec<Garbage> {
    let mut young = Vec::new();
    while let Some(item) = garbage.pop() {
        if item.born() < version {
            // Nothing older leads to anything that was made since.
        } else if item.is_whole() {
            // SAFETY: the caller's promise. Its older parts belong to the current version.
            unsafe { item.take_apart(&mut |part| garbage.push(part)) };
        } else {
            young.push(item);
        }
    }
    young
}

/// How an atomic step finds what it made, if it is undone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// It keeps a list, since it may panic while it has the tree in pieces.
    Listed,
    /// It panics only while the table is whole, so a walk of that will do. It may be long.
    Walked,
}

/// The state of a ledger when an atomic step began.
#[must_use]
pub(crate) struct Savepoint {
    editable_from: u64,
    replaced: usize,
    displaced: usize,
}
