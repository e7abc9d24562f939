//! Chooses which settings to count, and which of those are worth timing.
//!
//! A front that holds every key gets every hit with any sketch, so sketches are compared on a
//! small one. The half-life is settled first, on a sketch of the default shape. Every kind, width
//! and depth is then tried at that half-life, and a few shapes at each other size of front. All
//! combinations would take many times as long.

use std::iter::successors;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::thread;

use super::counting::Workload;
use super::trial::{COUNTER_BYTES, Setting, Trial};
use crate::error::Result;
use crate::progress;
use crate::settings::Sketch;

pub const SKETCHES: [Sketch; 2] = [Sketch::CountMin, Sketch::CountSketch];
pub const DEPTHS: [usize; 3] = [1, 2, 4];
const WIDTHS: usize = 5;
const HALF_LIVES: usize = 5;

const LEAST_WIDTH: usize = 16;
pub const LEAST_BYTES: usize = LEAST_WIDTH * COUNTER_BYTES;
const MOST_WIDTH: usize = 1 << 24;
/// Each trial holds a map of all keys, so this bounds memory.
const MOST_THREADS: usize = 8;

/// A setting is nearly best if it has this share of the best hit ratio...
const NEARLY_BEST_HITS: f64 = 0.98;
/// ...and, among those that do, a recall this close to the best. Hits alone would pass any sketch
/// when the front has room for most keys. Mean depth would not do: the seed moves it more.
pub const NEARLY_BEST_RECALL: f64 = 0.05;

/// The sketches are compared on a front of the entries divided by this.
const GRID_FRONT: usize = 16;
/// The divisors for the other limited fronts.
const OTHER_FRONTS: [usize; 3] = [64, 4, 2];

pub struct Sweep {
    /// The library's own choice, whatever the memory limit.
    pub default: Trial,
    /// A sketch so wide that keys all but never collide, with the grid's front and half-life.
    pub exact: Trial,
    /// The smallest sketch that is nearly best with the grid's front.
    pub grid_choice: Trial,
    /// The half-lives, the grid, then the other fronts. All fit the memory limit.
    pub trials: Vec<Trial>,
    /// The settings to time, beside the default.
    pub shortlist: Vec<Setting>,
}

pub fn run(workload: &Workload, max_bytes: usize) -> Result<Sweep> {
    let default = workload.run(workload.common)?;
    let sweeps_front = default.setting.front.is_none() && workload.cache_capacity.is_none();
    let front_of = |divisor: usize| Some(workload.entries.div_ceil(divisor));
    // A limited front keeps no gaps, so for `floor` there is only all of it or none.
    let limits_front = sweeps_front && !workload.floor;
    let mut shape = default.setting;
    if limits_front {
        shape.front = front_of(GRID_FRONT);
    }
    while shape.sketch_bytes() > max_bytes {
        if shape.width >= 2 * LEAST_WIDTH {
            shape.width /= 2;
        } else {
            (shape.width, shape.depth) = (LEAST_WIDTH, shape.depth.div_ceil(2));
        }
    }
    let mut trials = Vec::from_iter((default.sketch_bytes <= max_bytes).then(|| default.clone()));
    let with_half_life = |half_life| Setting { half_life, ..shape };
    let settings = half_lives(workload).map(with_half_life).chain([shape]);
    run_new(workload, settings, &mut trials, "trying half-lives")?;

    // Short half-lives cost the worker more and leave noisier counts, so a near tie goes to the
    // default or else to the longest.
    let half_life = nearly_best(&trials, shape.front, 0.995)
        .map(|trial| trial.setting.half_life)
        .max_by_key(|&half_life| (half_life == shape.half_life, half_life))
        .expect("the best is nearly best");
    let exact = Setting {
        sketch: Sketch::CountMin,
        width: (workload.keys().next_power_of_two() * 16).min(MOST_WIDTH),
        depth: 4,
        ..with_half_life(half_life)
    };
    let exact = workload.run(exact.over(workload.common))?;
    let settings = grid(workload, with_half_life(half_life), max_bytes);
    run_new(workload, settings, &mut trials, "trying shapes")?;
    let grid_choice = smallest_nearly_best(&trials, shape.front).clone();
    let choice = grid_choice.setting;

    // The worker samples, so it may want a longer half-life or a larger sketch than counting did.
    let patient = Setting {
        half_life: shape.half_life,
        ..choice
    };
    let mut shortlist = vec![choice, patient, with_half_life(half_life)];
    let mut fronts = Vec::new();
    if limits_front {
        fronts.extend(OTHER_FRONTS.map(front_of));
    }
    if sweeps_front {
        fronts.extend([Some(0), None]);
    }
    let wider = [1, 4, 16].map(|factor| Setting {
        width: choice.width * factor,
        ..patient
    });
    let sketches = wider
        .into_iter()
        .filter(|wider| wider.sketch_bytes() < shape.sketch_bytes());
    let sketches: Vec<Setting> = sketches.chain([choice, shape]).collect();
    let at_front = |&front| {
        sketches
            .iter()
            .map(move |&sketch| Setting { front, ..sketch })
    };
    let settings = fronts.iter().flat_map(at_front).chain([patient]);
    run_new(workload, settings, &mut trials, "trying fronts")?;
    shortlist.extend(
        fronts
            .iter()
            .map(|&front| smallest_nearly_best(&trials, front).setting),
    );

    let is_listed = |setting: &Setting| shortlist.contains(setting) && *setting != default.setting;
    let shortlist = trials
        .iter()
        .map(|trial| trial.setting)
        .filter(is_listed)
        .collect();
    Ok(Sweep {
        default,
        exact,
        grid_choice,
        trials,
        shortlist,
    })
}

