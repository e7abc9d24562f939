//! What the engine needs from a table that it publishes in versions.

use std::ptr::NonNull;

use super::draft::DraftParts;
use super::learn::{RecompileRequest, Recompiled, SegmentInfo};
use super::record::{Record, Recorder};
use super::{Stats, Subjects};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;
use crate::oracle::tier::LogWeight;
use crate::reclaim::{Garbage, Hold};
use crate::sync::Arc;

/// The trees and the front of one version. This is kept apart from [`Table`] so that naming or dropping
/// a map needs no bounds on its keys and values.
pub(crate) trait Contents: Sized {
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

/// Contents that the engine can write, learn about and reshape.
pub(crate) trait Table: Contents<Journal: Send> + Send + Sync + 'static {
    fn len(&self) -> usize;

    /// As [`Subjects::cardinality`].
    fn cardinality(&self) -> usize;

    /// Sets the lengths, and adds the memory of the trees and the front.
    fn measure(&self, stats: &mut Stats);

    /// What is published of a draft's contents.
    ///
    /// # Safety
    ///
    /// As for [`Contents::alias`].
    #[inline(always)]
    unsafe fn to_publish(&self, _journal: &mut Self::Journal) -> Self {
        // SAFETY: the caller's promise.
        unsafe { self.alias() }
    }

    /// How many changes the journal has, to [truncate](Self::truncate_journal) it to.
    fn journal_len(journal: &Self::Journal) -> usize;

    fn truncate_journal(journal: &mut Self::Journal, len: usize);

    /// Forgets a write that has been abandoned.
    fn clear_journal(journal: &mut Self::Journal);

    /// Makes the front agree with the trees: by the journal, or `anew`.
    ///
    /// # Safety
    ///
    /// The draft is outside any atomic step. If this panics, it is abandoned. Otherwise it is published
    /// next, with no other edit.
    unsafe fn update_front(draft: DraftParts<'_, Self>, anew: bool);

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

    /// Makes a move that [`reweigh`](Self::reweigh) foresaw, and says if it was still to be made. The
    /// draft has the entries of `current`, and keeps them.
    fn apply_move(draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool;

    /// As the methods of [`Subjects`].
    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject>;
    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed;
    fn segment_of(version: &Version<Self>, hash: u64, locator: u128) -> Option<SegmentInfo>;
}

/// One instant of a table. Only the engine makes one, and it lends it only while it is kept from being
/// freed.
pub(crate) struct Version<T> {
    pub(super) table: T,
    /// Its number with the reclaimer, which the front's stamps are compared with. Zero in a draft.
    pub(super) number: u64,
    /// How many writes have been published. Upkeep leaves it alone, and so does a draft.
    pub(super) revision: u64,
    pub(super) hasher: KeyHasher,
    /// Absent in a draft, whose reads are not counted. To count a reference here would slow each write.
    pub(super) recorder: Option<NonNull<Recorder>>,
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

    #[inline(always)]
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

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
        // SAFETY: a version is lent by the table's core or by a `Held`, and each owns the recorder.
        self.recorder.map(|recorder| unsafe { recorder.as_ref() })
    }
}

/// A layer's public view: a [`Version`] under another name. The engine publishes these, so that a
/// guard can lend one out.
pub(crate) trait Facade {
    type Table: Contents;
    fn new(version: Version<Self::Table>) -> Self;
    fn version(&self) -> &Version<Self::Table>;
    fn version_mut(&mut self) -> &mut Version<Self::Table>;
}

/// A version to keep, which may outlive its table.
pub(crate) struct Held<F> {
    pub(super) hold: Hold<F>,
    pub(super) recorder: Arc<Recorder>,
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

impl<F: Facade<Table: Table>> Subjects for Held<F> {
    fn len(&self) -> usize {
        self.version().table.len()
    }

    fn cardinality(&self) -> usize {
        self.version().table.cardinality()
    }

    fn identify(&self, record: &Record) -> Option<Subject> {
        Table::identify(self.version(), record)
    }

    fn reweigh(&self, change: &Move) -> Reweighed {
        Table::reweigh(self.version(), change)
    }

    fn segment_of(&self, hash: u64, locator: u128) -> Option<SegmentInfo> {
        Table::segment_of(self.version(), hash, locator)
    }
}
