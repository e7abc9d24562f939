//! Times one pass of a trace through a `Cache` that starts empty.

use hotroot::{Cache, CacheStats};

use super::stopwatch::Stopwatch;
use crate::error::{Error, Result};
use crate::input::{KeyId, Trace};
use crate::settings::{Settings, configured};

/// What a cache keeps depends on which keys are equal, not on how they are spelt.
pub type NumberedCache = Cache<KeyId, KeyId>;

pub struct Caches {
    stopwatch: Stopwatch<KeyId>,
    accesses: u64,
    capacity: u64,
}

impl Caches {
    pub fn new(trace: &Trace, capacity: u64) -> Self {
        Self {
            stopwatch: Stopwatch::new(trace.accesses.clone(), 1),
            accesses: trace.accesses.len() as u64,
            capacity,
        }
    }

    /// Returns the nanoseconds an access, and the cache's final figures. Each miss loads its key.
    pub fn pass(&self, settings: Settings) -> Result<(f64, CacheStats)> {
        let builder = configured!(Cache::builder(), settings);
        let cache: NumberedCache = builder.max_capacity(self.capacity).build()?;
        let is_wrong = |id| u64::from(cache.get_with(&id, || id) != id);
        let timing = self.stopwatch.time(0..self.accesses, is_wrong)?;
        if timing.digest != 0 {
            let message = "the cache gave another key's value; please report this bug";
            return Err(Error::Failed(message.to_owned()));
        }
        cache.maintain();
        Ok((timing.ns_per_lookup(), cache.stats()))
    }
}
