//! `diff` beside a scan of both versions.

use std::cmp::Ordering;
use std::hint::black_box;
use std::time::Instant;

use hotroot::{AdaptiveMap, View};
use rand::RngExt;

use crate::contender::{Contender, HOTROOT};
use crate::goal::SpeedGoal;
use crate::row::{Context, Row, Section};
use crate::timings::{Timings, nanoseconds_each};
use crate::worker;
use crate::workload::{Heat, Picker, seeded};

const SCAN: Contender = Contender::new("scan", "a scan of both");

static SECTION: Section = Section {
    title: "Changes",
    method: "One `diff` of two snapshots of 500,000 random `u64` keys. Between them lie 30 \
             writes: inserts, updates and removals. Learning is 4M \
             reads at Zipf 1.0. A learned map serves another 1M between the snapshots. Each turn \
             has a new map, and times one call of each, the scan first.",
};

const ENTRIES: usize = 500_000;
const CHANGES: usize = 30;
const GOAL: SpeedGoal = SpeedGoal::new("`diff`: a scan", &[SCAN], 10.0).in_every_row();

/// When the map learns what is hot.
#[derive(Clone, Copy)]
enum Learning {
    Before,
    /// The worst case: every hot key moves, and the two versions share least.
    Between,
}

#[rustfmt::skip]
const WORKLOADS: &[(&str, &str, Learning)] = &[
    ("diff", "`diff`, a learned map", Learning::Before),
    ("diff-reshaped", "`diff`, all learning between the snapshots", Learning::Between),
];

pub fn rows() -> Vec<Row> {
    let row = |&(id, about, learning)| {
        Row::new(&SECTION, id, about, move |context| {
            measure(context, learning);
            Ok(())
        })
    };
    WORKLOADS.iter().map(row).collect()
}

fn measure(context: &mut Context<'_>, learning: Learning) {
    let keys: Vec<u64> = seeded(1).random_iter().take(ENTRIES).collect();
    let mut picker = Picker::new(Heat::Zipf(1.0), ENTRIES, 2);
    let reads: Vec<u64> = (0..5_000_000).map(|_| keys[picker.pick()]).collect();
    let (before, between) = match learning {
        Learning::Before => reads.split_at(4_000_000),
        Learning::Between => reads[..4_000_000].split_at(0),
    };
    let mut timings = Timings::default();
    for written in keys.chunks(CHANGES).take(context.options.rounds) {
        let map: AdaptiveMap<u64, u64> = keys.iter().map(|key| (*key, 0)).collect();
        serve(&map, before);
        let old = map.snapshot();
        serve(&map, between);
        for (key, kind) in written.iter().zip((0..3).cycle()) {
            let (key, value) = [(key ^ 1, Some(1)), (*key, Some(1)), (*key, None)][kind];
            map.compute(key, |_| value);
        }
        let new = map.snapshot();
        map.maintain();
        worker::wait_until_idle();

        for contender in [SCAN, HOTROOT] {
            let (old, new, started) = (black_box(&*old), black_box(&*new), Instant::now());
            let changes = match contender {
                HOTROOT => new.diff(old).count(),
                _ => count_by_scanning(old, new),
            };
            assert_eq!(changes, CHANGES);
            timings.record(contender, nanoseconds_each(started.elapsed(), 1));
        }
    }
    context.report.timings(&timings, &[GOAL]);
}

fn serve(map: &AdaptiveMap<u64, u64>, reads: &[u64]) {
    for burst in reads.chunks(500_000) {
        assert!(burst.iter().all(|key| map.contains_key(key)));
        map.maintain();
    }
}

fn count_by_scanning(old: &View<u64, u64>, new: &View<u64, u64>) -> usize {
    let (mut olds, mut news, mut changes) = (old.iter(), new.iter(), 0);
    let (mut old, mut new) = (olds.next(), news.next());
    while let (Some(before), Some(after)) = (old, new) {
        changes += usize::from(before != after);
        match before.0.cmp(after.0) {
            Ordering::Less => old = olds.next(),
            Ordering::Greater => new = news.next(),
            Ordering::Equal => (old, new) = (olds.next(), news.next()),
        }
    }
    changes + old.into_iter().chain(olds).count() + new.into_iter().chain(news).count()
}
