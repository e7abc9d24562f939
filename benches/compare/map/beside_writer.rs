//! Reads of hot keys that another core is overwriting.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::entries::{self, MILLION};
use super::field::{DASHMAP, LOCK, WARM_UP_READS};
use super::peers;
use super::table::Lookup;
use crate::contender::{HOTROOT, Subject};
use crate::race;
use crate::row::{Context, Result, Row, Section};
use crate::timings::{Timings, nanoseconds_each};
use crate::workload::{self, Heat};

static SECTION: Section = Section {
    title: "Reads beside a writer",
    method: "`get` at Zipf 1.0 on 1M random `u64` keys, while another thread overwrites 100,000 keys \
             a second, drawn like the reads.",
};

pub fn rows() -> Vec<Row> {
    vec![Row::new(
        &SECTION,
        "beside-writer",
        "the same hot keys",
        measure,
    )]
}

fn measure(context: &mut Context<'_>) -> Result {
    const INTERVAL: Duration = Duration::from_micros(10);
    let entries = entries::random_integers(MILLION);
    let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 0, 2);
    let build = |contender| peers::build(contender, &entries, Lookup::Get);
    let entrants: Vec<_> = context
        .options
        .admitted(&[HOTROOT, LOCK, DASHMAP])
        .map(build)
        .collect();
    race::warm_up(&entrants, &mut stream, WARM_UP_READS);
    // The same seed gives the same hot set.
    let writes = entries::gets(&entries, Heat::Zipf(1.0), 99, 2).flat_map(|block| block.writes);
    let writes: Vec<_> = writes.take(MILLION).collect();
    let mut timings = Timings::default();
    for round in 0..context.options.rounds {
        let blocks = workload::take_operations(&mut stream, 2 * MILLION);
        let (lead_in, timed) = blocks.split_at(blocks.len() / 4);
        for entrant in &entrants {
            // Relaxed: it only ends a loop.
            let is_done = AtomicBool::new(false);
            let write = || {
                let started = Instant::now();
                let writes = writes.iter().cycle().skip(round * MILLION / 8);
                for (count, &(key, value)) in
                    (1..).zip(writes.take_while(|_| !is_done.load(Relaxed)))
                {
                    entrant.subject.table.insert(key, value);
                    while started.elapsed() < count * INTERVAL {}
                }
            };
            race::turn(&mut timings, entrant, || {
                thread::scope(|scope| {
                    scope.spawn(write);
                    let read = |blocks: &[_]| {
                        blocks
                            .iter()
                            .map(|block| entrant.subject.serve(block))
                            .sum()
                    };
                    let _: u64 = read(lead_in);
                    let started = Instant::now();
                    let (sum, elapsed) = (read(timed), started.elapsed());
                    is_done.store(true, Relaxed);
                    entrant.check(sum, timed.iter().map(|block| block.checksum).sum());
                    let reads = |blocks: &[_]| blocks.len() * workload::BLOCK_OPERATIONS;
                    (nanoseconds_each(elapsed, reads(timed)), reads(&blocks))
                })
            });
        }
    }
    context.report.timings(&timings, &[]);
    Ok(())
}
