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
    /// Loaders that returned an error.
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
    /// The figures of the map underneath: its front, its sketch and its sampling.
    pub map: Stats,
}

impl CacheStats {
    /// The share of all reads so far that were hits; 0 before any.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.hits.saturating_add(self.misses).max(1) as f64
    }
}

/// A count that orders nothing, and that a named cache also reports through `metrics`.
pub(super) struct Tally {
    count: AtomicU64,
    #[cfg(feature = "metrics")]
    reported: Option<metrics::Counter>,
}

impl Tally {
    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(super) fn new(metric: &'static str, name: Option<&str>) -> Self {
        Self {
            count: AtomicU64::new(0),
            #[cfg(feature = "metrics")]
            reported: name.map(|name| metrics::counter!(metric, "name" => name.to_owned())),
        }
    }

    #[inline]
    pub(super) fn increment(&self) {
        self.count.fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        if let Some(counter) = &self.reported {
            counter.increment(1);
        }
    }

    pub(super) fn get(&self) -> u64 {
        self.count.load(Relaxed)
    }
}

/// Hits have no tally, which would slow them: they are the map's reads less the misses.
pub(super) struct Tallies {
    pub(super) misses: Tally,
    pub(super) loads: Tally,
    pub(super) load_failures: Tally,
    pub(super) evictions: Tally,
    pub(super) expirations: Tally,
}

impl Tallies {
    /// Padded, to keep these writes off the lines that hits read.
    pub(super) fn new(name: Option<&str>) -> CachePadded<Self> {
        CachePadded::new(Self {
            misses: Tally::new("hotroot_cache_misses_total", name),
            loads: Tally::new("hotroot_cache_loads_total", name),
            load_failures: Tally::new("hotroot_cache_load_failures_total", name),
            evictions: Tally::new("hotroot_cache_evictions_total", name),
            expirations: Tally::new("hotroot_cache_expirations_total", name),
        })
    }
}
