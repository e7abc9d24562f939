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

use super::journal::Journal;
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
    /// What the journal notes of an entry that has changed.
    type Change;

    /// What only writers need to know of the front.
    type FrontState: Default;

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
/// Each method that is given the state of a draft keeps the promise of [`Draft::state`].
pub(crate) unsafe trait Editable:
    Contents<Change: Send, FrontState: Send> + Send + Sync + 'static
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

    /// Makes the journal's changes in the front. It returns `false` if the front is to be
    /// [built anew](Self::rebuild_front) instead.
    ///
    /// # Safety
    ///
    /// The journal has not given up, and the draft is outside any atomic step. If this panics, the draft is
    /// abandoned. Otherwise it is published next, with no other edit.
    unsafe fn follow_journal(draft: &mut DraftState<Self>) -> bool;

    /// Builds the front anew from the trees.
    ///
    /// # Safety
    ///
    /// As for [`follow_journal`](Self::follow_journal), but the journal may have given up.
    unsafe fn rebuild_front(draft: &mut DraftState<Self>);

    /// Builds one segment of the front again, to suit the reads.
    ///
    /// # Safety
    ///
    /// As for [`follow_journal`](Self::follow_journal). The draft has the entries of `current`.
    unsafe fn recompile(
        draft: &mut DraftState<Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled;

    /// Moves a subject to its new tier, and says if that was still to be done. It changes no entry.
    fn apply_move(draft: &mut DraftState<Self>, current: &Version<Self>, change: &Move) -> bool;
}

/// One instant of a table. Only this module makes one, and it is lent only while it is kept from being freed.
pub(crate) struct Version<T> {
    pub(crate) table: T,
    pub(crate) hasher: KeyHasher,
    number: u64,
    revision: u64,
    /// Absent in a draft, whose reads are not counted. To count a reference here would slow each write.
    recorder: Option<NonNull<Recorder>>,
}

// SAFETY: the pointer stands for a shared reference to a `Recorder`, which is `Sync`.
unsafe impl<T: Send> Send for Version<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Version<T> {}

impl<T> Version<T> {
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
    pub(crate) fn recorder(&self) -> Option<&Recorder> {
        // SAFETY: a version is lent by a `Core` or by a `Held`, and each has a share in the recorder.
        self.recorder.map(|recorder| unsafe { recorder.as_ref() })
    }
}

