//! Replays addresses through a `RouteTable`.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::path::Path;

use hotroot::RouteTable;
use ipnet::IpNet;
use serde_json::json;

use super::{Args, turns};
use crate::error::{Error, Result};
use crate::input::{self, Input, Wanted, text};
use crate::output::{self, bytes, count, percent, plural, ratio};
use crate::race::Stopwatch;
use crate::settings::configured;

pub fn run(trace_path: &Path, routes_path: &Path, args: &Args) -> Result<()> {
    if trace_path == Path::new("-") && routes_path == trace_path {
        let message = "the trace and --routes cannot both be standard input";
        return Err(Error::Input(message.to_owned()));
    }
    let options = input::Options {
        format: args.routes_format,
        column: args.routes_column.clone(),
        skip_bad_lines: args.input.skip_bad_lines,
        ..Default::default()
    };
    let Input { routes, notes, .. } = input::read(routes_path, &options, Wanted::Routes)?;
    let (trace, mut subject) = input::read_trace(trace_path, &args.input, Wanted::Addresses)?;
    let addresses = Vec::from_iter(trace.keys.iter().filter_map(|key| text::address(key)));
    let distinct = BTreeSet::from_iter(addresses.iter().map(IpAddr::to_canonical));
    subject.fields["distinct_keys"] = distinct.len().into();

    let (plan, settings, accesses) = (&args.plan, args.settings, trace.accesses.len());
    let builder = configured!(RouteTable::builder(), settings, front_capacity, recording);
    let table: RouteTable<u32> = builder.build()?;
    table.replace_all(routes.iter().copied().zip(1..));
    let stopwatch = Stopwatch::new(trace.spelt_out(|id| addresses[id]));
    let lookup = |address| table.lookup(address).map_or(0, |(_, row)| row.into());
    let (alone, stats) = ([stopwatch.contender(lookup)], || table.stats());
    let (speeds, [cold_row, warm_row]) = turns::cold_then_warm(&alone, stats, accesses, plan)?;
    let has_route = checked_matches(&table, &routes, &addresses)?;
    let matched = trace.accesses.iter().filter(|&&id| has_route[id as usize]);
    let (matched, memory) = (matched.count() as u64, table.stats().memory_bytes);
    let fields = json!({
        "routes": table.len(), "routes_format": notes.format, "matched": matched,
        "routes_skipped_lines": notes.skipped, "memory_bytes": memory,
    });
    let (routes, memory) = (plural(table.len() as u64, "route"), bytes(memory));
    let (scope, share) = (subject.text, percent(ratio(matched, accesses as u64)));
    let (matched, threads) = (count(matched), plural(plan.threads.into(), "thread"));
    let text = format!(
        "{scope}, {threads}\n{routes} matched {matched} accesses ({share})\n\n\
         {}\nAll answers agree with a plain search. The table takes {memory}.\n",
        output::aligned(&["|ns a lookup|front hits".to_owned(), cold_row, warm_row])
    );
    output::report(&[subject.fields, speeds, fields], &text, args.json)
}

/// Whether each address has a route. It is an error if the table's route is not the one found by
/// trying every prefix length.
fn checked_matches(
    table: &RouteTable<u32>,
    prefixes: &[IpNet],
    addresses: &[IpAddr],
) -> Result<Vec<bool>> {
    let known: HashSet<IpNet> = prefixes.iter().copied().collect();
    let lengths: BTreeSet<u8> = prefixes.iter().map(IpNet::prefix_len).collect();
    let check = |&address: &IpAddr| {
        let of_length = |&length: &u8| IpNet::new(address.to_canonical(), length).ok();
        let mut candidates = lengths.iter().rev().filter_map(of_length);
        let longest = candidates.find_map(|net| known.get(&net.trunc()).copied());
        if table.lookup(address).map(|(net, _)| net) != longest {
            return Err(Error::bug(format!("the route for {address} is wrong")));
        }
        Ok(longest.is_some())
    };
    addresses.iter().map(check).collect()
}
