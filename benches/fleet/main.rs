//! Measures `hotroot::fleet` against real servers, which it starts on loopback.
//!
//! ```text
//! cargo bench --features etcd --bench fleet [-- load | delay | idle | hits | hit-ratio]
//! ```
//!
//! It needs `etcd`, and `valkey-server` or `redis-server`, on the `PATH`.

mod etcd;
mod idle;
mod near_cache;
mod quantile;
#[path = "../../tests/fleet/servers/mod.rs"]
mod servers;

use std::process::ExitCode;

const ROWS: [(&str, fn()); 5] = [
    ("load", etcd::first_load),
    ("delay", etcd::delay),
    ("idle", idle::server_cost),
    ("hits", near_cache::hits),
    ("hit-ratio", near_cache::hit_ratio),
];

fn main() -> ExitCode {
    let (flags, names): (Vec<_>, Vec<_>) = std::env::args()
        .skip(1)
        .partition(|argument| argument.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    let known = ROWS.map(|(name, _)| name);
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("there is no row {name:?}; choose from {}", known.join(", "));
        return ExitCode::from(2);
    }
    for (row, run) in ROWS {
        if names.is_empty() || names.iter().any(|name| name == row) {
            run();
        }
    }
    ExitCode::SUCCESS
}
