//! Replays addresses through a `RouteTable`.

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::net::IpAddr;
use std::path::Path;

use hotroot::RouteTable;
use ipnet::IpNet;
use serde::Serialize;

use super::args::Args;
use crate::error::{Error, Result};
use crate::input::{self, Format, Reading, text};
use crate::output::{self, count, percent, plural, ratio};
use crate::race::{Contender, Run, Stopwatch, cold_then_warm};
use crate::settings::configured;

#[derive(Serialize)]
struct Report {
    trace: String,
    #[serde(flatten)]
    reading: Reading,
    routes_format: Format,
    routes_skipped_lines: u64,
    accesses: usize,
    distinct_keys: usize,
    routes: usize,
    matched: u64,
    threads: u16,
    passes: u64,
    #[serde(flatten)]
    warm: Speed,
    first_pass: Speed,
    memory_bytes: usize,
}

#[derive(Serialize)]
struct Speed {
    ns_per_lookup: f64,
    lookups_per_second: f64,
    front_hit_ratio: f64,
}

pub fn run(trace_path: &Path, routes_path: &Path, args: &Args) -> Result<()> {
    if trace_path == Path::new("-") && routes_path == trace_path {
        let message = "the trace and --routes cannot both be standard input";
        return Err(Error::Input(message.to_owned()));
    }
    let options = args
        .input
        .for_routes(args.routes_format, args.routes_column.clone());
    let (prefixes, routes_reading) = input::read_routes(routes_path, &options)?;
    let (trace, reading) = input::read_addresses(trace_path, &args.input)?;
    let addresses: Vec<IpAddr> = trace
        .keys
        .iter()
        .filter_map(|key| text::address(key))
        .collect();

    let builder = configured!(RouteTable::builder(), args.settings);
    let table: RouteTable<u32> = configured!(builder, args.settings, recording).build()?;
    table.replace_all(prefixes.iter().copied().zip(1..));

    let stopwatch = Stopwatch::new(trace.spelt_out(|id| addresses[id]), args.plan.threads);
    let lookup = |address| table.lookup(address).map_or(0, |(_, row)| row.into());
    let contenders = [Contender::new(&stopwatch, lookup, || table.stats())];
    let passes = args.plan.warm_passes(trace.accesses.len());
    let speed = |runs: Vec<Run>| Speed {
        ns_per_lookup: runs[0].total.ns_per_lookup(),
        lookups_per_second: runs[0].total.lookups_per_second(),
        front_hit_ratio: runs[0].front_hit_ratio,
    };
    let runs = cold_then_warm(&contenders, trace.accesses.len(), passes, table.len())?;
    let [first_pass, warm] = runs.map(speed);

    let has_route = checked_matches(&table, &prefixes, &addresses)?;
    let matched = trace.accesses.iter().filter(|&&id| has_route[id as usize]);
    let report = Report {
        trace: input::name_of(trace_path),
        reading,
        routes_format: routes_reading.format,
        routes_skipped_lines: routes_reading.skipped_lines,
        accesses: trace.accesses.len(),
        distinct_keys: addresses
            .iter()
            .map(IpAddr::to_canonical)
            .collect::<HashSet<_>>()
            .len(),
        routes: table.len(),
        matched: matched.count() as u64,
        threads: args.plan.threads,
        passes,
        warm,
        first_pass,
        memory_bytes: table.stats().memory_bytes,
    };
    output::report(&report, args.json)
}

/// Whether each address has a route. The table, now warm, must agree with trying every length.
fn checked_matches(
    table: &RouteTable<u32>,
    prefixes: &[IpNet],
    addresses: &[IpAddr],
) -> Result<Vec<bool>> {
    let known: HashSet<IpNet> = prefixes.iter().copied().collect();
    let lengths: BTreeSet<u8> = prefixes.iter().map(IpNet::prefix_len).collect();
    let check = |&address: &IpAddr| {
        let of_length = |&length: &u8| IpNet::new(address.to_canonical(), length).ok();
        let candidates = lengths.iter().rev().filter_map(of_length);
        let longest = candidates
            .map(|net| net.trunc())
            .find(|net| known.contains(net));
        if table.lookup(address).map(|(net, _)| net) != longest {
            let message = format!("the route for {address} is wrong; please report this bug");
            return Err(Error::Failed(message));
        }
        Ok(longest.is_some())
    };
    addresses.iter().map(check).collect()
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (accesses, addresses) = (count(self.accesses), count(self.distinct_keys));
        let (trace, threads) = (&self.trace, plural(self.threads.into(), "thread"));
        writeln!(
            f,
            "{trace}: {accesses} accesses, {addresses} addresses, {threads}"
        )?;
        let (routes, matched) = (plural(self.routes as u64, "route"), count(self.matched));
        let share = percent(ratio(self.matched, self.accesses as u64));
        writeln!(f, "{routes} matched {matched} accesses ({share})\n")?;
        writeln!(f, "                     ns a lookup  front hits")?;
        let warm = format!("warm, {} more", count(self.passes));
        for (label, speed) in [("cold, first pass", &self.first_pass), (&warm, &self.warm)] {
            let hits = percent(speed.front_hit_ratio);
            writeln!(f, "{label:<21}{:>11.1}{hits:>12}", speed.ns_per_lookup)?;
        }
        let memory = output::bytes(self.memory_bytes);
        writeln!(
            f,
            "\nAll answers agree with a plain search. The table takes {memory}."
        )
    }
}