/// From the length of the trace down, by factors of four.
fn half_lives(workload: &Workload) -> impl Iterator<Item = u64> {
    let longest = (workload.accesses() as u64)
        .next_power_of_two()
        .max(1 << 12);
    // Counts that halve before there has been one read for every few keys can rank nothing.
    let shortest = (workload.entries as u64 / 4).clamp(1 << 12, longest);
    let ladder = successors(Some(longest), |half_life| Some(half_life / 4)).take(HALF_LIVES);
    ladder.filter(move |&half_life| half_life >= shortest)
}

/// From two to four counters an entry down, by factors of four.
fn grid(workload: &Workload, base: Setting, max_bytes: usize) -> Vec<Setting> {
    // A cache also counts the keys that it does not hold.
    let counted = workload.cache_capacity.map_or(workload.entries, |_| {
        (workload.entries * 4).min(workload.keys())
    });
    let affordable = 1 << (max_bytes / COUNTER_BYTES).ilog2();
    let widest = (counted.next_power_of_two() * 2).clamp(4 * LEAST_WIDTH, MOST_WIDTH);
    let widths = successors(Some(widest.min(affordable)), |width| Some(width / 4));
    let mut widths: Vec<usize> = widths.take(WIDTHS).filter(|&w| w >= LEAST_WIDTH).collect();
    widths.reverse();
    let mut settings = Vec::new();
    for sketch in SKETCHES {
        for &width in &widths {
            settings.extend(DEPTHS.map(|depth| Setting {
                sketch,
                width,
                depth,
                ..base
            }));
        }
    }
    settings.retain(|setting| setting.sketch_bytes() <= max_bytes);
    settings
}

/// The trials of `front` that have `share` of its best hits, and nearly the best recall.
fn nearly_best(trials: &[Trial], front: Option<usize>, share: f64) -> impl Iterator<Item = &Trial> {
    let trials = trials
        .iter()
        .filter(move |trial| trial.setting.front == front);
    let enough = trials.clone().map(Trial::hits).fold(0.0, f64::max) * share;
    let hitting = trials.filter(move |trial| trial.hits() >= enough);
    let best_recall = hitting
        .clone()
        .map(|trial| trial.recall)
        .fold(0.0, f64::max);
    hitting.filter(move |trial| trial.recall >= best_recall - NEARLY_BEST_RECALL)
}

fn smallest_nearly_best(trials: &[Trial], front: Option<usize>) -> &Trial {
    let smallest = nearly_best(trials, front, NEARLY_BEST_HITS).min_by(|a, b| {
        let by_hits = b.hits().total_cmp(&a.hits());
        a.sketch_bytes.cmp(&b.sketch_bytes).then(by_hits)
    });
    smallest.expect("the best is nearly best")
}

/// Adds to `done`, in order, a trial of each of `wanted` that it lacks. They run on all cores.
fn run_new(
    workload: &Workload,
    wanted: impl IntoIterator<Item = Setting>,
    done: &mut Vec<Trial>,
    message: &'static str,
) -> Result<()> {
    let mut settings = Vec::new();
    for setting in wanted {
        if !settings.contains(&setting) && done.iter().all(|trial| trial.setting != setting) {
            settings.push(setting);
        }
    }
    let bar = progress::bar(message, settings.len() as u64);
    let mut trials: Vec<Option<Result<Trial>>> = settings.iter().map(|_| None).collect();
    let queue = Mutex::new(settings.iter().zip(&mut trials));
    let take = || queue.lock().ok()?.next();
    let work = || {
        while let Some((&setting, trial)) = take() {
            *trial = Some(workload.run(setting.over(workload.common)));
            bar.inc(1);
        }
    };
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    thread::scope(|scope| {
        for _ in 1..cores.min(MOST_THREADS) {
            // If a thread cannot start, the others take its share.
            let _ = thread::Builder::new().spawn_scoped(scope, work);
        }
        work();
    });
    for trial in trials.into_iter().flatten() {
        done.push(trial?);
    }
    Ok(())
}
