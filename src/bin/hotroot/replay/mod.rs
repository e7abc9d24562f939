//! `hotroot replay`: runs a trace through the map, a route table or a cache.

mod cache;
mod map;
mod routes;
mod turns;

use std::path::PathBuf;

use crate::error::Result;
use crate::input::{self, Format};
use crate::race::Plan;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Args {
    /// The trace, or `-` for standard input [default: a built-in Zipf workload]
    trace: Option<PathBuf>,
    /// Look the trace's addresses up in a route table loaded from FILE
    #[arg(long, value_name = "FILE")]
    #[arg(requires = "trace", conflicts_with = "floor")]
    routes: Option<PathBuf>,
    /// The route file's format [default: detected]
    #[arg(long, value_name = "FORMAT", requires = "routes")]
    #[arg(ignore_case = true, hide_possible_values = true)]
    routes_format: Option<Format>,
    /// The route file's column or JSON field that holds the prefixes
    #[arg(long, value_name = "NAME|N", requires = "routes")]
    routes_column: Option<String>,
    /// Replay one pass through a cache of N entries, and report its hit ratio
    #[arg(long, value_name = "N", requires = "trace", conflicts_with = "routes")]
    #[arg(conflicts_with_all = ["threads", "passes", "floor", "recording", "front_capacity"])]
    cache: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    settings: Settings,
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
