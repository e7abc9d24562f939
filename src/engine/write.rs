//! Writing: one thread at a time edits a draft, has the front forget what changed, and publishes.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::{Core, Engine, Facade, Parts, Table, Version};
use crate::hash::{Generator, KeyHasher};
use crate::sync::{Arc, MODEL};

/// What some writes have changed.
pub(super) enum Changes<C> {
    Few(SmallVec<[C; 2]>),
    /// Too much to list.
    Everything,
}

impl<C> Default for Changes<C> {
    fn default() -> Self {
        Self::Few(SmallVec::new())
    }
}

impl<C: Copy> Changes<C> {
    /// The most changes worth listing for a table of `len`. Past that, a new front is cheaper.
    fn limit(len: usize) -> usize {
        if MODEL {
            2
        } else {
            (len / 8).clamp(256, 1 << 16)
        }
    }

    fn extend(&mut self, more: &[C], len: usize) {
        match self {
            Self::Few(few) if few.len() + more.len() <= Self::limit(len) => {
                few.extend_from_slice(more)
            }
            _ => *self = Self::Everything,
        }
    }
}

/// What the write lock guards, besides the right to publish.
pub(super) struct Writer<T: Parts> {
    generator: Generator,
    /// The changes since upkeep last looked. A front built meanwhile must forget them too.
    pub(super) log: Changes<T::Change>,
}

impl<T: Parts> Writer<T> {
    pub(super) fn new(generator: Generator) -> Self {
        Self {
            generator,
            log: Changes::default(),
        }
    }
}

/// The next version, in the making. Nobody else sees it until it is published.
pub(crate) struct Draft<F: Facade> {
    view: F,
    generator: Generator,
    edits: usize,
    changes: Changes<<F::Table as Parts>::Change>,
    removed: SmallVec<[<F::Table as Parts>::Removed; 1]>,
}

impl<F: Facade> Draft<F> {
    /// The draft as it stands. Reads through it are not recorded.
    pub(crate) fn view(&self) -> &F {
        &self.view
    }
}

impl<F: Facade<Table: Table>> Draft<F> {
    pub(crate) fn generator(&mut self) -> &mut Generator {
        &mut self.generator
    }

    /// The only way to change the table. `edit` returns what it took out or altered. Until it has,
    /// the draft counts as changed throughout, so an edit that panics is published with no front.
    pub(crate) fn edit<C>(&mut self, edit: impl FnOnce(&mut F::Table) -> C)
    where
        C: IntoIterator<Item = <F::Table as Parts>::Change, IntoIter: ExactSizeIterator>,
    {
        self.edits += 1;
        let mut changes = mem::replace(&mut self.changes, Changes::Everything);
        let table = &mut self.view.version_mut().table;
        let more = edit(table).into_iter();
        if more.len() <= Changes::<()>::limit(table.spread()) {
            more.for_each(|change| changes.extend(&[change], table.spread()));
            self.changes = changes;
        }
    }

    /// Puts `table` in place of the whole table, and returns the old one.
    pub(crate) fn replace(&mut self, table: F::Table) -> F::Table {
        self.edits += 1;
        self.changes = Changes::Everything;
        mem::replace(&mut self.view.version_mut().table, table)
    }

    /// Keeps `removed` until the write lock is released, as its destructor may use the table. If
    /// it has none to speak of, `inert` lets the last such thing go, so that long batches stay small.
    pub(crate) fn keep(
        &mut self,
        removed: <F::Table as Parts>::Removed,
        inert: bool,
    ) -> &<F::Table as Parts>::Removed {
        if inert {
            self.removed.clear();
        }
        self.removed.push(removed);
        &self.removed[self.removed.len() - 1]
    }
}

impl<F: Facade<Table: Table>> Core<F> {
    /// Publishes a table and front that agree.
    pub(super) fn publish(
        &self,
        _lock: &mut Writer<F::Table>,
        table: F::Table,
        revision: u64,
        front: Option<Arc<<F::Table as Parts>::Front>>,
        hasher: KeyHasher,
    ) {
        self.versions.fetch_add(1, Relaxed);
        self.current.replace(F::new(Version {
            table,
            revision,
            front,
            hasher,
            recorder: Some(self.recorder.clone()),
        }));
    }

    fn commit(&self, writer: &mut Writer<F::Table>, draft: &Draft<F>) {
        let Version { table, hasher, .. } = draft.view.version();
        let front = match &draft.changes {
            Changes::Few(changes) => {
                writer.log.extend(changes, table.spread());
                let front = self.current.pin().version().front.clone();
                // Before the swap, so that whoever sees the new table sees these tags cleared.
                // Model: `write_races_front_hit`.
                front.inspect(|front| F::Table::forget(front, hasher, changes))
            }
            Changes::Everything => {
                writer.log = Changes::Everything;
                None
            }
        };
        writer.generator = draft.generator.clone();
        let revision = draft.view.version().revision + 1;
        self.publish(writer, table.clone(), revision, front, hasher.clone());
    }
}

impl<F: Facade<Table: Table>> Engine<F> {
    /// Runs `edit` on a draft under the write lock, and publishes the draft unless it fails or panics.
    ///
    /// # Panics
    ///
    /// If this thread is inside a write to the same table.
    #[track_caller]
    pub(crate) fn try_write<R, E>(
        &self,
        edit: impl FnOnce(&mut Draft<F>) -> Result<R, E>,
    ) -> Result<R, E> {
        let core = &*self.core;
        assert!(
            !core.writer.is_held_here(),
            "hotroot: cannot write to a map from inside its own batch or write closure; use the batch's methods"
        );
        // Declared before the lock, so that even a panic drops it after the lock is released.
        let mut draft;
        let mut writer = core.writer.lock();
        draft = Draft {
            view: F::new(core.current.pin().version().unrecorded()),
            generator: writer.generator.clone(),
            edits: 0,
            changes: Changes::default(),
            removed: SmallVec::new(),
        };
        let result = edit(&mut draft)?;
        let edits = draft.edits;
        if edits > 0 {
            core.commit(&mut writer, &draft);
            drop(writer);
            core.watchers.wake_all();
            drop(draft);
            core.after_write(edits);
        }
        Ok(result)
    }

    /// As [`try_write`](Self::try_write), for an edit that cannot fail.
    #[track_caller]
    pub(crate) fn write<R>(&self, edit: impl FnOnce(&mut Draft<F>) -> R) -> R {
        let Ok(result) = self.try_write(|draft| Ok::<R, std::convert::Infallible>(edit(draft)));
        result
    }

    /// Builds a table while the old one serves, swaps it in, and returns the version that it replaced.
    #[track_caller]
    pub(crate) fn replace_all(
        &self,
        load: impl FnOnce(&KeyHasher, &mut Generator) -> F::Table,
    ) -> F {
        use rand::SeedableRng;
        let (hasher, mut generator) = self.write(|draft| {
            (
                draft.view.version().hasher.clone(),
                Generator::from_rng(&mut draft.generator),
            )
        });
        let table = load(&hasher, &mut generator);
        self.write(|draft| {
            // The first write published nothing, so its draw must be replaced here.
            draft.generator = generator;
            draft.replace(table);
            self.snapshot()
        })
    }
}
