//! What the engine needs from a table, and the version that it publishes of one.

use super::record::{Record, Recorder};
use super::retention::Era;
use crate::front::{Compiler, Front, SegmentInfo};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;
use crate::oracle::tier::LogWeight;
use crate::sync::Arc;
use crate::treap::{Entry, Priority};

/// The types that go with a table. They are kept out of [`Table`] so that naming a map needs no
/// bounds on its keys and values.
pub(crate) trait TableTypes: Clone {
    type Front: Front;
    type Compiler;
    /// What an edit reports, for the compiler to follow.
    type Change;
    /// What a write takes out, to be dropped once the lock is released.
    type Removed;
}

/// What a new weight means for a subject.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reweighed {
    Absent,
    Stays,
    Moves,
}

/// A change in a subject's weight, which may move it up or down the treap.
#[derive(Clone)]
pub(crate) struct Move {
    pub(crate) hash: u64,
    pub(crate) subject: Subject,
    pub(crate) from: LogWeight,
    pub(crate) to: LogWeight,
}

impl Move {
    /// The priority that this move gives `entry`. An entry may be high for another reason: the cap
    /// on widths, or another subject that it borders. So it is lowered only from a tier that its
    /// old weight accounts for.
    pub(crate) fn priority_for<K, V, S>(&self, entry: Entry<'_, K, V, S>) -> Priority {
        let (now, new) = (entry.priority(), self.to.priority(entry.random_level()));
        if now <= self.from.priority(entry.random_level()) {
            new
        } else {
            new.max(now)
        }
    }
}

/// Persistent contents that the engine can publish, learn about and reshape.
pub(crate) trait Table:
    TableTypes<
        Front: Send + Sync,
        Compiler: Compiler<Source = Self::Source, Change = Self::Change, Front = Self::Front>
                      + Send,
    > + Send
    + Sync
    + 'static
{
    /// The part of the table that its front is compiled from.
    type Source;

    fn source(&self) -> &Self::Source;

    fn len(&self) -> usize;

    /// About how many distinct subjects reads could fall on. Default sizes follow it.
    fn cardinality(&self) -> usize;

    fn memory_bytes(&self) -> usize;

    /// The subject of a read, if it can still be told.
    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject>;

    /// What `change` would do to the table.
    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed;

    /// Makes a move that [`reweigh`](Self::reweigh) foresaw, and says if it was still to be made.
    /// This table has the entries of `version`, and it must keep them.
    fn apply_move(&mut self, version: &Version<Self>, change: &Move) -> bool;

    /// The hash of the subject that `change` takes out of the table, if there is just one.
    fn removed_by(change: &Self::Change, hasher: &KeyHasher) -> Option<u64>;
}

/// One instant of a table, and a front that agrees with it for good.
pub(crate) struct Version<T: TableTypes> {
    pub(super) table: T,
    /// How many writes have been published. Upkeep leaves it alone, and so does a draft.
    pub(super) revision: u64,
    pub(super) front: T::Front,
    pub(super) hasher: KeyHasher,
    /// Absent in a draft, whose reads are not counted.
    pub(super) recorder: Option<Arc<Recorder>>,
    /// Held only so that upkeep can tell how old the oldest version is.
    pub(super) era: Option<Era>,
}

impl<T: TableTypes> Version<T> {
    #[inline]
    pub(crate) fn table(&self) -> &T {
        &self.table
    }

    #[inline]
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    #[inline]
    pub(crate) fn front(&self) -> &T::Front {
        &self.front
    }

    #[inline]
    pub(crate) fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    #[inline]
    pub(crate) fn recorder(&self) -> Option<&Recorder> {
        self.recorder.as_deref()
    }

    /// Whether both are one revision of one table, and so have the same entries however learning has
    /// reshaped it. A table is known by its recorder, which a draft lacks.
    pub(crate) fn is_same_revision(&self, other: &Self) -> bool {
        let recorders = self.recorder().zip(other.recorder());
        self.revision == other.revision && recorders.is_some_and(|(a, b)| std::ptr::eq(a, b))
    }

    /// The same entries, with no front, and reads that count for nothing.
    pub(crate) fn unrecorded(&self) -> Self {
        Self {
            table: self.table.clone(),
            revision: self.revision,
            front: T::Front::default(),
            hasher: self.hasher.clone(),
            recorder: None,
            era: None,
        }
    }
}

impl<T: TableTypes> Clone for Version<T> {
    fn clone(&self) -> Self {
        Self {
            table: self.table.clone(),
            revision: self.revision,
            front: self.front.clone(),
            hasher: self.hasher.clone(),
            recorder: self.recorder.clone(),
            era: self.era.clone(),
        }
    }
}

/// A [`Version`] with its types erased, so that the learner is compiled once for all tables.
pub(super) trait AnyVersion {
    fn len(&self) -> usize;
    fn cardinality(&self) -> usize;
    fn table_bytes(&self) -> usize;
    fn front_len(&self) -> usize;
    fn front_bytes(&self) -> usize;
    fn identify(&self, record: &Record) -> Option<Subject>;
    fn reweigh(&self, change: &Move) -> Reweighed;
    fn segment_of(&self, hash: u64, locator: u128) -> Option<SegmentInfo>;
}

impl<T: Table> AnyVersion for Version<T> {
    fn len(&self) -> usize {
        self.table.len()
    }

    fn cardinality(&self) -> usize {
        self.table.cardinality()
    }

    fn table_bytes(&self) -> usize {
        self.table.memory_bytes()
    }

    fn front_len(&self) -> usize {
        self.front.len()
    }

    fn front_bytes(&self) -> usize {
        self.front.memory_bytes()
    }

    fn identify(&self, record: &Record) -> Option<Subject> {
        T::identify(self, record)
    }

    fn reweigh(&self, change: &Move) -> Reweighed {
        T::reweigh(self, change)
    }

    fn segment_of(&self, hash: u64, locator: u128) -> Option<SegmentInfo> {
        self.front.segment_of(&self.hasher, hash, locator)
    }
}

/// A layer's public view: a [`Version`] under another name. The engine publishes these, so that a
/// guard can lend one out.
pub(crate) trait Facade {
    type Table: TableTypes;
    fn new(version: Version<Self::Table>) -> Self;
    fn version(&self) -> &Version<Self::Table>;
    fn version_mut(&mut self) -> &mut Version<Self::Table>;
}
