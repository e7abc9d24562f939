//! Times, and the worker's share of a core, in a process with many tables and many threads.
//!
//! ```text
//! cargo bench --bench server            # every row, in under two minutes
//! cargo bench --bench server -- parked  # the rows whose names contain that
//! ```
//!
//! It prints a Markdown table. Counts of bytes and destructors are in `tests/process`.

mod freeing;
mod growth;
mod line;
mod parked;
mod shares;
#[path = "../../tests/faults/support/mod.rs"]
mod support;
mod traffic;
#[allow(dead_code, reason = "`compare` uses the rest")]
#[path = "../support/worker.rs"]
mod worker;
#[allow(dead_code, reason = "`compare` uses the rest")]
#[path = "../support/workload.rs"]
mod workload;
mod writers;

use std::env;
use std::process::ExitCode;

const ROWS: [(&str, fn()); 10] = [
    ("many-maps", shares::many_maps),
    ("trickle", shares::trickle),
    ("small-tables", shares::small_tables),
    ("parked", parked::threads),
    ("writers", writers::many),
    ("idle-table", freeing::in_an_idle_table),
    ("quiet-map", freeing::beside_busy_maps),
    ("slow-map", freeing::beside_a_slow_map),
    ("expiry", freeing::expiry),
    ("growth", growth::tenfold),
];

fn main() -> ExitCode {
    let (flags, filters): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a == "--bench");
    // `cargo bench` passes this flag and `cargo test --all-targets` does not.
    if flags.is_empty() {
        eprintln!("nothing measured: use `cargo bench --bench server`, or pass --bench");
        return ExitCode::SUCCESS;
    }
    let picks_none = |filter: &&String| !ROWS.iter().any(|(name, _)| name.contains(*filter));
    if let Some(filter) = filters.iter().find(picks_none) {
        let names = ROWS.map(|(name, _)| name).join(", ");
        eprintln!("error: no row matches `{filter}`; there are {names}");
        return ExitCode::from(2);
    }
    line::print_heading();
    for (name, measure) in ROWS {
        if filters.is_empty() || filters.iter().any(|filter| name.contains(filter)) {
            measure();
        }
    }
    ExitCode::SUCCESS
}
