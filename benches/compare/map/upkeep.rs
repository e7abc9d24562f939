//! What learning costs and how fast it adapts, under unbroken load. hotroot runs alone.

use std::time::{Duration, Instant};

use super::lookups::warmed;
use super::table::{self, Lookup, Map};
use super::{MILLION, entries};
use crate::allocator;
use crate::contender::{Entrant, HOTROOT};
use crate::goal::{Bound, Goal};
use crate::race::{LOAD_OPERATIONS, Load};
use crate::report::{activity_cells, figure, percent};
use crate::row::{Context, Result, Row, Section};
use crate::timings::{Sample, nanoseconds_each};
use crate::worker::Activity;
use crate::workload::{Block, Heat, take_operations};

static WORKER: Section = Section {
    title: "The worker",
    method: "Two seconds of `get` flat out on 1M random `u64` keys, after a warm-up, going round \
             a stream of 16M reads.",
};

static RECOVERY: Section = Section {
    title: "Recovery",
    method: "One thread reads 1M keys flat out at Zipf 1.0, and then all the ranks are dealt \
             anew. The time is until the front's hit ratio, taken every 50 ms, is 90% of what it \
             was. There are three changes in a row.",
};

static SCALING: Section = Section {
    title: "Scaling",
    method: "Random `u64` keys. The build is a `collect` of sorted pairs. Memory is counted after \
             learning Zipf 1.0, and the worker is watched for two more seconds of it, flat out.",
};

const WATCH: Duration = Duration::from_secs(2);
const ZIPF: Heat = Heat::Zipf(1.0);

pub fn rows() -> Vec<Row> {
    let row = |section, id, about, measure: fn(&mut Context<'_>) -> Result| {
        Row::new(section, id, about, move |context| {
            if context.options.admits(HOTROOT) {
                measure(context)
            } else {
                Ok(())
            }
        })
    };
    vec![
        row(&WORKER, "worker", "CPU time under full read load", worker),
        row(
            &RECOVERY,
            "recovery",
            "after the hot set changes wholly",
            recovery,
        ),
        row(&SCALING, "scaling", "from 1M to 10M keys", scaling),
    ]
}

/// A map that has learned `heat`, and further reads of the same kind.
fn learned(entries: &[(u64, u64)], heat: Heat) -> (Entrant<Map<u64>>, Vec<Block<u64>>) {
    let mut stream = entries::gets(entries, heat, 0, 2);
    let map = warmed(HOTROOT, entries, &mut stream);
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
        let (map, blocks) = learned(&entries, heat);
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
    let (map, mut blocks) = learned(&entries, ZIPF);
    for seed in 3..6 {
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

struct Costs {
    build_seconds: f64,
    bytes: f64,
    worker_share: Option<f64>,
}

fn costs(context: &mut Context<'_>, size: usize) -> Costs {
    let entries = entries::random_integers(size);
    // All are kept, so that each build gets fresh pages, as a program's first one does.
    let build = |_| {
        let started = Instant::now();
        let map = table::build(HOTROOT, &entries, Lookup::Get);
        (started.elapsed().as_secs_f64(), map)
    };
    let (times, maps): (Vec<_>, Vec<_>) = (0..3).map(build).unzip();
    drop(maps);
    let build_seconds = Sample::new(times).median();

    let mut stream = entries::gets(&entries, ZIPF, 0, 2);
    let (map, bytes) = allocator::retained_by(|| warmed(HOTROOT, &entries, &mut stream));
    let blocks = take_operations(&mut stream, LOAD_OPERATIONS);
    let activity = watch(&map, &blocks, 1);
    let cells = [
        ("keys", format!("{}M", size / MILLION)),
        ("build, ms", figure(1e3 * build_seconds)),
        ("memory, MB", figure(bytes / 1e6)),
    ];
    context
        .report
        .line(cells.into_iter().chain(activity_cells(&activity)));
    Costs {
        build_seconds,
        bytes,
        worker_share: activity.worker_share(),
    }
}

fn scaling(context: &mut Context<'_>) -> Result {
    let (small, large) = (costs(context, MILLION), costs(context, 10 * MILLION));
    let mut judge = |what, most, growth| {
        context
            .report
            .judge(Goal::new(what, Bound::AtMost(most), "×"), growth);
    };
    judge(
        "1M to 10M keys: build time",
        13.0,
        large.build_seconds / small.build_seconds,
    );
    judge("1M to 10M keys: memory", 11.0, large.bytes / small.bytes);
    if let Some((small, large)) = small.worker_share.zip(large.worker_share) {
        judge("1M to 10M keys: the worker's CPU", 1.5, large / small);
    }
    Ok(())
}
