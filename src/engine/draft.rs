//! What the holder of the write lock works on: the writer's own state, and a draft of the next version.

use std::mem;

use smallvec::SmallVec;

use super::retention::Retention;
use super::table::{Facade, Table, TableTypes};
use crate::front::{Capacity, Compiler, Journal};
use crate::hash::{Generator, KeyHasher};

/// What the write lock guards, besides the right to publish.
pub(super) struct Writer<T: TableTypes> {
    pub(super) generator: Generator,
    /// It has followed every change of the current version. Whoever uses it takes it out, so that a
    /// panic leaves none.
    pub(super) compiler: Option<T::Compiler>,
    pub(super) capacity: Capacity,
    pub(super) retention: Retention,
}

impl<T: Table> Writer<T> {
    pub(super) fn new(generator: Generator, compiler: T::Compiler, capacity: Capacity) -> Self {
        Self {
            generator,
            compiler: Some(compiler),
            capacity,
            retention: Retention::default(),
        }
    }
}

/// A compiler that has caught up with `table`.
pub(super) fn compile<T: Table>(
    table: &T,
    hasher: &KeyHasher,
    capacity: Capacity,
    former: &T::Front,
) -> T::Compiler {
    let mut compiler = T::Compiler::start(table.source(), hasher, capacity, former);
    compiler.catch_up(table.source(), usize::MAX);
    compiler
}

/// The next version, in the making. Nobody else sees it until it is published.
pub(crate) struct Draft<F: Facade> {
    pub(super) view: F,
    pub(super) generator: Generator,
    /// The work done so far, in edits of one entry.
    pub(super) edits: usize,
    pub(super) journal: Journal<<F::Table as TableTypes>::Change>,
    removed: SmallVec<[<F::Table as TableTypes>::Removed; 1]>,
    /// Before the commit: a compiler that `replace_all` prepared for this very table. After it: the
    /// compiler that was replaced, to be dropped outside the lock.
    pub(super) compiler: Option<<F::Table as TableTypes>::Compiler>,
}

impl<F: Facade> Draft<F> {
    /// The draft as it stands. Reads through it are not recorded.
    pub(crate) fn view(&self) -> &F {
        &self.view
    }
}

impl<F: Facade<Table: Table>> Draft<F> {
    pub(super) fn new(view: F, generator: Generator) -> Self {
        Self {
            view,
            generator,
            edits: 0,
            journal: Journal::new(),
            removed: SmallVec::new(),
            compiler: None,
        }
    }

    pub(crate) fn generator(&mut self) -> &mut Generator {
        &mut self.generator
    }

    /// The only way to change the table. `edit` returns its changes, for the [`Journal`].
    #[inline]
    pub(crate) fn edit<C>(&mut self, edit: impl FnOnce(&mut F::Table) -> C)
    where
        C: IntoIterator<Item = <F::Table as TableTypes>::Change, IntoIter: ExactSizeIterator>,
    {
        self.edits += 1;
        let table = &mut self.view.version_mut().table;
        self.journal.record(table.cardinality(), || edit(table));
    }

    /// Notes that the write has gone through `entries` of the table. It may then spend about as
    /// long on building a front before it is published.
    pub(crate) fn note_pass(&mut self, entries: usize) {
        self.edits += entries / 8;
    }

    /// Puts `table` in place of the whole table, and returns the old one.
    pub(crate) fn replace(&mut self, table: F::Table) -> F::Table {
        self.edits += 1;
        self.journal.give_up();
        mem::replace(&mut self.view.version_mut().table, table)
    }

    /// Keeps `removed` until the write lock is released, as its destructor may use the table.
    /// `inert` says that its keys and values have no destructors, so what was kept before is
    /// dropped at once, and long batches stay small.
    pub(crate) fn keep(
        &mut self,
        removed: <F::Table as TableTypes>::Removed,
        inert: bool,
    ) -> &<F::Table as TableTypes>::Removed {
        if inert {
            self.removed.clear();
        }
        self.removed.push(removed);
        &self.removed[self.removed.len() - 1]
    }
}
