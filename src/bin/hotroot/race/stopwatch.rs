//! Times lookups. Every contender goes through this one loop, on the same queries.

use std::hint::black_box;
use std::ops::Range;
use std::sync::RwLock;
use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};

/// A shorter trace is repeated to this length, so that the loop seldom starts again.
const LEAST_QUERIES: usize = 1 << 14;

/// What some lookups took, and what they answered.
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
    queries: Vec<Q>,
    threads: u64,
}

impl<Q: Copy + Sync> Stopwatch<Q> {
    pub fn new(mut queries: Vec<Q>, threads: u16) -> Self {
        if cfg!(debug_assertions) {
            crate::output::remark("note", "this is a debug build; time with --release");
        }
        if queries.len() < LEAST_QUERIES {
            queries = queries.repeat(LEAST_QUERIES.div_ceil(queries.len()));
        }
        let threads = threads.into();
        Self { queries, threads }
    }

    /// Times `part` of the trace, endlessly repeated, and gives each thread an equal stretch.
    pub fn time(&self, part: Range<u64>, lookup: impl Fn(Q) -> u64 + Sync) -> Result<Timing> {
        let (each, spare) = (
            (part.end - part.start) / self.threads,
            (part.end - part.start) % self.threads,
        );
        let bound = |thread: u64| part.start + each * thread + thread.min(spare);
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

    fn look_up(&self, mut stretch: Range<u64>, lookup: impl Fn(Q) -> u64) -> Timing {
        let (lookups, start, mut digest) = (stretch.end - stretch.start, Instant::now(), 0);
        while !stretch.is_empty() {
            let rest = &self.queries[(stretch.start % self.queries.len() as u64) as usize..];
            let length = (stretch.end - stretch.start).min(rest.len() as u64);
            for &query in &rest[..length as usize] {
                digest = fold(digest, lookup(black_box(query)));
            }
            stretch.start += length;
        }
        Timing {
            lookups,
            digest: black_box(digest),
            busy: start.elapsed(),
            wall: Duration::ZERO,
        }
    }
}
