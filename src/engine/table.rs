//! What the engine needs from a table, and the version that it publishes of one.

use super::front::{Tags, Wanted};
use super::record::{Record, Recorder};
use crate::hash::KeyHasher;
use crate::oracle::tier::Lift;
use crate::sync::Arc;

/// The types that go with a table. They are apart from [`Table`] so that naming a map needs no
/// bounds on its keys and values.
pub(crate) trait Parts: Clone {
    /// What can be hot: a key, or a block of addresses.
    type Subject;
    /// The hashed shortcut to the hottest subjects.
    type Front;
    /// What a write notes, for fronts to forget what it outdates.
    type Change: Copy;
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

/// Persistent contents that the engine can learn about and reshape.
pub(crate) trait Table:
    Parts<Subject: Clone + Send + Sync, Front: Send + Sync, Change: Send> + Send + Sync + 'static
{
    fn len(&self) -> usize;

    /// About how many subjects reads could spread over. Default sizes follow it.
    fn spread(&self) -> usize;

    fn memory_bytes(&self) -> usize;

    /// The subject of a read, if it can still be told.
    fn identify(version: &Version<Self>, record: &Record) -> Option<Self::Subject>;

    /// What would become of `subject` if its lift went from `from` to `to`.
    fn reweigh(&self, subject: &Self::Subject, from: Lift, to: Lift) -> Reweighed;

    /// Makes the move that [`reweigh`](Self::reweigh) foresaw, and says if it was still to be made.
    fn lift(&mut self, subject: &Self::Subject, from: Lift, to: Lift) -> bool;

    /// A front of `buckets` for `version`, with what it can of `wanted`.
    /// Entries that are live in the version's own front may be copied from it.
    fn build_front<'a>(
        version: &Version<Self>,
        buckets: usize,
        wanted: impl Iterator<Item = Wanted<'a, Self::Subject>>,
    ) -> Self::Front;

    fn tags(front: &Self::Front) -> &Tags;

    fn front_bytes(front: &Self::Front) -> usize;

    /// Whether `front` has a live entry for `subject`, whose hash this is. A matching tag is not enough.
    fn front_has(
        front: &Self::Front,
        hasher: &KeyHasher,
        subject: &Self::Subject,
        hash: u64,
    ) -> bool;

    /// Clears every entry of `front` that `changes` outdate.
    fn forget(front: &Self::Front, hasher: &KeyHasher, changes: &[Self::Change]);

    /// The hash of the one subject that `change` concerns, if there is just one.
    fn subject_of(change: Self::Change) -> Option<u64>;

    /// Whether cleared entries of a front keep values alive, so that it must soon be replaced.
    fn front_owns_values() -> bool;
}

/// One instant of a table.
///
/// A front only forgets. Before a version is published, every entry of its front that differs from
/// its table has been cleared, and a cleared entry is never set again. So the two agree, for good.
pub(crate) struct Version<T: Parts> {
    pub(super) table: T,
    /// How many writes have been published. Upkeep leaves it alone, and so does a draft.
    pub(super) revision: u64,
    pub(super) front: Option<Arc<T::Front>>,
    pub(super) hasher: KeyHasher,
    /// Absent in a draft, whose reads are not counted.
    pub(super) recorder: Option<Arc<Recorder>>,
}

impl<T: Parts> Version<T> {
    #[inline]
    pub(crate) fn table(&self) -> &T {
        &self.table
    }

    #[inline]
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<&T::Front> {
        self.front.as_deref()
    }

    #[inline]
    pub(crate) fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    #[inline]
    pub(crate) fn recorder(&self) -> Option<&Recorder> {
        self.recorder.as_deref()
    }

    /// The same entries, with no front, and reads that count for nothing.
    pub(crate) fn unrecorded(&self) -> Self {
        Self {
            table: self.table.clone(),
            revision: self.revision,
            front: None,
            hasher: self.hasher.clone(),
            recorder: None,
        }
    }
}

impl<T: Parts> Clone for Version<T> {
    fn clone(&self) -> Self {
        Self {
            front: self.front.clone(),
            recorder: self.recorder.clone(),
            ..self.unrecorded()
        }
    }
}

/// A layer's public view: a [`Version`] under another name. The engine publishes these, so that a
/// guard can lend one out.
pub(crate) trait Facade {
    type Table: Parts;
    fn new(version: Version<Self::Table>) -> Self;
    fn version(&self) -> &Version<Self::Table>;
    fn version_mut(&mut self) -> &mut Version<Self::Table>;
}
