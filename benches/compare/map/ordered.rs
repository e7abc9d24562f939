//! `floor`, its three siblings and short ranges, with learning on and off, beside the lock.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use hotroot::{AdaptiveMap, Stats};
use parking_lot::RwLock;
use rand::RngExt;

use super::entries::{self, MILLION};
use super::field::{self, LEARNING_COSTS_LITTLE, LOCK, UNLEARNED};
use super::table::{Key, sum_answers};
use crate::contender::{Entrant, HOTROOT, Subject};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Context, Row, Section};
use crate::timings::Timings;
use crate::workload::{self, Block, Heat, Picker, seeded};

static SECTION: Section = Section {
    title: "Ordered reads",
    method: "Unless a row says otherwise: 1M random `u64` keys, one thread, and points between keys, \
             in gaps drawn at Zipf 1.0. A gap has one point that repeats, or a new one each time. \
             Each query takes its own view or lock. hotroot first serves 8M other queries from the \
             same distribution, or 2M if that is uniform. A byte string is a table and a row, in \
             19 bytes.",
};

const RANGE_LEN: usize = 20;

/// A key of a user's own type, as on a hash ring.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Token(u64);

#[derive(Clone, Copy)]
enum Query {
    Floor,
    Ceiling,
    Successor,
    Predecessor,
    Range,
}

/// The keys, and where in a gap a query falls.
#[derive(Clone, Copy)]
enum Points {
    Repeated,
    New,
    /// On the key that begins the gap.
    Keys,
    /// New, among 10,000 keys.
    NewAmongFew,
    NewTokens,
    NewByteStrings,
}

struct Workload {
    id: &'static str,
    about: &'static str,
    query: Query,
    points: Points,
    heat: Heat,
    goal: SpeedGoal,
}

macro_rules! workload {
    ($id:literal, $about:literal, $query:ident, $points:ident, $heat:expr, $least:literal) => {
        Workload {
            id: $id,
            about: $about,
            query: Query::$query,
            points: Points::$points,
            heat: $heat,
            goal: SpeedGoal::new(concat!($about, ": the lock"), &[LOCK], $least),
        }
    };
}

const ZIPF: Heat = Heat::Zipf(1.0);

#[rustfmt::skip]
const WORKLOADS: &[Workload] = &[
    workload!("floor-repeated", "`floor`, repeated points", Floor, Repeated, ZIPF, 1.5),
    workload!("floor-new", "`floor`, new points", Floor, New, ZIPF, 1.5),
    workload!("floor-1.25", "`floor`, new points, Zipf 1.25", Floor, New, Heat::Zipf(1.25), 1.6),
    workload!("floor-10k", "`floor`, new points, 10,000 keys", Floor, NewAmongFew, ZIPF, 1.1),
    workload!("floor-uniform", "`floor`, uniform", Floor, New, Heat::Uniform, 1.3),
    workload!("floor-token", "`floor`, `Token(u64)`, new points", Floor, NewTokens, ZIPF, 1.5),
    workload!("floor-bytes", "`floor`, 200,000 byte strings", Floor, NewByteStrings, ZIPF, 1.6),
    workload!("ceiling", "`ceiling`, repeated points", Ceiling, Repeated, ZIPF, 1.5),
    workload!("successor", "`successor`, repeated points", Successor, Repeated, ZIPF, 1.5),
    workload!("predecessor", "`predecessor`, repeated points", Predecessor, Repeated, ZIPF, 1.5),
    workload!("range-20", "20 entries from a key", Range, Keys, ZIPF, 1.1),
];

const LEARNING_GAINS: SpeedGoal =
    SpeedGoal::new("`floor`, Zipf 1.25: `Recording::Off`", &[UNLEARNED], 1.2);

pub fn rows() -> Vec<Row> {
    let row = |workload: &'static Workload| {
        Row::new(&SECTION, workload.id, workload.about, |context| {
            let mut goals = vec![workload.goal, LEARNING_COSTS_LITTLE];
            if matches!(workload.heat, Heat::Zipf(exponent) if exponent > 1.0) {
                goals.push(LEARNING_GAINS);
            }
            let timings = workload.measure(context);
            context.report.timings(&timings, &goals);
            if workload.id == "floor-new" {
                (context.report).headline(field::headline(workload.about, &timings));
            }
            Ok(())
        })
    };
    WORKLOADS.iter().map(row).collect()
}

