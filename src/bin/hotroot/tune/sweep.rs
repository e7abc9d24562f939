//! Chooses which settings to count, and which of those are worth timing.
//!
//! The half-life is settled first, on a sketch of the default shape. Every kind, width and depth
//! is then tried at that half-life. All combinations would take many times as long.

use std::iter::successors;

use super::pass::Workload;
use super::trial::{COUNTER_BYTES, Setting, Trial};
use crate::error::Result;
use crate::output::progress;
use crate::race::Query;
use crate::settings::{Settings, Sketch};

const LEAST_WIDTH: usize = 16;
pub const LEAST_BYTES: usize = LEAST_WIDTH * COUNTER_BYTES;
const MOST_WIDTH: usize = 1 << 24;

#[derive(Default)]
pub struct Sweep {
    /// Whether sketches are compared by mean depth and not by hits. They are if the front would
    /// answer every lookup or none, whatever the sketch.
    pub by_depth: bool,
    /// The library's own choice, whatever the memory limit.
    pub default: Trial,
    /// A sketch so wide that keys all but never collide, with the grid's front and half-life.
    pub exact: Trial,
    /// A row of widths for each kind and depth.
    pub grid: Vec<Vec<Trial>>,
    /// The smallest sketch that is nearly best with the grid's front.
    pub smallest: Trial,
    /// Every setting that was counted and fits the memory limit.
    pub trials: Vec<Trial>,
    /// The settings to time. The first is the one to beat: the default, if it fits the limit.
    pub shortlist: Vec<Trial>,
}

pub fn run<Q: Query>(workload: &Workload<Q>) -> Result<Sweep> {
    let (args, entries, keys) = (workload.args, workload.entries, workload.trace.keys.len());
    let (mut sweep, mut unset) = (Sweep::default(), Settings::default());
    (unset.front_capacity, unset.seed) = (args.front_capacity, Some(args.seed));
    sweep.default = workload.pass(unset, 1)?;
    let (default, is_map) = (sweep.default.setting, args.cache.is_none());
    let counters = args.max_memory.unwrap_or(usize::MAX) / COUNTER_BYTES;
    let fits = |setting: &Setting| setting.width * setting.depth <= counters;
    sweep.trials.extend(fits(&default).then_some(sweep.default));
    // Trials run one by one, since the library's figures repeat only on a single thread.
    let mut count = |settings: Vec<Setting>| -> Result<Vec<Trial>> {
        let (bar, mut own) = (progress("counting", settings.len() as u64), Vec::new());
        for setting in bar.wrap_iter(settings.into_iter()) {
            let find = |all: &[Trial]| all.iter().copied().find(|t| t.setting == setting);
            if find(&sweep.trials).is_none() {
                (sweep.trials).push(workload.pass(setting.seeded(args.seed), 1)?);
            }
            own.extend(find(&sweep.trials).filter(|_| find(&own).is_none()));
        }
        Ok(own)
    };

    // A whole front gets every hit with any sketch, so sketches are compared on a small one.
    let (mut base, front) = (default, default.front.unwrap_or(entries.div_ceil(16)));
    let by_depth = is_map && (args.plan.floor || !(1..entries).contains(&front));
    base.front = (is_map && !by_depth).then_some(front).or(base.front);
    base.depth = base.depth.min(counters / LEAST_WIDTH);
    base.width = base.width.min(1 << (counters / base.depth).ilog2());
    let merit = |t: &Trial| if by_depth { 1.0 / t.mean_depth } else { t.hits };
    // The settings that have `share` of the best one's merit, best first.
    let nearly_best = |mut trials: Vec<Trial>, share: f64| {
        trials.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
        let least = merit(&trials[0]) * share;
        trials.into_iter().take_while(move |t| merit(t) >= least)
    };

    // With a half-life below a quarter of the entries, counts stay too low to rank the keys.
    let longest = workload.trace.accesses.len().next_power_of_two();
    let half_lives = quarters(longest, (entries / 4).max(4096)).map(|n| n as u64);
    let aged = half_lives.map(|half_life| Setting { half_life, ..base });
    let aged = nearly_best(count(aged.chain([base]).collect())?, 0.995).map(|t| t.setting);
    // Short half-lives cost the worker more, so a near tie goes to the default or the longest.
    let best_aged = aged.max_by_key(|&setting| (setting == base, setting.half_life));
    base = best_aged.unwrap_or(base);

    // A cache also counts the keys that it does not hold.
    let counted = (if is_map { entries } else { entries * 4 }).min(keys);
    let widest = (counted.next_power_of_two() * 2).clamp(4 * LEAST_WIDTH, MOST_WIDTH);
    let widths = Vec::from_iter(quarters(widest.min(1 << counters.ilog2()), LEAST_WIDTH));
    for sketch in [Sketch::CountMin, Sketch::CountSketch] {
        for depth in [1, 2, 4] {
            let mut shape = Setting { sketch, ..base };
            shape.depth = depth;
            let row = widths.iter().rev().map(|&width| Setting { width, ..shape });
            sweep.grid.push(count(row.filter(fits).collect())?);
        }
    }
    sweep.grid.retain(|row| !row.is_empty());
    let good = Vec::from_iter(nearly_best(sweep.grid.concat(), 0.98));
    let smallest = good.iter().min_by_key(|trial| trial.setting.sketch_bytes());
    sweep.smallest = *smallest.unwrap_or(&good[0]);

    let at = |front, setting| Setting { front, ..setting };
    let mut shortlist = Vec::from_iter(fits(&default).then_some(default));
    let shapes = [base, sweep.smallest.setting, good[0].setting];
    shortlist.extend(shapes.map(|shape| at(default.front, shape)));
    if is_map && default.front.is_none() {
        let limited = [64, 16, 4, 2].map(|share| entries.div_ceil(share));
        let fronts = limited.into_iter().filter(|_| !args.plan.floor).chain([0]);
        shortlist.extend(fronts.map(|front| at(Some(front), base)));
    }
    (sweep.shortlist, sweep.by_depth) = (count(shortlist)?, by_depth);
    (base.width, base.depth) = ((keys * 16).min(MOST_WIDTH), 4);
    sweep.exact = workload.pass(base.seeded(args.seed), 1)?;
    Ok(sweep)
}

/// Up to five steps from `most` down to `least`, each a quarter of the last.
fn quarters(most: usize, least: usize) -> impl Iterator<Item = usize> {
    let steps = successors(Some(most), |step| Some(step / 4));
    steps.take(5).filter(move |&step| step >= least)
}
