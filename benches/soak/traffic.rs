//! Readers, a writer, threads that come and go, and snapshots and views that are held for a while.
//! Beside the large map that they use are many small tables, and many parked threads.
//!
//! The map's size is constant, but its keys are a window that slides over all the integers, and the
//! hot set drifts within that. So whatever is kept for each key, write or thread shows as growth.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::AdaptiveMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::crowd::Crowd;

const LEN: u64 = 50_000;
const READERS: u64 = 2;
/// How long one set of keys stays hot.
const DRIFT: Duration = Duration::from_millis(700);
/// In each tick the writer makes a burst of writes, and a new thread makes a burst of reads.
const TICK: Duration = Duration::from_millis(10);
const STEPS_PER_TICK: u64 = 10;
/// So often a snapshot and a view are taken, until so many of each are held.
const HOLD_EVERY: Duration = Duration::from_millis(250);
const HELD: usize = 4;
/// Each reads every small table once, and after that wakes only to see whether the soak has ended.
pub const PARKED_THREADS: usize = 256;
const PARKED_CHECK: Duration = Duration::from_secs(1);

/// Keys and values both own memory, so that a leak of either is seen.
type Map = AdaptiveMap<String, Vec<u64>>;

fn key(id: u64) -> String {
    format!("item/{id:012}")
}

fn entry(id: u64) -> (String, Vec<u64>) {
    (key(id), vec![id; 8])
}

/// The atomics are Relaxed, as nothing depends on when a change to one is seen.
pub struct Traffic {
    pub map: Map,
    pub crowd: Crowd,
    start: Instant,
    /// The least id in the map.
    oldest: AtomicU64,
    visitors: AtomicU64,
    done: AtomicBool,
}

impl Traffic {
    /// Keeps the traffic up while `watch` runs. Everything has been dropped by the time it returns.
    pub fn run_during(watch: impl FnOnce(&Self)) {
        let traffic = &Self {
            map: (0..LEN).map(entry).collect(),
            crowd: Crowd::new(),
            start: Instant::now(),
            oldest: AtomicU64::new(0),
            visitors: AtomicU64::new(0),
            done: AtomicBool::new(false),
        };
        thread::scope(|scope| {
            for seed in 0..READERS {
                let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
                scope.spawn(move || traffic.repeat(Duration::ZERO, || traffic.read(&mut random)));
            }
            scope.spawn(|| traffic.write());
            scope.spawn(|| traffic.repeat(TICK, || traffic.visit()));
            scope.spawn(|| traffic.hold_versions());
            scope.spawn(|| traffic.hold_one_view());
            scope.spawn(|| traffic.repeat(TICK, || traffic.crowd.step()));
            for _ in 0..PARKED_THREADS {
                scope.spawn(|| {
                    traffic.crowd.visit();
                    traffic.repeat(PARKED_CHECK, || ());
                });
            }
            // Also on a panic, such as for a closed pipe, or the scope would wait for ever.
            let watched = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| watch(traffic)));
            traffic.done.store(true, Relaxed);
            watched.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }

    /// Each step of the window is a batch and an overwrite.
    pub fn writes(&self) -> u64 {
        2 * self.oldest.load(Relaxed)
    }

    /// The short-lived threads so far.
    pub fn visitors(&self) -> u64 {
        self.visitors.load(Relaxed)
    }

    fn repeat(&self, pause: Duration, mut step: impl FnMut()) {
        while !self.done.load(Relaxed) {
            step();
            thread::sleep(pause);
        }
    }

    /// Draws ids in the window by Zipf's law, with the ranks scattered anew at each [`DRIFT`].
    fn ids(&self, random: &mut Xoshiro256PlusPlus) -> impl Iterator<Item = u64> {
        const SCATTER: u64 = 7919;
        let era = (self.start.elapsed().as_millis() / DRIFT.as_millis()) as u64;
        let oldest = self.oldest.load(Relaxed);
        let ranks = Zipf::new(LEN as f64, 1.0).expect("the constants are in range");
        random.sample_iter(ranks).map(move |rank: f64| {
            let residue = (rank as u64 + era * 1009) * SCATTER % LEN;
            oldest + (residue + LEN - oldest % LEN) % LEN
        })
    }

    /// A burst of reads. A key may have left the window meanwhile, but never has another's value.
    fn read(&self, random: &mut Xoshiro256PlusPlus) {
        for (count, id) in self.ids(random).take(500).enumerate() {
            let (key, view) = (key(id), self.map.view());
            assert!(view.get(&key).is_none_or(|value| value[0] == id));
            if count % 50 == 0 {
                assert!(view.range(key..).take(20).all(|(_, value)| value[0] >= id));
                assert_eq!(view.len() as u64, LEN);
            }
        }
    }

    fn write(&self) {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(u64::MAX);
        self.repeat(TICK, || {
            for _ in 0..STEPS_PER_TICK {
                self.map.extend(self.ids(&mut random).next().map(entry));
                let oldest = self.oldest.fetch_add(1, Relaxed);
                self.map.batch(|batch| {
                    batch.remove(&key(oldest));
                    batch.extend([entry(oldest + LEN)]);
                });
            }
        });
    }

    fn visit(&self) {
        let seed = READERS + self.visitors.fetch_add(1, Relaxed);
        thread::scope(|scope| {
            scope.spawn(|| self.read(&mut Xoshiro256PlusPlus::seed_from_u64(seed)));
        });
    }

    /// Gathers snapshots and views for a second, then holds none for half as long. Each keeps a version
    /// alive, so only the gaps show what the map itself retains.
    fn hold_versions(&self) {
        self.repeat(2 * HOLD_EVERY, || {
            let held = [(); HELD].map(|()| {
                let snapshot = self.map.snapshot();
                thread::sleep(HOLD_EVERY / 2);
                let view = self.map.view();
                thread::sleep(HOLD_EVERY / 2);
                (snapshot, view)
            });
            for version in [&*held[0].0, &*held[0].1] {
                let whole = version.values().filter(|value| value.len() == 8);
                assert_eq!(whole.count() as u64, LEN);
            }
        });
    }

    /// Holds a view of a small map from start to end, and keeps writing to that map. It must keep
    /// one version of that, and nothing of any other table.
    fn hold_one_view(&self) {
        const FEW: u64 = 100;
        let map: Map = (0..FEW).map(entry).collect();
        let (view, mut ids) = (map.view(), (0..FEW).cycle());
        self.repeat(TICK, || {
            map.extend(ids.next().map(|id| (key(id), Vec::new())))
        });
        assert!(view.values().map(|value| value[0]).eq(0..FEW));
    }
}
