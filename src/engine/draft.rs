//! How a table goes from one version to the next.
//!
//! One thread at a time edits the [`Draft`], which shares its nodes with the current [`Version`]. A commit
//! has the front follow the edits, and publishes both. A write that fails or panics is abandoned: what it
//! made is freed, and the draft is put back as the current version is. Upkeep publishes in the same way,
//! but its versions have the same entries, in a new shape or with a new front.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::learn::{RecompileRequest, Recompiled, RemovedSubjects};
use super::lock::{IfBusy, Lock, Locked};
use super::record::Recorder;
use super::served::{Amended, Amendment};
use super::table::Move;
use super::upkeep::Upkeep;
use super::wakers::Watchers;
use crate::hash::KeyHasher;
use crate::reclaim::{
    Author, Garbage, Hold, Ledger, Pinned, Published, Step, Swept, Unseen, Viewed,
};
use crate::sync::{self, Arc};

/// The trees and the front of one version. This is kept apart from [`Editable`] so that naming or dropping
/// a map needs no bounds on its keys and values.
///
/// # Safety
///
/// All the memory that the contents share with an alias is made and retired through their draft's ledger.
pub(crate) unsafe trait Contents: Sized {
    /// What a write notes for its commit to do to the front, and whatever else only writers need.
    type Journal: Default;

    /// The same contents, with the same nodes.
    ///
    /// # Safety
    ///
    /// Neither is read after those have been freed, or changed in place through the other.
    unsafe fn alias(&self) -> Self;

    /// Lists all the memory that the ledger manages for these contents.
    ///
    /// # Safety
    ///
    /// What is listed is used as [`Garbage::new`] requires.
    unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage));

    /// Whether their own destructor has nothing to do.
    fn is_inert(&self) -> bool;
}

