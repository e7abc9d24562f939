//! Lookups on generated workloads. Each row departs from `zipf-1.0` in one or two ways.

use super::entries::{self, MILLION};
use super::field::{CONGEE, DASHMAP, LEARNING_COSTS_LITTLE, LOCK, ORDERED, SWAP, UNLEARNED};
use super::field::{TRUSTING, UNORDERED, WARM_UP_READS, all_but, headline};
use super::peers::{self, PeerKey};
use super::table::Lookup;
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Row, Section};
use crate::timings::Timings;
use crate::workload::{Block, Heat};

static SECTION: Section = Section {
    title: "Lookups",
    method: "Unless a row says otherwise: `get` at Zipf 1.0 on 1M random `u64` keys, one thread \
             and no writes. hotroot first serves 4M other reads from the same distribution. A \
             chained read waits for the answer to the last. On two threads, the time is the wall \
             clock's over the operations of both. A write overwrites a key drawn like the reads. \
             The lock is parking_lot's `RwLock<BTreeMap>`. `ArcSwap<BTreeMap>` is read through its \
             per-thread `Cache`, and sits out rows with writes, each of which would copy the table. \
             congee takes only integers, and no goal counts it.",
};

#[derive(Clone, Copy, PartialEq)]
enum Keys {
    Random,
    /// Random, and no read finds one.
    Absent,
    Dense,
    /// Dense, and read in runs.
    Runs,
    Urls,
    Accounts,
    /// Accounts, and no read finds one. hotroot trusts their `Hash`.
    AbsentAccounts,
}

/// Where a row is shown.
#[derive(Clone, Copy, PartialEq)]
enum Billing {
    /// In the chart too.
    Headline,
    Usual,
    OnRequest,
}

/// The two goals of a row: against the fastest ordered peer, and the faster hash map.
macro_rules! goals {
    ($what:literal, $ordered:literal, $unordered:literal) => {
        &[
            SpeedGoal::new(concat!($what, ": fastest ordered peer"), ORDERED, $ordered),
            SpeedGoal::new(concat!($what, ": faster hash map"), UNORDERED, $unordered),
        ]
    };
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
    billing: Billing,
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
    billing: Billing::Usual,
};

const WORKLOADS: &[Workload] = &[
    Workload {
        id: "zipf-1.0",
        about: "Zipf 1.0",
        goals: goals!("Zipf 1.0", 3.5, 1.0),
        billing: Billing::Headline,
        ..BASE
    },
    Workload {
        id: "chained",
        about: "Zipf 1.0, chained",
        lookup: Lookup::Chained,
        goals: goals!("Zipf 1.0, chained", 2.2, 1.3),
        billing: Billing::Headline,
        ..BASE
    },
    Workload {
        id: "zipf-1.25",
        about: "Zipf 1.25",
        heat: Heat::Zipf(1.25),
        goals: goals!("Zipf 1.25", 3.0, 1.1),
        ..BASE
    },
    Workload {
        id: "threads",
        about: "Zipf 1.25, two threads",
        heat: Heat::Zipf(1.25),
        threads: 2,
        goals: goals!("Zipf 1.25, two threads", 3.5, 1.2),
        ..BASE
    },
    Workload {
        id: "uniform",
        about: "uniform",
        heat: Heat::Uniform,
        goals: goals!("uniform", 3.0, 0.8),
        billing: Billing::Headline,
        ..BASE
    },
    Workload {
        id: "absent",
        about: "absent keys, ever new",
        keys: Keys::Absent,
        goals: goals!("absent keys", 6.0, 0.8),
        ..BASE
    },
    Workload {
        id: "runs",
        about: "runs of 8 to 64 integers",
        keys: Keys::Runs,
        goals: goals!("runs of integers", 1.2, 1.0),
        ..BASE
    },
    Workload {
        id: "urls",
        about: "URL-like strings",
        keys: Keys::Urls,
        goals: goals!("URL-like strings", 3.5, 0.9),
        ..BASE
    },
    Workload {
        id: "struct",
        about: "a `u32` and a `u64`",
        keys: Keys::Accounts,
        goals: goals!("a struct key", 3.0, 0.9),
        ..BASE
    },
    Workload {
        id: "struct-absent",
        about: "absent struct keys, `trust_hash`",
        keys: Keys::AbsentAccounts,
        goals: &[SpeedGoal::new(
            "absent struct keys: faster hash map",
            UNORDERED,
            0.8,
        )],
        ..BASE
    },
    Workload {
        id: "get-many",
        about: "`get_many` of 64",
        lookup: Lookup::GetMany,
        goals: &[SpeedGoal::new("`get_many` of 64: the lock", &[LOCK], 8.0)],
        ..BASE
    },
    Workload {
        id: "writes-1",
        about: "1% writes",
        write_percent: 1,
        goals: &[SpeedGoal::new("1% writes: the lock", &[LOCK], 2.5)],
        ..BASE
    },
    Workload {
        id: "writes-10",
        about: "10% writes",
        write_percent: 10,
        goals: &[
            SpeedGoal::new("10% writes: the lock", &[LOCK], 1.2),
            LEARNING_COSTS_LITTLE,
        ],
        billing: Billing::Headline,
        ..BASE
    },
    Workload {
        id: "keys-10k",
        about: "10,000 keys",
        size: 10_000,
        ..BASE
    },
    Workload {
        id: "writes-10k",
        about: "10,000 keys, 10% writes",
        size: 10_000,
        write_percent: 10,
        goals: &[SpeedGoal::new(
            "10,000 keys, 10% writes: the lock",
            &[LOCK],
            1.0,
        )],
        ..BASE
    },
    Workload {
        id: "keys-10m",
        about: "10M keys",
        size: 10 * MILLION,
        ..BASE
    },
    Workload {
        id: "drift",
        about: "a drifting hot set",
        heat: Heat::Drifting(10_000),
        ..BASE
    },
    Workload {
        id: "zipf-0.8",
        about: "Zipf 0.8",
        heat: Heat::Zipf(0.8),
        billing: Billing::OnRequest,
        ..BASE
    },
    Workload {
        id: "zipf-1.5",
        about: "Zipf 1.5",
        heat: Heat::Zipf(1.5),
        billing: Billing::OnRequest,
        ..BASE
    },
    Workload {
        id: "sorted-heat",
        about: "heat in key order",
        heat: Heat::InKeyOrder,
        billing: Billing::OnRequest,
        ..BASE
    },
    Workload {
        id: "dense",
        about: "consecutive integer keys",
        keys: Keys::Dense,
        billing: Billing::OnRequest,
        ..BASE
    },
    Workload {
        id: "writes-threads",
        about: "1% writes, two threads",
        write_percent: 1,
        threads: 2,
        billing: Billing::OnRequest,
        ..BASE
    },
];

