//! The file formats, by the names that `--format` takes and reports print.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    /// One key a line
    #[value(alias = "lines")]
    Keys,
    /// Comma- or semicolon-separated values; needs --column
    Csv,
    /// Tab-separated values; needs --column
    Tsv,
    /// JSON Lines; needs --column
    #[value(alias = "ndjson")]
    Jsonl,
    /// Common or Combined Log Format
    #[value(aliases = ["common", "combined"])]
    AccessLog,
    /// A log with a `#Fields:` line, as IIS, CloudFront and Zeek write
    #[value(alias = "iis")]
    W3c,
    /// ARC block trace: start, count and two more numbers
    Arc,
    /// LIRS trace: one block number a line, and `*` for a checkpoint
    Lirs,
    /// Twitter cache trace
    Twitter,
    /// libCacheSim CSV, keyed by its `lbn`, `obj_id` or `object` column
    Libcachesim,
    /// libCacheSim oracleGeneral binary
    OracleGeneral,
    /// Routes: a prefix, an address or a range a line, then anything
    Prefixes,
    /// Routes: a pyasn database
    Pyasn,
    /// Routes: CAIDA's address, length and origin
    Pfx2as,
    /// Routes: the output of `bgpdump -m`
    Bgpdump,
    /// Routes: the output of `ip route`
    IpRoute,
    /// Routes: CSV of first address, last address and anything
    Ranges,
}

impl Format {
    pub fn holds_routes(self) -> bool {
        use Format::*;
        matches!(self, Prefixes | Pyasn | Pfx2as | Bgpdump | IpRoute | Ranges)
    }

    pub fn is_table(self) -> bool {
        [Self::Csv, Self::Tsv, Self::Twitter, Self::Libcachesim].contains(&self)
    }

    pub fn has_columns(self) -> bool {
        self.is_table() || [Self::Jsonl, Self::AccessLog, Self::W3c].contains(&self)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
