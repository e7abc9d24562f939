//! Replays a trace through an `AdaptiveMap`, `RwLock<BTreeMap>` and dashmap.

use std::path::Path;

use hotroot::Maintenance;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::{Args, turns};
use crate::error::{Error, Result};
use crate::input::{self, Subject, Wanted};
use crate::output::{self, bytes, count, plural};
use crate::race::{Maps, PEER_NAMES, Query};

const KEYS: usize = 1_000_000;
const ACCESSES: usize = 4_000_000;

/// Replays a workload that is the same on every run.
pub fn built_in(args: &Args) -> Result<()> {
    if args.input != input::Options::default() {
        let message = "the flags for reading a file need a TRACE; `-` is standard input";
        return Err(Error::Input(message.to_owned()));
    }
    let subject = Subject::new("built-in Zipf 1.1", json!({}), ACCESSES, KEYS);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut keys: Vec<u64> = (0..).take(KEYS).collect();
    // Left in order, the hot keys would be neighbours and share a few nodes of any tree.
    keys.shuffle(&mut rng);
    let ranks = rand_distr::Zipf::new(keys.len() as f64, 1.1).expect("both are positive");
    let queries = (0..ACCESSES).map(|_| keys[rng.sample(ranks) as usize - 1]);
    race(subject, queries.collect(), keys, args)
}

pub fn from_file(path: &Path, args: &Args) -> Result<()> {
    let (trace, subject) = input::read_trace(path, &args.input, Wanted::Keys)?;
    if let Some(keys) = trace.integer_keys() {
        return race(subject, trace.spelt_out(|id| keys[id]), keys, args);
    }
    let keys: Vec<&str> = trace.keys.iter().map(String::as_str).collect();
    race(subject, trace.spelt_out(|id| keys[id]), keys, args)
}

fn race<Q: Query>(subject: Subject, queries: Vec<Q>, keys: Vec<Q>, args: &Args) -> Result<()> {
    let (scope, key_type, accesses) = (subject.text, Q::KIND, queries.len());
    let (plan, maps) = (&args.plan, Maps::new(keys, queries, &args.plan));
    let (peers, memory): (Vec<_>, Vec<_>) = maps.peers().into_iter().unzip();
    let map = maps.load(args.settings, Maintenance::Shared)?;
    let contenders = Vec::from_iter([maps.contender(&map)].into_iter().chain(peers));
    let (speeds, [cold_row, warm_row]) =
        turns::cold_then_warm(&contenders, || map.stats(), accesses, plan)?;
    let (lookup, entries, stats) = (plan.lookup(), map.len(), map.stats());
    let memory = [Some(&stats.memory_bytes), memory.first(), memory.get(1)];
    let fields = json!({
        "key_type": key_type, "lookup": lookup, "entries": entries,
        "sample_rate": stats.sample_rate, "memory_bytes": memory[0],
        "baseline_memory_bytes": memory[1], "dashmap_memory_bytes": memory[2],
    });
    let peers = PEER_NAMES.join("|");
    let head = format!("ns a lookup|hotroot|{peers}|over the lock|front hits");
    let memory = memory.map(|size| size.map_or("-".to_owned(), |&size| bytes(size)));
    let memory = format!("memory|{}", memory.join("|"));
    let table = output::aligned(&[head, cold_row, warm_row, memory]);
    let (entries, threads) = (count(entries), plural(plan.threads.into(), "thread"));
    let text = format!(
        "{scope} ({key_type}s)\n{lookup} in {entries} entries, {threads}\n\n\
         {table}\nAll answers agree.\n"
    );
    output::report(&[subject.fields, speeds, fields], &text, args.json)
}