/// Declares a table's public view, which is a [`Version`] under another name. Guards and snapshots hold
/// versions, and lend them as views.
macro_rules! view_type {
    ($(#[$doc:meta])* $view:ident<$($param:ident $(= $default:ty)?),+>, $contents:ty) => {
        $(#[$doc])*
        #[repr(transparent)]
        pub struct $view<$($param $(= $default)?),+>(pub(super) $crate::engine::Version<$contents>);

        impl<$($param),+> $view<$($param),+> {
            #[allow(unsafe_code)]
            #[inline(always)]
            pub(crate) fn of(version: &$crate::engine::Version<$contents>) -> &Self {
                // SAFETY: the view is declared above as a transparent wrapper of this type.
                unsafe { &*std::ptr::from_ref(version).cast() }
            }
        }
    };
}
pub(crate) use view_type;

/// A version to keep, which may outlive its table.
pub(crate) struct Held<T> {
    hold: Hold<Version<T>>,
    recorder: Arc<Recorder>,
}

impl<T> Clone for Held<T> {
    fn clone(&self) -> Self {
        Self {
            hold: self.hold.clone(),
            recorder: self.recorder.clone(),
        }
    }
}

impl<T> std::ops::Deref for Held<T> {
    type Target = Version<T>;

    #[inline(always)]
    fn deref(&self) -> &Version<T> {
        &self.hold
    }
}

/// What the write lock guards. Between writes it has the contents of the current version.
pub(crate) struct DraftState<T: Contents> {
    pub(crate) version: Version<T>,
    pub(crate) ledger: Ledger,
    pub(crate) journal: Journal<T::Change>,
    pub(crate) front_state: T::FrontState,
    /// The subjects that the learner may be tracking, and that have left.
    pub(crate) removed: RemovedSubjects,
    /// The most entries that the front may have.
    pub(crate) capacity: usize,
    /// Whether the ledger may have anything to account for.
    is_touched: bool,
}

/// The next version of a table, in the making. Safe code gets only this handle, so it cannot move a draft
/// from one table to another.
pub(crate) struct Draft<'a, T: Contents>(&'a mut DraftState<T>);

impl<T: Contents> DraftState<T> {
    /// A draft of an `empty` table, whose ledger begins after `version`.
    fn new(empty: T, hasher: KeyHasher, capacity: usize, version: u64) -> Self {
        Self {
            version: Version {
                table: empty,
                hasher,
                number: 0,
                revision: 0,
                recorder: None,
            },
            // SAFETY: it serves only this draft. Safe code cannot come by a table that has any nodes.
            ledger: unsafe { Ledger::after(version) },
            journal: Journal::new(),
            front_state: Default::default(),
            removed: RemovedSubjects::default(),
            capacity,
            is_touched: false,
        }
    }

    /// The revision that an edit of the entries will be published as.
    #[inline(always)]
    pub(crate) fn next_revision(&self) -> u64 {
        self.version.revision + 1
    }

    #[inline(always)]
    fn touch(&mut self) -> &mut Self {
        self.is_touched = true;
        self
    }

    /// Retires all that the draft has.
    ///
    /// # Safety
    ///
    /// Its table is replaced before it is read or published again.
    #[inline(never)]
    unsafe fn retire_table(&mut self) {
        let table = &self.version.table;
        // SAFETY: the caller's promise.
        unsafe { table.list_garbage(&mut |garbage| self.ledger.retire(garbage)) }
    }

    /// Gives up the write, and returns all that it made.
    ///
    /// # Safety
    ///
    /// As for [`retire_table`](Self::retire_table).
    unsafe fn abandon(&mut self) -> Vec<Unseen> {
        (self.is_touched, self.removed) = Default::default();
        self.journal = Journal::new();
        // SAFETY: the caller's promise.
        unsafe {
            self.retire_table();
            self.ledger.abandon()
        }
    }
}

impl<T: Contents> Draft<'_, T> {
    /// The draft as it stands. Reads through it are not recorded, and do not use the front.
    #[inline(always)]
    pub(crate) fn version(&self) -> &Version<T> {
        &self.0.version
    }

    /// The only way to change the table.
    ///
    /// # Safety
    ///
    /// No part of the state leaves this draft, and its capacity is left alone. Every change of an entry is
    /// noted in the journal, since the front may point to that entry.
    #[inline(always)]
    pub(crate) unsafe fn state(&mut self) -> &mut DraftState<T> {
        self.0.touch()
    }

    /// Keeps `value` until the write lock is released, as its destructor may use the table.
    pub(crate) fn drop_later(&mut self, value: impl Send + 'static) {
        self.0.touch().ledger.drop_later(value);
    }
}

impl<T: Editable> Draft<'_, T> {
    /// Makes several edits. If user code panics among them they are all undone, as a batch may catch
    /// that and go on to commit.
    #[inline]
    pub(crate) fn atomically(&mut self, edits: impl FnOnce(Draft<'_, T>)) {
        let state = &mut *self.0;
        // SAFETY: the step changes no node that was there before it, and frees none until it is kept. It
        // ends below, whether or not it panics.
        let (before, savepoint) = unsafe {
            (
                state.version.table.alias(),
                state.ledger.begin_step(Step::Walked),
            )
        };
        let progress = state.journal.progress;
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| edits(Draft(state)))) {
            // SAFETY: the table is put back at once, and it has all the roots.
            unsafe {
                state.retire_table();
                state.ledger.undo_step(savepoint);
            }
            let undone = mem::replace(&mut state.version.table, before);
            state.journal.rewind(progress);
            self.drop_later(undone);
            resume_unwind(panic);
        }
        // SAFETY: `before` is only dropped.
        unsafe { state.ledger.keep_step(savepoint) };
    }
}

impl<T: Editable> DraftState<T> {
    /// # Safety
    ///
    /// As for [`Editable::rebuild_front`].
    #[inline(never)]
    unsafe fn rebuild_front(&mut self) {
        self.removed = RemovedSubjects::Any;
        // SAFETY: the caller's promise.
        unsafe { T::rebuild_front(self.touch()) }
    }