/// Contents that the engine can commit and reshape.
///
/// # Safety
///
/// Each method that is given the parts of a draft keeps the promise of [`Draft::parts`].
pub(crate) unsafe trait Editable:
    Contents<Journal: Send> + Send + Sync + 'static
{
    /// What is published of a draft's contents.
    ///
    /// # Safety
    ///
    /// As for [`Contents::alias`].
    #[inline(always)]
    unsafe fn to_publish(&self) -> Self {
        // SAFETY: the caller's promise.
        unsafe { self.alias() }
    }

    /// How many changes the journal has, to [truncate](Self::truncate_journal) it to.
    fn journal_len(journal: &Self::Journal) -> usize;

    fn truncate_journal(journal: &mut Self::Journal, len: usize);

    /// Forgets a write that has been abandoned.
    fn clear_journal(journal: &mut Self::Journal);

    /// Makes the front agree with the trees.
    ///
    /// # Safety
    ///
    /// The draft is outside any atomic step. If this panics, it is abandoned. Otherwise it is published
    /// next, with no other edit.
    unsafe fn update_front(draft: DraftParts<'_, Self>);

    /// Builds the front anew from the trees.
    ///
    /// # Safety
    ///
    /// As for [`update_front`](Self::update_front).
    unsafe fn rebuild_front(draft: DraftParts<'_, Self>);

    /// Builds one segment of the front again, to suit the reads.
    ///
    /// # Safety
    ///
    /// As for [`update_front`](Self::update_front). The draft has the entries of `current`.
    unsafe fn recompile(
        draft: DraftParts<'_, Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled;

    /// Moves a subject to its new tier, and says if that was still to be done. It changes no entry.
    fn apply_move(draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool;
}

/// One instant of a table. Only this module makes one, and it is lent only while it is kept from being freed.
pub(crate) struct Version<T> {
    table: T,
    number: u64,
    revision: u64,
    hasher: KeyHasher,
    /// Absent in a draft, whose reads are not counted. To count a reference here would slow each write.
    recorder: Option<NonNull<Recorder>>,
}

// SAFETY: the pointer stands for a shared reference to a `Recorder`, which is `Sync`.
unsafe impl<T: Send> Send for Version<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Version<T> {}

impl<T> Version<T> {
    #[inline(always)]
    pub(crate) fn table(&self) -> &T {
        &self.table
    }

    /// Its number with the reclaimer, which the front's stamps are compared with. Zero in a draft.
    #[inline(always)]
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// How many writes have been published. Upkeep leaves it alone, and so does a draft.
    #[inline]
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    #[inline(always)]
    pub(crate) fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    #[inline(always)]
    pub(crate) fn recorder(&self) -> Option<&Recorder> {
        // SAFETY: a version is lent by a `Core` or by a `Held`, and each has a share in the recorder.
        self.recorder.map(|recorder| unsafe { recorder.as_ref() })
    }
}

/// A table's public view: a [`Version`] under another name. The engine publishes these, so that a guard can
/// lend one out.
///
/// # Safety
///
/// It only wraps the version that it is given. [`facade`] implements it in that way.
pub(crate) unsafe trait Facade {
    type Table: Contents;
    fn new(version: Version<Self::Table>) -> Self;
    fn version(&self) -> &Version<Self::Table>;
    fn version_mut(&mut self) -> &mut Version<Self::Table>;

    /// The length that users see, if that is not the number of entries in the table.
    fn public_len(&self) -> Option<usize>
    where
        Self: 'static,
    {
        None
    }
}

// SAFETY: it is the version itself.
unsafe impl<T: Contents> Facade for Version<T> {
    type Table = T;

    #[inline(always)]
    fn new(version: Self) -> Self {
        version
    }

    #[inline(always)]
    fn version(&self) -> &Self {
        self
    }

    #[inline(always)]
    fn version_mut(&mut self) -> &mut Self {
        self
    }
}

/// Implements [`Facade`] for a struct whose one field is a facade of `$table`. `$len` is its `public_len`.
macro_rules! facade {
    ($view:ident<$($param:ident),+>, $table:ty $(, $len:path)?) => {
        #[allow(unsafe_code)]
        // SAFETY: each method only passes through the one field.
        unsafe impl<$($param),+> $crate::engine::Facade for $view<$($param),+> {
            type Table = $table;

            #[inline(always)]
            fn new(version: $crate::engine::Version<$table>) -> Self {
                Self($crate::engine::Facade::new(version))
            }

            #[inline(always)]
            fn version(&self) -> &$crate::engine::Version<$table> {
                $crate::engine::Facade::version(&self.0)
            }

            #[inline(always)]
            fn version_mut(&mut self) -> &mut $crate::engine::Version<$table> {
                $crate::engine::Facade::version_mut(&mut self.0)
            }

            $(fn public_len(&self) -> Option<usize>
            where
                Self: 'static,
            {
                Some($len(self))
            })?
        }
    };
}
pub(crate) use facade;

/// A version to keep, which may outlive its table.
pub(crate) struct Held<F> {
    hold: Hold<F>,
    recorder: Arc<Recorder>,
}

impl<F> Clone for Held<F> {
    fn clone(&self) -> Self {
        Self {
            hold: self.hold.clone(),
            recorder: self.recorder.clone(),
        }
    }
}

impl<F> std::ops::Deref for Held<F> {
    type Target = F;

    #[inline(always)]
    fn deref(&self) -> &F {
        &self.hold
    }
}

/// What the write lock guards. Between writes it has the contents of the current version.
struct DraftState<F: Facade> {
    view: F,
    ledger: Ledger,
    journal: <F::Table as Contents>::Journal,
    removed: RemovedSubjects,
    /// The most entries that the front may have.
    capacity: usize,
    /// Whether the ledger may have anything to account for, and whether any entry has changed.
    is_touched: bool,
    is_edited: bool,
}

/// The next version of a table, in the making. Other modules get only this handle, so they cannot move a
/// draft from one table to another.
pub(crate) struct Draft<'a, F: Facade>(&'a mut DraftState<F>);

/// A draft, taken apart for an edit.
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
    /// Only [`Draft::parts`] makes one.
    _sealed: (),
}

impl<F: Facade> DraftState<F> {
    /// A draft of an `empty` table, whose ledger begins after `version`.
    fn new(empty: F::Table, hasher: KeyHasher, capacity: usize, version: u64) -> Self {
        Self {
            view: F::new(Version {
                table: empty,
                number: 0,
                revision: 0,
                hasher,
                recorder: None,
            }),
            // SAFETY: it serves only this draft. Safe code cannot come by a table that has any nodes.
            ledger: unsafe { Ledger::after(version) },
            journal: Default::default(),
            removed: RemovedSubjects::default(),
            capacity,
            is_touched: false,
            is_edited: false,
        }
    }

    #[inline(always)]
    fn parts(&mut self) -> DraftParts<'_, F::Table> {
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
            _sealed: (),
        }
    }

    /// Retires all that the draft has.
    ///
    /// # Safety
    ///
    /// Its table is replaced before it is read or published again.
    #[inline(never)]
    unsafe fn retire_table(&mut self) {
        let table = &self.view.version().table;
        // SAFETY: the caller's promise.
        unsafe { table.list_garbage(&mut |garbage| self.ledger.retire(garbage)) }
    }

    /// Gives up the write, and returns all that it made.
    ///
    /// # Safety
    ///
    /// As for [`retire_table`](Self::retire_table).
    unsafe fn abandon(&mut self) -> Vec<Unseen> {
        (self.is_touched, self.is_edited, self.removed) = Default::default();
        // SAFETY: the caller's promise.
        unsafe {
            self.retire_table();
            self.ledger.abandon()
        }
    }
}

