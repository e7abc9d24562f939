//! `RouteTable` beside other longest-prefix matchers.

mod changes;
mod churn;
mod flat;
mod routes;
mod table;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::slice;

use self::routes::{Address, Routes};
use self::table::{Calls, Table};
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::data::{Data, Trace};
use crate::goal::{Bound, Goal, SpeedGoal};
use crate::report::figure;
use crate::row::{Context, Result, Row, Section};
use crate::workload::{Block, Heat};
use crate::{allocator, race};

const LOCKED_TRIE: Contender = Contender::new("trie-rwlock", "prefix-trie, `RwLock`");
const SWAPPED_TRIE: Contender = Contender::new("trie-arcswap", "prefix-trie, `ArcSwap`");
const LOCKED_BITMAP: Contender = Contender::new("bitmap-rwlock", "treebitmap, `RwLock`");
const SWAPPED_BITMAP: Contender = Contender::new("bitmap-arcswap", "treebitmap, `ArcSwap`");
const LOCKED_BART: Contender = Contender::new("bart-rwlock", "ts_bart, `RwLock`");
const SWAPPED_BART: Contender = Contender::new("bart-arcswap", "ts_bart, `ArcSwap`");
const FLAT: Contender = Contender::new("flat", "flat /24s (fixed)");
const POPTRIE: Contender = Contender::new("poptrie", "poptrie (fixed)");

const LOCKED: &[Contender] = &[LOCKED_TRIE, LOCKED_BITMAP, LOCKED_BART];
const UPDATABLE: &[Contender] = PEERS.split_at(PEERS.len() - 2).0;
const FIELD: &[Contender] = &[
    HOTROOT,
    LOCKED_TRIE,
    SWAPPED_TRIE,
    LOCKED_BITMAP,
    SWAPPED_BITMAP,
    LOCKED_BART,
    SWAPPED_BART,
    POPTRIE,
    FLAT,
];
pub const PEERS: &[Contender] = FIELD.split_at(1).1;

static LOOKUPS: Section = Section {
    title: "Route lookups",
    method: "Longest-prefix match in the RouteViews table of 2015, with `u32` values; IPv4 and \
             one thread unless a row says otherwise. A Zipf stream picks a prefix and then random \
             host bits. A trace is learned on its first half and timed once on its second. \
             `ArcSwap` is read through its per-thread `Cache`. poptrie never changes and has no \
             lock. Nor has the flat table, which is 64 MiB with an entry for each /24 of IPv4, and \
             answers in one load. In `route-many`, hotroot takes 64 addresses at a time through \
             `lookup_many`, and the peers take their lock or `ArcSwap` once for as many.",
};

static MEMORY: Section = Section {
    title: "Route memory",
    method: "Heap bytes an IPv4 route with a `u32` value. hotroot is measured after learning \
             Zipf 1.1.",
};

const ZIPF: Heat = Heat::Zipf(1.1);
const SKEWED: Traffic = Traffic {
    heat: ZIPF,
    threads: 1,
    calls: Calls::Single,
};
const UNIFORM: Traffic = Traffic {
    heat: Heat::Uniform,
    ..SKEWED
};
const WARM_UP_READS: usize = 2_000_000;
const TRACE: &str = "ip-edgar-2017";

#[derive(Clone, Copy)]
struct Traffic {
    heat: Heat,
    threads: usize,
    calls: Calls,
}

