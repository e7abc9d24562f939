//! What learning costs and how fast it adapts, under unbroken load. hotroot runs alone.

use std::time::{Duration, Instant};

use super::entries::{self, MILLION};
use super::field::{FIFTH, WARM_UP_READS, WARM_UP_READS_OF_LIMITED};
use super::peers::warmed;
use super::table::Map;
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::goal::{Bound, Goal};
use crate::race::{LOAD_OPERATIONS, Load};
use crate::report::{activity_cells, figure, percent};
use crate::row::{Context, Result, Row, Section};
use crate::timings::nanoseconds_each;
use crate::worker::Activity;
use crate::workload::{Block, Heat, take_operations};

static WORKER: Section = Section {
    title: "The worker",
    method: "Two seconds of `get` flat out on 1M random `u64` keys, after a warm-up, going round \
             a stream of 8M reads.",
};

static RECOVERY: Section = Section {
    title: "Recovery",
    method: "One thread reads 1M keys flat out at Zipf 1.0, through a front of 196,608 keys, and \
             then all the ranks are dealt anew. The time is until the front's hit ratio, taken \
             every 50 ms, is 90% of what it was. There are two changes in a row.",
};

const WATCH: Duration = Duration::from_secs(2);
const ZIPF: Heat = Heat::Zipf(1.0);

pub fn rows() -> Vec<Row> {
    let row = Row::of_hotroot;
    vec![
        row(&WORKER, "worker", "CPU time under full read load", worker),
        row(
            &RECOVERY,
            "recovery",
            "after the hot set changes wholly",
            recovery,
        ),
    ]
}

/// A map that has learned `heat`, and further reads of the same kind.
fn learned(
    contender: Contender,
    entries: &[(u64, u64)],
    heat: Heat,
    reads: usize,
) -> (Entrant<Map<u64>>, Vec<Block<u64>>) {
    let mut stream = entries::gets(entries, heat, 0, 2);
    let map = warmed(contender, entries, &mut stream, reads);
    (map, take_operations(&mut stream, LOAD_OPERATIONS))
}

/// Watches a load once the worker has had time to adjust to its rate.
fn watch(map: &Entrant<Map<u64>>, blocks: &[Block<u64>], threads: usize) -> Activity {
    let mut load = Load::new(blocks);
    load.sustain(map, threads, WATCH / 4);
    load.sustain(map, threads, WATCH)
}

fn worker(context: &mut Context<'_>) -> Result {
    const GOAL: Goal = Goal::new(
        "the worker under full read load",
        Bound::AtMost(10.0),
        "% of a core",
    );
    let entries = entries::random_integers(MILLION);
    let loads = [
        (ZIPF, "Zipf 1.0", &[1, 2][..]),
        (Heat::Uniform, "uniform", &[1]),
    ];
    for (heat, name, thread_counts) in loads {
        let (map, blocks) = learned(HOTROOT, &entries, heat, WARM_UP_READS);
        for &threads in thread_counts {
            let activity = watch(&map, &blocks, threads);
            let each = nanoseconds_each(activity.elapsed, activity.operations);
            let cells = [
                ("workload", name.to_owned()),
                ("threads", threads.to_string()),
                ("ns a read", figure(each)),
            ];
            context
                .report
                .line(cells.into_iter().chain(activity_cells(&activity)));
            if let Some(share) = activity.worker_share() {
                context.report.judge(GOAL, 100.0 * share);
            }
        }
    }
    Ok(())
}

fn recovery(context: &mut Context<'_>) -> Result {
    const GOAL: Goal = Goal::new(
        "recovery of the front's hit ratio",
        Bound::AtMost(2.0),
        " s",
    );
    const STEP: Duration = Duration::from_millis(50);
    const PATIENCE: Duration = Duration::from_secs(8);
    let entries = entries::random_integers(MILLION);
    let (map, mut blocks) = learned(FIFTH, &entries, ZIPF, WARM_UP_READS_OF_LIMITED);
    for seed in 3..5 {
        let mut stream = entries::gets(&entries, ZIPF, 0, seed);
        let changed = take_operations(&mut stream, LOAD_OPERATIONS);
        let mut load = Load::new(&blocks);
        load.sustain(&map, 1, WATCH / 2);
        let before = load.sustain(&map, 1, WATCH / 4).front_hit_ratio();
        let before = before.ok_or("`stats` counted no reads")?;

        let mut load = Load::new(&changed);
        let started = Instant::now();
        // This step's counts may include reads of the old hot set, so it can't show recovery.
        load.sustain(&map, 1, STEP);
        let mut recovered = false;
        while !recovered && started.elapsed() < PATIENCE {
            let ratio = load.sustain(&map, 1, STEP).front_hit_ratio();
            recovered = ratio.is_some_and(|ratio| ratio >= 0.9 * before);
        }
        let seconds = started.elapsed().as_secs_f64();
        let prefix = if recovered { "" } else { "over " };
        context.report.line([
            ("front hits before", percent(before)),
            ("seconds to recover", format!("{prefix}{}", figure(seconds))),
        ]);
        context
            .report
            .judge(GOAL, if recovered { seconds } else { f64::INFINITY });
        blocks = changed;
    }
    Ok(())
}
