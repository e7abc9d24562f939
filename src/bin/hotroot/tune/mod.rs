//! `hotroot tune`: what the sketch's width and depth buy on a trace, and whether to change a setting.
//!
//! A [`pass`] scores one setting. The [`sweep`] counts how well many learn, and [`advice`] times
//! the best few against the default.

mod advice;
mod page;
mod pass;
mod report;
mod sweep;
mod trial;

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use self::pass::Workload;
use self::sweep::LEAST_BYTES;
use crate::error::{Error, Result};
use crate::input::{self, Subject, Trace, Wanted};
use crate::race::{Plan, Query};
use crate::{memory, output, skew};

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
    #[arg(conflicts_with_all = ["front_capacity", "floor", "threads"])]
    cache: Option<u64>,
    /// Seeds the hashes of every trial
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

fn size(text: &str) -> Result<usize, String> {
    match memory::size(text)? {
        ..LEAST_BYTES => Err(format!("the smallest sketch takes {LEAST_BYTES} bytes")),
        bytes => Ok(bytes),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (trace, subject) = input::read_trace(&args.trace, &args.input, Wanted::Keys)?;
    if trace.accesses.len() < 2 {
        let cause = "one access is too few to both learn from and score on";
        return Err(Error::Input(cause.to_owned()));
    } else if let Some(page) = &args.html {
        check_page_path(page, &args.trace)?;
    }
    let strings = || Vec::from_iter(trace.keys.iter().map(String::as_str));
    match trace.integer_keys() {
        Some(keys) => tune(&trace, &keys, subject, args),
        None => tune(&trace, &strings(), subject, args),
    }
}

fn tune<Q: Query>(trace: &Trace, keys: &[Q], mut subject: Subject, args: &Args) -> Result<()> {
    let (workload, is_flat) = (Workload::new(trace, keys, args), skew::is_flat(trace));
    let advice = advice::run(&workload, sweep::run(&workload)?)?;
    subject.fields["flat"] = is_flat.into();
    if is_flat {
        subject.text += "\nThis trace is too flat to gain from learning: hot keys do not stay hot.";
    } else if trace.accesses.len() < 100_000 {
        subject.text += "\nThe trace is short, so treat these figures as rough.";
    }
    let (shapes, timings, verdict) = (advice.shapes(), advice.timings(), advice.verdict());
    let text = format!("{}\n\n{shapes}\n{timings}\n{verdict}", subject.text);
    output::report(&[subject.fields, advice.fields()], &text, args.json)?;
    args.html.as_ref().map_or(Ok(()), |path| {
        let page = page::render(&advice, &text, trace);
        fs::write(path, page).map_err(|error| unwritable(path, error))
    })
}

/// Finds a mistyped `--html` before the sweep, not after it.
fn check_page_path(page: &Path, trace: &Path) -> Result<()> {
    if fs::canonicalize(page).is_ok_and(|page| fs::canonicalize(trace).is_ok_and(|t| t == page)) {
        return Err(unwritable(page, "it is the trace"));
    }
    let opened = fs::File::options().append(true).create(true).open(page);
    opened.map(drop).map_err(|error| unwritable(page, error))
}

fn unwritable(path: &Path, cause: impl Display) -> Error {
    let path = path.display();
    Error::Input(format!("{path}: cannot write the page: {cause}"))
}