impl<F: Facade> Draft<'_, F> {
    /// The draft as it stands. Reads through it are not recorded, and do not use the front.
    #[inline(always)]
    pub(crate) fn view(&self) -> &F {
        &self.0.view
    }

    /// The only way to change the table.
    ///
    /// # Safety
    ///
    /// The table's trees and front stay in this draft. Every change of an entry is noted in the journal,
    /// since the front may point to that entry.
    #[inline(always)]
    pub(crate) unsafe fn parts(&mut self) -> DraftParts<'_, F::Table> {
        self.0.parts()
    }

    /// Keeps `value` until the write lock is released, as its destructor may use the table.
    pub(crate) fn drop_later<T: Send + 'static>(&mut self, value: T) {
        self.0.parts().ledger.drop_later(value);
    }
}

impl<F: Facade<Table: Editable>> Draft<'_, F> {
    /// Makes several edits. If user code panics among them they are all undone, as a batch may catch
    /// that and go on to commit.
    #[inline]
    pub(crate) fn atomically(&mut self, edits: impl FnOnce(Draft<'_, F>)) {
        let state = &mut *self.0;
        // SAFETY: the step changes no node that was there before it, and frees none until it is kept. It
        // ends below, whether or not it panics.
        let (before, savepoint) = unsafe {
            (
                state.view.version().table.alias(),
                state.ledger.begin_step(Step::Walked),
            )
        };
        let (changes, was_edited) = (F::Table::journal_len(&state.journal), state.is_edited);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| edits(Draft(state)))) {
            // SAFETY: the table is put back at once, and it has all the roots.
            unsafe {
                state.retire_table();
                state.ledger.undo_step(savepoint);
            }
            let undone = mem::replace(&mut state.view.version_mut().table, before);
            F::Table::truncate_journal(&mut state.journal, changes);
            state.is_edited = was_edited;
            self.drop_later(undone);
            resume_unwind(panic);
        }
        // SAFETY: `before` is only dropped.
        unsafe { state.ledger.keep_step(savepoint) };
    }
}

