//! `hotroot replay`: runs a trace through the map, a route table or a cache.

mod cache;
mod map;
mod routes;
mod timing;
mod zipf;

use std::num::NonZeroU32;
use std::path::PathBuf;

use crate::error::Result;
use crate::input::{self, Format};
use crate::settings::{Recording, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// The trace, or `-` for standard input [default: a built-in Zipf workload]
    trace: Option<PathBuf>,
    /// Look the trace's addresses up in a route table loaded from FILE
    #[arg(long, value_name = "FILE", requires = "trace")]
    routes: Option<PathBuf>,
    /// The route file's format [default: detected]
    #[arg(long, value_name = "FORMAT", requires = "routes")]
    #[arg(ignore_case = true, hide_possible_values = true)]
    routes_format: Option<Format>,
    /// The route file's column or JSON field that holds the prefixes
    #[arg(long, value_name = "NAME|N", requires = "routes")]
    routes_column: Option<String>,
    /// Replay one pass through a cache of N entries, and report its hit ratio
    #[arg(long, value_name = "N", requires = "trace")]
    #[arg(conflicts_with_all = ["routes", "threads", "passes", "recording"])]
    cache: Option<u64>,
    /// Threads that share the lookups
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: u16,
    /// Passes to time after the cold one [default: enough for 8 million lookups]
    #[arg(long, value_name = "N")]
    passes: Option<NonZeroU32>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
    /// How reads are counted [default: adaptive]
    #[arg(long, value_name = "MODE")]
    recording: Option<Recording>,
    #[command(flatten)]
    input: input::Options,
}

pub fn run(args: &Args) -> Result<()> {
    match (&args.trace, &args.routes, args.cache) {
        (None, ..) => map::built_in(args),
        (Some(trace), Some(routes), _) => routes::run(trace, routes, args),
        (Some(trace), _, Some(capacity)) => cache::run(trace, capacity, args),
        (Some(trace), None, None) => map::from_file(trace, args),
    }
}
