//! The time of single operations, beside the lock's.

use std::hint::black_box;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};
use std::{iter, slice};

use super::entries::{self, MILLION};
use super::field::{LOCK, WARM_UP_READS};
use super::peers::warmed;
use super::table::Map;
use crate::contender::{Entrant, HOTROOT};
use crate::race;
use crate::row::{Context, Result, Row, Section};
use crate::timings::Sample;
use crate::workload::{Block, Heat, take_operations};

static SECTION: Section = Section {
    title: "Tail latency",
    method: "Nanoseconds for single operations on 1M random `u64` keys at Zipf 1.0 with 1% \
             writes, made back to back by one thread. So a stall delays one operation, and shows \
             mostly in the maximum. Each time includes a reading of the clock, whose own line is \
             first. \"Reshaping\" starts as the hot set changes wholly. During \"reloading\", a \
             second thread calls `replace_all` without pause; for the lock it builds and frees \
             the trees outside the lock.",
};

const OPERATIONS: usize = 2 * MILLION;

pub fn rows() -> Vec<Row> {
    vec![Row::new(
        &SECTION,
        "latency",
        "of reads and writes",
        measure,
    )]
}

fn measure(context: &mut Context<'_>) -> Result {
    let entries = entries::random_integers(MILLION);
    let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 1, 2);
    let build = |contender| warmed(contender, &entries, &mut stream, WARM_UP_READS);
    let maps: Vec<_> = context
        .options
        .admitted(&[HOTROOT, LOCK])
        .map(build)
        .collect();
    let mut changed = entries::gets(&entries, Heat::Zipf(1.0), 1, 3);
    let phases = [
        ("steady", take_operations(&mut stream, OPERATIONS), false),
        (
            "reshaping",
            take_operations(&mut changed, OPERATIONS),
            false,
        ),
        ("reloading", take_operations(&mut changed, OPERATIONS), true),
    ];

    let clock = iter::repeat_with(|| time(|| ()).1).take(MILLION).collect();
    report(context, ["any", "the clock", "nothing"], clock);
    for (phase, blocks, reloading) in &phases {
        for map in &maps {
            let (reads, writes) = thread::scope(|scope| {
                let (_running, stopped) = mpsc::channel::<()>();
                if *reloading {
                    let entries = &entries;
                    scope.spawn(move || {
                        while stopped.try_recv() == Err(TryRecvError::Empty) {
                            map.subject.table.replace_all(entries);
                        }
                    });
                }
                time_each(map, blocks)
            });
            race::rest(map);
            report(context, [phase, map.contender.name, "read"], reads);
            report(context, [phase, map.contender.name, "write"], writes);
        }
    }
    Ok(())
}

#[inline]
fn time<T>(operation: impl FnOnce() -> T) -> (T, Duration) {
    let started = Instant::now();
    let result = black_box(operation());
    (result, started.elapsed())
}

/// Returns the times of the reads and of the writes.
fn time_each(map: &Entrant<Map<u64>>, blocks: &[Block<u64>]) -> (Vec<Duration>, Vec<Duration>) {
    let table = &*map.subject.table;
    let (mut reads, mut writes) = (Vec::with_capacity(OPERATIONS), Vec::new());
    for block in blocks {
        let mut checksum = 0;
        let runs = block.keys.chunks(block.keys.len() / block.writes.len());
        for (keys, &(written, value)) in runs.zip(&block.writes) {
            for key in keys {
                let (answer, elapsed) = time(|| table.get_each(slice::from_ref(key)));
                checksum += answer;
                reads.push(elapsed);
            }
            writes.push(time(|| table.insert(written, value)).1);
        }
        map.check(checksum, block.checksum);
    }
    (reads, writes)
}

fn report(context: &mut Context<'_>, labels: [&str; 3], times: Vec<Duration>) {
    let sample = Sample::new(times.iter().map(|time| time.as_nanos() as f64).collect());
    let labels = iter::zip(
        ["phase", "contender", "operation"],
        labels.map(String::from),
    );
    let quantiles = [
        ("p50", 0.5),
        ("p99", 0.99),
        ("p99.9", 0.999),
        ("maximum", 1.0),
    ];
    let quantiles = quantiles.map(|(name, share)| (name, format!("{:.0}", sample.quantile(share))));
    context.report.line(labels.chain(quantiles));
}
