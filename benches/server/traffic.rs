//! A server's maps, and reads of them at Zipf 1.0.

use std::hint::black_box;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::AdaptiveMap;
use rand::RngExt;

use crate::workload::{Heat, Picker, seeded};

/// Reads go to the maps in turn. All hold the same random keys, each its own value.
pub struct Traffic {
    pub maps: Vec<AdaptiveMap<u64, u64>>,
    /// Drawn beforehand, and gone round.
    pub reads: Vec<u64>,
    served: usize,
}

impl Traffic {
    pub fn new(maps: usize, len: usize) -> Self {
        /// A prime, so that each map comes to get every read.
        const READS: usize = 2_000_003;
        let mut keys: Vec<u64> = seeded(1).random_iter().take(len).collect();
        keys.sort_unstable();
        let mut hot = Picker::new(Heat::Zipf(1.0), len, 2);
        let map = |_| keys.iter().map(|&key| (key, key)).collect();
        Self {
            maps: (0..maps).map(map).collect(),
            reads: (0..READS).map(|_| keys[hot.pick()]).collect(),
            served: 0,
        }
    }

    fn serve(&mut self, reads: usize) {
        for read in self.served..self.served + reads {
            let key = self.reads[read % self.reads.len()];
            assert_eq!(
                black_box(self.maps[read % self.maps.len()].get(&key)),
                Some(key)
            );
        }
        self.served += reads;
    }

    pub fn flat_out(&mut self, time: Duration) {
        let started = Instant::now();
        while started.elapsed() < time {
            self.serve(10_000);
        }
    }

    /// Makes `rate` reads a second in all, evenly spaced.
    pub fn paced(&mut self, rate: u32, time: Duration) {
        at_rate(rate, time, || self.serve(1));
    }
}

/// Makes `rate` calls a second, evenly spaced.
pub fn at_rate(rate: u32, time: Duration, mut call: impl FnMut()) {
    let started = Instant::now();
    let due = (0..).map(|calls| Duration::from_secs(calls) / rate);
    for due in due.take_while(|due| *due < time) {
        thread::sleep(due.saturating_sub(started.elapsed()));
        call();
    }
}

/// Repeats `load` on another thread for as long as `watch` runs.
pub fn beside<T>(mut load: impl FnMut() + Send, watch: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let (_running, stopped) = mpsc::channel::<()>();
        scope.spawn(move || {
            while stopped.try_recv() == Err(TryRecvError::Empty) {
                load();
            }
        });
        watch()
    })
}
