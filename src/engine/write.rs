//! Writing: one thread at a time edits the draft, has the front follow, and publishes both.
//!
//! Upkeep publishes in the same way. Its versions have the same entries, in a new shape or with a new front.

use std::mem;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use super::learn::RemovedSubjects;
use super::lock::{IfBusy, Lock, Locked};
use super::served::{Amended, Amendment, Served, Subjects};
use super::settings::Settings;
use super::table::Contents;
use super::upkeep::Upkeep;
use super::wakers::Watchers;
use super::{Core, Draft, Engine, Facade, Held, Stats, Table, Version};
use crate::hash::{KeyHasher, generator};
use crate::reclaim::{Author, Published, Swept};
use crate::sync;

/// The write lock. If the draft has not been published when this is dropped, it is abandoned.
struct Session<'a, F: Facade<Table: Table>> {
    core: &'a Core<F>,
    draft: Option<Locked<'a, Draft<F>>>,
}

impl<F: Facade<Table: Table>> Session<'_, F> {
    #[inline(always)]
    fn draft(&mut self) -> &mut Draft<F> {
        self.draft.as_mut().expect("only `drop` gives up the lock")
    }

    #[cold]
    fn abandon(&mut self) {
        let Some(mut draft) = self.draft.take() else {
            return;
        };
        // SAFETY: the table is replaced at once, by that of the version that the draft began from.
        let (made, current) = unsafe {
            (
                draft.abandon(),
                self.core.current.pin().version().table.alias(),
            )
        };
        let table = mem::replace(&mut draft.view.version_mut().table, current);
        F::Table::clear_journal(&mut draft.journal);
        // Destructors may write to the table.
        drop(draft);
        drop((made, table));
    }
}

impl<F: Facade<Table: Table>> Drop for Session<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if self.draft.as_ref().is_some_and(|draft| draft.is_touched) {
            self.abandon();
        }
    }
}

impl<F: Facade<Table: Table>> Draft<F> {
    /// The version that this draft is about to be published as.
    ///
    /// # Safety
    ///
    /// The result is published at once, with this draft's ledger, by the table that owns `upkeep`.
    #[inline(always)]
    unsafe fn seal(&mut self, upkeep: &Upkeep) -> F {
        (self.is_touched, self.is_edited) = (false, false);
        let version = self.view.version();
        F::new(Version {
            // SAFETY: once the ledger's write has ended, the draft changes none of these nodes in place, and
            // retires each before it lets go of it.
            table: unsafe { version.table.to_publish(&mut self.journal) },
            number: self.ledger.now(),
            revision: version.revision,
            hasher: version.hasher.clone(),
            recorder: Some(NonNull::from(&*upkeep.recorder)),
        })
    }
}

