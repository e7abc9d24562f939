//! How long a write takes when many threads write to one table.

use std::collections::BTreeMap;
use std::sync::{Barrier, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Maintenance};
use rand::RngExt;

use crate::line;
use crate::support::{Kind, Spies};
use crate::workload::seeded;

const THREADS: u64 = 64;
const KEYS: u64 = 100_000;
const LENGTH: Duration = Duration::from_secs(2);

/// Has all the threads overwrite random keys flat out, and prints what they met.
fn race(name: &str, longest_ms: Option<f64>, write: &(dyn Fn(u64) + Sync)) {
    let ready = &Barrier::new(THREADS as usize);
    let write_flat_out = |seed| {
        let (mut random, mut times) = (seeded(seed), Vec::new());
        ready.wait();
        let mut last = Instant::now();
        let end = last + LENGTH;
        while last < end {
            write(random.random_range(0..KEYS));
            let start = std::mem::replace(&mut last, Instant::now());
            times.push((last - start).as_secs_f32());
        }
        times
    };
    let times: Vec<_> = thread::scope(|scope| {
        let spawn = |seed| scope.spawn(move || write_flat_out(seed));
        let writers: Vec<_> = (0..THREADS).map(spawn).collect();
        let join =
            |writer: thread::ScopedJoinHandle<'_, _>| writer.join().expect("no write panics");
        writers.into_iter().map(join).collect()
    });
    let fewest = times.iter().map(Vec::len).min().unwrap_or(0);
    let mut all = times.concat();
    all.sort_unstable_by(f32::total_cmp);
    let [percentile, longest] = [all.len() * 99 / 100, all.len() - 1].map(|at| f64::from(all[at]));
    let scenario = format!(
        "The longest write of {THREADS} threads to {name} (99th percentile {:.1} µs; {:.2}M a second; the slowest thread made {:.0}% of its share)",
        percentile * 1e6,
        all.len() as f64 / LENGTH.as_secs_f64() / 1e6,
        100.0 * (fewest as u64 * THREADS) as f64 / all.len() as f64,
    );
    match longest_ms {
        Some(most) => line::print(&scenario, Some(longest * 1e3), most, " ms"),
        None => line::print_for_comparison(&scenario, longest * 1e3, " ms"),
    }
}

pub fn many() {
    const LONGEST_MS: Option<f64> = Some(250.0);
    let pairs = || (0..KEYS).map(|key| (key, key));
    let lock = RwLock::new(BTreeMap::from_iter(pairs()));
    race("`RwLock<BTreeMap>`", None, &|key| {
        lock.write().expect("no write panics").insert(key, 7);
    });
    let map = AdaptiveMap::<u64, u64>::from_iter(pairs());
    race("one map", LONGEST_MS, &|key| _ = map.insert(key, 7));
    for kind in [Kind::Ranges, Kind::Routes, Kind::Cache] {
        let table = kind.table(Maintenance::Shared, &Spies::default(), KEYS);
        let name = format!("one {}", line::name_of(kind));
        race(&name, LONGEST_MS, &|key| table.insert(key, 7));
    }
}
