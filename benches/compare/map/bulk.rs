//! Loading a whole table, the first reads of it, and how costs grow with its size.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use hotroot::AdaptiveMap;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::entries::{self, MILLION};
use super::field::WARM_UP_READS;
use super::peers::warmed;
use crate::allocator;
use crate::contender::{Contender, HOTROOT};
use crate::goal::{Bound, Goal, SpeedGoal};
use crate::report::{figure, percent};
use crate::row::{Context, Result, Row, Section};
use crate::timings::{Sample, Timings, nanoseconds_each};
use crate::workload::{Heat, Picker, seeded};

static BUILD: Section = Section {
    title: "Bulk builds",
    method: "Time for each entry to `collect` 1M random `u64` pairs. hotroot builds a tree and a \
             hashed front, so it is set beside collecting both a `BTreeMap` and a `HashMap`.",
};

static RELOAD: Section = Section {
    title: "The first reads after a reload",
    method: "10,000 reads at Zipf 1.0, through a snapshot taken straight after `replace_all` has \
             given a map 1M new random `u64` keys.",
};

static SCALING: Section = Section {
    title: "Scaling",
    method: "Random `u64` keys. The build is a `collect` of sorted pairs, and memory is counted \
             after learning Zipf 1.0. The longest insert is of 1M single inserts of new keys, and \
             200,000 more after a `remove_range` of a tenth of the map.",
};

const BOTH: Contender = Contender::new("both", "`BTreeMap` and `HashMap`");

type Pairs = [(u64, u64)];

pub fn rows() -> Vec<Row> {
    let row = Row::of_hotroot;
    vec![
        row(&BUILD, "build-sorted", "in key order", |context| {
            build(context, &entries::random_integers(MILLION))
        }),
        row(&BUILD, "build-shuffled", "in random order", |context| {
            let mut entries = entries::random_integers(MILLION);
            entries.shuffle(&mut seeded(2));
            build(context, &entries)
        }),
        row(&RELOAD, "first-reads", "after `replace_all`", first_reads),
        row(&SCALING, "scaling", "from 1M to 10M keys", scaling),
    ]
}

fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let started = Instant::now();
    let result = black_box(work());
    (started.elapsed(), result)
}

fn collect<T: FromIterator<(u64, u64)>>(entries: &Pairs) -> T {
    entries.iter().copied().collect()
}

fn build(context: &mut Context<'_>, entries: &Pairs) -> Result {
    const GOAL: SpeedGoal =
        SpeedGoal::new("a bulk build: a `BTreeMap` and a `HashMap`", &[BOTH], 1.0).in_every_row();
    let mut timings = Timings::default();
    for _ in 0..context.options.rounds {
        let (ours, map) = timed(|| collect::<AdaptiveMap<_, _>>(entries));
        assert_eq!(map.len(), entries.len());
        drop(map);
        let (theirs, _) = timed(|| {
            (
                collect::<BTreeMap<_, _>>(entries),
                collect::<AHashMap<_, _>>(entries),
            )
        });
        timings.record(HOTROOT, nanoseconds_each(ours, entries.len()));
        timings.record(BOTH, nanoseconds_each(theirs, entries.len()));
    }
    context.report.timings(&timings, &[GOAL]);
    Ok(())
}

fn first_reads(context: &mut Context<'_>) -> Result {
    const READS: usize = 10_000;
    const GOAL: Goal = Goal::new("front hits after `replace_all`", Bound::AtLeast(95.0), "%");
    let old = entries::dense_integers(MILLION);
    let new = entries::random_integers(MILLION);
    let mut hot = Picker::new(Heat::Zipf(1.0), new.len(), 2);
    let reads: Vec<_> = (0..READS).map(|_| new[hot.pick()]).collect();

    let map: AdaptiveMap<_, _> = collect(&old);
    let _replaced = map.replace_all(new);
    let (snapshot, before) = (map.snapshot(), map.stats());
    let (elapsed, right) = timed(|| {
        reads
            .iter()
            .all(|(key, value)| snapshot.get(key) == Some(value))
    });
    assert!(right, "hotroot gave a wrong answer");
    let hits = (map.stats().front_hits - before.front_hits) as f64 / READS as f64;
    context.report.line([
        ("ns a read", figure(nanoseconds_each(elapsed, READS))),
        ("front hits", percent(hits)),
    ]);
    context.report.judge(GOAL, 100.0 * hits);
    Ok(())
}

struct Costs {
    build: f64,
    bytes: f64,
    longest_write: f64,
}

/// The longest insert, and the removal.
fn longest_writes(map: &AdaptiveMap<u64, u64>) -> [Duration; 2] {
    let mut random = seeded(4);
    let mut longest_insert = |count| {
        let keys = (&mut random).random_iter().take(count);
        keys.map(|key| timed(|| map.insert(key, 0)).0)
            .fold(Duration::ZERO, Duration::max)
    };
    let growing = longest_insert(MILLION);
    let (removal, ()) = timed(|| map.batch(|batch| _ = batch.remove_range(..u64::MAX / 10)));
    [growing.max(longest_insert(MILLION / 5)), removal]
}

fn costs(context: &mut Context<'_>, size: usize) -> Costs {
    let entries = entries::random_integers(size);
    // All are kept, so that each build gets fresh pages, as a program's first one does.
    let builds = [(); 3].map(|()| timed(|| collect::<AdaptiveMap<_, _>>(&entries)));
    let build = Sample::new(builds.map(|(time, _)| time.as_secs_f64()).into()).median();

    let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 0, 2);
    let (map, bytes) =
        allocator::retained_by(|| warmed(HOTROOT, &entries, &mut stream, WARM_UP_READS));
    let map = map.subject.table.as_hotroot().expect("it is hotroot");
    let [longest_write, removal] = longest_writes(map).map(|time| time.as_secs_f64());
    context.report.line([
        ("keys", format!("{}M", size / MILLION)),
        ("build, ms", figure(1e3 * build)),
        ("memory, MB", figure(bytes / 1e6)),
        ("longest insert, ms", figure(1e3 * longest_write)),
        ("`remove_range`, ms", figure(1e3 * removal)),
    ]);
    Costs {
        build,
        bytes,
        longest_write,
    }
}

fn scaling(context: &mut Context<'_>) -> Result {
    let (small, large) = (costs(context, MILLION), costs(context, 10 * MILLION));
    let stall = 100.0 * large.longest_write / large.build;
    for (what, most, unit, measured) in [
        (
            "1M to 10M keys: build time",
            13.0,
            "×",
            large.build / small.build,
        ),
        (
            "1M to 10M keys: memory",
            11.0,
            "×",
            large.bytes / small.bytes,
        ),
        // To rebuild the whole front would take a large part of a build's time.
        ("10M keys: the longest insert", 2.0, "% of a build", stall),
    ] {
        let goal = Goal::new(what, Bound::AtMost(most), unit);
        context.report.judge(goal, measured);
    }
    Ok(())
}
