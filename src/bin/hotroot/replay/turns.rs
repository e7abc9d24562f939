//! Lets tables take turns on the same lookups, so that a slow spell of the machine falls on all.

use hotroot::Stats;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::output::{count, percent, progress, ratio};
use crate::race::{Contender, Plan, Timing};

/// Times a first pass, and then the passes after it. Returns the JSON fields, and a row of the
/// table for each. Our table comes first in `all`, and `stats` gives its figures.
pub fn cold_then_warm(
    all: &[Contender],
    stats: impl Fn() -> Stats,
    accesses: usize,
    plan: &Plan,
) -> Result<(Value, [String; 2])> {
    let run = |label: &str, lookups, turns| -> Result<(Value, String)> {
        let before = stats();
        let (timings, after) = (take_turns(all, lookups, turns, plan.threads)?, stats());
        let hits = after.front_hits - before.front_hits;
        Ok(speeds(
            label,
            &timings,
            ratio(hits, after.reads - before.reads),
        ))
    };
    // Each turn must be long enough to refill the processor's caches.
    let passes = plan.passes(accesses);
    let lookups = passes * accesses as u64;
    let turns = (lookups / (2 * stats().len as u64).max(500_000)).clamp(5, 16);
    let (first_pass, cold_row) = run("cold, first pass", accesses as u64, 1)?;
    let (mut fields, warm_row) = run(&format!("warm, {} more", count(passes)), lookups, turns)?;
    (fields["first_pass"], fields["passes"]) = (first_pass, passes.into());
    fields["threads"] = plan.threads.into();
    Ok((fields, [cold_row, warm_row]))
}

fn take_turns(all: &[Contender], lookups: u64, turns: u64, threads: u16) -> Result<Vec<Timing>> {
    let bar = progress("timing", turns * all.len() as u64);
    let mut totals = vec![Timing::default(); all.len()];
    let bound = |turn: u64| lookups / turns * turn + turn.min(lookups % turns);
    for turn in 0..turns {
        // Our table goes last, so that its figures afterwards are those of a table under load.
        for (time, total) in all.iter().zip(&mut totals).rev() {
            total.add(time(bound(turn)..bound(turn + 1), threads)?);
            bar.inc(1);
        }
    }
    match totals.iter().all(|total| total.digest == totals[0].digest) {
        true => Ok(totals),
        false => Err(Error::bug("the map's answers differ from BTreeMap's")),
    }
}

fn speeds(label: &str, timings: &[Timing], front_hits: f64) -> (Value, String) {
    let ours = timings[0].ns_per_lookup();
    let mut fields = json!({
        "ns_per_lookup": ours, "lookups_per_second": timings[0].lookups_per_second(),
        "front_hit_ratio": front_hits,
    });
    let mut row = format!("{label}|{ours:.1}");
    if let Some(lock) = timings.get(1) {
        let (time, speedup) = (lock.ns_per_lookup(), lock.ns_per_lookup() / ours);
        let dashmap = timings.get(2).map(Timing::ns_per_lookup);
        (fields["baseline_ns_per_lookup"], fields["speedup"]) = (time.into(), speedup.into());
        fields["baseline_lookups_per_second"] = lock.lookups_per_second().into();
        fields["dashmap_ns_per_lookup"] = dashmap.into();
        let dashmap = dashmap.map_or("-".to_owned(), |time| format!("{time:.1}"));
        row += &format!("|{time:.1}|{dashmap}|{speedup:.2}x");
    }
    (fields, format!("{row}|{}", percent(front_hits)))
}
