//! Replays a trace through an `AdaptiveMap`, `RwLock<BTreeMap>` and dashmap.

use std::path::Path;

use hotroot::Maintenance;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::Args;
use crate::error::{Error, Result};
use crate::input::{self, Subject, Wanted};
use crate::output::{self, bytes, count, percent, plural};
use crate::race::{Maps, PEER_NAMES, Query, Run, cold_then_warm};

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
    let (peers, map) = (maps.peers(), maps.load(args.settings, Maintenance::Shared)?);
    let contenders = Vec::from_iter([maps.contender(&map)].into_iter().chain(peers));
    let [cold, warm] = cold_then_warm(&contenders, accesses, plan)?;
    let (lookup, entries, passes) = (plan.lookup(), map.len(), plan.passes(accesses));
    let memory = [0, 1, 2].map(|at| warm.get(at).map(|run| run.stats.memory_bytes));
    let (cold_fields, cold_row) = speeds("cold, first pass", &cold);
    let (warm_fields, warm_row) = speeds(&format!("warm, {} more", count(passes)), &warm);
    let fields = json!({
        "key_type": key_type, "lookup": lookup, "entries": entries, "threads": plan.threads,
        "passes": passes, "first_pass": cold_fields, "sample_rate": warm[0].stats.sample_rate,
        "memory_bytes": memory[0], "baseline_memory_bytes": memory[1],
        "dashmap_memory_bytes": memory[2],
    });
    let peers = PEER_NAMES.join("|");
    let head = format!("ns a lookup|hotroot|{peers}|over the lock|front hits");
    let memory = memory.map(|size| size.map_or("-".to_owned(), bytes));
    let memory = format!("memory|{}", memory.join("|"));
    let table = output::aligned(&[head, cold_row, warm_row, memory]);
    let (entries, threads) = (count(entries), plural(plan.threads.into(), "thread"));
    let text = format!(
        "{scope} ({key_type}s)\n{lookup} in {entries} entries, {threads}\n\n\
         {table}\nAll answers agree.\n"
    );
    output::report(&[subject.fields, warm_fields, fields], &text, args.json)
}

/// The fields and the table's row for `runs`, which are the map's and then its peers'.
fn speeds(label: &str, runs: &[Run]) -> (Value, String) {
    let [ours, lock] = [0, 1].map(|at| runs[at].total.ns_per_lookup());
    let dashmap = runs.get(2).map(|run| run.total.ns_per_lookup());
    let (speedup, hits) = (lock / ours, runs[0].front_hit_ratio);
    let fields = json!({
        "ns_per_lookup": ours, "baseline_ns_per_lookup": lock, "dashmap_ns_per_lookup": dashmap,
        "lookups_per_second": runs[0].total.lookups_per_second(),
        "baseline_lookups_per_second": runs[1].total.lookups_per_second(),
        "speedup": speedup, "front_hit_ratio": hits,
    });
    let dashmap = dashmap.map_or("-".to_owned(), |time| format!("{time:.1}"));
    let hits = percent(hits);
    let row = format!("{label}|{ours:.1}|{lock:.1}|{dashmap}|{speedup:.2}x|{hits}");
    (fields, row)
}
