//! The front: a compiled copy of a table, which answers reads without a search of the treap.
//!
//! A front is a [`Directory`] of segments that versions share. A [`Compiler`] keeps it in step with
//! the table, under the write lock. A write strikes out what it outdates, and a segment that has
//! gone stale is replaced by a fresh one, never rewritten. [`Demand`] picks the segments that reads
//! would gain most from. Nothing here knows about threads.
//!
//! # The invariant
//!
//! A front may borrow keys and values from its table without counting references. That is sound
//! because **whatever a version's front shows is in that version's table**:
//!
//! 1. A draft can be changed only through its [`Journal`], which lists each change, or else knows
//!    that it has not: after an edit too large to list, or one that panicked.
//! 2. Before a table is published, its compiler follows the list, and strikes out each entry that
//!    has left by its stored hash or its address, which takes no user code. With no list, or if the
//!    compiler panics, a new compiler starts from nothing.
//! 3. What a compiler adds to a shared segment is stamped, and hidden from earlier versions.
//!
//! The engine's `publish` is the one place where a table and a front are put together.

mod demand;
#[allow(unsafe_code)]
mod directory;
mod gap_ends;
#[allow(unsafe_code)]
mod gaps;
#[allow(unsafe_code)]
mod index;
mod journal;
#[allow(unsafe_code)]
mod keys;
#[allow(unsafe_code)]
mod segment;
#[allow(unsafe_code)]
mod slot;

use crate::hash::KeyHasher;

pub(crate) use demand::{Demand, RecompileRequest, Recompiled, SegmentInfo, Shortfall};
pub(crate) use directory::Directory;
pub(crate) use gaps::{GapFront, GapWriter};
pub(crate) use journal::Journal;
pub(crate) use keys::{Answer, KeyCompiler, KeyFront};
pub(crate) use slot::{entry_hash, hash_of_placed, placement};

/// How much of its table a front may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Capacity {
    /// All of it if it has no more entries than this, and otherwise that many of the hottest.
    Entries(usize),
    /// Only what `warm` names.
    OnRequest,
}

/// What the learner asks of a front of hot gaps.
#[derive(Clone, Copy)]
pub(crate) enum GapRequest<'a> {
    /// Give these points hints. Each is its hash, and the locator of the key before it.
    Add(&'a [(u64, u128)]),
    Close,
}

/// The state of a front of hot gaps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum GapState {
    #[default]
    Closed,
    Filling,
    Full,
}

/// A front as a version holds it. The default answers nothing. A clone is O(1).
pub(crate) trait Front: Clone + Default {
    /// The entries that it shows.
    fn len(&self) -> usize;

    fn memory_bytes(&self) -> usize;

    /// The segment that answers, or should answer, the reads that have this hash and locator.
    fn segment_of(&self, hasher: &KeyHasher, hash: u64, locator: u128) -> Option<SegmentInfo>;
}

/// The writer's side of a front. In every call, `source` is the table with all the changes that
/// have been [followed](Self::follow), and no others. After a panic it is never called again.
pub(crate) trait Compiler: Sized {
    type Source;
    type Change;
    type Front: Front;

    /// A compiler that has yet to [catch up](Self::catch_up) with `source`. O(1), or nearly.
    /// `former` only tells what was hot: what it points to may be gone.
    fn start(
        source: &Self::Source,
        hasher: &KeyHasher,
        capacity: Capacity,
        former: &Self::Front,
    ) -> Self;

    /// Takes in the changes of one write, in the order in which they were made.
    fn follow(&mut self, source: &Self::Source, changes: &[Self::Change]);

    /// Whether it has work to do that does not depend on reads.
    fn is_behind(&self) -> bool;

    /// Does about as much of that work as `entries` of the table call for.
    fn catch_up(&mut self, source: &Self::Source, entries: usize);

    /// Compiles one segment again, to suit the reads.
    fn recompile(&mut self, source: &Self::Source, request: &RecompileRequest<'_>) -> Recompiled;

    /// Only a table whose reads record points is asked.
    fn compile_gaps(&mut self, _: &Self::Source, _: GapRequest<'_>) -> (GapState, Recompiled) {
        (GapState::Closed, Recompiled::default())
    }

    /// The front for the next version.
    fn publish(&mut self) -> Self::Front;
}

/// The compiler of a table that has no front.
pub(crate) struct NoFront;

impl Front for () {
    fn len(&self) -> usize {
        0
    }

    fn memory_bytes(&self) -> usize {
        0
    }

    fn segment_of(&self, _: &KeyHasher, _: u64, _: u128) -> Option<SegmentInfo> {
        None
    }
}

impl Compiler for NoFront {
    type Source = ();
    type Change = ();
    type Front = ();

    fn start(_: &(), _: &KeyHasher, _: Capacity, _: &()) -> Self {
        Self
    }

    fn follow(&mut self, _: &(), _: &[()]) {}

    fn is_behind(&self) -> bool {
        false
    }

    fn catch_up(&mut self, _: &(), _: usize) {}

    fn recompile(&mut self, _: &(), _: &RecompileRequest<'_>) -> Recompiled {
        Recompiled::default()
    }

    fn publish(&mut self) {}
}
