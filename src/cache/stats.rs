//! What an operator can see of a cache.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::Stats;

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
    /// The figures of the engine underneath: its sketch and its sampling. The cache's table stands
    /// for a front that holds every entry.
    pub map: Stats,
}

impl CacheStats {
    /// The share of all reads so far that were hits; 0 before any.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.hits.saturating_add(self.misses).max(1) as f64
    }
}

/// A counter that a named cache reports through `metrics`. Otherwise it is nothing.
pub(super) struct Metric(#[cfg(feature = "metrics")] Option<metrics::Counter>);

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
impl Metric {
    fn new(metric: &'static str, name: Option<&str>) -> Self {
        Self(
            #[cfg(feature = "metrics")]
            name.map(|name| metrics::counter!(metric, "name" => name.to_owned())),
        )
    }

    #[inline]
    pub(super) fn report(&self, count: u64) {
        #[cfg(feature = "metrics")]
        if let Some(counter) = self.0.as_ref().filter(|_| count > 0) {
            counter.increment(count);
        }
    }
}

/// A count that orders nothing, with its metric.
pub(super) struct Tally(AtomicU64, Metric);

impl Tally {
    pub(super) fn new(metric: &'static str, name: Option<&str>) -> Self {
        Self(AtomicU64::new(0), Metric::new(metric, name))
    }

    #[inline]
    pub(super) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
        self.1.report(count);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The engine counts hits and misses for each thread, and evictions are counted under the lock.
pub(super) struct Tallies {
    pub(super) misses: Metric,
    pub(super) evictions: Metric,
    pub(super) loads: Tally,
    pub(super) load_failures: Tally,
    pub(super) expirations: Tally,
}

impl Tallies {
    /// Padded, to keep these writes off the lines that hits read.
    pub(super) fn new(name: Option<&str>) -> CachePadded<Self> {
        CachePadded::new(Self {
            misses: Metric::new("hotroot_cache_misses_total", name),
            evictions: Metric::new("hotroot_cache_evictions_total", name),
            loads: Tally::new("hotroot_cache_loads_total", name),
            load_failures: Tally::new("hotroot_cache_load_failures_total", name),
            expirations: Tally::new("hotroot_cache_expirations_total", name),
        })
    }
}