impl<F: Facade<Table: Editable>> DraftState<F> {
    /// Ends the write. Returns what makes the version to publish, given its number, and the ledger.
    ///
    /// # Safety
    ///
    /// The version is published at once, with that ledger, by a table that has a share in `recorder`.
    #[inline(always)]
    unsafe fn seal(&mut self, recorder: &Recorder) -> (impl FnOnce(u64) -> F, &mut Ledger) {
        (self.is_touched, self.is_edited) = (false, false);
        let draft = self.view.version();
        let make = move |number| {
            F::new(Version {
                // SAFETY: once the ledger's write has ended, the draft changes none of these nodes in place,
                // and retires each before it lets go of it.
                table: unsafe { draft.table.to_publish() },
                number,
                revision: draft.revision,
                hasher: draft.hasher.clone(),
                recorder: Some(recorder.into()),
            })
        };
        (make, &mut self.ledger)
    }
}

impl<F: Facade> Drop for DraftState<F> {
    /// A draft that is being loaded apart from its table owns all that it has.
    fn drop(&mut self) {
        if self.is_touched {
            // SAFETY: the table is not read again.
            drop(unsafe { self.abandon() });
        }
    }
}

/// A whole table that has been built apart, and whose front agrees with its trees.
pub(super) struct Loaded<F: Facade>(DraftState<F>);

impl<F: Facade<Table: Editable>> Loaded<F> {
    /// Has `load` fill an `empty` table, which is to be the first version of its own.
    pub(super) fn new(
        empty: F::Table,
        hasher: KeyHasher,
        capacity: usize,
        load: impl FnOnce(Draft<'_, F>),
    ) -> Self {
        Self::fill(DraftState::new(empty, hasher, capacity, 0), load)
    }

    fn fill(mut draft: DraftState<F>, load: impl FnOnce(Draft<'_, F>)) -> Self {
        load(Draft(&mut draft));
        // SAFETY: the draft frees what it has if this panics, and a `Loaded` is never edited.
        unsafe { F::Table::rebuild_front(draft.parts()) };
        Self(draft)
    }

    pub(super) fn table(&self) -> &F::Table {
        &self.0.view.version().table
    }
}

/// A table that is published in versions: the current one, and the draft of the next.
pub(crate) struct Core<F: Facade> {
    /// Dropped first, as it shares the current version's contents.
    writer: Lock<DraftState<F>>,
    /// It has its own cache line, as every read loads it.
    current: CachePadded<Published<F>>,
    upkeep: Upkeep,
    pub(super) watchers: Watchers,
}

impl<F: Facade> Core<F> {
    #[inline(always)]
    pub(super) fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    #[inline(always)]
    pub(super) fn pin(&self) -> Pinned<'_, F> {
        self.current.pin()
    }

    pub(super) fn pin_by_call(&self) -> Pinned<'_, F> {
        self.current.pin_by_call()
    }

    #[inline(always)]
    pub(super) fn view(&self) -> Viewed<'_, F> {
        self.current.view()
    }

    /// As [`Published::meet_writers`].
    pub(super) fn meet_writers(&self) {
        self.current.meet_writers();
    }

    /// This is the only way to keep a version beyond its table, so that it always keeps the recorder too.
    pub(super) fn hold(&self) -> Held<F> {
        Held {
            hold: self.current.hold(),
            recorder: self.upkeep.recorder.clone(),
        }
    }

    /// Whether this thread has the write lock.
    pub(super) fn is_writing_here(&self) -> bool {
        self.writer.is_held_here()
    }
}

