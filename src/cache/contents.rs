//! The cache as the engine sees it.
//!
//! Entries are written in place, so a version is only a [`TableReader`] of them, and there is no front to
//! compile and no treap to reshape. The engine counts the reads, and frees each reader that has been
//! replaced, with the garbage that it kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::entry::CacheEntry;
use super::fences::{Entries, Fences};
use super::table::TableReader;
use crate::engine::record::{Outcome, Record};
use crate::engine::{Facade, Move, Reweighed, Table, TableTypes, Version};
use crate::front::NoFront;
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;

/// Figures that anyone may read without waiting. Relaxed: writers have their lock to order them.
/// Aligned, to keep its writes off the lines that hits read.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Gauges {
    pub(super) len: AtomicUsize,
    pub(super) weight: AtomicU64,
    pub(super) table_bytes: AtomicUsize,
    pub(super) policy_bytes: AtomicUsize,
    pub(super) window_share_bits: AtomicU64,
}

impl Gauges {
    /// Reads fall on more keys than are cached. A small cache can afford a sketch for twice as
    /// many.
    fn cardinality(&self) -> usize {
        let len = self.len.load(Relaxed);
        len.max((2 * len).min(4096))
    }
}

/// What the engine publishes as one version of the cache.
pub(super) struct Contents<K, V> {
    pub(super) reader: TableReader<CacheEntry<K, V>, Fences<K>>,
    /// How often the table had been sealed when this reader was made, which tells the later of two.
    pub(super) seals: u64,
    pub(super) gauges: Arc<Gauges>,
}

impl<K, V> Clone for Contents<K, V> {
    fn clone(&self) -> Self {
        Self {
            reader: self.reader.clone(),
            seals: self.seals,
            gauges: self.gauges.clone(),
        }
    }
}

impl<K, V> TableTypes for Contents<K, V> {
    type Front = ();
    type Compiler = NoFront;
    type Change = ();
    type Removed = ();
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Table for Contents<K, V> {
    type Source = ();

    fn source(&self) -> &() {
        &()
    }

    fn len(&self) -> usize {
        self.gauges.len.load(Relaxed)
    }

    fn cardinality(&self) -> usize {
        self.gauges.cardinality()
    }

    fn memory_bytes(&self) -> usize {
        self.gauges.table_bytes.load(Relaxed)
    }

    /// Its hash is enough to find an entry.
    fn identify(_: &Version<Self>, _: &Record) -> Option<Subject> {
        Some(Subject::of_bits(0))
    }

    fn reweigh(_: &Version<Self>, _: &Move) -> Reweighed {
        Reweighed::Stays
    }

    fn apply_move(&mut self, _: &Version<Self>, _: &Move) -> bool {
        false
    }

    fn removed_by(_: &(), _: &KeyHasher) -> Option<u64> {
        None
    }
}

pub(super) struct CacheView<K, V>(Version<Contents<K, V>>);

impl<K, V> CacheView<K, V> {
    #[inline(always)]
    pub(super) fn entries(&self) -> &Entries<K, V> {
        self.0.table().reader.root()
    }

    /// Counts a read. The engine counts a hit as a read that the front answered.
    #[inline(always)]
    pub(super) fn record(&self, hash: u64, outcome: Outcome) {
        let is_hit = outcome == Outcome::Hit;
        if let Some(recorder) = self.0.recorder()
            && recorder.count(is_hit)
        {
            let cardinality = self.0.table().gauges.cardinality();
            recorder.sample_one(cardinality, is_hit, Record::new(hash, outcome, 0));
        }
    }
}

impl<K, V> Facade for CacheView<K, V> {
    type Table = Contents<K, V>;

    fn new(version: Version<Self::Table>) -> Self {
        Self(version)
    }

    fn version(&self) -> &Version<Self::Table> {
        &self.0
    }

    fn version_mut(&mut self) -> &mut Version<Self::Table> {
        &mut self.0
    }
}
