//! Chooses which settings to try, and which to recommend.
//!
//! The half-life is settled first, on a sketch of the default shape. Every kind, width and depth
//! is then tried at that half-life. All combinations would take several times as long.

use std::iter::successors;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::thread;

use serde::Serialize;

use super::trial::{COUNTER_BYTES, Course, Setting, Trial};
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

/// A setting is nearly best if it has this share of the best front hit ratio...
const NEARLY_BEST_HITS: f64 = 0.98;
/// ...and, among those that do, a recall this close to the best. Hits alone would pass any sketch
/// when the front has room for most keys. Mean depth would not do: the seed moves it more.
const NEARLY_BEST_RECALL: f64 = 0.05;

#[derive(Serialize)]
pub struct Sweep {
    pub recommended: Trial,
    pub best_front_hit_ratio: f64,
    /// The library's own choice, whatever the memory limit.
    pub default: Trial,
    /// A sketch so wide that keys all but never collide, at the half-life of the grid.
    pub exact: Trial,
    /// The half-lives, then the grid. All fit the memory limit.
    pub trials: Vec<Trial>,
}

pub fn run(course: &Course, max_bytes: usize) -> Result<Sweep> {
    let default = course.default_setting()?;
    let mut shape = default;
    while shape.bytes() > max_bytes {
        if shape.width >= 2 * LEAST_WIDTH {
            shape.width /= 2;
        } else {
            (shape.width, shape.depth) = (LEAST_WIDTH, shape.depth.div_ceil(2));
        }
    }
    let with_half_life = |half_life| Setting { half_life, ..shape };
    let mut settings: Vec<Setting> = half_lives(course, default).map(with_half_life).collect();
    settings.push(default);
    let mut trials = run_all(course, &settings, "trying half-lives")?;
    let default = trials.pop().expect("the default was pushed last");
    if default.sketch_bytes <= max_bytes {
        trials.push(default.clone());
    }
    trials.sort_by_key(|trial| trial.setting.half_life);

    // Short half-lives cost the worker more and leave noisier counts, so a near tie goes to the
    // default or else to the longest.
    let half_life = nearly_best(&trials, 0.995)
        .map(|trial| trial.setting.half_life)
        .max_by_key(|&half_life| (half_life == default.setting.half_life, half_life))
        .expect("the best is nearly best");
    let mut settings = grid(course, half_life, max_bytes);
    settings.retain(|setting| trials.iter().all(|trial| trial.setting != *setting));
    settings.push(Setting {
        sketch: Sketch::CountMin,
        width: (course.keys().next_power_of_two() * 16).min(MOST_WIDTH),
        depth: 4,
        half_life,
    });
    trials.extend(run_all(course, &settings, "trying shapes")?);
    let exact = trials.pop().expect("the exact counts were pushed last");

    let recommended = nearly_best(&trials, NEARLY_BEST_HITS).min_by(|a, b| {
        let by_hits = b.front_hit_ratio.total_cmp(&a.front_hit_ratio);
        a.sketch_bytes.cmp(&b.sketch_bytes).then(by_hits)
    });
    Ok(Sweep {
        recommended: recommended.expect("the best is nearly best").clone(),
        best_front_hit_ratio: best_hits(&trials),
        default,
        exact,
        trials,
    })
}

/// From the length of the trace down, by factors of four.
fn half_lives(course: &Course, default: Setting) -> impl Iterator<Item = u64> {
    let longest = (course.accesses() as u64).next_power_of_two().max(1 << 12);
    // Counts that halve before there has been one read for every few keys can rank nothing.
    let shortest = (course.keys() as u64 / 4).clamp(1 << 12, longest);
    let ladder = successors(Some(longest), |half_life| Some(half_life / 4)).take(HALF_LIVES);
    ladder.filter(move |&half_life| half_life >= shortest && half_life != default.half_life)
}

/// From two to four counters a key down, by factors of four.
fn grid(course: &Course, half_life: u64, max_bytes: usize) -> Vec<Setting> {
    let affordable = 1 << (max_bytes / COUNTER_BYTES).ilog2();
    let widest = (course.keys().next_power_of_two() * 2).clamp(4 * LEAST_WIDTH, MOST_WIDTH);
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
                half_life,
            }));
        }
    }
    settings.retain(|setting| setting.bytes() <= max_bytes);
    settings
}

fn best_hits(trials: &[Trial]) -> f64 {
    trials
        .iter()
        .map(|trial| trial.front_hit_ratio)
        .fold(0.0, f64::max)
}

fn nearly_best(trials: &[Trial], share: f64) -> impl Iterator<Item = &Trial> {
    let enough = best_hits(trials) * share;
    let hitting = trials
        .iter()
        .filter(move |trial| trial.front_hit_ratio >= enough);
    let best_recall = hitting
        .clone()
        .map(|trial| trial.recall)
        .fold(0.0, f64::max);
    hitting.filter(move |trial| trial.recall >= best_recall - NEARLY_BEST_RECALL)
}

/// Runs the trials on all cores, and returns them in the order of `settings`.
fn run_all(course: &Course, settings: &[Setting], message: &'static str) -> Result<Vec<Trial>> {
    let bar = progress::bar(message, settings.len() as u64);
    let mut trials: Vec<Option<Result<Trial>>> = settings.iter().map(|_| None).collect();
    let queue = Mutex::new(settings.iter().zip(&mut trials));
    let take = || queue.lock().ok()?.next();
    let work = || {
        while let Some((&setting, trial)) = take() {
            *trial = Some(course.run(setting));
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
    trials.into_iter().flatten().collect()
}
