//! Lets tables take turns on the same lookups, so that a slow spell of the machine falls on all.

use std::ops::Range;

use hotroot::Stats;

use super::stopwatch::{Stopwatch, Timing};
use crate::error::{Error, Result};
use crate::output::ratio;
use crate::progress;

/// A loaded table, and the way to time it.
pub struct Contender<'a> {
    time: Box<dyn Fn(Range<u64>) -> Result<Timing> + 'a>,
    stats: Box<dyn Fn() -> Stats + 'a>,
}

impl<'a> Contender<'a> {
    pub fn new<Q: Copy + Sync>(
        stopwatch: &'a Stopwatch<Q>,
        lookup: impl Fn(Q) -> u64 + Sync + 'a,
        stats: impl Fn() -> Stats + 'a,
    ) -> Self {
        Self {
            time: Box::new(move |part| stopwatch.time(part, &lookup)),
            stats: Box::new(stats),
        }
    }
}

/// What one contender did.
#[derive(Default)]
pub struct Run {
    pub total: Timing,
    /// Nanoseconds a lookup in each turn.
    pub turns: Vec<f64>,
    pub front_hit_ratio: f64,
    /// As they stood after the last turn.
    pub stats: Stats,
}

/// Each contender's run of a first pass, and of `passes` more. Its table has `entries` entries.
pub fn cold_then_warm(
    contenders: &[Contender],
    accesses: usize,
    passes: u64,
    entries: usize,
) -> Result<[Vec<Run>; 2]> {
    // Many turns show the noise, but each must be long enough to refill the processor's caches.
    let lookups = passes * accesses as u64;
    let turns = (lookups / (2 * entries as u64).max(500_000)).clamp(5, 16);
    let cold = take_turns(contenders, accesses as u64, 1)?;
    Ok([cold, take_turns(contenders, lookups, turns.min(lookups))?])
}

fn take_turns(contenders: &[Contender], lookups: u64, turns: u64) -> Result<Vec<Run>> {
    let bar = progress::bar("timing", turns * contenders.len() as u64);
    let before: Vec<Stats> = contenders.iter().map(|each| (each.stats)()).collect();
    let mut runs: Vec<Run> = contenders.iter().map(|_| Run::default()).collect();
    let bound = |turn: u64| lookups / turns * turn + turn.min(lookups % turns);
    for turn in 0..turns {
        for ((contender, run), before) in contenders.iter().zip(&mut runs).zip(&before) {
            let timing = (contender.time)(bound(turn)..bound(turn + 1))?;
            run.total.add(timing);
            run.turns.push(timing.ns_per_lookup());
            run.stats = (contender.stats)();
            let hits = run.stats.front_hits - before.front_hits;
            run.front_hit_ratio = ratio(hits, run.stats.reads - before.reads);
            bar.inc(1);
        }
    }
    if runs
        .iter()
        .any(|run| run.total.digest != runs[0].total.digest)
    {
        let message = "the map's answers differ from BTreeMap's; please report this bug";
        return Err(Error::Failed(message.to_owned()));
    }
    Ok(runs)
}
