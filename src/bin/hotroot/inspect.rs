//! `hotroot inspect`: what a file holds.

use std::collections::BTreeSet;
use std::path::PathBuf;

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::error::Result;
use crate::input::{self, Trace, Wanted};
use crate::output::{self, count, percent};
use crate::skew::{self, Skew};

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

pub fn run(args: &Args) -> Result<()> {
    let file = input::read(&args.file, &args.input, Wanted::Anything)?;
    let (kind, (mut fields, text)) = match &file.routes[..] {
        [] => ("trace", of_trace(&file.trace)),
        routes => ("routes", of_routes(routes)),
    };
    fields["kind"] = kind.into();
    let format = file.notes.format;
    let text = format!("kind           {kind}\nformat         {format}\n{text}");
    output::report(&[file.notes.fields(), fields], &text, args.json)
}

fn of_trace(trace: &Trace) -> (Value, String) {
    let (rows, keys) = (trace.accesses.len(), trace.keys.len());
    let key_type = trace.integer_keys().map_or("string", |_| "integer");
    let skew = Skew::of(&trace.accesses, keys);
    let once = skew.ranked.iter().filter(|&&(_, reads)| reads == 1).count();
    let [top_1, top_10] = [1, 10].map(|percent| skew.share_of_hottest(percent));
    let (flat, (hottest, lines)) = (skew::is_flat(trace), skew.hottest(trace, 5));
    let fields = json!({
        "rows": rows, "distinct_keys": keys, "key_type": key_type, "keys_read_once": once,
        "hottest_1_percent_share": top_1, "hottest_10_percent_share": top_10,
        "flat": flat, "hottest_keys": hottest,
    });
    let [rows, keys, once] = [rows, keys, once].map(count);
    let [top_1, top_10] = [top_1, top_10].map(percent);
    let verdict = match flat {
        true => "too flat or too short to gain from learning",
        false => "hot keys stay hot long enough to learn",
    };
    let text = format!(
        "accesses       {rows}\n\
         distinct keys  {keys} ({key_type}s), {once} read once\n\
         hottest 1%     {top_1} of accesses\n\
         hottest 10%    {top_10} of accesses\n\
         skew           {verdict}\n\
         hottest keys\n{lines}"
    );
    (fields, text)
}

fn of_routes(routes: &[IpNet]) -> (Value, String) {
    let distinct: BTreeSet<&IpNet> = routes.iter().collect();
    let v4 = distinct.iter().filter(|net| net.addr().is_ipv4()).count();
    let (rows, all, v6) = (routes.len(), distinct.len(), distinct.len() - v4);
    let fields =
        json!({ "rows": rows, "distinct_keys": all, "ipv4_prefixes": v4, "ipv6_prefixes": v6 });
    let [rows, all, v4, v6] = [rows, all, v4, v6].map(count);
    let text = format!("prefixes       {rows}\ndistinct       {all} ({v4} IPv4, {v6} IPv6)\n");
    (fields, text)
}