impl Workload {
    fn measure(&self, context: &Context<'_>) -> Timings {
        let is_few = matches!(self.points, Points::NewAmongFew);
        let integers = entries::random_integers(if is_few { 10_000 } else { MILLION });
        let gap = |position: usize| {
            let end = integers.get(position + 1).map_or(u64::MAX, |next| next.0);
            integers[position].0 + 1..end
        };
        let mut random = seeded(3);
        match self.points {
            Points::Keys => self.race(context, &integers, |at| integers[at].0),
            Points::New | Points::NewAmongFew => {
                self.race(context, &integers, |at| random.random_range(gap(at)))
            }
            Points::Repeated => {
                let points = (0..integers.len()).map(|at| random.random_range(gap(at)));
                let points: Vec<u64> = points.collect();
                self.race(context, &integers, |at| points[at])
            }
            Points::NewTokens => {
                let tokens = integers.iter().map(|&(key, value)| (Token(key), value));
                let point = |at| Token(random.random_range(gap(at)));
                self.race(context, &tokens.collect::<Vec<_>>(), point)
            }
            Points::NewByteStrings => {
                let rows = entries::row_keys(200_000);
                let point = |at: usize| [&rows[at].0[..], &random.random::<[u8; 4]>()].concat();
                self.race(context, &rows, point)
            }
        }
    }

    /// `point` gives a point in the gap that follows the entry at some position.
    fn race<K: Key>(
        &self,
        context: &Context<'_>,
        entries: &[(K, u64)],
        mut point: impl FnMut(usize) -> K,
    ) -> Timings {
        let mut gaps = Picker::new(self.heat, entries.len(), 2);
        let mut stream = workload::reads(|| {
            let position = gaps.pick();
            (point(position), self.query.answer(position, entries.len()))
        });
        let build = |contender| {
            let subject: Box<dyn Subject<K>> = match field::hotroot(contender, entries) {
                Some(map) => Box::new(Ours(map, self.query)),
                None => Box::new(Locked(
                    RwLock::new(entries.iter().cloned().collect()),
                    self.query,
                )),
            };
            Entrant { contender, subject }
        };
        let field = [HOTROOT, UNLEARNED, LOCK];
        let entrants: Vec<_> = context.options.admitted(&field).map(build).collect();
        let learners = entrants.partition_point(|entrant| entrant.contender == HOTROOT);
        let millions = if let Heat::Uniform = self.heat { 2 } else { 8 };
        race::warm_up(&entrants[..learners], &mut stream, millions * MILLION);
        race::on_stream(&entrants, &mut stream, 1, context.options.rounds)
    }
}

impl Query {
    /// The right answer in the gap after the entry at `position`, whose value is one more.
    fn answer(self, position: usize, len: usize) -> u64 {
        let mut values = position as u64 + 1..=len as u64;
        match self {
            Self::Floor | Self::Predecessor => *values.start(),
            Self::Ceiling | Self::Successor => values.nth(1).unwrap_or(0),
            Self::Range => values.take(RANGE_LEN).sum(),
        }
    }
}

#[inline(always)]
fn value<K>(entry: Option<(&K, &u64)>) -> Option<u64> {
    entry.map(|(_, value)| *value)
}

#[inline(always)]
fn total<'a, K: 'a>(range: impl Iterator<Item = (&'a K, &'a u64)>) -> Option<u64> {
    Some(range.take(RANGE_LEN).map(|(_, value)| value).sum())
}

struct Ours<K>(AdaptiveMap<K, u64>, Query);

impl<K: Key> Subject<K> for Ours<K> {
    fn serve(&self, block: &Block<K>) -> u64 {
        let (Self(map, query), keys) = (self, &block.keys);
        match query {
            Query::Floor => sum_answers(keys, |key| value(map.view().floor(key))),
            Query::Ceiling => sum_answers(keys, |key| value(map.view().ceiling(key))),
            Query::Successor => sum_answers(keys, |key| value(map.view().successor(key))),
            Query::Predecessor => sum_answers(keys, |key| value(map.view().predecessor(key))),
            Query::Range => sum_answers(keys, |key| total(map.view().range(key..))),
        }
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.0.maintain();
    }

    fn stats(&self) -> Option<Stats> {
        Some(self.0.stats())
    }
}

struct Locked<K>(RwLock<BTreeMap<K, u64>>, Query);

impl<K: Key> Subject<K> for Locked<K> {
    fn serve(&self, block: &Block<K>) -> u64 {
        let (Self(map, query), keys) = (self, &block.keys);
        match query {
            Query::Floor => sum_answers(keys, |key| value(map.read().range(..=key).next_back())),
            Query::Ceiling => sum_answers(keys, |key| value(map.read().range(key..).next())),
            Query::Successor => sum_answers(keys, |key| {
                value(map.read().range((Excluded(key), Unbounded)).next())
            }),
            Query::Predecessor => {
                sum_answers(keys, |key| value(map.read().range(..key).next_back()))
            }
            Query::Range => sum_answers(keys, |key| total(map.read().range(key..))),
        }
    }
}
