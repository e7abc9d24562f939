//! Times lookups. Every contender goes through this one loop, on the same queries.

use std::hint::black_box;
use std::ops::Range;
use std::sync::RwLock;
use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};

/// What some lookups took, and what they answered.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub lookups: u64,
    /// Summed over the threads.
    busy: Duration,
    wall: Duration,
    /// A hash of the answers in order, by which contenders are checked against each other.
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
    (digest.wrapping_mul(0x9E37_79B9_7F4A_7C15)).wrapping_add(answer)
}

/// Times the lookups with these numbers in one table, on this many threads.
pub type Contender<'a> = Box<dyn Fn(Range<u64>, u16) -> Result<Timing> + 'a>;

pub struct Stopwatch<Q>(Vec<Q>);

impl<Q: Copy + Sync> Stopwatch<Q> {
    pub fn new(mut queries: Vec<Q>) -> Self {
        if cfg!(debug_assertions) {
            crate::output::remark("note", "this is a debug build; time with --release");
        }
        // A short trace is repeated, so that the timed loop seldom starts again.
        while queries.len() < 1 << 14 {
            queries.extend_from_within(..);
        }
        Self(queries)
    }

    pub fn contender<'a>(&'a self, lookup: impl Fn(Q) -> u64 + Sync + 'a) -> Contender<'a> {
        Box::new(move |part, threads| self.time(part, threads, &lookup))
    }

    /// Times the lookups numbered `part`, going round the trace as often as that takes. Each thread
    /// gets an equal stretch of them.
    pub fn time<F>(&self, part: Range<u64>, threads: u16, lookup: &F) -> Result<Timing>
    where
        F: Fn(Q) -> u64 + Sync,
    {
        let length = u128::from(part.end - part.start);
        let bound = |at: u16| part.start + (length * u128::from(at) / u128::from(threads)) as u64;
        // Holds the threads until all have started. A barrier would hang if one failed to.
        let gate = &RwLock::new(());
        thread::scope(|scope| {
            let closed = gate.write();
            let spawn = |at| {
                thread::Builder::new().spawn_scoped(scope, move || {
                    drop(gate.read());
                    self.look_up(bound(at)..bound(at + 1), lookup)
                })
            };
            let others: Result<Vec<_>, _> = (1..threads).map(spawn).collect();
            let others =
                others.map_err(|e| Error::Failed(format!("cannot start a thread: {e}")))?;
            drop(closed);
            let (start, mut timing) = (Instant::now(), self.look_up(bound(0)..bound(1), lookup));
            for other in others {
                let panicked = |_| Error::Failed("a lookup panicked".to_owned());
                timing.add(other.join().map_err(panicked)?);
            }
            timing.wall = start.elapsed();
            Ok(timing)
        })
    }

    fn look_up(&self, mut stretch: Range<u64>, lookup: impl Fn(Q) -> u64) -> Timing {
        let (mut timing, start) = (Timing::default(), Instant::now());
        while !stretch.is_empty() {
            let rest = &self.0[(stretch.start % self.0.len() as u64) as usize..];
            let length = (stretch.end - stretch.start).min(rest.len() as u64);
            let answers = rest[..length as usize]
                .iter()
                .map(|&q| lookup(black_box(q)));
            timing.digest = black_box(answers.fold(timing.digest, fold));
            timing.lookups += length;
            stretch.start += length;
        }
        timing.busy = start.elapsed();
        timing
    }
}
