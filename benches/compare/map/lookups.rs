//! Lookups on generated workloads. Each row departs from `zipf-1.0` in one or two ways.

use std::slice;

use super::table::{self, Key, Lookup, Map};
use super::{CONGEE, DASHMAP, LOCK, MILLION, ORDERED, PAPAYA, SWAP, UNLEARNED, UNORDERED};
use super::{all_but, entries};
use crate::chart::{Bar, Group, Kind};
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Row, Section};
use crate::timings::Timings;
use crate::workload::{Block, Heat};

static SECTION: Section = Section {
    title: "Lookups",
    method: "Unless a row says otherwise: `get` at Zipf 1.0 on 1M random `u64` keys, one thread \
             and no writes. hotroot first warms up on other reads from the same distribution. On \
             two threads, the time is the wall clock's over the operations of both. A write \
             overwrites a uniformly chosen key. `ArcSwap` is read through its per-thread `Cache`, \
             and sits out rows with writes, each of which would copy the table. congee takes no \
             strings, and neither it nor a hash map has a `floor`.",
};

#[derive(Clone, Copy, PartialEq)]
enum Keys {
    Random,
    Dense,
    Urls,
}

#[derive(Clone, Copy)]
struct Workload {
    id: &'static str,
    about: &'static str,
    keys: Keys,
    size: usize,
    heat: Heat,
    lookup: Lookup,
    threads: usize,
    write_percent: usize,
    goals: &'static [SpeedGoal],
    headline: bool,
}

const BASE: Workload = Workload {
    id: "",
    about: "",
    keys: Keys::Random,
    size: MILLION,
    heat: Heat::Zipf(1.0),
    lookup: Lookup::Get,
    threads: 1,
    write_percent: 0,
    goals: &[],
    headline: false,
};

const WORKLOADS: &[Workload] = &[
    Workload {
        id: "zipf-0.8",
        about: "Zipf 0.8",
        heat: Heat::Zipf(0.8),
        ..BASE
    },
    Workload {
        id: "zipf-1.0",
        about: "Zipf 1.0",
        goals: &[
            SpeedGoal::new("`get`, Zipf 1.0: the fastest ordered peer", ORDERED, 2.5),
            SpeedGoal::new("`get`, Zipf 1.0: `Recording::Off`", &[UNLEARNED], 2.0),
        ],
        headline: true,
        ..BASE
    },
    Workload {
        id: "zipf-1.25",
        about: "Zipf 1.25",
        heat: Heat::Zipf(1.25),
        goals: &[SpeedGoal::new(
            "`get`, Zipf 1.25: the fastest ordered peer",
            ORDERED,
            3.0,
        )],
        headline: true,
        ..BASE
    },
    Workload {
        id: "zipf-1.5",
        about: "Zipf 1.5",
        heat: Heat::Zipf(1.5),
        ..BASE
    },
    Workload {
        id: "uniform",
        about: "uniform, with nothing to learn",
        heat: Heat::Uniform,
        goals: &[SpeedGoal::new(
            "`get`, uniform: `RwLock<BTreeMap>`",
            &[LOCK],
            0.85,
        )],
        headline: true,
        ..BASE
    },
    Workload {
        id: "sorted-heat",
        about: "heat in key order",
        heat: Heat::InKeyOrder,
        ..BASE
    },
    Workload {
        id: "drift",
        about: "a new hottest key every 10,000 reads",
        heat: Heat::Drifting(10_000),
        ..BASE
    },
    Workload {
        id: "dense",
        about: "consecutive integer keys",
        keys: Keys::Dense,
        ..BASE
    },
    Workload {
        id: "urls",
        about: "URL-like string keys, Zipf 1.0",
        keys: Keys::Urls,
        goals: &[SpeedGoal::new(
            "`get`, Zipf 1.0, URLs: the fastest ordered peer",
            ORDERED,
            2.5,
        )],
        headline: true,
        ..BASE
    },
    Workload {
        id: "keys-10k",
        about: "10,000 keys",
        size: 10_000,
        ..BASE
    },
    Workload {
        id: "keys-10m",
        about: "10M keys",
        size: 10 * MILLION,
        ..BASE
    },
    Workload {
        id: "threads",
        about: "two threads, Zipf 1.25",
        heat: Heat::Zipf(1.25),
        threads: 2,
        goals: &[
            SpeedGoal::new(
                "`get`, Zipf 1.25, two threads: `RwLock<BTreeMap>`",
                &[LOCK],
                4.0,
            ),
            SpeedGoal::new(
                "`get`, Zipf 1.25, two threads: the faster hash map",
                UNORDERED,
                1.0,
            ),
        ],
        headline: true,
        ..BASE
    },
    Workload {
        id: "writes-1",
        about: "1% writes, Zipf 1.0",
        write_percent: 1,
        goals: &[SpeedGoal::new(
            "`get`, Zipf 1.0, 1% writes: the fastest ordered peer",
            ORDERED,
            1.5,
        )],
        headline: true,
        ..BASE
    },
    Workload {
        id: "writes-10",
        about: "10% writes",
        write_percent: 10,
        ..BASE
    },
    Workload {
        id: "writes-threads",
        about: "1% writes, two threads",
        write_percent: 1,
        threads: 2,
        ..BASE
    },
    Workload {
        id: "get-many",
        about: "`get_many` of 64, Zipf 1.0",
        lookup: Lookup::GetMany,
        goals: &[SpeedGoal::new(
            "`get_many` of 64, Zipf 1.0: the fastest ordered peer",
            ORDERED,
            6.0,
        )],
        headline: true,
        ..BASE
    },
    Workload {
        id: "floor",
        about: "`floor` of a point between keys",
        lookup: Lookup::Floor,
        goals: &[SpeedGoal::new(
            "`floor`, Zipf 1.0: `RwLock<BTreeMap>`",
            &[LOCK],
            1.3,
        )],
        ..BASE
    },
];