    /// Ends the write. Returns what makes the version to publish, given its number, and the ledger.
    ///
    /// # Safety
    ///
    /// The version is published at once, with that ledger, by a table that has a share in `recorder`.
    #[inline(always)]
    unsafe fn seal(
        &mut self,
        recorder: &Recorder,
    ) -> (impl FnOnce(u64) -> Version<T>, &mut Ledger) {
        self.is_touched = false;
        self.journal.clear();
        let draft = &self.version;
        let make = move |number| Version {
            // SAFETY: once the ledger's write has ended, the draft changes none of these nodes in place,
            // and retires each before it lets go of it.
            table: unsafe { draft.table.to_publish() },
            hasher: draft.hasher.clone(),
            number,
            revision: draft.revision,
            recorder: Some(recorder.into()),
        };
        (make, &mut self.ledger)
    }
}

impl<T: Contents> Drop for DraftState<T> {
    /// A draft that is being loaded apart from its table owns all that it has.
    fn drop(&mut self) {
        if self.is_touched {
            // SAFETY: the table is not read again.
            drop(unsafe { self.abandon() });
        }
    }
}

/// A whole table that has been built apart, and whose front agrees with its trees.
pub(super) struct Loaded<T: Contents>(DraftState<T>);

impl<T: Editable> Loaded<T> {
    /// Has `load` fill an `empty` table, which is to be the first version of its own.
    pub(super) fn new(
        empty: T,
        hasher: KeyHasher,
        capacity: usize,
        load: impl FnOnce(Draft<'_, T>),
    ) -> Self {
        Self::fill(DraftState::new(empty, hasher, capacity, 0), load)
    }

    fn fill(mut draft: DraftState<T>, load: impl FnOnce(Draft<'_, T>)) -> Self {
        load(Draft(&mut draft));
        // SAFETY: the draft frees what it has if this panics, and a `Loaded` is never edited.
        unsafe { draft.rebuild_front() };
        Self(draft)
    }

    pub(super) fn table(&self) -> &T {
        &self.0.version.table
    }
}

/// A table that is published in versions: the current one, and the draft of the next.
pub(crate) struct Core<T: Contents> {
    /// Dropped first, as it shares the current version's contents.
    writer: Lock<DraftState<T>>,
    /// It has its own cache line, as every read loads it.
    current: CachePadded<Published<Version<T>>>,
    upkeep: Upkeep,
    pub(super) watchers: Watchers,
    /// The length that users see, which need not be the number of keys in the trees.
    pub(super) len: fn(&Version<T>) -> usize,
}

impl<T: Contents> Core<T> {
    #[inline(always)]
    pub(super) fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    #[inline(always)]
    pub(super) fn pin(&self) -> Pinned<'_, Version<T>> {
        self.current.pin()
    }

    pub(super) fn pin_by_call(&self) -> Pinned<'_, Version<T>> {
        self.current.pin_by_call()
    }

    #[inline(always)]
    pub(super) fn view(&self) -> Viewed<'_, Version<T>> {
        self.current.view()
    }

    /// As [`Published::meet_writers`].
    pub(super) fn meet_writers(&self) {
        self.current.meet_writers();
    }

    /// This is the only way to keep a version beyond its table, so that it always keeps the recorder too.
    pub(super) fn hold(&self) -> Held<T> {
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

impl<T: Editable> Core<T> {
    pub(super) fn new(
        Loaded(mut draft): Loaded<T>,
        upkeep: Upkeep,
        len: fn(&Version<T>) -> usize,
    ) -> Self {
        draft.removed = RemovedSubjects::default();
        // SAFETY: the last version has all that the draft has, and when the draft is dropped between writes
        // it frees nothing.
        let current = unsafe {
            let (make, ledger) = draft.seal(&upkeep.recorder);
            Published::new(make, ledger, upkeep.reclaimer.clone(), |last, list| {
                last.table.list_garbage(list)
            })
        };
        Self {
            writer: Lock::new(draft),
            current: current.into(),
            upkeep,
            watchers: Watchers::default(),
            len,
        }
    }

    #[inline(always)]
    pub(super) fn lock_or(&self, if_busy: IfBusy) -> Option<Session<'_, T>> {
        Some(self.session(self.writer.lock_or(if_busy)?))
    }

    pub(super) fn try_lock(&self) -> Option<Session<'_, T>> {
        Some(self.session(self.writer.try_lock()?))
    }

    /// # Panics
    ///
    /// If this thread is inside a write to the same table.
    #[track_caller]
    #[inline(always)]
    pub(super) fn lock(&self) -> Session<'_, T> {
        let draft = (self.writer.try_lock()).unwrap_or_else(|| self.wait_for_lock());
        self.session(draft)
    }

    #[track_caller]
    #[cold]
    fn wait_for_lock(&self) -> Locked<'_, DraftState<T>> {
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
    fn session<'a>(&'a self, draft: Locked<'a, DraftState<T>>) -> Session<'a, T> {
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
        empty: T,
        load: impl FnOnce(Draft<'_, T>),
    ) -> (Held<T>, Swept<'_>) {
        let apart = {
            let mut session = self.lock();
            let draft = session.draft();
            // What it builds counts as born after the version that is current now.
            let (hasher, version) = (draft.version.hasher.clone(), draft.ledger.now() - 1);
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
            mem::swap(&mut draft.version.table, &mut loaded.version.table);
            mem::swap(&mut draft.front_state, &mut loaded.front_state);
            draft.ledger.absorb(&mut loaded.ledger);
            (draft.removed, loaded.is_touched) = (RemovedSubjects::Any, false);
            session.publish(Author::Reload)
        };
        (replaced, swept)
    }
}

