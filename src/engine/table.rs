//! What the engine needs from a table in order to learn about it.

use super::draft::{Editable, Held, Version};
use super::learn::SegmentInfo;
use super::record::Record;
use super::{Stats, Subjects};
use crate::oracle::subject::Subject;
use crate::oracle::tier::LogWeight;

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
pub(crate) trait Table: Editable {
    fn len(&self) -> usize;

    /// As [`Subjects::cardinality`].
    fn cardinality(&self) -> usize;

    /// Sets the front's length, and adds the memory of the trees and the front.
    fn measure(&self, stats: &mut Stats);

    /// As the methods of [`Subjects`].
    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject>;
    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed;
    fn segment_of(version: &Version<Self>, hash: u64, locator: u128) -> Option<SegmentInfo>;
}

impl<T: Table> Subjects for Held<T> {
    fn len(&self) -> usize {
        self.table.len()
    }

    fn cardinality(&self) -> usize {
        self.table.cardinality()
    }

    fn identify(&self, record: &Record) -> Option<Subject> {
        Table::identify(self, record)
    }

    fn reweigh(&self, change: &Move) -> Reweighed {
        Table::reweigh(self, change)
    }

    fn segment_of(&self, hash: u64, locator: u128) -> Option<SegmentInfo> {
        Table::segment_of(self, hash, locator)
    }
}
