//! The flags that say which lookups to time, and how many.

use std::num::{NonZeroU32, NonZeroUsize};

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
    /// Passes to time after the cold one [default: enough for 8 million lookups]
    #[arg(long, value_name = "N")]
    passes: Option<NonZeroU32>,
}

impl Plan {
    /// The map holds one of each run of this many keys.
    pub fn keys_per_entry(&self) -> usize {
        if self.floor {
            self.keys_per_range.get()
        } else {
            1
        }
    }

    pub fn lookup(&self) -> &'static str {
        if self.floor { "floor" } else { "get" }
    }

    pub fn warm_passes(&self, accesses: usize) -> u64 {
        const WARM_LOOKUPS: u64 = 8_000_000;
        let enough = WARM_LOOKUPS.div_ceil(accesses as u64);
        self.passes.map_or(enough, |passes| passes.get().into())
    }
}