/// The write lock. If the draft has not been published when this is dropped, it is abandoned.
pub(super) struct Session<'a, T: Editable> {
    core: &'a Core<T>,
    draft: Option<Locked<'a, DraftState<T>>>,
}

impl<'a, T: Editable> Session<'a, T> {
    #[inline(always)]
    pub(super) fn lend(&mut self) -> Draft<'_, T> {
        Draft(self.draft())
    }

    #[inline(always)]
    fn draft(&mut self) -> &mut DraftState<T> {
        self.draft.as_mut().expect("the lock is given up last")
    }

    /// Publishes the draft, unless no entry has changed. It then releases the lock, and calls `follow`.
    #[inline(always)]
    pub(super) fn commit(mut self, follow: impl FnOnce(Swept<'a>)) {
        let draft = self.draft();
        if draft.journal.progress.is_edited {
            // SAFETY: the session abandons the draft if this panics, and otherwise it is published next.
            let swept = unsafe {
                if draft.journal.has_given_up || !T::follow_journal(draft) {
                    draft.rebuild_front();
                }
                self.publish(Author::Writer)
            };
            self.draft = None;
            follow(swept);
        }
    }

    /// Does a piece of upkeep on a draft that has not been edited, and publishes it if anything changed.
    pub(super) fn amend(mut self, amendment: Amendment<'_>) -> Amended {
        // Not a pin, which across slow user code would keep every table from freeing.
        let (current, draft) = (self.core.current.view(), self.draft());
        assert!(!draft.is_touched);
        // SAFETY: the draft has the entries of `current`, and keeps them. It is published next if it
        // changed, and is otherwise abandoned.
        unsafe {
            let (amended, is_changed) = match amendment {
                Amendment::Move(moves) => {
                    let is_made = |change: &&_| T::apply_move(draft.touch(), &current, change);
                    let made = moves.iter().filter(is_made).count();
                    (Amended::Moved(made), made > 0)
                }
                Amendment::Recompile(request) => {
                    let result = T::recompile(draft.touch(), &current, request);
                    (Amended::Recompiled(result), result.is_changed)
                }
                Amendment::SetCapacity(capacity) => {
                    draft.capacity = capacity;
                    draft.rebuild_front();
                    (Amended::Done, true)
                }
            };
            drop(current);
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
        draft.journal = Journal::new();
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
        draft.version.revision += u64::from(author != Author::Upkeep);
        // SAFETY: the write lock makes calls take turns, and the draft has the table's one ledger.
        let swept = unsafe {
            let (make, ledger) = draft.seal(&upkeep.recorder);
            let is_inert = |old: &Version<T>| old.table.is_inert();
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
                self.core.current.pin_by_call().table.alias(),
            )
        };
        let table = mem::replace(&mut draft.version.table, current);
        // Destructors may write to the table.
        drop(draft);
        drop((made, table));
    }
}

impl<T: Editable> Drop for Session<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.draft.as_ref().is_some_and(|draft| draft.is_touched) {
            self.abandon();
        }
    }
}