pub fn rows(data: &Data) -> Vec<Row> {
    type Measure = fn(&mut Context<'_>, Option<&Path>) -> Result;
    let row = |section, id, about, family: &str, measure: Measure| {
        let file = data.file("routes", &format!("routeviews-2015-{family}"));
        Row::new(section, id, about, move |context| {
            measure(context, file.as_deref())
        })
    };
    let mut rows = vec![
        row(&LOOKUPS, "route-zipf", "Zipf 1.1", "v4", |context, file| {
            let what = "routes, Zipf 1.1: the fastest updatable peer";
            lookups::<Ipv4Addr>(context, file, SKEWED, SpeedGoal::new(what, UPDATABLE, 2.5))
        }),
        row(
            &LOOKUPS,
            "route-threads",
            "Zipf 1.1, two threads",
            "v4",
            |context, file| {
                let what = "routes, Zipf 1.1, two threads: the fastest locked peer";
                let traffic = Traffic {
                    threads: 2,
                    ..SKEWED
                };
                lookups::<Ipv4Addr>(context, file, traffic, SpeedGoal::new(what, LOCKED, 3.0))
            },
        ),
        row(
            &LOOKUPS,
            "route-uniform",
            "uniform addresses",
            "v4",
            |context, file| {
                let what = "routes, uniform: the fastest updatable peer";
                lookups::<Ipv4Addr>(context, file, UNIFORM, SpeedGoal::new(what, UPDATABLE, 1.2))
            },
        ),
        row(
            &LOOKUPS,
            "route-many",
            "uniform, 64 at a time",
            "v4",
            |context, file| {
                let what = "routes, `lookup_many` of 64, uniform: the fastest updatable peer";
                let traffic = Traffic {
                    calls: Calls::Batched,
                    ..UNIFORM
                };
                lookups::<Ipv4Addr>(context, file, traffic, SpeedGoal::new(what, UPDATABLE, 3.0))
            },
        ),
        row(
            &LOOKUPS,
            "route-v6",
            "IPv6, Zipf 1.1",
            "v6",
            |context, file| {
                let what = "routes, IPv6, Zipf 1.1: the fastest updatable peer";
                lookups::<Ipv6Addr>(context, file, SKEWED, SpeedGoal::new(what, UPDATABLE, 1.5))
            },
        ),
    ];
    if let Some(trace) = data
        .traces
        .iter()
        .find(|trace| trace.name == TRACE)
        .cloned()
    {
        let file = data.file("routes", "routeviews-2015-v4");
        let measure = move |context: &mut Context<'_>| replay(context, file.as_deref(), &trace);
        rows.push(Row::new(&LOOKUPS, "route-edgar", TRACE, measure));
    }
    rows.extend([
        row(
            &churn::SECTION,
            "route-churn",
            "10,000 changes a second",
            "v4",
            churn::measure,
        ),
        row(
            &changes::SECTION,
            "route-change",
            "the cost of a change",
            "v4",
            changes::measure,
        ),
        row(&MEMORY, "route-memory", "bytes a route", "v4", memory),
    ]);
    rows
}

/// Builds a table and, if it learns, warms it up on `stream`.
fn warmed<A: Address>(
    (contender, calls): (Contender, Calls),
    routes: &Routes<A>,
    stream: &mut dyn Iterator<Item = Block<A>>,
) -> Entrant<dyn Table<A>> {
    let table = table::build(contender, calls, &routes.all);
    race::warm_up(slice::from_ref(&table), stream, WARM_UP_READS);
    table
}

fn lookups<A: Address>(
    context: &mut Context<'_>,
    file: Option<&Path>,
    Traffic {
        heat,
        threads,
        calls,
    }: Traffic,
    goal: SpeedGoal,
) -> Result {
    let routes = Routes::<A>::load(file)?;
    let mut stream = routes.addresses(heat);
    let build = |contender| warmed((contender, calls), &routes, &mut stream);
    let field = context
        .options
        .admitted(FIELD)
        .filter(|contender| *contender != FLAT || A::LENGTH == 32);
    let entrants: Vec<_> = field.map(build).collect();
    let timings = race::on_stream(&entrants, &mut stream, threads, context.options.rounds);
    context
        .report
        .timings(&timings, file.and(Some(goal)).as_slice());
    Ok(())
}

fn replay(context: &mut Context<'_>, file: Option<&Path>, trace: &Trace) -> Result {
    let routes = Routes::load(file)?;
    let text = trace.text()?;
    let addresses = text.lines().zip(1..).map(|(line, number)| {
        let fault = |error| format!("{TRACE}, line {number}: {error}");
        Ok(line.parse().map_err(fault)?)
    });
    let timings = race::on_trace(
        &context.options.admitted(FIELD).collect::<Vec<_>>(),
        |contender| table::build(contender, Calls::Single, &routes.all),
        &addresses.collect::<Result<Vec<Ipv4Addr>>>()?,
        |&address| routes.answer(address),
        context.options.rounds,
    );
    let goal = SpeedGoal::new(
        "routes, `ip-edgar-2017`: the fastest updatable peer",
        UPDATABLE,
        2.0,
    );
    context.report.timings(&timings, &[goal]);
    Ok(())
}

fn memory(context: &mut Context<'_>, file: Option<&Path>) -> Result {
    const GOAL: Goal = Goal::new("memory for an IPv4 route", Bound::AtMost(32.0), " bytes");
    let routes = Routes::<Ipv4Addr>::load(file)?;
    let mut stream = routes.addresses(ZIPF);
    let mut cells = Vec::new();
    for contender in
        context
            .options
            .admitted(&[HOTROOT, LOCKED_TRIE, LOCKED_BITMAP, LOCKED_BART, POPTRIE])
    {
        let (_table, bytes) =
            allocator::retained_by(|| warmed((contender, Calls::Single), &routes, &mut stream));
        let each = bytes / routes.all.len() as f64;
        cells.push((contender.name, figure(each)));
        if contender == HOTROOT && file.is_some() {
            context.report.judge(GOAL, each);
        }
    }
    context.report.line(cells);
    Ok(())
}