impl<F: Facade<Table: Editable> + Send + Sync + 'static> Core<F> {
    pub(super) fn new(Loaded(mut draft): Loaded<F>, upkeep: Upkeep) -> Self {
        draft.removed = RemovedSubjects::default();
        // SAFETY: the last version has all that the draft has, and when the draft is dropped between writes
        // it frees nothing.
        let current = unsafe {
            let (make, ledger) = draft.seal(&upkeep.recorder);
            Published::new(make, ledger, upkeep.reclaimer.clone(), |last, list| {
                last.version().table.list_garbage(list)
            })
        };
        Self {
            writer: Lock::new(draft),
            current: current.into(),
            upkeep,
            watchers: Watchers::default(),
        }
    }

    #[inline(always)]
    pub(super) fn lock_or(&self, if_busy: IfBusy) -> Option<Session<'_, F>> {
        Some(self.session(self.writer.lock_or(if_busy)?))
    }

    pub(super) fn try_lock(&self) -> Option<Session<'_, F>> {
        Some(self.session(self.writer.try_lock()?))
    }

    /// # Panics
    ///
    /// If this thread is inside a write to the same table.
    #[track_caller]
    #[inline(always)]
    pub(super) fn lock(&self) -> Session<'_, F> {
        let draft = (self.writer.try_lock()).unwrap_or_else(|| self.wait_for_lock());
        self.session(draft)
    }

    #[track_caller]
    #[cold]
    fn wait_for_lock(&self) -> Locked<'_, DraftState<F>> {
        assert!(
            !self.is_writing_here(),
            "hotroot: cannot write to a map from inside its own batch or write closure; use the batch's methods"
        );
        let (start, draft) = (sync::now(), self.writer.lock());
        let waited = (sync::now() - start).as_nanos() as u64;
        self.upkeep.write_wait.fetch_add(waited, Relaxed);
        draft
    }

    #[inline(always)]
    fn session<'a>(&'a self, draft: Locked<'a, DraftState<F>>) -> Session<'a, F> {
        Session {
            core: self,
            draft: Some(draft),
        }
    }

    /// Has `load` fill `empty` while the old table serves, and publishes it. Returns the version that it
    /// replaced, and the rest of the write's share of the freeing.
    #[track_caller]
    pub(super) fn replace_all(
        &self,
        empty: F::Table,
        load: impl FnOnce(Draft<'_, F>),
    ) -> (Held<F>, Swept<'_>) {
        let apart = {
            let mut session = self.lock();
            let draft = session.draft();
            // What it builds counts as born after the version that is current now.
            let (hasher, version) = (draft.view.version().hasher.clone(), draft.ledger.now() - 1);
            DraftState::new(empty, hasher, draft.capacity, version)
        };
        let mut loaded = Loaded::fill(apart, load);
        let mut session = self.lock();
        // `retune` may have come between.
        while loaded.0.capacity != session.draft().capacity {
            loaded.0.capacity = session.draft().capacity;
            drop(session);
            loaded = Loaded::fill(loaded.0, |_| ());
            session = self.lock();
        }
        let (replaced, draft, Loaded(loaded)) = (self.hold(), session.draft(), &mut loaded);
        // SAFETY: the draft's table is swapped for the loaded one, whose front agrees with it. The ledger
        // takes over what the load made, and `loaded` is left with an alias that it does not read or free.
        let swept = unsafe {
            draft.retire_table();
            mem::swap(
                &mut draft.view.version_mut().table,
                &mut loaded.view.version_mut().table,
            );
            mem::swap(&mut draft.journal, &mut loaded.journal);
            draft.ledger.absorb(&mut loaded.ledger);
            (draft.removed, loaded.is_touched) = (RemovedSubjects::Any, false);
            session.publish(Author::Reload)
        };
        (replaced, swept)
    }
}

/// The write lock. If the draft has not been published when this is dropped, it is abandoned.
pub(super) struct Session<'a, F: Facade<Table: Editable>> {
    core: &'a Core<F>,
    draft: Option<Locked<'a, DraftState<F>>>,
}

