//! Times lookups. Every contender goes through this one loop, on the same queries.

use std::hint::black_box;
use std::ops::Range;
use std::sync::RwLock;
use std::thread;
use std::time::{Duration, Instant};

use hotroot::Stats;
use indicatif::ProgressBar;

use super::Args;
use crate::error::{Error, Result};
use crate::output::{self, ratio};
use crate::progress;

/// The warm passes cover at least this many lookups, unless `--passes` says otherwise.
const WARM_LOOKUPS: u64 = 8_000_000;

/// Lookups between two reports of progress.
const STRIDE: usize = 1 << 14;

/// What some passes took, and what they answered.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    lookups: u64,
    /// Summed over the threads.
    busy: Duration,
    wall: Duration,
    /// Depends on every answer, and on their order.
    pub digest: u64,
}

impl Timing {
    /// The mean time that a thread spends on one lookup.
    pub fn ns_per_lookup(&self) -> f64 {
        self.busy.as_nanos() as f64 / self.lookups as f64
    }

    /// Over all threads.
    pub fn lookups_per_second(&self) -> f64 {
        self.lookups as f64 / self.wall.as_secs_f64()
    }

    pub fn add(&mut self, later: Self) {
        self.lookups += later.lookups;
        self.busy += later.busy;
        self.wall += later.wall;
        self.digest = fold(self.digest, later.digest);
    }
}

fn fold(digest: u64, answer: u64) -> u64 {
    digest
        .wrapping_mul(0x9E37_79B9_7F4A_7C15)
        .wrapping_add(answer)
}

pub struct Stopwatch<Q> {
    /// The trace, several times over if it is shorter than a [`STRIDE`].
    queries: Vec<Q>,
    pub accesses: usize,
    pub warm_passes: u64,
    threads: u64,
    bar: ProgressBar,
}

impl<Q: Copy + Sync> Stopwatch<Q> {
    /// Plans a cold pass and the warm passes for each of `contenders`.
    pub fn new(mut queries: Vec<Q>, contenders: u64, args: &Args) -> Self {
        if cfg!(debug_assertions) {
            output::remark("note", "this is a debug build; time with --release");
        }
        let accesses = queries.len();
        let enough = WARM_LOOKUPS.div_ceil(accesses as u64);
        let warm_passes = args.passes.map_or(enough, |passes| passes.get().into());
        if accesses < STRIDE {
            queries = queries.repeat(STRIDE.div_ceil(accesses));
        }
        let lookups = contenders * (1 + warm_passes) * accesses as u64;
        Self {
            queries,
            accesses,
            warm_passes,
            threads: args.threads.into(),
            bar: progress::bar("replaying", lookups),
        }
    }

    /// Lays `passes` copies of the trace end to end, and gives each thread an equal stretch.
    pub fn time(&self, passes: u64, lookup: impl Fn(Q) -> u64 + Sync) -> Result<Timing> {
        let lookups = passes * self.accesses as u64;
        let bound =
            |thread: u64| (lookups / self.threads * thread) + thread.min(lookups % self.threads);
        // Holds the threads until all have started. A barrier would hang if one failed to.
        let gate = RwLock::new(());
        let stretches = thread::scope(|scope| {
            let closed = gate.write();
            let spawn = |thread| {
                let (stretch, gate, lookup) = (bound(thread)..bound(thread + 1), &gate, &lookup);
                thread::Builder::new().spawn_scoped(scope, move || {
                    drop(gate.read());
                    let start = Instant::now();
                    let timing = self.look_up(stretch, lookup);
                    (start, Instant::now(), timing)
                })
            };
            let threads: std::io::Result<Vec<_>> = (0..self.threads).map(spawn).collect();
            drop(closed);
            let threads =
                threads.map_err(|e| Error::Failed(format!("cannot start a thread: {e}")))?;
            let joined = threads.into_iter().map(|thread| thread.join());
            let panicked = |_| Error::Failed("a lookup panicked".to_owned());
            joined.collect::<thread::Result<Vec<_>>>().map_err(panicked)
        })?;
        let (mut first_start, mut last_end, _) = stretches[0];
        let mut timing = Timing::default();
        for (start, end, stretch) in stretches {
            (first_start, last_end) = (first_start.min(start), last_end.max(end));
            timing.add(stretch);
        }
        timing.wall = last_end - first_start;
        Ok(timing)
    }

    /// The clock runs only around the lookups, so that drawing the bar is charged to no one.
    fn look_up(&self, mut stretch: Range<u64>, lookup: impl Fn(Q) -> u64) -> Timing {
        let mut timing = Timing::default();
        while !stretch.is_empty() {
            let rest = &self.queries[(stretch.start % self.queries.len() as u64) as usize..];
            let stride = (stretch.end - stretch.start).min(rest.len().min(STRIDE) as u64);
            let mut digest = timing.digest;
            let start = Instant::now();
            for &query in &rest[..stride as usize] {
                digest = fold(digest, lookup(black_box(query)));
            }
            timing.digest = black_box(digest);
            timing.busy += start.elapsed();
            timing.lookups += stride;
            stretch.start += stride;
            self.bar.inc(stride);
        }
        timing
    }
}

/// The share of the reads between two moments that the hot front answered.
pub fn front_hit_ratio(before: &Stats, after: &Stats) -> f64 {
    ratio(
        after.front_hits - before.front_hits,
        after.reads - before.reads,
    )
}
