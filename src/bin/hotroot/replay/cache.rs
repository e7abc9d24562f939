//! Replays one pass of a trace through a `Cache`.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::args::Args;
use crate::error::Result;
use crate::input::{self, Reading};
use crate::output::{self, count, percent, ratio};
use crate::race::cache::Caches;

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
    ns_per_lookup: f64,
    memory_bytes: usize,
}

pub fn run(path: &Path, capacity: u64, args: &Args) -> Result<()> {
    let (trace, reading) = input::read_trace(path, &args.input)?;
    let (ns_per_lookup, stats) = Caches::new(&trace, capacity).pass(args.settings)?;
    let (accesses, distinct_keys) = (trace.accesses.len() as u64, trace.keys.len() as u64);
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
        ns_per_lookup,
        memory_bytes: stats.memory_bytes,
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
        writeln!(f, "evictions  {}", count(self.evictions))?;
        writeln!(f, "time       {:.1} ns an access", self.ns_per_lookup)?;
        writeln!(f, "memory     {}", output::bytes(self.memory_bytes))
    }
}
