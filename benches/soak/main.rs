//! Runs mixed traffic against every structure at once, reports memory over time, and says whether it was flat.
//!
//! ```text
//! cargo bench --bench soak           # one minute
//! cargo bench --bench soak -- 600    # ten minutes
//! ```
//!
//! It exits with 1 if memory grew or was not given back, and with 2 for a bad argument.

#[path = "../../tests/process/allocator.rs"]
mod allocator;
mod crowd;
#[path = "../../tests/faults/support/mod.rs"]
mod support;
mod traffic;

use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use allocator::live_bytes;
use traffic::Traffic;

const USAGE: &str =
    "usage: cargo bench --bench soak -- [SECONDS]   (from 10 to 1000000; default 60)";

const ROWS: u32 = 20;
const SAMPLES_PER_ROW: u32 = 50;
/// How far the last quarter's least heap may be above the second's. The first is for warming up.
/// Peaks follow the scheduler and the snapshots, but a leak raises the troughs.
const MOST_GROWTH: f64 = 0.02;
/// For the standard library and the epoch collectors, which keep some buffers.
const MOST_BYTES_LEFT: isize = (256 + traffic::PARKED_THREADS as isize) << 10;

fn main() -> ExitCode {
    let (flags, arguments): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a == "--bench");
    // `cargo bench` passes this flag and `cargo test --all-targets` does not.
    if flags.is_empty() {
        eprintln!("nothing measured: use `cargo bench --bench soak`, or pass --bench");
        return ExitCode::SUCCESS;
    }
    let seconds = match &arguments[..] {
        [] => Some(60),
        [only] if only == "--help" => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        [only] => only.parse().ok().filter(|s| (10..=1_000_000).contains(s)),
        _ => None,
    };
    let Some(seconds) = seconds else {
        eprintln!("error: `{}` is not a length\n{USAGE}", arguments.join(" "));
        return ExitCode::from(2);
    };

    let mut samples = Vec::with_capacity((ROWS * SAMPLES_PER_ROW) as usize);
    let before = live_bytes();
    Traffic::run_during(|traffic| watch(traffic, Duration::from_secs(seconds), &mut samples));
    if judge(&samples, live_bytes() - before) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Samples the heap at even intervals, and prints a table as it goes.
fn watch(traffic: &Traffic, length: Duration, samples: &mut Vec<isize>) {
    println!(
        "| seconds | heap MiB: least | median | most | resident MiB | reads | front hits | writes | threads | steps of the small tables |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    let (start, mut last) = (Instant::now(), traffic.map.stats());
    for _ in 0..ROWS {
        let first = samples.len();
        for _ in 0..SAMPLES_PER_ROW {
            let due = length / (ROWS * SAMPLES_PER_ROW) * (samples.len() as u32 + 1);
            thread::sleep(due.saturating_sub(start.elapsed()));
            samples.push(live_bytes());
        }
        let [least, median, most] = spread(&samples[first..]).map(mebibytes);
        let resident = resident_bytes().map_or("-".into(), |b| format!("{:.1}", mebibytes(b)));
        let stats = traffic.map.stats();
        let hits = (stats.front_hits - last.front_hits) as f64 / (stats.reads - last.reads) as f64;
        println!(
            "| {:.0} | {least:.2} | {median:.2} | {most:.2} | {resident} | {} | {:.0}% | {} | {} | {} |",
            start.elapsed().as_secs_f64(),
            stats.reads,
            100.0 * hits,
            traffic.writes(),
            traffic.visitors(),
            traffic.crowd.steps(),
        );
        last = stats;
    }
}

/// Prints the verdict, and says whether it is good.
fn judge(samples: &[isize], bytes_left: isize) -> bool {
    let quarter = samples.len() / 4;
    let least_of = |index: usize| mebibytes(spread(&samples[index * quarter..][..quarter])[0]);
    let (early, late) = (least_of(1), least_of(3));
    let growth = late / early - 1.0;
    println!(
        "\nThe least heap was {early:.2} MiB in the second quarter and {late:.2} MiB in the last: {:+.2}% (limit +{}%).",
        100.0 * growth,
        100.0 * MOST_GROWTH
    );
    println!(
        "{bytes_left} bytes were left after the tables were dropped (limit {MOST_BYTES_LEFT})."
    );
    let flat = growth <= MOST_GROWTH && bytes_left <= MOST_BYTES_LEFT;
    println!(
        "Verdict: memory was {}.",
        if flat { "flat" } else { "NOT flat" }
    );
    flat
}

/// The least, the median and the most.
fn spread(samples: &[isize]) -> [isize; 3] {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    [0, sorted.len() / 2, sorted.len() - 1].map(|index| sorted[index])
}

fn mebibytes(bytes: isize) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// Known on Linux only.
fn resident_bytes() -> Option<isize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmRSS:")?;
    Some(rest.split_whitespace().next()?.parse::<isize>().ok()? * 1024)
}
