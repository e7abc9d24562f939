//! `RangeMap` beside the rangemap crate behind a lock.

use std::ops::Range;

use hotroot::{RangeMap, Stats};
use parking_lot::RwLock;
use rand::RngExt;

use crate::contender::{Contender, Entrant, HOTROOT, Subject};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Row, Section};
use crate::workload::{self, Block, Heat, Picker, seeded};

const LOCKED: Contender = Contender::new("rangemap", "rangemap, `RwLock`");
pub const PEERS: &[Contender] = &[LOCKED];

static SECTION: Section = Section {
    title: "Ranges",
    method: "`get` in 100,000 adjacent ranges of `u64` with random bounds, on one thread. Ranges are \
             drawn at Zipf 1.0. Each has one point that repeats, or a new one each time. hotroot \
             first serves 8M other lookups from the same distribution.",
};

const RANGES: usize = 100_000;
const WARM_UP_READS: usize = 8_000_000;
const GOAL: SpeedGoal =
    SpeedGoal::new("`RangeMap`: rangemap behind a lock", PEERS, 1.5).in_every_row();

pub fn rows() -> Vec<Row> {
    vec![
        Row::new(&SECTION, "ranges-repeated", "repeated points", |context| {
            let (ranges, mut random) = (ranges(), seeded(2));
            let point = |range: &Range<u64>| random.random_range(range.clone());
            let points: Vec<u64> = ranges.iter().map(point).collect();
            lookups(context, &ranges, |position| points[position]);
            Ok(())
        }),
        Row::new(&SECTION, "ranges-new", "new points", |context| {
            let (ranges, mut random) = (ranges(), seeded(2));
            let point = |position: usize| random.random_range(ranges[position].clone());
            lookups(context, &ranges, point);
            Ok(())
        }),
    ]
}

fn ranges() -> Vec<Range<u64>> {
    let mut bounds: Vec<u64> = seeded(1).random_iter().take(RANGES + 1).collect();
    bounds.sort_unstable();
    bounds.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// `point` gives a point in the range at some position. That range's value is one more.
fn lookups(context: &mut Context<'_>, ranges: &[Range<u64>], mut point: impl FnMut(usize) -> u64) {
    let mut picker = Picker::new(Heat::Zipf(1.0), ranges.len(), 3);
    let mut stream = workload::reads(|| {
        let position = picker.pick();
        (point(position), position as u64 + 1)
    });
    let build = |contender| {
        let numbered = ranges.iter().cloned().zip(1..);
        let subject: Box<dyn Subject<u64>> = match contender {
            HOTROOT => Box::new(RangeMap::from_iter(numbered)),
            _ => Box::new(RwLock::new(rangemap::RangeMap::from_iter(numbered))),
        };
        Entrant { contender, subject }
    };
    let field = [HOTROOT, LOCKED];
    let entrants: Vec<_> = context.options.admitted(&field).map(build).collect();
    race::warm_up(&entrants, &mut stream, WARM_UP_READS);
    let timings = race::on_stream(&entrants, &mut stream, 1, context.options.rounds);
    context.report.timings(&timings, &[GOAL]);
}

impl Subject<u64> for RangeMap<u64, u64> {
    fn serve(&self, block: &Block<u64>) -> u64 {
        block.keys.iter().filter_map(|key| self.get(key)).sum()
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.maintain();
    }

    fn stats(&self) -> Option<Stats> {
        Some(self.stats())
    }
}

impl Subject<u64> for RwLock<rangemap::RangeMap<u64, u64>> {
    fn serve(&self, block: &Block<u64>) -> u64 {
        let get = |key| self.read().get(key).copied();
        block.keys.iter().filter_map(get).sum()
    }
}
