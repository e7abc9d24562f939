//! Replays one pass of a trace through a `Cache` that starts empty. Each miss loads its key.

use std::path::Path;

use hotroot::Cache;
use serde_json::json;

use super::Args;
use crate::error::{Error, Result};
use crate::input::{self, KeyId, Wanted};
use crate::output::{self, bytes, count, percent, ratio};
use crate::race::Stopwatch;
use crate::settings::configured;

pub fn run(path: &Path, capacity: u64, args: &Args) -> Result<()> {
    let (trace, subject) = input::read_trace(path, &args.input, Wanted::Keys)?;
    let (accesses, keys) = (trace.accesses.len() as u64, trace.keys.len() as u64);
    // What a cache keeps depends on which keys are equal, not on how they are spelt.
    let builder = configured!(Cache::builder(), args.settings);
    let cache: Cache<KeyId, KeyId> = builder.max_capacity(capacity).build()?;
    let is_wrong = |id| u64::from(cache.get_with(&id, || id) != id);
    let timing = Stopwatch::new(trace.accesses).time(0..accesses, 1, &is_wrong)?;
    if timing.digest != 0 {
        return Err(Error::bug("the cache gave another key's value"));
    }
    cache.maintain();
    let (stats, time) = (cache.stats(), timing.ns_per_lookup());
    let (bounded, unbounded) = (stats.hit_ratio(), ratio(accesses - keys, accesses));
    let fields = json!({
        "capacity": capacity, "hits": stats.hits, "misses": stats.misses,
        "evictions": stats.evictions, "hit_ratio": bounded, "unbounded_hit_ratio": unbounded,
        "ns_per_lookup": time, "memory_bytes": stats.memory_bytes,
    });
    let [hits, misses, evictions] = [stats.hits, stats.misses, stats.evictions].map(count);
    let [bounded, unbounded] = [bounded, unbounded].map(percent);
    let (scope, capacity, memory) = (subject.text, count(capacity), bytes(stats.memory_bytes));
    let text = format!(
        "{scope}\n\n\
         capacity   {capacity}\n\
         hit ratio  {bounded} ({unbounded} with room for every key)\n\
         hits       {hits}\n\
         misses     {misses}\n\
         evictions  {evictions}\n\
         time       {time:.1} ns an access\n\
         memory     {memory}\n"
    );
    output::report(&[subject.fields, fields], &text, args.json)
}
