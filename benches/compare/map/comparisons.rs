//! Key comparisons, which are the paper's own measure, and whether long use wears the tree out.

use std::cell::Cell;
use std::cmp::Ordering;

use hotroot::{AdaptiveMap, Maintenance, Recording};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::entries;
use crate::goal::{Bound, Goal};
use crate::report::figure;
use crate::row::{Context, Result, Row, Section};
use crate::workload::{Heat, Picker, seeded};

static SECTION: Section = Section {
    title: "Comparisons",
    method: "Calls of `Ord::cmp` for a read, in a map of 100,000 boxed keys with no front. It first \
             serves 1M reads from the same distribution, with `maintain` after every 16,000.",
};

static WEAR: Section = Section {
    title: "Wear",
    method: "The same map, filled in random order, and read by `get` at Zipf 1.0. One has seen \
             eight other hot sets. In another, every key has been replaced ten times.",
};

const KEYS: usize = 100_000;

thread_local!(static COMPARISONS: Cell<u64> = const { Cell::new(0) });

#[derive(Clone, PartialEq, Eq, Hash)]
struct Counted(Box<u64>);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn boxed(key: u64) -> Counted {
    Counted(Box::new(key))
}

type Map = AdaptiveMap<Counted, u64>;

/// A read near a key of the map, which says whether its answer was right.
type Read = fn(&Map, u64) -> bool;

const GET: Read = |map, key| map.get(&boxed(key)) == Some(key);
const ABSENT: Read = |map, key| map.get(&boxed(key + 1)).is_none();
const FLOOR: Read = |map, key| {
    map.floor(&boxed(key + 1))
        .is_some_and(|found| found.1 == key)
};
const RANGE: Read = |map, key| map.view().range(boxed(key)..=boxed(key)).count() == 1;

pub fn rows() -> Vec<Row> {
    #[rustfmt::skip]
    let workloads = [
        ("cmp-1.0", "comparisons, `get` at Zipf 1.0", GET, Heat::Zipf(1.0), 12.5),
        ("cmp-1.25", "comparisons, `get` at Zipf 1.25", GET, Heat::Zipf(1.25), 8.5),
        ("cmp-sorted", "comparisons, heat in key order", GET, Heat::InKeyOrder, 13.0),
        ("cmp-uniform", "comparisons, uniform", GET, Heat::Uniform, 17.0),
        ("cmp-gap-1.0", "comparisons, `floor` at Zipf 1.0", FLOOR, Heat::Zipf(1.0), 14.0),
        ("cmp-gap-1.25", "comparisons, `floor` at Zipf 1.25", FLOOR, Heat::Zipf(1.25), 10.5),
        ("cmp-absent", "comparisons, absent keys at Zipf 1.25", ABSENT, Heat::Zipf(1.25), 10.5),
        ("cmp-range", "comparisons, a range of one key", RANGE, Heat::Zipf(1.0), 22.0),
    ];
    let row = |(id, what, read, heat, most): (_, &'static str, _, _, _)| {
        let about = what.trim_start_matches("comparisons, ");
        Row::new(&SECTION, id, about, move |context| {
            let keys = sorted_keys();
            let [learned, unlearned] = [Recording::default(), Recording::Off].map(|recording| {
                let map = empty(recording);
                map.replace_all(keys.iter().map(|&key| (boxed(key), key)));
                learn_and_count(&map, &keys, read, heat, 2)
            });
            context.report.line([
                ("workload", about.to_owned()),
                ("hotroot", figure(learned)),
                ("`Recording::Off`", figure(unlearned)),
            ]);
            context
                .report
                .judge(Goal::new(what, Bound::AtMost(most), ""), learned);
            Ok(())
        })
    };
    let mut rows = Vec::from(workloads.map(row));
    rows.push(Row::of_hotroot(&WEAR, "wear", "after long use", wear));
    rows
}

fn sorted_keys() -> Vec<u64> {
    Vec::from_iter(entries::random_integers(KEYS).iter().map(|entry| entry.0))
}

fn empty(recording: Recording) -> Map {
    let builder = AdaptiveMap::builder()
        .recording(recording)
        .front_capacity(0);
    let builder = builder.maintenance(Maintenance::Manual).seed(1);
    builder.build().expect("the settings are valid")
}

/// The comparisons for a read, once the hot set that `seed` picks has been learned.
fn learn_and_count(map: &Map, keys: &[u64], read: Read, heat: Heat, seed: u64) -> f64 {
    let mut hot = Picker::new(heat, keys.len(), seed);
    let mut serve = |reads: u32| {
        let before = COMPARISONS.get();
        (0..reads)
            .for_each(|_| assert!(read(map, keys[hot.pick()]), "hotroot gave a wrong answer"));
        (COMPARISONS.get() - before) as f64 / f64::from(reads)
    };
    for _ in 0..63 {
        serve(16_000);
        map.maintain();
    }
    serve(100_000)
}

fn wear(context: &mut Context<'_>) -> Result {
    const GOAL: Goal = Goal::new("wear: comparisons and memory", Bound::AtMost(1.15), "×");
    let mut random = seeded(3);
    let mut keys = sorted_keys();
    keys.shuffle(&mut random);
    let filled = |keys: &[u64]| {
        let map = empty(Recording::default());
        keys.iter().for_each(|&key| _ = map.put(boxed(key), key));
        map
    };
    let costs = |map: &Map, keys: &[u64], seed| {
        let comparisons = learn_and_count(map, keys, GET, Heat::Zipf(1.0), seed);
        [comparisons, map.stats().memory_bytes as f64 / KEYS as f64]
    };

    let fresh = costs(&filled(&keys), &keys, 2);
    let shifted = filled(&keys);
    (10..18).for_each(|seed| _ = costs(&shifted, &keys, seed));
    let shifted = costs(&shifted, &keys, 2);
    let churned = filled(&keys);
    for _ in 0..10 {
        costs(&churned, &keys, 2);
        for key in &mut keys {
            churned.remove(&boxed(*key));
            *key = random.random();
            churned.put(boxed(*key), *key);
        }
    }
    let churned = costs(&churned, &keys, 2);

    for (name, costs) in [
        ("fresh", fresh),
        ("hot set changed", shifted),
        ("keys replaced", churned),
    ] {
        context.report.line([
            ("map", name.to_owned()),
            ("comparisons", figure(costs[0])),
            ("bytes a key", figure(costs[1])),
        ]);
        context
            .report
            .judge(GOAL, (costs[0] / fresh[0]).max(costs[1] / fresh[1]));
    }
    Ok(())
}
