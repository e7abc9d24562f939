//! The writes of a table that is published in versions, and what follows each once the lock is released.

use super::draft::{Loaded, Session};
use super::lock::IfBusy;
use super::served::{Amended, Amendment, Served, Subjects};
use super::settings::Settings;
use super::upkeep::Upkeep;
use super::{Core, Draft, Engine, Held, Stats, Table, Version};
use crate::hash::{KeyHasher, generator};
use crate::reclaim::Swept;

impl<T: Table> Core<T> {
    #[inline(never)]
    fn commit(&self, session: Session<'_, T>) {
        session.commit(|swept| self.follow_write(swept));
    }

    /// Does what may run user code, and so must wait until the lock is released.
    #[inline(always)]
    fn follow_write(&self, swept: Swept<'_>) {
        self.watchers.wake_all();
        drop(swept);
        (self as &dyn Served).after_write();
    }
}

impl dyn Served {
    /// Whether snapshots hold so much of what learning has replaced that it should wait for them.
    fn is_learning_paused(&self) -> bool {
        /// So few bytes are never worth a pause.
        const TRIFLE: usize = 1 << 14;
        let mut stats = Stats::default();
        self.measure(&mut stats);
        self.upkeep().reclaimer.held_by_upkeep() > TRIFLE.max(stats.memory_bytes / 5)
    }
}

impl<T: Table> Served for Core<T> {
    #[inline(always)]
    fn upkeep(&self) -> &Upkeep {
        Core::upkeep(self)
    }

    fn subjects(&self) -> Box<dyn Subjects + '_> {
        Box::new(self.hold())
    }

    fn measure(&self, stats: &mut Stats) {
        let current = self.pin_by_call();
        stats.len = (self.len)(&current);
        current.table.measure(stats);
    }

    fn is_writing_here(&self) -> bool {
        Core::is_writing_here(self)
    }

    fn amend(&self, if_busy: IfBusy, amendment: Amendment<'_>) -> Amended {
        let may_pause = !matches!(amendment, Amendment::SetCapacity(_));
        match self.lock_or(if_busy) {
            None => Amended::Busy,
            Some(_) if may_pause && (self as &dyn Served).is_learning_paused() => Amended::Paused,
            Some(session) => session.amend(amendment),
        }
    }

    fn trim(&self) {
        if let Some(session) = self.try_lock() {
            session.trim();
        }
    }
}

impl<T: Table> Engine<T> {
    /// Starts to serve `empty`, once `load` has filled it. The settings have been checked. `len` gives the
    /// length to report.
    pub(crate) fn start(
        settings: &Settings,
        empty: T,
        len: fn(&Version<T>) -> usize,
        load: impl FnOnce(Draft<'_, T>),
    ) -> Self {
        let mut generator = generator(settings.seed);
        let hasher = KeyHasher::new(&mut generator);
        let loaded = Loaded::new(empty, hasher, settings.front_capacity, load);
        let cardinality = loaded.table().cardinality();
        Self::serve(settings, cardinality, &mut generator, |upkeep| {
            Core::new(loaded, upkeep, len)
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
        edit: impl FnOnce(Draft<'_, T>) -> Result<R, E>,
    ) -> Result<R, E> {
        // Declared before the lock, so that even a panic in the commit drops it after the lock is released.
        let result;
        let mut session = self.core.lock();
        result = edit(session.lend());
        if result.is_ok() {
            self.core.commit(session);
        }
        result
    }

    /// As [`try_write`](Self::try_write), for an edit that cannot fail.
    #[track_caller]
    #[inline(always)]
    pub(crate) fn write<R>(&self, edit: impl FnOnce(Draft<'_, T>) -> R) -> R {
        let Ok(result) = self.try_write(|draft| Ok::<R, std::convert::Infallible>(edit(draft)));
        result
    }

    /// Has `load` fill `empty` while the old table serves, swaps it in, and returns the version that it
    /// replaced.
    #[track_caller]
    pub(crate) fn replace_all(&self, empty: T, load: impl FnOnce(Draft<'_, T>)) -> Held<T> {
        let (replaced, swept) = self.core.replace_all(empty, load);
        self.core.follow_write(swept);
        replaced
    }
}