/// The reads that hotroot gets to learn a table of `size` keys.
fn warm_up_reads(size: usize) -> usize {
    (16 * size).clamp(4 * MILLION, 32 * MILLION)
}

/// Builds a map and, if it learns, warms it up on `stream`.
pub fn warmed(
    contender: Contender,
    entries: &[(u64, u64)],
    stream: &mut dyn Iterator<Item = Block<u64>>,
) -> Entrant<Map<u64>> {
    let map = table::build(contender, entries, Lookup::Get);
    race::warm_up(slice::from_ref(&map), stream, warm_up_reads(entries.len()));
    map
}

pub fn rows() -> Vec<Row> {
    let row = |workload: &'static Workload| {
        Row::new(&SECTION, workload.id, workload.about, |context| {
            workload.measure(context);
            Ok(())
        })
    };
    WORKLOADS.iter().map(row).collect()
}

impl Workload {
    fn measure(&self, context: &mut Context<'_>) {
        let timings = match (self.keys, self.lookup) {
            (Keys::Random, Lookup::Floor) => {
                let entries = entries::random_integers(self.size);
                self.race(context, &entries, &mut entries::floors(&entries, self.heat))
            }
            (Keys::Random, _) => self.race_gets(context, &entries::random_integers(self.size)),
            (Keys::Dense, _) => self.race_gets(context, &entries::dense_integers(self.size)),
            (Keys::Urls, _) => self.race_gets(context, &entries::urls(self.size)),
        };
        context.report.timings(&timings, self.goals);
        if self.headline {
            let (title, bars) = (self.about, bars(&timings));
            context.report.headline(Group { title, bars });
        }
    }

    fn field(&self) -> Vec<Contender> {
        let mut absent = Vec::new();
        if self.write_percent > 0 {
            absent.push(SWAP);
        }
        if self.keys == Keys::Urls {
            absent.push(CONGEE);
        }
        if self.lookup == Lookup::Floor {
            absent.extend([CONGEE, DASHMAP, PAPAYA]);
        }
        let mut field = all_but(&absent);
        if self
            .goals
            .iter()
            .any(|goal| goal.rivals.contains(&UNLEARNED))
        {
            field.push(UNLEARNED);
        }
        field
    }

    fn race_gets<K: Key>(&self, context: &Context<'_>, entries: &[(K, u64)]) -> Timings {
        let mut stream = entries::gets(entries, self.heat, self.write_percent, 2);
        self.race(context, entries, &mut stream)
    }

    fn race<K: Key>(
        &self,
        context: &Context<'_>,
        entries: &[(K, u64)],
        stream: &mut dyn Iterator<Item = Block<K>>,
    ) -> Timings {
        let build = |contender| table::build(contender, entries, self.lookup);
        let entrants: Vec<_> = context.options.admitted(&self.field()).map(build).collect();
        race::warm_up(&entrants, stream, warm_up_reads(self.size));
        race::on_stream(&entrants, stream, self.threads, context.options.rounds)
    }
}

fn bars(timings: &Timings) -> Vec<Bar> {
    let wanted: [(&[Contender], Kind); 4] = [
        (&[HOTROOT], Kind::Ours),
        (ORDERED, Kind::Ordered),
        (&[LOCK], Kind::Ordered),
        (UNORDERED, Kind::Unordered),
    ];
    let bar = |(rivals, kind)| {
        let (Contender { name, .. }, nanoseconds) = timings.fastest(rivals)?;
        Some(Bar {
            name,
            kind,
            nanoseconds,
        })
    };
    let mut bars: Vec<_> = wanted.into_iter().filter_map(bar).collect();
    bars.dedup_by_key(|bar| bar.name);
    bars
}
