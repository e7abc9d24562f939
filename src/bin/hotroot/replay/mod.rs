//! `hotroot replay`: runs a trace through the map, a route table or a cache.

mod cache;
mod map;
mod routes;

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::error::Result;
use crate::input::{self, Format};
use crate::output::{count, percent};
use crate::race::{Plan, Run};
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

/// The JSON fields and the table's two rows for a race. Each list has our table's run first, and
/// then those of its peers, if it has any.
fn speeds([cold, warm]: &[Vec<Run>; 2], accesses: usize, plan: &Plan) -> (Value, [String; 2]) {
    let speed = |label: &str, runs: &[Run]| {
        let (ours, hits) = (runs[0].total.ns_per_lookup(), runs[0].front_hit_ratio);
        let mut fields = json!({
            "ns_per_lookup": ours, "lookups_per_second": runs[0].total.lookups_per_second(),
            "front_hit_ratio": hits,
        });
        let mut row = format!("{label}|{ours:.1}");
        if let Some(lock) = runs.get(1).map(|run| run.total) {
            let (time, speedup) = (lock.ns_per_lookup(), lock.ns_per_lookup() / ours);
            let dashmap = runs.get(2).map(|run| run.total.ns_per_lookup());
            (fields["baseline_ns_per_lookup"], fields["speedup"]) = (time.into(), speedup.into());
            fields["baseline_lookups_per_second"] = lock.lookups_per_second().into();
            fields["dashmap_ns_per_lookup"] = dashmap.into();
            let dashmap = dashmap.map_or("-".to_owned(), |time| format!("{time:.1}"));
            row += &format!("|{time:.1}|{dashmap}|{speedup:.2}x");
        }
        (fields, format!("{row}|{}", percent(hits)))
    };
    let passes = plan.passes(accesses);
    let (first_pass, cold_row) = speed("cold, first pass", cold);
    let (mut fields, warm_row) = speed(&format!("warm, {} more", count(passes)), warm);
    (fields["first_pass"], fields["passes"]) = (first_pass, passes.into());
    fields["threads"] = plan.threads.into();
    (fields, [cold_row, warm_row])
}