impl<F: Facade<Table: Table> + Send + Sync + 'static> Core<F> {
    /// # Safety
    ///
    /// `draft` is this table's, and its front agrees with its trees.
    #[inline(never)]
    unsafe fn publish(&self, draft: &mut Draft<F>, author: Author) -> Swept<'_> {
        let versions = &self.upkeep.versions;
        versions.store(versions.load(Relaxed) + 1, Relaxed);
        draft.view.version_mut().revision += u64::from(author != Author::Upkeep);
        // SAFETY: the write lock makes calls take turns, and the draft has the table's one ledger.
        let swept = unsafe {
            let version = draft.seal(&self.upkeep);
            self.current
                .replace(version, &mut draft.ledger, author, |old| {
                    old.version().table.is_inert()
                })
        };
        if !draft.removed.is_empty() {
            if matches!(draft.removed, RemovedSubjects::Any) {
                // The table may share little with the versions that are held.
                self.upkeep.reclaimer.forget_held_by_upkeep();
            }
            self.upkeep.note_removals(mem::take(&mut draft.removed));
        }
        swept
    }

    #[track_caller]
    #[inline(always)]
    fn lock_to_write(&self) -> Session<'_, F> {
        let draft = self
            .writer
            .try_lock()
            .unwrap_or_else(|| self.wait_to_write());
        Session {
            core: self,
            draft: Some(draft),
        }
    }

    #[track_caller]
    #[cold]
    fn wait_to_write(&self) -> Locked<'_, Draft<F>> {
        assert!(
            !self.writer.is_held_here(),
            "hotroot: cannot write to a map from inside its own batch or write closure; use the batch's methods"
        );
        let (start, draft) = (sync::now(), self.writer.lock());
        let waited = (sync::now() - start).as_nanos() as u64;
        self.upkeep.write_wait.fetch_add(waited, Relaxed);
        draft
    }

    /// Publishes a writer's draft, releases the lock, and does what must wait for that.
    ///
    /// # Safety
    ///
    /// The draft's front agrees with its trees.
    #[inline(always)]
    unsafe fn finish(&self, mut session: Session<'_, F>, author: Author) {
        // SAFETY: the session has this table's draft, and the caller's promise.
        let mut swept = unsafe { self.publish(session.draft(), author) };
        drop(session);
        self.watchers.wake_all();
        swept.finish();
        (self as &dyn Served).after_write();
    }

    /// Publishes the draft, unless no entry has changed.
    #[inline(never)]
    fn commit(&self, mut session: Session<'_, F>) {
        if session.draft().is_edited {
            // SAFETY: the session abandons the draft if this panics, and otherwise it is published next.
            unsafe {
                F::Table::update_front(session.draft().parts(), false);
                self.finish(session, Author::Writer);
            }
        }
    }

    /// Whether snapshots hold so much of what learning has replaced that it should wait for them.
    fn is_learning_paused(&self) -> bool {
        /// So few bytes are never worth a pause.
        const TRIFLE: usize = 1 << 14;
        let mut stats = Stats::default();
        self.measure(&mut stats);
        self.upkeep.reclaimer.held_by_upkeep() > TRIFLE.max(stats.memory_bytes / 5)
    }
}

impl<F: Facade<Table: Table> + Send + Sync + 'static> Served for Core<F> {
    #[inline(always)]
    fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    fn subjects(&self) -> Box<dyn Subjects + '_> {
        Box::new(self.hold())
    }

    fn measure(&self, stats: &mut Stats) {
        self.current.pin().version().table.measure(stats);
    }

    fn is_writing_here(&self) -> bool {
        self.writer.is_held_here()
    }

    fn amend(&self, if_busy: IfBusy, amendment: Amendment<'_>) -> Amended {
        let Some(draft) = self.writer.lock_or(if_busy) else {
            return Amended::Busy;
        };
        let mut session = Session {
            core: self,
            draft: Some(draft),
        };
        let draft = session.draft();
        if !matches!(amendment, Amendment::SetCapacity(_)) && self.is_learning_paused() {
            return Amended::Paused;
        }
        // Not a pin, which across slow user code would keep every table from freeing.
        let current = self.current.view();
        let (amended, is_changed) = match amendment {
            Amendment::Move(moves) => {
                let is_made =
                    |change: &&_| F::Table::apply_move(draft.parts(), current.version(), change);
                let made = moves.iter().filter(is_made).count();
                (Amended::Moved(made), made > 0)
            }
            Amendment::Recompile(request) => {
                // SAFETY: the draft is as `current` is. It is published next if it changed, or else abandoned.
                let result =
                    unsafe { F::Table::recompile(draft.parts(), current.version(), request) };
                (Amended::Recompiled(result), result.is_changed)
            }
            Amendment::SetCapacity(capacity) => {
                draft.capacity = capacity;
                // SAFETY: the session abandons the draft if this panics, and otherwise it is published next.
                unsafe { F::Table::update_front(draft.parts(), true) };
                (Amended::Done, true)
            }
        };
        drop(current);
        if is_changed {
            // SAFETY: no entry has changed, so the front still agrees with the trees.
            unsafe { self.publish(draft, Author::Upkeep) }.finish();
        }
        amended
    }

    fn trim(&self) {
        if let Some(mut draft) = self.writer.try_lock() {
            draft.ledger.trim();
            F::Table::clear_journal(&mut draft.journal);
        }
    }
}

