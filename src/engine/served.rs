//! A table as upkeep sees it, with its types erased. A table that has no treap and no front to improve,
//! such as the cache, needs only the methods that have no default.

use super::Stats;
use super::learn::{RecompileRequest, Recompiled, SegmentInfo};
use super::lock::IfBusy;
use super::record::Record;
use super::table::{Move, Reweighed};
use super::upkeep::Upkeep;
use crate::oracle::subject::Subject;

/// What can be hot in a table, at one instant.
pub(crate) trait Subjects {
    fn len(&self) -> usize;

    /// About how many distinct subjects reads could fall on. Default sizes follow it.
    fn cardinality(&self) -> usize;

    /// The subject of a read, if it can still be told.
    fn identify(&self, record: &Record) -> Option<Subject>;

    /// What `change` would do to the table.
    fn reweigh(&self, _change: &Move) -> Reweighed {
        Reweighed::Stays
    }

    /// The segment of the front that answers, or should answer, the reads with this hash and locator.
    fn segment_of(&self, _hash: u64, _locator: u128) -> Option<SegmentInfo> {
        None
    }
}

/// A bounded piece of upkeep under the write lock.
#[derive(Clone, Copy)]
pub(crate) enum Amendment<'a> {
    Move(&'a [Move]),
    Recompile(&'a RecompileRequest<'a>),
    SetCapacity(usize),
}

/// What came of an [`Amendment`].
pub(crate) enum Amended {
    /// A writer has the lock.
    Busy,
    /// Snapshots hold too much of what learning has replaced.
    Paused,
    /// This many of the moves changed a tier.
    Moved(usize),
    Recompiled(Recompiled),
    Done,
}

/// What the handles of one table and its worker share.
pub(crate) trait Served: Send + Sync + 'static {
    fn upkeep(&self) -> &Upkeep;

    fn subjects(&self) -> Box<dyn Subjects + '_>;

    /// Sets the lengths, and adds the table's own memory. It runs no destructor.
    fn measure(&self, stats: &mut Stats);

    /// Whether this thread has the lock that [`amend`](Self::amend) takes.
    fn is_writing_here(&self) -> bool {
        false
    }

    fn amend(&self, _if_busy: IfBusy, _amendment: Amendment<'_>) -> Amended {
        Amended::Done
    }

    /// Gives back the memory that writers keep at hand, unless one is at work.
    fn trim(&self) {}
}
