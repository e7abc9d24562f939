//! `hotroot tune`: finds the smallest sketch that learns a trace well.

mod charts;
mod page;
mod report;
mod sweep;
mod trial;

use std::fs;
use std::path::{Path, PathBuf};

use self::report::Report;
use self::trial::Course;
use crate::error::{Error, Result};
use crate::input;
use crate::output;
use crate::skew::{self, Skew};

#[derive(clap::Args)]
pub struct Args {
    /// The trace, or `-` for standard input
    trace: PathBuf,
    /// Try no sketch larger than this, such as 65536, 64KiB or 1MB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_memory: Option<usize>,
    /// The most entries in the hot front, if you set that [default: follows the map's size]
    #[arg(long, value_name = "N")]
    front_capacity: Option<usize>,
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
    input: input::Options,
}

fn size(text: &str) -> std::result::Result<usize, String> {
    match crate::memory::size(text)? {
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
    let course = Course::new(&trace, args.front_capacity, args.seed);
    let report = Report {
        trace: name,
        reading,
        accesses: trace.accesses.len(),
        distinct_keys: trace.keys.len(),
        flat: skew::is_flat(&trace),
        recall_keys: course.recall_keys(),
        front_capacity: args.front_capacity,
        sweep: sweep::run(&course, args.max_memory.unwrap_or(usize::MAX))?,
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
