//! Hit ratios when entries differ in weight.

use ahash::AHashSet;

use super::hit_ratio::{hits, numbered};
use super::store::{self, Weigher};
use super::{FIELD, LRU, random_keys};
use crate::contender::HOTROOT;
use crate::data::Data;
use crate::goal::{Bound, Goal};
use crate::report::percent;
use crate::row::{Context, Row, Section};
use crate::workload::{Heat, Picker};

static SECTION: Section = Section {
    title: "Cache hit ratios with weights",
    method: "As for the hit ratios, with a weight drawn for each key whatever its reads, and a \
             capacity that is a share of the weight of all keys. Pareto weights have a shape of \
             1.1, and stop at 50,000. Log-uniform ones run from 1 to 16,384. The Zipf rows are a \
             million reads of 50,000 keys. \"Lead\" is hotroot's, in points, over the best peer.",
};

const GOAL: Goal = Goal::new(
    "cache hit ratio with weights, each row: the best peer",
    Bound::AtLeast(-1.0),
    " points",
);

/// Keys are random, so each gives a draw in (0, 1].
fn draw(key: u64) -> f64 {
    f64::from(key as u32).max(1.0) / f64::from(u32::MAX)
}

const PARETO: (&str, Weigher) = (
    "Pareto",
    Weigher(|key| draw(key).powf(-1.0 / 1.1).min(5e4) as u64),
);
const LOG_UNIFORM: (&str, Weigher) = (
    "log-uniform",
    Weigher(|key| (draw(key) * 14.0).exp2() as u64),
);

pub fn rows(data: &Data) -> Vec<Row> {
    let mut rows = vec![Row::new(
        &SECTION,
        "cache-weighted-zipf",
        "Zipf 0.9",
        |context| {
            let keys = random_keys(50_000);
            let mut picker = Picker::new(Heat::Zipf(0.9), keys.len(), 2);
            let reads: Vec<_> = (0..1_000_000).map(|_| keys[picker.pick()]).collect();
            for weights in [PARETO, LOG_UNIFORM] {
                [1, 5]
                    .into_iter()
                    .for_each(|size| measure(context, &reads, weights, size));
            }
            Ok(())
        },
    )];
    for trace in data.traces.iter().cloned() {
        let (id, about) = (format!("cache-weighted-{}", trace.name), trace.name.clone());
        rows.push(Row::new(&SECTION, &id, &about, move |context| {
            measure(context, &numbered(&trace)?.0, LOG_UNIFORM, 5);
            Ok(())
        }));
    }
    rows
}

/// `size` is in hundredths of the weight of all keys.
fn measure(context: &mut Context<'_>, reads: &[u64], (name, weigher): (&str, Weigher), size: u64) {
    let keys: AHashSet<u64> = reads.iter().copied().collect();
    let capacity = keys.iter().copied().map(weigher.0).sum::<u64>() * size / 100;
    let entries = (keys.len() * size as usize).div_ceil(100);
    let mut cells = vec![
        ("weights", name.to_owned()),
        ("capacity", format!("{size}%")),
    ];
    let (mut ours, mut best_peer) = (None, None);
    for contender in context
        .options
        .admitted(FIELD)
        .filter(|&contender| contender != LRU)
    {
        let cache = store::build_unsharded(contender, capacity, entries, weigher);
        let ratio = hits(&cache, capacity, weigher, reads) as f64 / reads.len() as f64;
        cells.push((contender.name, percent(ratio)));
        let best = if contender == HOTROOT {
            &mut ours
        } else {
            &mut best_peer
        };
        *best = Some(best.map_or(ratio, |best: f64| best.max(ratio)));
    }
    if let Some((ours, best_peer)) = ours.zip(best_peer) {
        let lead = 100.0 * (ours - best_peer);
        cells.push(("lead", format!("{lead:+.1}")));
        context.report.judge(GOAL, lead);
    }
    context.report.line(cells);
}
