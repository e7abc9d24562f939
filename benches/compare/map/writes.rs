//! Writes beside the lock: one at a time, from many threads, in batches, and to every entry.

use std::collections::{BTreeMap, VecDeque};
use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use hotroot::{AdaptiveMap, Op};
use parking_lot::RwLock;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::entries::{self, MILLION};
use super::field::{self, FRONTLESS, LOCK, SWAP};
use super::table::Key;
use crate::contender::{Contender, HOTROOT};
use crate::goal::SpeedGoal;
use crate::row::{Context, Result, Row, Section};
use crate::timings::{Timings, nanoseconds_each};
use crate::worker;
use crate::workload::{Random, seeded};

static SECTION: Section = Section {
    title: "Writes",
    method: "Time for each write, to random `u64` keys drawn uniformly. Churn inserts a new key and \
             removes the oldest, in turn. Threads write different keys, and their time is the wall \
             clock's. A batch has 10,000 writes and takes the lock once. Each map first takes as \
             many writes as it has keys, up to 200,000.",
};

const WRITES_A_TURN: usize = 80_000;
const BATCH: usize = 10_000;

/// A key and its new value, or `None` to remove it.
type Write<K> = (K, Option<u64>);

/// Makes the keys of a churn. Without it, writes overwrite.
type NewKey<K> = Option<fn(&mut Random) -> K>;

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    Single,
    EightThreads,
    Batched,
}

pub fn rows() -> Vec<Row> {
    use Manner::*;
    #[rustfmt::skip]
    let manners = [
        ("1m", MILLION, Single, "single writes, 1M keys: the lock", 0.45),
        ("1m-threads", MILLION, EightThreads, "eight writers, 1M keys: the lock", 0.36),
        ("1m-batch", MILLION, Batched, "batches, 1M keys: the lock", 0.65),
        ("10k", 10_000, Single, "single writes, 10,000 keys: the lock", 0.3),
        ("10k-threads", 10_000, EightThreads, "eight writers, 10,000 keys: the lock", 0.24),
        ("10k-batch", 10_000, Batched, "batches, 10,000 keys: the lock", 0.5),
    ];
    let mut rows = Vec::new();
    for (id, size, manner, what, least) in manners {
        let goal = SpeedGoal::new(what, &[LOCK], least).in_every_row();
        let about = what.trim_end_matches(": the lock");
        let new_keys: [NewKey<u64>; 2] = [None, Some(|random| random.random())];
        for (kind, new_key) in ["overwrite", "churn"].into_iter().zip(new_keys) {
            rows.push(Row::new(
                &SECTION,
                &format!("{kind}-{id}"),
                about,
                move |context| {
                    measure(
                        context,
                        entries::random_integers(size),
                        manner,
                        new_key,
                        goal,
                    )
                },
            ));
        }
    }
    rows.extend([
        Row::new(
            &SECTION,
            "overwrite-urls",
            "200,000 URL-like strings",
            |context| {
                let goal = SpeedGoal::new("overwrites of string keys: the lock", &[LOCK], 0.6);
                measure(context, entries::urls(200_000), Single, None, goal)
            },
        ),
        Row::new(
            &SECTION,
            "update-all",
            "`update_all` of 1M values",
            update_all,
        ),
    ]);
    rows
}

trait Writable<K>: Sync {
    fn write(&self, write: Write<K>);
    fn write_batch(&self, writes: &mut dyn Iterator<Item = Write<K>>);
    fn total(&self) -> u64;
}

impl<K: Key> Writable<K> for AdaptiveMap<K, u64> {
    fn write(&self, (key, value): Write<K>) {
        match value {
            Some(value) => self.insert(key, value),
            None => self.remove(&key),
        };
    }

    fn write_batch(&self, writes: &mut dyn Iterator<Item = Write<K>>) {
        self.batch(|batch| {
            for (key, value) in writes {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(&key),
                };
            }
        });
    }

    fn total(&self) -> u64 {
        self.maintain();
        self.view().values().sum()
    }
}

impl<K: Key> Writable<K> for RwLock<BTreeMap<K, u64>> {
    fn write(&self, write: Write<K>) {
        apply(&mut RwLock::write(self), write);
    }

    fn write_batch(&self, writes: &mut dyn Iterator<Item = Write<K>>) {
        let map = &mut *RwLock::write(self);
        writes.for_each(|write| apply(map, write));
    }

    fn total(&self) -> u64 {
        self.read().values().sum()
    }
}

