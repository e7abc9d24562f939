//! Replays a trace through an `AdaptiveMap`, `RwLock<BTreeMap>` and dashmap.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::args::Args;
use super::zipf;
use crate::error::{Error, Result};
use crate::input::{self, KeyType, Reading};
use crate::output::{self, bytes, count, percent, plural};
use crate::race::maps::{self, Maps, PEER_NAMES};
use crate::race::{Run, cold_then_warm};

/// What is replayed.
#[derive(Serialize)]
struct Replayed {
    trace: String,
    #[serde(flatten)]
    reading: Option<Reading>,
    key_type: KeyType,
    accesses: usize,
    distinct_keys: usize,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    subject: Replayed,
    lookup: &'static str,
    entries: usize,
    threads: u16,
    passes: u64,
    #[serde(flatten)]
    warm: Speeds,
    first_pass: Speeds,
    sample_rate: f64,
    memory_bytes: usize,
    baseline_memory_bytes: usize,
    dashmap_memory_bytes: Option<usize>,
}

#[derive(Serialize)]
struct Speeds {
    ns_per_lookup: f64,
    baseline_ns_per_lookup: f64,
    dashmap_ns_per_lookup: Option<f64>,
    lookups_per_second: f64,
    baseline_lookups_per_second: f64,
    speedup: f64,
    front_hit_ratio: f64,
}

impl Speeds {
    /// `runs` are the map's and then its peers'.
    fn of(runs: &[Run]) -> Self {
        let (ours, lock) = (runs[0].total, runs[1].total);
        Self {
            ns_per_lookup: ours.ns_per_lookup(),
            baseline_ns_per_lookup: lock.ns_per_lookup(),
            dashmap_ns_per_lookup: runs.get(2).map(|run| run.total.ns_per_lookup()),
            lookups_per_second: ours.lookups_per_second(),
            baseline_lookups_per_second: lock.lookups_per_second(),
            speedup: lock.ns_per_lookup() / ours.ns_per_lookup(),
            front_hit_ratio: runs[0].front_hit_ratio,
        }
    }
}

pub fn built_in(args: &Args) -> Result<()> {
    if args.input != input::Options::default() {
        let message = "the flags for reading a file need a TRACE; `-` is standard input";
        return Err(Error::Input(message.to_owned()));
    }
    let (keys, accesses) = zipf::workload();
    let subject = Replayed {
        trace: zipf::NAME.to_owned(),
        reading: None,
        key_type: KeyType::Integer,
        accesses: accesses.len(),
        distinct_keys: keys.len(),
    };
    race(
        subject,
        &*maps::of_integers(keys, accesses, &args.plan),
        args,
    )
}

pub fn from_file(path: &Path, args: &Args) -> Result<()> {
    let (trace, reading) = input::read_trace(path, &args.input)?;
    let (key_type, maps) = maps::of_trace(&trace, &args.plan);
    let subject = Replayed {
        trace: input::name_of(path),
        reading: Some(reading),
        key_type,
        accesses: trace.accesses.len(),
        distinct_keys: trace.keys.len(),
    };
    race(subject, &*maps, args)
}

fn race(subject: Replayed, maps: &dyn Maps, args: &Args) -> Result<()> {
    let mut contenders = maps.peers();
    contenders.insert(0, maps.adaptive(args.settings)?);
    let passes = args.plan.warm_passes(subject.accesses);
    let [cold, warm] = cold_then_warm(&contenders, subject.accesses, passes, maps.entries())?;
    let report = Report {
        subject,
        lookup: args.plan.lookup(),
        entries: maps.entries(),
        threads: args.plan.threads,
        passes,
        warm: Speeds::of(&warm),
        first_pass: Speeds::of(&cold),
        sample_rate: warm[0].stats.sample_rate,
        memory_bytes: warm[0].stats.memory_bytes,
        baseline_memory_bytes: warm[1].stats.memory_bytes,
        dashmap_memory_bytes: warm.get(2).map(|run| run.stats.memory_bytes),
    };
    output::report(&report, args.json)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Replayed {
            trace, key_type, ..
        } = &self.subject;
        let (accesses, keys) = (
            count(self.subject.accesses),
            count(self.subject.distinct_keys),
        );
        let (lookup, entries) = (self.lookup, count(self.entries));
        let threads = plural(self.threads.into(), "thread");
        writeln!(f, "{trace}: {accesses} accesses, {keys} keys ({key_type})")?;
        writeln!(f, "{lookup} in {entries} entries, {threads}\n")?;
        let [lock, dashmap] = PEER_NAMES;
        let time = |ns: f64| format!("{ns:.1}");
        let absent = || "-".to_owned();
        let row = |label: String, speeds: &Speeds| {
            vec![
                label,
                time(speeds.ns_per_lookup),
                time(speeds.baseline_ns_per_lookup),
                speeds.dashmap_ns_per_lookup.map_or_else(absent, time),
                format!("{:.2}x", speeds.speedup),
                percent(speeds.front_hit_ratio),
            ]
        };
        let head = [
            "ns a lookup",
            "hotroot",
            lock,
            dashmap,
            "over the lock",
            "front hits",
        ];
        let rows = [
            head.map(str::to_owned).into(),
            row("cold, first pass".to_owned(), &self.first_pass),
            row(format!("warm, {} more", count(self.passes)), &self.warm),
            vec![
                "memory".to_owned(),
                bytes(self.memory_bytes),
                bytes(self.baseline_memory_bytes),
                self.dashmap_memory_bytes.map_or_else(absent, bytes),
            ],
        ];
        writeln!(f, "{}\nAll answers agree.", output::aligned(&rows))
    }
}
