//! The next version of a table, in the making. Nobody else sees it until it is published.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::learn::RemovedSubjects;
use super::table::{Contents, Facade, Table, Version};
use crate::hash::KeyHasher;
use crate::reclaim::{Abandoned, Ledger, Step};

/// What the write lock guards. Between writes it has the contents of the current version.
pub(crate) struct Draft<F: Facade> {
    pub(super) view: F,
    pub(super) ledger: Ledger,
    pub(super) journal: <F::Table as Contents>::Journal,
    pub(super) removed: RemovedSubjects,
    /// The most entries that the front may have.
    pub(super) capacity: usize,
    /// Whether the ledger may have anything to account for, and whether any entry has changed.
    pub(super) is_touched: bool,
    pub(super) is_edited: bool,
}

/// A draft, taken apart for an edit. Whoever has this keeps the journal in step with the trees.
pub(crate) struct DraftParts<'a, T: Contents> {
    pub(crate) table: &'a mut T,
    pub(crate) journal: &'a mut T::Journal,
    pub(crate) ledger: &'a mut Ledger,
    /// The subjects that the learner may be tracking, and that have left.
    pub(crate) removed: &'a mut RemovedSubjects,
    /// To be set once an entry has changed.
    pub(crate) is_edited: &'a mut bool,
    pub(crate) hasher: &'a KeyHasher,
    /// The revision that an edit of the entries will be published as.
    pub(crate) revision: u64,
    pub(crate) capacity: usize,
}

impl<F: Facade> Draft<F> {
    /// A draft of `table`, which has no nodes yet. Its ledger begins after `version`.
    pub(super) fn new(table: F::Table, hasher: KeyHasher, capacity: usize, version: u64) -> Self {
        Self {
            view: F::new(Version {
                table,
                number: 0,
                revision: 0,
                hasher,
                recorder: None,
            }),
            ledger: Ledger::after(version),
            journal: Default::default(),
            removed: RemovedSubjects::default(),
            capacity,
            is_touched: false,
            is_edited: false,
        }
    }

    /// The draft as it stands. Reads through it are not recorded, and do not use the front.
    #[inline(always)]
    pub(crate) fn view(&self) -> &F {
        &self.view
    }

    /// The only way to change the table.
    #[inline(always)]
    pub(crate) fn parts(&mut self) -> DraftParts<'_, F::Table> {
        self.is_touched = true;
        let version = self.view.version_mut();
        DraftParts {
            table: &mut version.table,
            journal: &mut self.journal,
            ledger: &mut self.ledger,
            removed: &mut self.removed,
            is_edited: &mut self.is_edited,
            hasher: &version.hasher,
            revision: version.revision + 1,
            capacity: self.capacity,
        }
    }

    /// Retires all that the draft has.
    ///
    /// # Safety
    ///
    /// Its table is replaced before it is read or published again.
    pub(super) unsafe fn retire_table(&mut self) {
        // SAFETY: the caller's promise.
        unsafe {
            self.view
                .version()
                .table
                .list_garbage(&mut |garbage| self.ledger.retire(garbage))
        }
    }

    /// Gives up the write, and returns all that it made.
    ///
    /// # Safety
    ///
    /// As for [`retire_table`](Self::retire_table).
    pub(super) unsafe fn abandon(&mut self) -> Abandoned {
        (self.is_touched, self.is_edited, self.removed) = Default::default();
        // SAFETY: the caller's promise.
        unsafe {
            self.retire_table();
            self.ledger.abandon()
        }
    }
}

impl<F: Facade<Table: Table>> Draft<F> {
    /// Makes several edits. If user code panics among them they are all undone, as a batch may catch
    /// that and go on to commit.
    #[inline]
    pub(crate) fn atomically(&mut self, edits: impl FnOnce(&mut Self)) {
        // SAFETY: the step changes no node that was there before it, and frees none until it is kept.
        let before = unsafe { self.view.version().table.alias() };
        let (changes, was_edited) = (F::Table::journal_len(&self.journal), self.is_edited);
        let savepoint = self.ledger.begin_step(Step::Walked);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| edits(self))) {
            // SAFETY: the table is put back at once, and it has all the roots.
            unsafe {
                self.retire_table();
                self.ledger.undo_step(savepoint);
            }
            let undone = mem::replace(&mut self.view.version_mut().table, before);
            self.ledger.drop_later(undone);
            F::Table::truncate_journal(&mut self.journal, changes);
            (self.is_touched, self.is_edited) = (true, was_edited);
            resume_unwind(panic);
        }
        self.ledger.keep_step(savepoint);
    }
}

impl<F: Facade> Drop for Draft<F> {
    /// A draft that is being loaded apart from its table owns all that it has.
    fn drop(&mut self) {
        if self.is_touched {
            // SAFETY: the table is not read again.
            drop(unsafe { self.abandon() });
        }
    }
}
