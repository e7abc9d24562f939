//! Iteration and insertion.

use std::hint::black_box;
use std::time::Instant;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::entries::{self, MILLION};
use super::field::{CONCREAD, CONGEE, LEARNING_COSTS_LITTLE, LOCK, SCC, SKIPLIST, UNLEARNED};
use super::peers;
use super::table::{Lookup, Map, Table};
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Result, Row, Section};
use crate::timings::{Timings, nanoseconds_each};
use crate::workload::seeded;

static SECTION: Section = Section {
    title: "Iteration and insertion",
    method: "Time for each entry, in the ordered maps, on 1M random `u64` keys and one thread. \
             Inserted keys are new and random. The maps that take them got half their keys in \
             random order, because the full nodes of a bulk load would all have to split. A batch \
             or a scan takes the lock once.",
};

const INSERTS_A_TURN: usize = 20_000;

/// congee has no iterator, and the hash maps have no order.
const ITERATING: &[Contender] = &[HOTROOT, LOCK, CONCREAD, SKIPLIST, SCC];

pub fn rows() -> Vec<Row> {
    vec![
        Row::new(&SECTION, "iterate", "full iteration", iterate),
        Row::new(&SECTION, "insert", "one `insert`", |context| {
            let goal = SpeedGoal::new("one `insert`: the lock", &[LOCK], 0.45);
            let ordered = [HOTROOT, UNLEARNED, LOCK, CONCREAD, SKIPLIST, SCC, CONGEE];
            insert(context, &ordered, goal, |table, fresh| {
                fresh
                    .iter()
                    .for_each(|&(key, value)| table.insert(key, value));
            })
        }),
        Row::new(&SECTION, "batch", "a batch of 20,000 inserts", |context| {
            let goal = SpeedGoal::new("a batch of 20,000 inserts: the lock", &[LOCK], 0.65);
            let atomic = [HOTROOT, UNLEARNED, LOCK, CONCREAD];
            insert(context, &atomic, goal, |table, fresh| {
                table.insert_batch(fresh)
            })
        }),
    ]
}

fn timed_turn(
    timings: &mut Timings,
    entrant: &Entrant<Map<u64>>,
    entries: usize,
    run: impl FnOnce(&dyn Table<u64>),
) {
    race::turn(timings, entrant, || {
        let started = Instant::now();
        run(black_box(&*entrant.subject.table));
        (nanoseconds_each(started.elapsed(), entries), entries)
    });
}

fn iterate(context: &mut Context<'_>) -> Result {
    const PASSES: usize = 3;
    let entries = entries::random_integers(MILLION);
    let total = entries.iter().map(|(_, value)| value).sum();
    let build = |contender| peers::build(contender, &entries, Lookup::Get);
    let entrants: Vec<_> = context.options.admitted(ITERATING).map(build).collect();
    let mut timings = Timings::default();
    for _ in 0..context.options.rounds {
        for entrant in &entrants {
            entrant.check(entrant.subject.table.scan(), total);
            timed_turn(&mut timings, entrant, PASSES * entries.len(), |table| {
                (0..PASSES).for_each(|_| entrant.check(table.scan(), total));
            });
        }
    }
    context.report.timings(&timings, &[]);
    Ok(())
}

fn insert(
    context: &mut Context<'_>,
    field: &[Contender],
    goal: SpeedGoal,
    write: fn(&dyn Table<u64>, &[(u64, u64)]),
) -> Result {
    let mut random = seeded(2);
    let mut entries = entries::random_integers(MILLION);
    entries.shuffle(&mut random);
    let (loaded, inserted) = entries.split_at_mut(MILLION / 2);
    loaded.sort_unstable();
    let build = |contender| {
        let entrant = peers::build(contender, loaded, Lookup::Get);
        for batch in inserted.chunks(INSERTS_A_TURN) {
            entrant.subject.table.insert_batch(batch);
        }
        race::rest(&entrant);
        entrant
    };
    let entrants: Vec<_> = context.options.admitted(field).map(build).collect();

    let mut timings = Timings::default();
    let mut written = Vec::new();
    for _ in 0..context.options.rounds {
        let fresh = (1..=2 * INSERTS_A_TURN as u64).map(|value| (random.random(), value));
        let fresh: Vec<(u64, u64)> = fresh.collect();
        let (lead_in, timed) = fresh.split_at(INSERTS_A_TURN);
        for entrant in &entrants {
            write(&*entrant.subject.table, lead_in);
            timed_turn(&mut timings, entrant, timed.len(), |table| {
                write(table, timed)
            });
        }
        written.extend(fresh);
    }
    let (keys, values): (Vec<u64>, Vec<u64>) = written.into_iter().unzip();
    for entrant in &entrants {
        entrant.check(entrant.subject.table.get_each(&keys), values.iter().sum());
    }
    context
        .report
        .timings(&timings, &[goal, LEARNING_COSTS_LITTLE]);
    Ok(())
}
