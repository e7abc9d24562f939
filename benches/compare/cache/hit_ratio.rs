//! Hit ratios on traces.

use std::collections::BinaryHeap;

use ahash::AHashMap;
use rand::RngExt;

use super::store::{self, Store, Weigher, value_of};
use super::{FIELD, FOYER, LRU, MOKA, QUICK};
use crate::contender::{Contender, Entrant, HOTROOT};
use crate::data::Trace;
use crate::goal::{Bound, Goal, Pooling};
use crate::report::percent;
use crate::row::{Context, Result, Section};
use crate::workload::seeded;

pub static SECTION: Section = Section {
    title: "Cache hit ratios",
    method: "One pass over the whole trace from cold, flat out on one thread, inserting on each \
             miss. The capacity is a share of the distinct keys. A cache that evicts late would \
             gain from the extra room, so each is made to catch up before it is 1% over. The \
             optimum knows the future, and may decline a key. \"Lead\" is hotroot's, in points, \
             over the best of moka, quick_cache, foyer and LRU, each with one shard.",
};

const EACH: Goal = Goal::new(
    "cache hit ratio, each trace and size: the best peer",
    Bound::AtLeast(-1.5),
    " points",
);

/// The mean of the 21 rows of the seven traces that `docs/caching.md` credits. A change of policy may
/// not buy its worst rows with this.
const OVERALL: Goal =
    Goal::new("cache hit ratio, over all", Bound::AtLeast(74.85), "%").pooled_by(Pooling::Mean);

const fn mean(what: &'static str) -> Goal {
    Goal::new(what, Bound::AtLeast(0.0), " points").pooled_by(Pooling::Mean)
}

const MEANS: [(Contender, Goal); 4] = [
    (MOKA, mean("cache hit ratio, over all: moka")),
    (QUICK, mean("cache hit ratio, over all: quick_cache")),
    (FOYER, mean("cache hit ratio, over all: foyer")),
    (LRU, mean("cache hit ratio, over all: LRU")),
];

/// A trace with a random number for each key, and how many distinct keys it has.
pub fn numbered(trace: &Trace) -> Result<(Vec<u64>, usize)> {
    let text = trace.text()?;
    let mut random = seeded(1);
    let mut ids: AHashMap<&str, u64> = AHashMap::new();
    let keys = text
        .lines()
        .map(|line| *ids.entry(line).or_insert_with(|| random.random()));
    Ok((keys.collect(), ids.len()))
}

pub fn measure(context: &mut Context<'_>, trace: &Trace) -> Result {
    let (keys, distinct) = numbered(trace)?;
    let next_uses = next_uses(&keys);
    let share = |hits: usize| hits as f64 / keys.len() as f64;

    for size in [1, 5, 20] {
        let capacity = (distinct * size).div_ceil(100);
        let replay = |contender| {
            let (bound, weigher) = (capacity as u64, Weigher(|_| 1));
            let cache = store::build_unsharded(contender, bound, capacity, weigher);
            (contender, share(hits(&cache, bound, weigher, &keys)))
        };
        let ratios: Vec<_> = context.options.admitted(FIELD).map(replay).collect();
        let ratio = |wanted| Some(ratios.iter().find(|(contender, _)| *contender == wanted)?.1);
        let lead = |rival| Some(100.0 * (ratio(HOTROOT)? - ratio(rival)?));
        let leads = MEANS
            .iter()
            .filter_map(|&(rival, goal)| Some((goal, lead(rival)?)));
        let least_lead = leads.clone().map(|(_, lead)| lead).reduce(f64::min);

        let mut cells = vec![("capacity", format!("{size}% ({capacity})"))];
        cells.extend(
            ratios
                .iter()
                .map(|&(contender, ratio)| (contender.name, percent(ratio))),
        );
        cells.push((
            "optimum",
            percent(share(optimal_hits(&next_uses, capacity))),
        ));
        cells.extend(least_lead.map(|lead| ("lead", format!("{lead:+.1}"))));
        context.report.line(cells);
        if trace.is_real() {
            ratio(HOTROOT).inspect(|ratio| context.report.judge(OVERALL, 100.0 * ratio));
            for (goal, lead) in least_lead.map(|lead| (EACH, lead)).into_iter().chain(leads) {
                context.report.judge(goal, lead);
            }
        }
    }
    Ok(())
}

pub fn hits(cache: &Entrant<dyn Store>, capacity: u64, weigher: Weigher, keys: &[u64]) -> usize {
    let store = &*cache.subject;
    let slack = capacity / 100;
    let (mut hits, mut unchecked_weight) = (0, 0);
    for &key in keys {
        if let Some(value) = store.get(key) {
            cache.check(value, value_of(key));
            hits += 1;
            continue;
        }
        store.insert(key, value_of(key));
        unchecked_weight += weigher.0(key);
        // The others evict as they insert.
        if cache.contender == MOKA && unchecked_weight > slack {
            store.catch_up();
            unchecked_weight = 0;
        }
    }
    hits
}

/// For each access, the position of the next one to the same key.
fn next_uses(keys: &[u64]) -> Vec<Option<usize>> {
    let mut later = AHashMap::new();
    let backwards = keys.iter().enumerate().rev();
    let mut next: Vec<_> = backwards
        .map(|(position, key)| later.insert(key, position))
        .collect();
    next.reverse();
    next
}

/// Belady's rule: when over capacity, drop the key that is needed last, even the newcomer.
fn optimal_hits(next_uses: &[Option<usize>], capacity: usize) -> usize {
    // A cached key is known by the position of its next use. Positions that have passed stay in
    // the heap, below every live one.
    let mut cached = vec![false; next_uses.len()];
    let mut by_next_use = BinaryHeap::new();
    let (mut hits, mut size) = (0, 0);
    for (position, next_use) in next_uses.iter().enumerate() {
        if cached[position] {
            hits += 1;
            size -= 1;
        }
        let Some(next_use) = *next_use else { continue };
        cached[next_use] = true;
        by_next_use.push(next_use);
        if size < capacity {
            size += 1;
        } else if let Some(furthest) = by_next_use.pop() {
            cached[furthest] = false;
        }
    }
    hits
}
