//! `hotroot tune`: what each megabyte of front and sketch buys on a trace.
//!
//! The [`sweep`] counts how well many settings learn, [`timing`] times the best few, and
//! [`advice`] picks one.

mod advice;
mod charts;
mod counting;
mod page;
mod report;
mod sweep;
mod timing;
mod trial;

use std::fs;
use std::path::{Path, PathBuf};

use self::counting::Workload;
use self::report::Report;
use self::trial::Trial;
use crate::error::{Error, Result};
use crate::race::Plan;
use crate::settings::Settings;
use crate::skew::{self, Skew};
use crate::{input, memory, output};

#[derive(clap::Args)]
pub struct Args {
    /// The trace, or `-` for standard input
    trace: PathBuf,
    /// Try no sketch larger than this, such as 65536, 64KiB or 1MB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_memory: Option<usize>,
    /// Keep the hot front to this many entries [default: try several sizes]
    #[arg(long, value_name = "N")]
    front_capacity: Option<usize>,
    /// Tune a cache of N entries, for its hit ratio
    #[arg(long, value_name = "N")]
    #[arg(conflicts_with_all = ["front_capacity", "floor", "threads", "passes"])]
    cache: Option<u64>,
    /// Seeds the hashes and priorities of every trial
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Also write a self-contained page of charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    input: input::Options,
}

fn size(text: &str) -> std::result::Result<usize, String> {
    match memory::size(text)? {
        ..sweep::LEAST_BYTES => Err(format!(
            "the smallest sketch takes {} bytes",
            sweep::LEAST_BYTES
        )),
        bytes => Ok(bytes),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (trace, reading) = input::read_trace(&args.trace, &args.input)?;
    let name = input::name_of(&args.trace);
    if trace.accesses.len() < 2 {
        let cause = "one access is too few to both learn from and score on";
        return Err(Error::Input(format!("{name}: {cause}")));
    }
    if let Some(page) = &args.html {
        check_page_path(page, &args.trace)?;
    }
    let common = Settings {
        front_capacity: args.front_capacity,
        seed: Some(args.seed),
        ..Settings::default()
    };
    let workload = Workload::new(&trace, &args.plan, args.cache, common);
    let mut sweep = sweep::run(&workload, args.max_memory.unwrap_or(usize::MAX))?;

    let shortlist = sweep.shortlist.iter().map(|setting| setting.over(common));
    let settings: Vec<Settings> = [common].into_iter().chain(shortlist).collect();
    let timings = match args.cache {
        Some(capacity) => timing::of_caches(&trace, capacity, &settings)?,
        None => timing::of_maps(&trace, &args.plan, &settings)?,
    };
    let timed_settings = [sweep.default.setting].into_iter().chain(sweep.shortlist);
    for (setting, &timed) in timed_settings.zip(&timings.settings) {
        let trials = sweep.trials.iter_mut().chain([&mut sweep.default]);
        trials
            .filter(|trial| trial.setting == setting)
            .for_each(|trial| trial.timed = Some(timed));
    }
    let tied = advice::tied(&sweep.trials, timings.settings[0], timings.noise);
    let best_hits = sweep.trials.iter().map(Trial::hits).fold(0.0, f64::max);
    let report = Report {
        trace: name,
        reading,
        accesses: trace.accesses.len(),
        distinct_keys: trace.keys.len(),
        flat: skew::is_flat(&trace),
        lookup: args.plan.lookup(),
        entries: workload.entries,
        capacity: args.cache,
        recall_keys: workload.recall_keys(),
        recommended: advice::smallest(&tied).clone(),
        tied_settings: tied.len(),
        noise: timings.noise,
        best_front_hit_ratio: args.cache.is_none().then_some(best_hits),
        default: sweep.default,
        exact: sweep.exact,
        grid_choice: sweep.grid_choice,
        peers: timings.peers,
        trials: sweep.trials,
    };
    output::report(&report, args.json)?;
    let Some(path) = &args.html else {
        return Ok(());
    };
    let skew = Skew::of(&trace.accesses, trace.keys.len());
    let page = page::render(&report, &skew, &skew.hottest(&trace, 10));
    fs::write(path, page).map_err(|error| unwritable(path, error))
}

/// Finds a mistyped `--html` before the sweep, not after it.
fn check_page_path(page: &Path, trace: &Path) -> Result<()> {
    if fs::canonicalize(page).is_ok_and(|page| fs::canonicalize(trace).is_ok_and(|t| t == page)) {
        return Err(unwritable(page, "it is the trace"));
    }
    let opened = fs::File::options().append(true).create(true).open(page);
    opened.map(drop).map_err(|error| unwritable(page, error))
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Input(format!(
        "{}: cannot write the page: {cause}",
        path.display()
    ))
}
