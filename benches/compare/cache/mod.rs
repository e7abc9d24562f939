//! `Cache` beside other bounded caches.

mod hit_ratio;
mod store;
mod weighted;

use std::slice;

use rand::RngExt;

use self::store::value_of;
use crate::contender::{Contender, HOTROOT};
use crate::data::Data;
use crate::goal::{Bound, Goal, SpeedGoal};
use crate::report::figure;
use crate::row::{Context, Result, Row, Section};
use crate::workload::{self, Block, Heat, Picker, seeded};
use crate::{allocator, race};

const MOKA: Contender = Contender::new("moka", "moka");
const QUICK: Contender = Contender::new("quick_cache", "quick_cache");
const FOYER: Contender = Contender::new("foyer", "foyer");
const LRU: Contender = Contender::new("lru", "LRU");

const FIELD: &[Contender] = &[HOTROOT, MOKA, QUICK, FOYER, LRU];
pub const PEERS: &[Contender] = FIELD.split_at(1).1;

static SPEED: Section = Section {
    title: "Cache speed",
    method: "`get`, and `insert` on a miss, with random `u64` keys and a capacity of 100,000. \
             Hits are Zipf 1.0 over 90,000 keys, all of them cached. Half misses are uniform over \
             200,000 keys, where no policy can do better than another. foyer runs S3-FIFO, and \
             LRU is the `lru` crate behind a mutex.",
};

static MEMORY: Section = Section {
    title: "Cache memory",
    method: "Heap bytes an entry of two `u64`s, in a full cache of 100,000 after a million \
             accesses of which half missed.",
};

const CAPACITY: usize = 100_000;
/// Few enough that no shard of a sharded cache overflows.
const RESIDENT_KEYS: usize = 90_000;

/// A row of [`SPEED`], with its goals against moka and quick_cache.
macro_rules! speed_row {
    ($id:literal, $about:literal, $measure:ident, $threads:literal, $moka:literal, $quick:literal) => {
        Row::new(&SPEED, $id, $about, |context| {
            let goals = [
                SpeedGoal::new(concat!("cache, ", $about, ": moka"), &[MOKA], $moka),
                SpeedGoal::new(
                    concat!("cache, ", $about, ": quick_cache"),
                    &[QUICK],
                    $quick,
                ),
            ];
            $measure(context, $threads, &goals)
        })
    };
}

pub fn rows(data: &Data) -> Vec<Row> {
    let mut rows = vec![
        speed_row!("cache-hits", "hits, one thread", hits, 1, 8.0, 1.0),
        speed_row!("cache-threads", "hits, two threads", hits, 2, 8.0, 1.2),
        speed_row!(
            "cache-misses",
            "half misses, one thread",
            misses,
            1,
            4.0,
            0.55
        ),
        speed_row!(
            "cache-misses-threads",
            "half misses, two threads",
            misses,
            2,
            2.5,
            0.4
        ),
        Row::new(&MEMORY, "cache-memory", "bytes an entry", memory),
    ];
    for trace in data.traces.iter().cloned() {
        let (id, about) = (format!("cache-ratio-{}", trace.name), trace.name.clone());
        let measure = move |context: &mut Context<'_>| hit_ratio::measure(context, &trace);
        rows.push(Row::new(&hit_ratio::SECTION, &id, &about, measure));
    }
    rows.extend(weighted::rows(data));
    rows
}

fn random_keys(count: usize) -> Vec<u64> {
    seeded(1).random_iter().take(count).collect()
}

fn accesses(keys: &[u64], heat: Heat) -> impl Iterator<Item = Block<u64>> {
    let mut picker = Picker::new(heat, keys.len(), 2);
    workload::reads(move || {
        let key = keys[picker.pick()];
        (key, value_of(key))
    })
}

fn hits(context: &mut Context<'_>, threads: usize, goals: &[SpeedGoal]) -> Result {
    let keys = random_keys(RESIDENT_KEYS);
    let build = |contender| store::build(contender, CAPACITY);
    let caches: Vec<_> = context.options.admitted(FIELD).map(build).collect();
    for cache in &caches {
        cache.subject.read_through(&keys);
    }
    let mut stream = accesses(&keys, Heat::Zipf(1.0));
    race::warm_up(&caches, &mut stream, 4_000_000);
    let timings = race::on_stream(&caches, &mut stream, threads, context.options.rounds);
    for cache in &caches {
        let (name, (_, misses)) = (cache.contender.name, cache.subject.read_through(&keys));
        if misses > 0 {
            return Err(format!("{name} lost {misses} keys, so not only hits were timed").into());
        }
    }
    context.report.timings(&timings, goals);
    Ok(())
}

fn misses(context: &mut Context<'_>, threads: usize, goals: &[SpeedGoal]) -> Result {
    let keys = random_keys(2 * CAPACITY);
    let build = |contender| store::build(contender, CAPACITY);
    let caches: Vec<_> = context.options.admitted(FIELD).map(build).collect();
    let mut stream = accesses(&keys, Heat::Uniform);
    race::warm_up(&caches, &mut stream, 10 * CAPACITY);
    let timings = race::on_stream(&caches, &mut stream, threads, context.options.rounds);
    context.report.timings(&timings, goals);
    Ok(())
}

fn memory(context: &mut Context<'_>) -> Result {
    const GOAL: Goal = Goal::new(
        "memory for a cache entry, over quick_cache's",
        Bound::AtMost(1.0),
        "×",
    );
    let keys = random_keys(2 * CAPACITY);
    let mut stream = accesses(&keys, Heat::Uniform);
    let (mut cells, mut ours) = (Vec::new(), None);
    for contender in context.options.admitted(FIELD) {
        let (cache, bytes) = allocator::retained_by(|| {
            let cache = store::build(contender, CAPACITY);
            race::warm_up(slice::from_ref(&cache), &mut stream, 10 * CAPACITY);
            cache
        });
        let each = bytes / cache.subject.len() as f64;
        cells.push((contender.name, figure(each)));
        match (contender, ours) {
            (HOTROOT, _) => ours = Some(each),
            (QUICK, Some(ours)) => context.report.judge(GOAL, ours / each),
            _ => {}
        }
    }
    context.report.line(cells);
    Ok(())
}
