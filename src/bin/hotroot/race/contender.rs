//! Lets tables take turns on the same lookups, so that a slow spell of the machine falls on all.

use std::ops::Range;

use hotroot::Stats;

use super::Plan;
use super::stopwatch::{Stopwatch, Timing};
use crate::error::{Error, Result};
use crate::output::progress;
use crate::output::ratio;

/// A loaded table, and the way to time it.
pub struct Contender<'a> {
    /// Times a part of the trace, on a number of threads.
    pub time: Box<dyn Fn(Range<u64>, u16) -> Result<Timing> + 'a>,
    pub stats: Box<dyn Fn() -> Stats + 'a>,
}

impl<'a> Contender<'a> {
    pub fn new<Q: Copy + Sync>(
        stopwatch: &'a Stopwatch<Q>,
        lookup: impl Fn(Q) -> u64 + Sync + 'a,
        stats: impl Fn() -> Stats + 'a,
    ) -> Self {
        Self {
            time: Box::new(move |part, threads| stopwatch.time(part, threads, &lookup)),
            stats: Box::new(stats),
        }
    }
}

/// What one contender did.
#[derive(Clone, Default)]
pub struct Run {
    pub total: Timing,
    pub front_hit_ratio: f64,
    /// The table's figures after its last turn.
    pub stats: Stats,
}

/// Times a first pass, and then the passes after it. Each result has a run for each contender.
pub fn cold_then_warm(all: &[Contender], accesses: usize, plan: &Plan) -> Result<[Vec<Run>; 2]> {
    // Each turn must be long enough to refill the processor's caches.
    let lookups = plan.passes(accesses) * accesses as u64;
    let turns = (lookups / (2 * (all[0].stats)().len as u64).max(500_000)).clamp(5, 16);
    let cold = take_turns(all, accesses as u64, 1, plan.threads)?;
    Ok([cold, take_turns(all, lookups, turns, plan.threads)?])
}

fn take_turns(all: &[Contender], lookups: u64, turns: u64, threads: u16) -> Result<Vec<Run>> {
    let bar = progress("timing", turns * all.len() as u64);
    let before: Vec<Stats> = all.iter().map(|each| (each.stats)()).collect();
    let mut runs = vec![Run::default(); all.len()];
    let bound = |turn: u64| lookups / turns * turn + turn.min(lookups % turns);
    for turn in 0..turns {
        for ((contender, run), before) in all.iter().zip(&mut runs).zip(&before) {
            let timing = (contender.time)(bound(turn)..bound(turn + 1), threads)?;
            run.total.add(timing);
            run.stats = (contender.stats)();
            let hits = run.stats.front_hits - before.front_hits;
            run.front_hit_ratio = ratio(hits, run.stats.reads - before.reads);
            bar.inc(1);
        }
    }
    match runs.iter().all(|r| r.total.digest == runs[0].total.digest) {
        true => Ok(runs),
        false => Err(Error::bug("the map's answers differ from BTreeMap's")),
    }
}
