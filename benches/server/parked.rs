//! What idle threads cost the one that works. The map is small, so that nothing hides it.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::line;
use crate::traffic::Traffic;

const THREADS: usize = 512;

/// The median seconds for 50,000 gets, and for 2,000 inserts. Those are few enough that most runs
/// keep their core, and many enough that each includes the costs that come only now and then.
fn times(traffic: &Traffic) -> [f64; 2] {
    const RUNS: usize = 400;
    let map = &traffic.maps[0];
    let median = |count: usize, operation: &dyn Fn(&[u64])| {
        let time = |keys| {
            let started = Instant::now();
            operation(keys);
            started.elapsed()
        };
        let runs = traffic.reads.chunks_exact(count).cycle().take(RUNS);
        let mut times: Vec<_> = runs.map(time).collect();
        times.sort_unstable();
        times[RUNS / 2].as_secs_f64()
    };
    let get = |keys: &[u64]| keys.iter().for_each(|key| _ = black_box(map.get(key)));
    let insert = |keys: &[u64]| keys.iter().for_each(|&key| _ = map.insert(key, key));
    // Writes come first each time, so that the reads find the front in the same state.
    let inserts = median(2000, &insert);
    map.maintain();
    [median(50_000, &get), inserts]
}

fn times_beside_parked_threads(traffic: &Traffic) -> [f64; 2] {
    let (have_read, may_end) = (Barrier::new(THREADS + 1), Barrier::new(THREADS + 1));
    thread::scope(|scope| {
        for key in &traffic.reads[..THREADS] {
            scope.spawn(|| {
                black_box(traffic.maps[0].get(key));
                have_read.wait();
                may_end.wait();
            });
        }
        have_read.wait();
        let times = times(traffic);
        may_end.wait();
        times
    })
}

pub fn threads() {
    let mut traffic = Traffic::new(1, 10_000);
    traffic.flat_out(Duration::from_secs(1));
    // The two do not alternate: threads that have ended might leave a cost behind.
    let (alone, crowded) = (times(&traffic), times_beside_parked_threads(&traffic));
    for (index, (operation, most)) in [("get", 1.3), ("insert", 1.5)].into_iter().enumerate() {
        let scenario =
            format!("`{operation}` on 10,000 keys, once {THREADS} threads have read and parked");
        line::print(&scenario, Some(crowded[index] / alone[index]), most, "×");
    }
}
