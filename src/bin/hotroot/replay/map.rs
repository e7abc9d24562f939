//! Replays a trace through an `AdaptiveMap` and through `RwLock<BTreeMap>`.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::Hash;
use std::path::Path;
use std::sync::{PoisonError, RwLock};

use hotroot::AdaptiveMap;
use serde::Serialize;

use super::timing::{Stopwatch, Timing, front_hit_ratio};
use super::{Args, zipf};
use crate::error::{Error, Result};
use crate::input::{self, KeyType, Reading};
use crate::output::{self, count, percent, plural};
use crate::settings::configured;

/// The contenders take turns this often, so that a slow spell of the machine falls on both.
const ROUNDS: u64 = 4;

#[derive(Serialize)]
struct Report {
    trace: String,
    #[serde(flatten)]
    reading: Option<Reading>,
    key_type: KeyType,
    #[serde(flatten)]
    race: Race,
}

#[derive(Serialize)]
struct Race {
    accesses: usize,
    distinct_keys: usize,
    threads: u16,
    passes: u64,
    #[serde(flatten)]
    warm: Speeds,
    first_pass: Speeds,
    sample_rate: f64,
    memory_bytes: usize,
}

#[derive(Serialize)]
struct Speeds {
    ns_per_lookup: f64,
    baseline_ns_per_lookup: f64,
    lookups_per_second: f64,
    baseline_lookups_per_second: f64,
    speedup: f64,
    front_hit_ratio: f64,
}

pub fn built_in(args: &Args) -> Result<()> {
    if args.input != input::Options::default() {
        let message = "the flags for reading a file need a TRACE; `-` is standard input";
        return Err(Error::Input(message.to_owned()));
    }
    let (keys, accesses) = zipf::workload();
    let report = Report {
        trace: zipf::NAME.to_owned(),
        reading: None,
        key_type: KeyType::Integer,
        race: race::<_, _, u64>(&keys, accesses, args)?,
    };
    output::report(&report, args.json)
}

pub fn from_file(path: &Path, args: &Args) -> Result<()> {
    let (trace, reading) = input::read_trace(path, &args.input)?;
    let (key_type, race) = match trace.integer_keys() {
        Some(keys) => {
            let queries = trace.spelt_out(|id| keys[id]);
            (KeyType::Integer, race::<_, _, u64>(&keys, queries, args)?)
        }
        None => {
            let queries = trace.spelt_out(|id| trace.keys[id].as_str());
            (
                KeyType::String,
                race::<_, _, str>(&trace.keys, queries, args)?,
            )
        }
    };
    let report = Report {
        trace: input::name_of(path),
        reading: Some(reading),
        key_type,
        race,
    };
    output::report(&report, args.json)
}

/// Loads `keys` into both maps and looks up `queries`, each of which borrows as a `B`.
fn race<K, Q, B>(keys: &[K], queries: Vec<Q>, args: &Args) -> Result<Race>
where
    K: Borrow<B> + Ord + Hash + Clone + Send + Sync + 'static,
    Q: Borrow<B> + Copy + Sync,
    B: Ord + Hash + ?Sized,
{
    // Values start at 1, so that 0 can stand for a miss.
    let entries = || keys.iter().cloned().zip(1_u64..);
    let builder = configured!(AdaptiveMap::builder(), args.settings);
    let map: AdaptiveMap<K, u64> = configured!(builder, args, recording).build()?;
    map.replace_all(entries());
    let baseline = RwLock::new(entries().collect::<BTreeMap<K, u64>>());

    let stopwatch = Stopwatch::new(queries, 2, args);
    let compare = |passes: u64| -> Result<Speeds> {
        let before = map.stats();
        let (mut ours, mut theirs) = (Timing::default(), Timing::default());
        for round in 0..ROUNDS.min(passes) {
            let passes = (passes - round).div_ceil(ROUNDS);
            ours.add(stopwatch.time(passes, |query| map.get(query.borrow()).unwrap_or(0))?);
            theirs.add(stopwatch.time(passes, |query| {
                let baseline = baseline.read().unwrap_or_else(PoisonError::into_inner);
                baseline.get(query.borrow()).copied().unwrap_or(0)
            })?);
        }
        if ours.digest != theirs.digest {
            let message = "the map's answers differ from BTreeMap's; please report this bug";
            return Err(Error::Failed(message.to_owned()));
        }
        Ok(Speeds {
            ns_per_lookup: ours.ns_per_lookup(),
            baseline_ns_per_lookup: theirs.ns_per_lookup(),
            lookups_per_second: ours.lookups_per_second(),
            baseline_lookups_per_second: theirs.lookups_per_second(),
            speedup: theirs.ns_per_lookup() / ours.ns_per_lookup(),
            front_hit_ratio: front_hit_ratio(&before, &map.stats()),
        })
    };
    let first_pass = compare(1)?;
    let warm = compare(stopwatch.warm_passes)?;
    let stats = map.stats();
    Ok(Race {
        accesses: stopwatch.accesses,
        distinct_keys: keys.len(),
        threads: args.threads,
        passes: stopwatch.warm_passes,
        warm,
        first_pass,
        sample_rate: stats.sample_rate,
        memory_bytes: stats.memory_bytes,
    })
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let race = &self.race;
        let (accesses, keys) = (count(race.accesses), count(race.distinct_keys));
        let threads = plural(race.threads.into(), "thread");
        let (trace, key_type) = (&self.trace, self.key_type);
        writeln!(
            f,
            "{trace}: {accesses} accesses, {keys} keys ({key_type}), {threads}\n"
        )?;
        writeln!(
            f,
            "ns a lookup            hotroot  RwLock<BTreeMap>  speed-up  front hits"
        )?;
        let warm = format!("warm, {} more", count(race.passes));
        for (label, speeds) in [("cold, first pass", &race.first_pass), (&warm, &race.warm)] {
            writeln!(
                f,
                "{label:<21}{:>9.1}{:>18.1}{:>9.2}x{:>12}",
                speeds.ns_per_lookup,
                speeds.baseline_ns_per_lookup,
                speeds.speedup,
                percent(speeds.front_hit_ratio)
            )?;
        }
        let memory = output::bytes(race.memory_bytes);
        writeln!(f, "\nAll answers agree. The map takes {memory}.")
    }
}