impl<'a, F: Facade<Table: Editable>> Session<'a, F> {
    #[inline(always)]
    pub(super) fn lend(&mut self) -> Draft<'_, F> {
        Draft(self.draft())
    }

    #[inline(always)]
    fn draft(&mut self) -> &mut DraftState<F> {
        self.draft.as_mut().expect("the lock is given up last")
    }

    /// Publishes the draft, unless no entry has changed. It then releases the lock, and calls `follow`.
    #[inline(always)]
    pub(super) fn commit(mut self, follow: impl FnOnce(Swept<'a>)) {
        if self.draft().is_edited {
            // SAFETY: the session abandons the draft if this panics, and otherwise it is published next.
            let swept = unsafe {
                F::Table::update_front(self.draft().parts());
                self.publish(Author::Writer)
            };
            self.draft = None;
            follow(swept);
        }
    }

    /// Does a piece of upkeep on a draft that has not been edited, and publishes it if anything changed.
    pub(super) fn amend(mut self, amendment: Amendment<'_>) -> Amended {
        // Not a pin, which across slow user code would keep every table from freeing.
        let (view, draft) = (self.core.current.view(), self.draft());
        let current = view.version();
        assert!(!draft.is_touched);
        // SAFETY: the draft has the entries of `current`, and keeps them. It is published next if it
        // changed, and is otherwise abandoned.
        unsafe {
            let (amended, is_changed) = match amendment {
                Amendment::Move(moves) => {
                    let is_made =
                        |change: &&_| F::Table::apply_move(draft.parts(), current, change);
                    let made = moves.iter().filter(is_made).count();
                    (Amended::Moved(made), made > 0)
                }
                Amendment::Recompile(request) => {
                    let result = F::Table::recompile(draft.parts(), current, request);
                    (Amended::Recompiled(result), result.is_changed)
                }
                Amendment::SetCapacity(capacity) => {
                    draft.capacity = capacity;
                    F::Table::rebuild_front(draft.parts());
                    (Amended::Done, true)
                }
            };
            drop(view);
            if is_changed {
                // What upkeep leaves to do is only to call the worker.
                drop(self.publish(Author::Upkeep));
            }
            amended
        }
    }

    /// Gives back the memory that writers keep at hand.
    pub(super) fn trim(mut self) {
        let draft = self.draft();
        assert!(!draft.is_touched);
        draft.ledger.trim();
        F::Table::clear_journal(&mut draft.journal);
    }

    /// # Safety
    ///
    /// The draft's front agrees with its trees.
    #[inline(never)]
    unsafe fn publish(&mut self, author: Author) -> Swept<'a> {
        let (
            Core {
                current, upkeep, ..
            },
            draft,
        ) = (self.core, self.draft());
        upkeep
            .versions
            .store(upkeep.versions.load(Relaxed) + 1, Relaxed);
        draft.view.version_mut().revision += u64::from(author != Author::Upkeep);
        // SAFETY: the write lock makes calls take turns, and the draft has the table's one ledger.
        let swept = unsafe {
            let (make, ledger) = draft.seal(&upkeep.recorder);
            let is_inert = |old: &F| old.version().table.is_inert();
            current.replace(make, ledger, author, is_inert)
        };
        if !draft.removed.is_empty() {
            if matches!(draft.removed, RemovedSubjects::Any) {
                // The table may share little with the versions that are held.
                upkeep.reclaimer.forget_held_by_upkeep();
            }
            upkeep.note_removals(mem::take(&mut draft.removed));
        }
        swept
    }

    #[cold]
    fn abandon(&mut self) {
        let Some(mut draft) = self.draft.take() else {
            return;
        };
        // SAFETY: the table is replaced at once, by that of the version that the draft began from. Only a
        // writer replaces that version, so the lock keeps its nodes alive.
        let (made, current) = unsafe {
            (
                draft.abandon(),
                self.core.current.pin_by_call().version().table.alias(),
            )
        };
        let table = mem::replace(&mut draft.view.version_mut().table, current);
        F::Table::clear_journal(&mut draft.journal);
        // Destructors may write to the table.
        drop(draft);
        drop((made, table));
    }
}

impl<F: Facade<Table: Editable>> Drop for Session<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.draft.as_ref().is_some_and(|draft| draft.is_touched) {
            self.abandon();
        }
    }
}
