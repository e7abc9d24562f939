//! What an operator can see of a cache.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

#[cfg(feature = "metrics")]
use crate::engine::metrics::Metrics;
use crate::engine::record::Record;
use crate::engine::{Served, Stats, Subjects, Upkeep};
use crate::oracle::subject::Subject;

/// A cache's counts since it was built, and its sizes now.
///
/// No count is sampled. They are read one by one, so a call in progress may be half counted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Calls of `get` and the loading methods that found a live entry.
    pub hits: u64,
    /// Calls that found none, whether they then loaded, waited for a load or returned `None`.
    pub misses: u64,
    /// Loaders that were started, refreshes included.
    pub loads: u64,
    /// Loaders that returned an error, and each [`Refresh`](super::Refresh) that was dropped.
    pub load_failures: u64,
    /// Entries removed for [`Size`](super::RemovalCause::Size).
    pub evictions: u64,
    /// Entries removed as [`Expired`](super::RemovalCause::Expired).
    pub expirations: u64,
    /// Calls of the listener that panicked.
    pub listener_panics: u64,
    /// The share of the capacity that newcomers get. It rises when recent keys are worth more than
    /// frequent ones.
    pub window_share: f64,
    /// An estimate of the bytes that the cache takes, apart from what keys and values own on the heap.
    pub memory_bytes: usize,
    /// The figures of the engine underneath: its sketch, its sampling and its freeing. A cache has no
    /// treap and no front, so `front_len` and `priority_updates` are 0.
    pub map: Stats,
}

impl CacheStats {
    /// The share of all reads so far that were hits; 0 before any.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.hits.saturating_add(self.misses).max(1) as f64
    }
}

#[cfg(feature = "metrics")]
impl From<CacheStats> for Metrics {
    #[rustfmt::skip]
    fn from(stats: CacheStats) -> Self {
        let mut metrics = Self::from(Stats { memory_bytes: stats.memory_bytes, ..stats.map });
        metrics.gauges.retain(|(name, ..)| *name != "hotroot_front_entries");
        metrics.counters.extend([
            ("hotroot_cache_misses_total", "Reads that found no live entry.", stats.misses),
            ("hotroot_cache_loads_total", "Loaders started, refreshes included.", stats.loads),
            ("hotroot_cache_load_failures_total", "Loaders that failed.", stats.load_failures),
            ("hotroot_cache_evictions_total", "Entries removed to make room.", stats.evictions),
            ("hotroot_cache_expirations_total", "Entries removed as expired.", stats.expirations),
            ("hotroot_cache_listener_panics_total", "Calls of the listener that panicked.", stats.listener_panics),
        ]);
        metrics
    }
}

/// A count that orders nothing.
#[derive(Default)]
pub(super) struct EventCounter(AtomicU64);

impl EventCounter {
    /// For a counter that is only raised under one lock, which spares it a locked instruction.
    #[inline]
    pub(super) fn add_under_lock(&self, count: u64) {
        self.0.store(self.get() + count, Relaxed);
    }

    #[inline]
    pub(super) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What misses and writes note, on one cache line. The engine counts hits and misses for each thread.
#[derive(Default)]
pub(super) struct EventCounters {
    pub(super) loads: EventCounter,
    pub(super) load_failures: EventCounter,
    pub(super) evictions: EventCounter,
    pub(super) expirations: EventCounter,
}

/// Figures that anyone may read without waiting. Relaxed: writers have their lock to order them.
/// Aligned, to keep its writes off the lines that hits read.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Gauges {
    pub(super) len: AtomicUsize,
    pub(super) weight: AtomicU64,
    pub(super) bytes: AtomicUsize,
    pub(super) window_share_bits: AtomicU64,
}

impl Gauges {
    /// Reads fall on more keys than are cached. A small cache can afford a sketch for twice as many.
    pub(super) fn cardinality(&self) -> usize {
        let len = self.len.load(Relaxed);
        len.max((2 * len).min(4096))
    }
}

impl Subjects for &Gauges {
    fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn cardinality(&self) -> usize {
        Gauges::cardinality(self)
    }

    /// Its hash is enough to find an entry.
    fn identify(&self, _: &Record) -> Option<Subject> {
        Some(Subject::of_bits(0))
    }
}

/// All that the engine knows of a cache.
pub(super) struct Monitored {
    pub(super) upkeep: Upkeep,
    pub(super) gauges: Gauges,
}

impl Monitored {
    pub(super) fn new(upkeep: Upkeep) -> Self {
        let gauges = Gauges::default();
        Self { upkeep, gauges }
    }
}

impl Served for Monitored {
    fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    fn subjects(&self) -> Box<dyn Subjects + '_> {
        Box::new(&self.gauges)
    }

    fn measure(&self, stats: &mut Stats) {
        stats.len = self.gauges.len.load(Relaxed);
    }
}