fn apply<K: Ord>(map: &mut BTreeMap<K, u64>, (key, value): Write<K>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

/// The next `count` writes to one thread's `entries`, which it keeps up to date.
fn next_writes<K: Clone>(
    entries: &mut VecDeque<(K, u64)>,
    count: usize,
    new_key: NewKey<K>,
    random: &mut Random,
) -> Vec<Write<K>> {
    let mut writes = Vec::with_capacity(count);
    while writes.len() < count {
        let value = u64::from(random.random::<u32>());
        if let Some(new_key) = new_key {
            let key = new_key(random);
            entries.push_back((key.clone(), value));
            writes.push((key, Some(value)));
            writes.extend(entries.pop_front().map(|(oldest, _)| (oldest, None)));
        } else {
            let position = random.random_range(0..entries.len());
            entries[position].1 = value;
            writes.push((entries[position].0.clone(), Some(value)));
        }
    }
    writes
}

fn timed_writes<K: Key>(
    map: &dyn Writable<K>,
    manner: Manner,
    lists: Vec<Vec<Write<K>>>,
) -> Duration {
    let run = |list: Vec<Write<K>>| {
        let mut writes = list.into_iter();
        while manner == Manner::Batched && writes.len() > 0 {
            map.write_batch(&mut writes.by_ref().take(BATCH));
        }
        writes.for_each(|write| map.write(write));
    };
    let started = Instant::now();
    thread::scope(|scope| {
        let mut lists = lists.into_iter();
        let own = lists.next();
        lists.for_each(|list| drop(scope.spawn(|| run(list))));
        own.into_iter().for_each(run);
    });
    started.elapsed()
}

fn measure<K: Key>(
    context: &mut Context<'_>,
    mut entries: Vec<(K, u64)>,
    manner: Manner,
    new_key: NewKey<K>,
    goal: SpeedGoal,
) -> Result {
    let build = |contender| -> (_, Box<dyn Writable<K>>) {
        let pairs = entries.iter().cloned();
        match contender {
            HOTROOT => (contender, Box::new(AdaptiveMap::from_iter(pairs))),
            _ => (contender, Box::new(RwLock::new(BTreeMap::from_iter(pairs)))),
        }
    };
    let maps: Vec<_> = context
        .options
        .admitted(&[HOTROOT, LOCK])
        .map(build)
        .collect();
    let (mut random, mut timings) = (seeded(2), Timings::default());
    entries.shuffle(&mut random);
    let threads = if manner == Manner::EightThreads { 8 } else { 1 };
    let shares = entries.chunks(entries.len().div_ceil(threads));
    let mut shares: Vec<VecDeque<_>> = shares
        .map(|share| share.iter().cloned().collect())
        .collect();
    for round in 0..=context.options.rounds {
        let count = if round == 0 {
            entries.len().min(200_000)
        } else {
            WRITES_A_TURN
        };
        let list = |share| next_writes(share, count / threads, new_key, &mut random);
        let lists: Vec<_> = shares.iter_mut().map(list).collect();
        let total: u64 = shares.iter().flatten().map(|(_, value)| value).sum();
        for (contender, map) in &maps {
            let elapsed = timed_writes(&**map, manner, lists.clone());
            if round > 0 {
                timings.record(*contender, nanoseconds_each(elapsed, count));
            }
            assert_eq!(map.total(), total, "{} lost a write", contender.name);
            worker::wait_until_idle();
        }
    }
    context.report.timings(&timings, &[goal]);
    Ok(())
}

/// Adds one to every value. The other contenders each leave out a part of hotroot's work, to show its cost.
fn update_all(context: &mut Context<'_>) -> Result {
    const KEEPING: Contender = Contender::new("keep", "`Op::Keep` for all");
    let entries = entries::random_integers(MILLION);
    let [ours, frontless] = [HOTROOT, FRONTLESS]
        .map(|setting| field::hotroot(setting, &entries).expect("it is no peer"));
    let swapped = ArcSwap::from_pointee(BTreeMap::from_iter(entries.iter().copied()));
    let lock = RwLock::new(BTreeMap::from_iter(entries));
    let mut timings = Timings::default();
    let mut time = |contender, update: &dyn Fn()| {
        let started = Instant::now();
        update();
        timings.record(contender, nanoseconds_each(started.elapsed(), MILLION));
    };
    for _ in 0..context.options.rounds {
        time(HOTROOT, &|| ours.update_all(|_, value| Op::Put(value + 1)));
        let total = ours.total();
        time(FRONTLESS, &|| {
            frontless.update_all(|_, value| Op::Put(value + 1))
        });
        time(KEEPING, &|| {
            ours.update_all(|_, value| {
                black_box(*value);
                Op::Keep
            })
        });
        time(SWAP, &|| {
            let mut copy = BTreeMap::clone(&swapped.load());
            copy.values_mut().for_each(|value| *value += 1);
            swapped.store(copy.into());
        });
        time(LOCK, &|| {
            RwLock::write(&lock)
                .values_mut()
                .for_each(|value| *value += 1)
        });
        assert_eq!(
            [total, frontless.total()],
            [lock.total(); 2],
            "hotroot lost a write"
        );
    }
    let goal = SpeedGoal::new("`update_all`: the lock", &[LOCK], 0.3);
    context.report.timings(&timings, &[goal]);
    Ok(())
}
