//! What an operator can see of a cache.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::store::Store;
use super::{Key, Value};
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
    /// The figures of the engine underneath: its sketch, its sampling and its freeing.
    pub map: super::EngineStats,
}

impl CacheStats {
    /// The share of all reads so far that were hits; 0 before any.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.hits.saturating_add(self.misses).max(1) as f64
    }
}

/// The part of [`CacheStats`] that comes from the engine that a cache shares with the maps. Its names are
/// those of a map's [`Stats`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct EngineStats {
    /// Entries in the cache.
    pub len: usize,
    /// Hits and misses so far, never sampled.
    pub reads: u64,
    /// The reads that were hits.
    pub front_hits: u64,
    /// An estimate of the bytes that the sketch and the records of reads take.
    pub memory_bytes: usize,
    /// As [`Stats::sample_rate`].
    pub sample_rate: f64,
    /// The share of recent reads that were hits.
    pub recent_hit_ratio: f64,
    /// As [`Stats::sketch_noise`].
    pub sketch_noise: f64,
    /// The share of recent reads that went to keys which are read at least four times as often as the mean.
    pub learned_share: f64,
    /// An estimate of the bytes that have left the cache and wait to be freed.
    pub pending_bytes: usize,
    /// As [`Stats::worker_time`].
    pub worker_time: Duration,
}

impl EngineStats {
    /// As [`CacheStats::hit_ratio`].
    pub fn front_hit_ratio(&self) -> f64 {
        self.front_hits as f64 / self.reads.max(1) as f64
    }

    /// As [`Stats::sketch_is_too_small`].
    pub fn sketch_is_too_small(&self) -> bool {
        self.of_sketch().sketch_is_too_small()
    }

    /// As [`Stats::learning_pays`].
    pub fn learning_pays(&self) -> bool {
        self.of_sketch().learning_pays()
    }

    fn of_sketch(&self) -> Stats {
        Stats {
            sketch_noise: self.sketch_noise,
            learned_share: self.learned_share,
            ..Stats::default()
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    pub(super) fn stats(&self) -> CacheStats {
        self.stats_with(&self.service.served().stats())
    }

    fn stats_with(&self, engine: &Stats) -> CacheStats {
        let (counters, gauges) = (&self.counters, self.gauges());
        CacheStats {
            hits: engine.front_hits,
            misses: engine.reads - engine.front_hits,
            loads: counters.loads.get(),
            load_failures: counters.load_failures.get(),
            evictions: counters.evictions.get(),
            expirations: counters.expirations.get(),
            listener_panics: (self.listener.as_ref()).map_or(0, |listener| listener.panics.get()),
            window_share: f64::from_bits(gauges.window_share_bits.load(Relaxed)),
            memory_bytes: engine.memory_bytes + size_of::<Self>() + gauges.bytes.load(Relaxed),
            map: EngineStats {
                len: engine.len,
                reads: engine.reads,
                front_hits: engine.front_hits,
                memory_bytes: engine.memory_bytes,
                sample_rate: engine.sample_rate,
                recent_hit_ratio: engine.recent_hit_ratio,
                sketch_noise: engine.sketch_noise,
                learned_share: engine.learned_share,
                pending_bytes: engine.pending_bytes,
                worker_time: engine.worker_time,
            },
        }
    }

    #[cfg(feature = "metrics")]
    #[rustfmt::skip]
    pub(super) fn metrics(&self) -> Metrics {
        let engine = self.service.served().stats();
        let stats = self.stats_with(&engine);
        let mut metrics = Metrics::of_engine(&Stats { memory_bytes: stats.memory_bytes, ..engine });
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
    /// The number of keys to size the sketch for. Reads fall on more keys than are cached, and a small
    /// cache can afford to count twice as many.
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

    /// A record's hash is enough to find its entry, so the subject carries nothing.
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
