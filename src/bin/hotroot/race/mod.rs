//! Loads tables and times lookups in them, for both `replay` and `tune`.

mod maps;
mod stopwatch;

use std::num::{NonZeroU32, NonZeroUsize};

pub use self::maps::{Maps, PEER_NAMES, Query};
pub use self::stopwatch::{Contender, Stopwatch, Timing};

/// The flags that say which lookups to time, and how many.
#[derive(clap::Args)]
pub struct Plan {
    /// Look up with `floor`, in a map that holds only the first key of each range
    #[arg(long)]
    pub floor: bool,
    /// How many of the trace's keys, in key order, make one range
    #[arg(long, value_name = "N", default_value = "4", requires = "floor")]
    keys_per_range: NonZeroUsize,
    /// Threads that share the lookups
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: u16,
    /// Passes to time [default: enough for 8 million lookups; tune keeps that between 5 and 15]
    #[arg(long, value_name = "N")]
    pub passes: Option<NonZeroU32>,
}

impl Plan {
    pub fn lookup(&self) -> &'static str {
        if self.floor { "floor" } else { "get" }
    }

    pub fn passes(&self, accesses: usize) -> u64 {
        let enough = 8_000_000_u64.div_ceil(accesses as u64);
        self.passes.map_or(enough, |passes| passes.get().into())
    }
}