impl<F: Facade<Table: Table> + Send + Sync + 'static> Engine<F> {
    /// Starts to serve `empty`, once `load` has filled it. The settings have been checked.
    pub(crate) fn start(
        settings: &Settings,
        empty: F::Table,
        load: impl FnOnce(&mut Draft<F>),
    ) -> Self {
        let mut generator = generator(settings.seed);
        let mut draft = Draft::<F>::new(
            empty,
            KeyHasher::new(&mut generator),
            settings.front_capacity,
            0,
        );
        load(&mut draft);
        // SAFETY: the draft frees what it has if this panics, and otherwise it is published next.
        unsafe { F::Table::update_front(draft.parts(), true) };
        draft.removed = RemovedSubjects::default();
        draft.view.version_mut().revision = 0;
        let cardinality = draft.view.version().table.cardinality();
        Self::serve(settings, cardinality, &mut generator, |upkeep| {
            // SAFETY: the reclaimer is new. The last version has all that the draft has, and when that is
            // dropped between writes it frees nothing.
            let current = unsafe {
                let (version, reclaimer) = (draft.seal(&upkeep), upkeep.reclaimer.clone());
                Published::new(version, &mut draft.ledger, reclaimer, |last, list| {
                    last.version().table.list_garbage(list)
                })
            };
            Core {
                writer: Lock::new(draft),
                current: current.into(),
                upkeep,
                watchers: Watchers::default(),
            }
        })
    }

    /// Runs `edit` on the draft under the write lock, and publishes the draft unless it fails or panics.
    ///
    /// # Panics
    ///
    /// If this thread is inside a write to the same table.
    #[track_caller]
    #[inline(always)]
    pub(crate) fn try_write<R, E>(
        &self,
        edit: impl FnOnce(&mut Draft<F>) -> Result<R, E>,
    ) -> Result<R, E> {
        // Declared before the lock, so that even a panic in the commit drops it after the lock is released.
        let result;
        let mut session = self.core.lock_to_write();
        result = edit(session.draft());
        if result.is_ok() {
            self.core.commit(session);
        }
        result
    }

    /// As [`try_write`](Self::try_write), for an edit that cannot fail.
    #[track_caller]
    #[inline(always)]
    pub(crate) fn write<R>(&self, edit: impl FnOnce(&mut Draft<F>) -> R) -> R {
        let Ok(result) = self.try_write(|draft| Ok::<R, std::convert::Infallible>(edit(draft)));
        result
    }

    /// Has `load` fill `empty` while the old table serves, swaps it in, and returns the version that it
    /// replaced.
    #[track_caller]
    pub(crate) fn replace_all(&self, empty: F::Table, load: impl FnOnce(&mut Draft<F>)) -> Held<F> {
        let mut loaded = {
            let mut session = self.core.lock_to_write();
            let draft = session.draft();
            // What it builds counts as born after the version that is current now.
            Draft::new(
                empty,
                draft.view.version().hasher.clone(),
                draft.capacity,
                draft.ledger.now() - 1,
            )
        };
        load(&mut loaded);
        self.swap_in(loaded)
    }

    #[track_caller]
    fn swap_in(&self, mut loaded: Draft<F>) -> Held<F> {
        let mut session = loop {
            // SAFETY: the draft frees what it has if this panics, and otherwise it is published next.
            unsafe { F::Table::update_front(loaded.parts(), true) };
            let mut session = self.core.lock_to_write();
            // Unless `retune` has come between.
            if mem::replace(&mut loaded.capacity, session.draft().capacity) == loaded.capacity {
                break session;
            }
        };
        let (replaced, draft) = (self.core.hold(), session.draft());
        // SAFETY: the draft's table is swapped for the loaded one, whose front agrees with it. The ledger
        // takes over what the load made, and `loaded` is left with an alias that it does not read or free.
        unsafe {
            draft.retire_table();
            mem::swap(
                &mut draft.view.version_mut().table,
                &mut loaded.view.version_mut().table,
            );
            mem::swap(&mut draft.journal, &mut loaded.journal);
            draft.ledger.absorb(&mut loaded.ledger);
            (draft.removed, loaded.is_touched) = (RemovedSubjects::Any, false);
            self.core.finish(session, Author::Reload);
        }
        replaced
    }
}
