//! Whether time and memory follow the size of a map, from 1M keys to 10M.

use std::hint::black_box;
use std::time::Instant;

use hotroot::AdaptiveMap;

use crate::line;

const MEASURES: [(&str, &str); 5] = [
    ("Loading sorted keys", "ns"),
    ("Iterating", "ns"),
    ("Overwriting one key in ten, in order", "ns"),
    ("Dropping the map", "ns"),
    ("Memory after the load", "bytes"),
];

/// Each of [`MEASURES`], divided by the keys.
fn costs(len: u64) -> [f64; 5] {
    const SPACING: u64 = 1_000_003;
    let mut last = Instant::now();
    let mut lap = || {
        let start = std::mem::replace(&mut last, Instant::now());
        (last - start).as_nanos() as f64
    };
    let map: AdaptiveMap<u64, u64> = (0..len).map(|id| (id * SPACING, id)).collect();
    let (loading, bytes) = (lap(), map.stats().memory_bytes as f64);
    black_box(map.view().values().sum::<u64>());
    let iterating = lap();
    (0..len)
        .step_by(10)
        .for_each(|id| _ = map.insert(id * SPACING, 0));
    let overwriting = lap();
    drop(map);
    [loading, iterating, overwriting, lap(), bytes].map(|cost| cost / len as f64)
}

pub fn tenfold() {
    let (small, large) = (costs(1_000_000), costs(10_000_000));
    for (((name, unit), small), large) in MEASURES.into_iter().zip(small).zip(large) {
        // A larger table misses the processor's caches more often.
        let most = if unit == "bytes" { 1.25 } else { 2.0 };
        let scenario =
            format!("{name}, for each key: {large:.1} {unit} at 10M keys over {small:.1} at 1M");
        line::print(&scenario, Some(large / small), most, "×");
    }
}
