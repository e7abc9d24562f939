//! What idle threads cost the one that works. The map is small, so that nothing hides it.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::line;
use crate::traffic::Traffic;

const THREADS: usize = 512;
const ROUNDS: usize = 7;

/// Seconds for a million gets, and then for 20,000 inserts.
fn times(traffic: &Traffic) -> [f64; 2] {
    let map = &traffic.maps[0];
    let time = |count: usize, operation: &dyn Fn(&[u64])| {
        let (lead_in, timed) = traffic.reads[..2 * count].split_at(count);
        operation(lead_in);
        let started = Instant::now();
        operation(timed);
        started.elapsed().as_secs_f64()
    };
    map.maintain();
    [
        time(1_000_000, &|keys| {
            keys.iter().for_each(|key| _ = black_box(map.get(key)))
        }),
        time(20_000, &|keys| {
            keys.iter().for_each(|&key| _ = map.insert(key, key))
        }),
    ]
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
    let alone = [(); ROUNDS].map(|()| times(&traffic));
    let crowded = [(); ROUNDS].map(|()| times_beside_parked_threads(&traffic));
    for (index, (operation, most)) in [("get", 1.3), ("insert", 1.5)].into_iter().enumerate() {
        let median = |rounds: [[f64; 2]; ROUNDS]| {
            let mut times = rounds.map(|times| times[index]);
            times.sort_by(f64::total_cmp);
            times[ROUNDS / 2]
        };
        let scenario =
            format!("`{operation}` on 10,000 keys, once {THREADS} threads have read and parked");
        line::print(&scenario, Some(median(crowded) / median(alone)), most, "×");
    }
}
