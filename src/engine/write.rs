//! Writing: one thread at a time edits a draft, has the front follow, and publishes both.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::draft::{Draft, Writer, compile};
use super::lock::Locked;
use super::reclaim::Footprint;
use super::{Core, Engine, Facade, Table, Version};
use crate::front::{Capacity, Compiler, Front};
use crate::hash::{Generator, KeyHasher};
use crate::sync::{self, MODEL, tiny_or};

/// About what one edit leaves behind: the nodes on its path.
const BYTES_PER_EDIT: usize = 2048;

impl<F: Facade<Table: Table> + Send + Sync + 'static> Core<F> {
    /// The one place where a table and a front are put together. The front is the current one, if
    /// the table has the current entries, or else comes from a compiler that has followed it.
    ///
    /// Says whether it is time to collect.
    pub(super) fn publish(
        &self,
        writer: &mut Writer<F::Table>,
        mut version: Version<F::Table>,
        replaced: Footprint,
    ) -> bool {
        let versions = &self.upkeep.versions;
        versions.store(versions.load(Relaxed) + 1, Relaxed);
        version.recorder = Some(self.upkeep.recorder.clone());
        version.era = Some(writer.retention.era());
        self.current.replace(F::new(version), replaced)
    }

    /// Brings the front up to date with the draft, and publishes both. Says whether it is time to collect.
    fn commit(&self, writer: &mut Writer<F::Table>, draft: &mut Draft<F>) -> bool {
        /// The entries that a write adds to a front that is being built, and more for each edit.
        const CATCH_UP: usize = if MODEL { 1 } else { tiny_or(4, 256) };
        const CATCH_UP_PER_EDIT: usize = if MODEL { 4 } else { 16 };
        let next = draft.view.version();
        let (source, hasher) = (next.table.source(), &next.hasher);
        let mut replaced = Footprint {
            entries: draft.edits,
            bytes: draft.edits.min(1 + next.table.len() / 64) * BYTES_PER_EDIT,
        };

        // Set until the compiler is put back, so that after a panic upkeep starts a new one.
        self.upkeep.is_front_behind.store(true, Relaxed);
        let mut compiler = match (writer.compiler.take(), draft.journal.changes()) {
            (Some(mut compiler), Some(changes)) => {
                // Before the swap, so that whoever sees the new table sees these struck out.
                // Model: `write_races_front_hit`.
                compiler.follow(source, changes);
                replaced.entries = replaced.entries.max(changes.len());
                let mut removed = changes
                    .iter()
                    .filter_map(|change| F::Table::removed_by(change, hasher));
                self.upkeep.note_removals(&mut removed);
                compiler
            }
            (outdated, _) => {
                let current = self.current.pin_by_call();
                let current = current.version();
                replaced = Footprint {
                    entries: current.table.len(),
                    bytes: current.table.memory_bytes() + current.front.memory_bytes(),
                };
                writer.retention.reset();
                self.upkeep.note_unlisted_removals();
                mem::replace(&mut draft.compiler, outdated).unwrap_or_else(|| {
                    Compiler::start(source, hasher, writer.capacity, &current.front)
                })
            }
        };
        if compiler.is_behind() {
            compiler.catch_up(source, CATCH_UP + CATCH_UP_PER_EDIT * draft.edits);
        }
        let version = Version {
            revision: next.revision + 1,
            front: compiler.publish(),
            ..next.unrecorded()
        };
        self.upkeep
            .is_front_behind
            .store(compiler.is_behind(), Relaxed);
        (writer.compiler, writer.generator) = (Some(compiler), draft.generator.clone());
        self.publish(writer, version, replaced)
    }

    #[track_caller]
    fn lock_to_write(&self) -> Locked<'_, Writer<F::Table>> {
        assert!(
            !self.writer.is_held_here(),
            "hotroot: cannot write to a map from inside its own batch or write closure; use the batch's methods"
        );
        self.writer.try_lock().unwrap_or_else(|| {
            let (start, writer) = (sync::now(), self.writer.lock());
            let waited = (sync::now() - start).as_nanos() as u64;
            self.upkeep.write_wait.fetch_add(waited, Relaxed);
            writer
        })
    }

    /// The body of [`Engine::try_write`]. It takes a `dyn` closure so as not to be compiled again
    /// for each caller.
    #[track_caller]
    fn write(&self, edit: &mut dyn FnMut(&mut Draft<F>, Capacity) -> Verdict) {
        // Declared before the lock, so that even a panic drops it after the lock is released.
        let mut draft;
        let mut writer = self.lock_to_write();
        let view = F::new(self.current.pin_by_call().version().unrecorded());
        draft = Draft::new(view, writer.generator.clone());
        if edit(&mut draft, writer.capacity) == Verdict::Commit && draft.edits > 0 {
            let (should_collect, edits) = (self.commit(&mut writer, &mut draft), draft.edits);
            drop(writer);
            self.watchers.wake_all();
            drop(draft);
            self.as_any_table()
                .after_write(should_collect.then_some(edits));
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Commit,
    Abandon,
}

impl<F: Facade<Table: Table> + Send + Sync + 'static> Engine<F> {
    /// Runs `edit` on a draft under the write lock, and publishes the draft unless it fails or panics.
    ///
    /// # Panics
    ///
    /// If this thread is inside a write to the same table.
    #[track_caller]
    #[inline]
    pub(crate) fn try_write<R, E>(
        &self,
        edit: impl FnOnce(&mut Draft<F>) -> Result<R, E>,
    ) -> Result<R, E> {
        let (mut edit, mut result) = (Some(edit), None);
        self.core.write(&mut |draft, _| {
            result = edit.take().map(|edit| edit(draft));
            match result {
                Some(Ok(_)) => Verdict::Commit,
                _ => Verdict::Abandon,
            }
        });
        result.expect("`write` calls its closure")
    }

    /// As [`try_write`](Self::try_write), for an edit that cannot fail.
    #[track_caller]
    #[inline]
    pub(crate) fn write<R>(&self, edit: impl FnOnce(&mut Draft<F>) -> R) -> R {
        let Ok(result) = self.try_write(|draft| Ok::<R, std::convert::Infallible>(edit(draft)));
        result
    }

    /// Publishes `table` in place of the current one, if `is_outdated` holds for that under the write
    /// lock. This is the only write that a table without a front needs.
    pub(crate) fn replace_if(&self, table: F::Table, is_outdated: impl FnOnce(&F::Table) -> bool)
    where
        F::Table: Table<Front = ()>,
    {
        self.write(|draft| {
            if is_outdated(draft.view().version().table()) {
                draft.edit(|current| {
                    *current = table;
                    []
                });
            }
        });
    }

    /// Has the worker see whether the sketch is now too large, for a table whose writes do not tell
    /// it what they remove.
    pub(crate) fn note_shrinkage(&self) {
        self.core.upkeep.note_unlisted_removals();
    }

    /// Builds a table and its front while the old one serves, swaps them in, and returns the version
    /// that they replaced.
    #[track_caller]
    pub(crate) fn replace_all(
        &self,
        load: impl FnOnce(&KeyHasher, &mut Generator) -> F::Table,
    ) -> F {
        let (hasher, mut generator, capacity) = self.prepare_to_load();
        self.swap_in(load(&hasher, &mut generator), capacity)
    }

    #[track_caller]
    fn prepare_to_load(&self) -> (KeyHasher, Generator, Capacity) {
        use rand::SeedableRng;
        let mut writer = self.core.lock_to_write();
        let hasher = self.hasher();
        (
            hasher,
            Generator::from_rng(&mut writer.generator),
            writer.capacity,
        )
    }

    /// Compiles a front of `capacity` for `table`, and then takes the lock to publish both.
    #[track_caller]
    fn swap_in(&self, table: F::Table, capacity: Capacity) -> F {
        let (hasher, former) = {
            let current = self.core.current.pin_by_call();
            (
                current.version().hasher.clone(),
                current.version().front.clone(),
            )
        };
        let compiler = compile(&table, &hasher, capacity, &former);

        let (mut ready, mut replaced) = (Some((table, compiler)), None);
        self.core.write(&mut |draft, capacity_now| {
            if let Some((table, compiler)) = ready.take() {
                draft.replace(table);
                draft.compiler = (capacity_now == capacity).then_some(compiler);
            }
            replaced = Some(self.snapshot());
            Verdict::Commit
        });
        replaced.expect("`write` calls its closure")
    }
}
