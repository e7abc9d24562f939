//! `hotroot inspect`: what a file holds.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Serialize;

use crate::error::Result;
use crate::input::{self, Contents, KeyType, Reading, Trace, text};
use crate::output::{self, count, percent};
use crate::skew::{self, HotKey, Skew};

#[derive(clap::Args)]
pub struct Args {
    /// A trace or a route file, or `-` for standard input
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    input: input::Options,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    reading: Reading,
    rows: usize,
    distinct_keys: usize,
    #[serde(flatten)]
    details: Details,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Details {
    Trace {
        key_type: KeyType,
        keys_read_once: usize,
        hottest_1_percent_share: f64,
        hottest_10_percent_share: f64,
        flat: bool,
        hottest_keys: Vec<HotKey>,
    },
    Routes {
        ipv4_prefixes: usize,
        ipv6_prefixes: usize,
    },
}

pub fn run(args: &Args) -> Result<()> {
    let (contents, reading) = input::read_any(&args.file, &args.input)?;
    let report = match contents {
        Contents::Trace(trace) => Report::of_trace(&trace, reading),
        Contents::Routes(routes) => Report::of_routes(&routes, reading),
    };
    output::report(&report, args.json)
}

impl Report {
    fn of_trace(trace: &Trace, reading: Reading) -> Self {
        let skew = Skew::of(&trace.accesses, trace.keys.len());
        Self {
            reading,
            rows: trace.accesses.len(),
            distinct_keys: trace.keys.len(),
            details: Details::Trace {
                key_type: match trace.integer_keys() {
                    Some(_) => KeyType::Integer,
                    None => KeyType::String,
                },
                keys_read_once: skew.read_once(),
                hottest_1_percent_share: skew.share_of_hottest(1),
                hottest_10_percent_share: skew.share_of_hottest(10),
                flat: skew::is_flat(trace),
                hottest_keys: skew.hottest(trace, 5),
            },
        }
    }

    fn of_routes(routes: &[IpNet], reading: Reading) -> Self {
        let distinct: BTreeSet<&IpNet> = routes.iter().collect();
        let ipv4_prefixes = distinct.iter().filter(|net| net.addr().is_ipv4()).count();
        Self {
            reading,
            rows: routes.len(),
            distinct_keys: distinct.len(),
            details: Details::Routes {
                ipv4_prefixes,
                ipv6_prefixes: distinct.len() - ipv4_prefixes,
            },
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rows, distinct) = (count(self.rows), count(self.distinct_keys));
        let format = self.reading.format;
        match &self.details {
            Details::Trace {
                key_type,
                keys_read_once,
                hottest_1_percent_share,
                hottest_10_percent_share,
                flat,
                hottest_keys,
            } => {
                let once = count(*keys_read_once);
                let top_1 = percent(*hottest_1_percent_share);
                let top_10 = percent(*hottest_10_percent_share);
                let verdict = if *flat {
                    "too flat or too short to gain from learning"
                } else {
                    "hot keys stay hot long enough to learn"
                };
                writeln!(f, "kind           trace")?;
                writeln!(f, "format         {format}")?;
                writeln!(f, "accesses       {rows}")?;
                writeln!(
                    f,
                    "distinct keys  {distinct} ({key_type}), {once} read once"
                )?;
                writeln!(f, "hottest 1%     {top_1} of accesses")?;
                writeln!(f, "hottest 10%    {top_10} of accesses")?;
                writeln!(f, "skew           {verdict}")?;
                writeln!(f, "hottest keys")?;
                for hot in hottest_keys {
                    let key = text::printable(&hot.key);
                    writeln!(f, "{:>13}  {key}", count(hot.accesses))?;
                }
                Ok(())
            }
            Details::Routes {
                ipv4_prefixes,
                ipv6_prefixes,
            } => {
                let (v4, v6) = (count(*ipv4_prefixes), count(*ipv6_prefixes));
                writeln!(f, "kind      routes")?;
                writeln!(f, "format    {format}")?;
                writeln!(f, "prefixes  {rows}")?;
                writeln!(f, "distinct  {distinct} ({v4} IPv4, {v6} IPv6)")
            }
        }
    }
}
