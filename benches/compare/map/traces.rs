//! Lookups on real traces.

use std::net::Ipv4Addr;

use ahash::{AHashMap, AHashSet};

use super::entries;
use super::field::{CONGEE, ORDERED, UNLEARNED, UNORDERED, all_but};
use super::peers::{self, PeerKey};
use super::table::Lookup;
use crate::contender::Contender;
use crate::data::{Data, Trace};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Result, Row, Section};
use crate::timings::Timings;

static SECTION: Section = Section {
    title: "Traces",
    method: "`get` on one thread, in a map of the trace's distinct keys. In each turn a fresh map \
             learns on the first half and is timed once on the second. Numbers and IPv4 addresses \
             are `u64` keys, and anything else is a string.",
};

const GOALS: &[SpeedGoal] = &[
    SpeedGoal::new("real traces: fastest ordered peer", ORDERED, 3.0),
    SpeedGoal::new("each real trace: fastest ordered peer", ORDERED, 1.2).in_every_row(),
    SpeedGoal::new("real traces: faster hash map", UNORDERED, 1.05),
];

pub fn rows(data: &Data) -> Vec<Row> {
    let row = |trace: &Trace| {
        let owned = trace.clone();
        let id = format!("trace-{}", trace.name);
        Row::new(&SECTION, &id, &trace.name, move |context| {
            measure(context, &owned)
        })
    };
    data.traces.iter().map(row).collect()
}

fn measure(context: &mut Context<'_>, trace: &Trace) -> Result {
    let text = trace.text()?;
    let timings = match text.lines().map(as_integer).collect::<Option<Vec<u64>>>() {
        Some(keys) => replay(context, &all_but(&[]), &keys),
        None => {
            let keys: Vec<String> = text.lines().map(String::from).collect();
            replay(context, &all_but(&[CONGEE]), &keys)
        }
    };
    context
        .report
        .timings(&timings, if trace.is_real() { GOALS } else { &[] });
    Ok(())
}

fn as_integer(line: &str) -> Option<u64> {
    let address = || Some(line.parse::<Ipv4Addr>().ok()?.to_bits().into());
    line.parse().ok().or_else(address)
}

fn replay<K: PeerKey>(context: &Context<'_>, field: &[Contender], keys: &[K]) -> Timings {
    let distinct: AHashSet<&K> = keys.iter().collect();
    let entries = entries::numbered(distinct.into_iter().cloned().collect());
    let answers: AHashMap<K, u64> = entries.iter().cloned().collect();
    race::on_trace(
        &Vec::from_iter(context.options.admitted(&[field, &[UNLEARNED]].concat())),
        |contender| peers::build(contender, &entries, Lookup::Get),
        keys,
        |key| answers[key],
        context.options.rounds,
    )
}