pub fn rows() -> Vec<Row> {
    let row = |workload: &'static Workload| Row {
        on_request: workload.billing == Billing::OnRequest,
        ..Row::new(&SECTION, workload.id, workload.about, |context| {
            workload.measure(context);
            Ok(())
        })
    };
    WORKLOADS.iter().map(row).collect()
}

impl Workload {
    fn measure(&self, context: &mut Context<'_>) {
        let timings = match self.keys {
            Keys::Random => self.race_gets(context, &entries::random_integers(self.size)),
            Keys::Dense => self.race_gets(context, &entries::dense_integers(self.size)),
            Keys::Urls => self.race_gets(context, &entries::urls(self.size)),
            Keys::Accounts => self.race_gets(context, &entries::accounts(self.size)),
            Keys::AbsentAccounts => self.race(
                context,
                &entries::accounts(self.size),
                &mut entries::absent_accounts(),
            ),
            Keys::Absent => {
                let entries = entries::random_integers(self.size);
                self.race(context, &entries, &mut entries::absent(&entries))
            }
            Keys::Runs => {
                let entries = entries::dense_integers(self.size);
                self.race(context, &entries, &mut entries::runs(&entries))
            }
        };
        context.report.timings(&timings, self.goals);
        if self.billing == Billing::Headline {
            context.report.headline(headline(self.about, &timings));
        }
    }

    fn field(&self, context: &Context<'_>) -> Vec<Contender> {
        let mut field = all_but(&[]);
        field.retain(|&contender| match self.keys {
            Keys::Urls => contender != CONGEE,
            Keys::Accounts | Keys::AbsentAccounts => contender != CONGEE && !contender.on_request,
            _ => contender != SWAP || self.write_percent == 0,
        });
        // The others take seconds to fill, and are no faster than these.
        if self.size > MILLION && !context.options.all {
            field.retain(|contender| [HOTROOT, LOCK, DASHMAP].contains(contender));
        }
        if self.billing == Billing::Headline {
            field.push(UNLEARNED);
        }
        field
    }

    fn race_gets<K: PeerKey>(&self, context: &Context<'_>, entries: &[(K, u64)]) -> Timings {
        let mut stream = entries::gets(entries, self.heat, self.write_percent, 2);
        self.race(context, entries, &mut stream)
    }

    fn race<K: PeerKey>(
        &self,
        context: &Context<'_>,
        entries: &[(K, u64)],
        stream: &mut dyn Iterator<Item = Block<K>>,
    ) -> Timings {
        let build = |contender| {
            let trusts = contender == HOTROOT && self.keys == Keys::AbsentAccounts;
            let entrant = peers::build(
                if trusts { TRUSTING } else { contender },
                entries,
                self.lookup,
            );
            Entrant {
                contender,
                ..entrant
            }
        };
        let entrants: Vec<_> = context
            .options
            .admitted(&self.field(context))
            .map(build)
            .collect();
        race::warm_up(&entrants, stream, WARM_UP_READS);
        race::on_stream(&entrants, stream, self.threads, context.options.rounds)
    }
}
