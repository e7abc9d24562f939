//! Compares hotroot with its peers and prints the results as Markdown.
//!
//! ```text
//! cargo bench -p hotroot-compare                    # the usual rows and peers
//! cargo bench -p hotroot-compare -- --all           # all of them
//! cargo bench -p hotroot-compare -- zipf-1.0 floor  # one row, and all the `floor` rows
//! cargo bench -p hotroot-compare -- --help
//! ```
//!
//! `HOTROOT_DATA` names a directory of real traces and route tables; see [`data`].
//! Tables go to standard output and progress to standard error.

mod allocator;
mod cache;
mod chart;
mod contender;
mod data;
mod diff;
mod goal;
mod headline;
mod map;
mod options;
mod race;
mod ranges;
mod report;
mod route;
mod row;
mod timings;
#[path = "../support/worker.rs"]
mod worker;
#[path = "../support/workload.rs"]
mod workload;

use std::process::ExitCode;
use std::time::Instant;
use std::{env, fs, thread};

use data::Data;
use options::Options;
use report::Report;
use row::{Context, Result};

fn main() -> ExitCode {
    // `cargo bench` passes this flag and `cargo test --all-targets` does not.
    if !env::args().any(|argument| argument == "--bench") {
        eprintln!("nothing measured: use `cargo bench -p hotroot-compare`, or pass --bench");
        return ExitCode::SUCCESS;
    }
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn run() -> Result {
    let mut contenders = map::CONTENDERS.to_vec();
    contenders.extend(ranges::PEERS);
    contenders.extend(route::PEERS);
    contenders.extend(cache::PEERS);
    let options = Options::parse(env::args().skip(1), &contenders)?;
    if options.help {
        println!("{}", options::usage(&contenders));
        return Ok(());
    }

    let data = Data::locate()?;
    let mut rows = map::rows(&data);
    rows.extend(diff::rows());
    rows.extend(ranges::rows());
    rows.extend(route::rows(&data));
    rows.extend(cache::rows(&data));
    let rows = row::select(rows, &options)?;
    if options.list {
        for row in &rows {
            let when = if row.on_request { " (on request)" } else { "" };
            println!("{:26} {}: {}{when}", row.id, row.section.title, row.about);
        }
        return Ok(());
    }

    print_conditions(&options, &data);
    let mut report = Report::default();
    for row in &rows {
        let started = Instant::now();
        report.begin(row);
        let mut context = Context {
            options: &options,
            report: &mut report,
        };
        (row.measure)(&mut context).map_err(|error| format!("row {}: {error}", row.id))?;
        eprintln!("{} took {:.1?}", row.id, started.elapsed());
    }
    let headlines = report.finish();

    if let Some(path) = &options.chart {
        let svg = chart::render(&headlines).ok_or("no chart: no headline row was measured")?;
        fs::write(path, svg).map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(())
}

fn print_conditions(options: &Options, data: &Data) {
    let cpu_info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let cpu = cpu_info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or("unknown processor", |(_, model)| model);
    let cores = thread::available_parallelism().map_or(1, usize::from);
    println!(
        "hotroot on {cpu}, {cores} cores, {} {}, with the system allocator and ahash.\n",
        env::consts::ARCH,
        env::consts::OS,
    );
    println!(
        "A time is the median over {} or more turns, in nanoseconds an operation. `±` is half the \
         interquartile range, shown from 10% up. The ratio in brackets is the peer's time over \
         hotroot's, so above 1 hotroot is faster. \"Worker\" is the background thread's share of a \
         core. It may exceed its budget for as long as a turn lasts, so its lasting cost is the one \
         in the table \"The worker\".\n",
        options.rounds,
    );
    if !data.is_real() {
        println!(
            "`HOTROOT_DATA` is not set: traces and route tables are generated, and targets that \
             need real ones are not judged.\n"
        );
    }
    if options.limits_contenders() {
        println!("`--only` is set: targets are judged against the contenders that ran.\n");
    }
}
