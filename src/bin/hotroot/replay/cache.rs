//! Replays one pass of a trace through a `Cache`.

use std::fmt;
use std::path::Path;

use hotroot::Cache;
use serde::Serialize;

use super::Args;
use crate::error::{Error, Result};
use crate::input::{self, KeyId, Reading};
use crate::output::{self, count, percent, ratio};
use crate::progress;
use crate::settings::configured;

#[derive(Serialize)]
struct Report {
    trace: String,
    #[serde(flatten)]
    reading: Reading,
    accesses: u64,
    distinct_keys: u64,
    capacity: u64,
    hits: u64,
    misses: u64,
    evictions: u64,
    hit_ratio: f64,
    unbounded_hit_ratio: f64,
}

pub fn run(path: &Path, capacity: u64, args: &Args) -> Result<()> {
    let (trace, reading) = input::read_trace(path, &args.input)?;
    // What a cache keeps depends on which keys are equal, not on how they are spelt.
    let builder = configured!(Cache::builder(), args.settings);
    let cache: Cache<KeyId, KeyId> = builder.max_capacity(capacity).build()?;

    let accesses = trace.accesses.len() as u64;
    let bar = progress::bar("replaying", accesses);
    for stride in trace.accesses.chunks(1 << 14) {
        if stride.iter().any(|&id| cache.get_with(&id, || id) != id) {
            let message = "the cache gave another key's value; please report this bug";
            return Err(Error::Failed(message.to_owned()));
        }
        bar.inc(stride.len() as u64);
    }
    drop(bar);
    cache.maintain();

    let (stats, distinct_keys) = (cache.stats(), trace.keys.len() as u64);
    let report = Report {
        trace: input::name_of(path),
        reading,
        accesses,
        distinct_keys,
        capacity,
        hits: stats.hits,
        misses: stats.misses,
        evictions: stats.evictions,
        hit_ratio: ratio(stats.hits, accesses),
        unbounded_hit_ratio: ratio(accesses - distinct_keys, accesses),
    };
    output::report(&report, args.json)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (accesses, keys) = (count(self.accesses), count(self.distinct_keys));
        let (bounded, unbounded) = (percent(self.hit_ratio), percent(self.unbounded_hit_ratio));
        writeln!(f, "{}: {accesses} accesses, {keys} keys\n", self.trace)?;
        writeln!(f, "capacity   {}", count(self.capacity))?;
        writeln!(
            f,
            "hit ratio  {bounded} ({unbounded} with room for every key)"
        )?;
        writeln!(f, "hits       {}", count(self.hits))?;
        writeln!(f, "misses     {}", count(self.misses))?;
        writeln!(f, "evictions  {}", count(self.evictions))
    }
}
