//! The flags of `hotroot replay`.

use std::path::PathBuf;

use crate::input::{self, Format};
use crate::race::Plan;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Args {
    /// The trace, or `-` for standard input [default: a built-in Zipf workload]
    pub(super) trace: Option<PathBuf>,
    /// Look the trace's addresses up in a route table loaded from FILE
    #[arg(
        long,
        value_name = "FILE",
        requires = "trace",
        conflicts_with = "floor"
    )]
    pub(super) routes: Option<PathBuf>,
    /// The route file's format [default: detected]
    #[arg(long, value_name = "FORMAT", requires = "routes")]
    #[arg(ignore_case = true, hide_possible_values = true)]
    pub(super) routes_format: Option<Format>,
    /// The route file's column or JSON field that holds the prefixes
    #[arg(long, value_name = "NAME|N", requires = "routes")]
    pub(super) routes_column: Option<String>,
    /// Replay one pass through a cache of N entries, and report its hit ratio
    #[arg(long, value_name = "N", requires = "trace")]
    #[arg(conflicts_with_all = ["routes", "threads", "passes", "recording", "floor"])]
    pub(super) cache: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) plan: Plan,
    #[command(flatten)]
    pub(super) settings: Settings,
    #[command(flatten)]
    pub(super) input: input::Options,
}
