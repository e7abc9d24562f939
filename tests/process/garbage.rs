//! The bound on garbage in `docs/guarantees.md`, over seeded histories.
//!
//! Each history runs twice, with no worker to help. The first run calls `maintain` after every step,
//! and a model confirms that only the current and the held versions are then alive. So it tells how many
//! bytes those take. The second run never calls it, and must stay within the slack of that.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use hotroot::Maintenance;
use rand::RngExt;

use crate::allocator::{bytes_allocated_in, live_bytes};
use crate::stall::StalledRead;
use crate::support::*;
use crate::workload::seeded;

on_every_structure![garbage_stays_within_its_bound];

const SLACK: isize = 512 << 10;
/// The most freed blocks that are kept for the next writes. These tables are allowed no more than their own size.
const POOL: isize = 8 << 20;

const KEYS: u64 = 6000;
const STEPS: usize = 150;
const HOLDERS: usize = 5;

enum Step {
    /// Single writes: an insert, or with `false` a removal.
    Write(Vec<(u64, bool)>),
    RemoveRange(Range<u64>),
    Clear,
    Reload(u64),
    /// Each of these three first releases what that holder had.
    View(usize),
    Snapshot(usize),
    Release(usize),
}

fn history(kind: Kind, seed: u64) -> Vec<Step> {
    let mut random = seeded(seed);
    let choices = if kind == Kind::Cache { 10 } else { 20 };
    let step = |_| {
        let (key, holder) = (
            random.random_range(0..KEYS),
            random.random_range(0..HOLDERS),
        );
        match random.random_range(0..choices) {
            0..8 => {
                let count = 1 << random.random_range(0..10);
                let write = |_| (random.random_range(0..KEYS), random.random_bool(0.8));
                Step::Write((0..count).map(write).collect())
            }
            8 if holder == 0 => Step::Clear,
            8 | 9 => Step::RemoveRange(key..key + random.random_range(1..KEYS / 8)),
            10 | 11 => Step::Reload(key),
            12 | 13 => Step::View(holder),
            14 | 15 => Step::Snapshot(holder),
            _ => Step::Release(holder),
        }
    };
    (0..STEPS).map(step).collect()
}

/// After each step, how many values the current version and the held ones have between them.
fn values_in_use(history: &[Step]) -> Vec<isize> {
    let mut serials = 0u32..;
    let mut current: BTreeMap<u64, u32> = (0..KEYS).zip(&mut serials).collect();
    let mut held: [Vec<u32>; HOLDERS] = Default::default();
    let count_after = |step: &Step| {
        match step {
            Step::Write(writes) => {
                for (&(key, is_insert), serial) in writes.iter().zip(&mut serials) {
                    current.remove(&key);
                    current.extend(is_insert.then_some((key, serial)));
                }
            }
            Step::RemoveRange(keys) => current.retain(|key, _| !keys.contains(key)),
            Step::Clear => current.clear(),
            Step::Reload(len) => current = (0..*len).zip(&mut serials).collect(),
            Step::View(holder) | Step::Snapshot(holder) => {
                held[*holder] = current.values().copied().collect();
            }
            Step::Release(holder) => held[*holder].clear(),
        }
        BTreeSet::from_iter(held.iter().flatten().chain(current.values())).len() as isize
    };
    history.iter().map(count_after).collect()
}

type Holders<'a> = [Option<Lookup<'a>>; HOLDERS];

/// Makes one step, and calls `written` after each of its single writes.
fn apply<'a>(step: &Step, table: &'a Table, held: &mut Holders<'a>, mut written: impl FnMut()) {
    match *step {
        Step::Write(ref writes) => writes.iter().for_each(|&(key, is_insert)| {
            if is_insert {
                table.insert(key, key);
            } else {
                table.remove(key);
            }
            written();
        }),
        Step::RemoveRange(ref keys) => table.remove_range(keys.clone()),
        Step::Clear => table.clear(),
        Step::Reload(len) => table.reload(len),
        Step::View(holder) => held[holder] = Some(table.view()),
        Step::Snapshot(holder) => held[holder] = Some(table.snapshot()),
        Step::Release(holder) => held[holder] = None,
    }
}

/// After each step, the most bytes that the table and its held versions have taken so far.
fn peaks_without_garbage(kind: Kind, history: &[Step]) -> Vec<isize> {
    let (expected, spies) = (values_in_use(history), Spies::default());
    let (mut peaks, start) = (Vec::with_capacity(STEPS), live_bytes());
    let table = kind.table(Maintenance::Manual, &spies, KEYS);
    table.maintain();
    let (mut held, mut peak) = (Holders::default(), live_bytes() - start);
    for (index, step) in history.iter().enumerate() {
        apply(step, &table, &mut held, || ());
        table.maintain();
        assert_eq!(spies.values.live(), expected[index], "step {index}");
        peak = peak.max(live_bytes() - start);
        peaks.push(peak);
    }
    peaks
}

fn garbage_stays_within_its_bound(kind: Kind) {
    for seed in 0..8 {
        let history = history(kind, seed);
        let peaks = peaks_without_garbage(kind, &history);

        let start = live_bytes();
        let table = kind.table(Maintenance::Manual, &Spies::default(), KEYS);
        let (mut held, mut most_in_a_read, mut most_over) = (Holders::default(), 0, 0);
        for (index, (step, peak)) in history.iter().zip(peaks).enumerate() {
            let stalled = (seed % 2 == 1 && index % 40 == 39).then(StalledRead::begin);
            let mut most = 0;
            let written = bytes_allocated_in(|| {
                apply(step, &table, &mut held, || most = live_bytes().max(most));
            });
            if stalled.is_some() {
                most_in_a_read = written.max(most_in_a_read);
            }
            let over = live_bytes().max(most) - start - peak - most_in_a_read;
            assert!(
                over <= SLACK + peak.min(POOL),
                "seed {seed}, step {index}: {over} bytes"
            );
            most_over = over.max(most_over);
        }
        println!("seed {seed}: {most_over} bytes of the slack were used");
    }
}
