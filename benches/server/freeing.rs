//! How soon values are dropped, with no further call, also while other tables keep the worker busy.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Cache, Maintenance};

use crate::line;
use crate::support::{Kind, Spies};
use crate::traffic::{Traffic, beside};
use crate::workload::{Heat, Picker};

const STEP: Duration = Duration::from_millis(10);
const LEAD_IN: Duration = Duration::from_secs(1);

/// Seconds from `start` until no clone of `value` is left, or infinity if that passes `patience`.
fn seconds_until_dropped(value: &Arc<()>, start: Instant, patience: u64) -> f64 {
    while Arc::strong_count(value) > 1 {
        if start.elapsed() > Duration::from_secs(patience) {
            return f64::INFINITY;
        }
        thread::sleep(Duration::from_millis(1));
    }
    start.elapsed().as_secs_f64()
}

/// The longest wait of five for a replaced value to be dropped.
fn longest_wait_in_a_quiet_map() -> f64 {
    let map: AdaptiveMap<u64, _> = (0..1000).map(|key| (key, Arc::new(()))).collect();
    let values: Vec<_> = map.view().values().take(5).cloned().collect();
    thread::sleep(LEAD_IN);
    let mut longest = 0.0;
    for (key, value) in (0..).zip(values) {
        thread::sleep(7 * STEP);
        map.insert(key, Arc::new(()));
        longest = seconds_until_dropped(&value, Instant::now(), 3).max(longest);
        if longest.is_infinite() {
            break;
        }
    }
    longest
}

pub fn in_an_idle_table() {
    const LEN: u64 = 1000;
    for kind in Kind::ALL {
        let spies = Spies::default();
        let table = kind.table(Maintenance::Shared, &spies, LEN);
        // After a short pause the worker has a timer set, and after a long one it is asleep.
        let wait_after = |pause| {
            thread::sleep(Duration::from_millis(pause));
            let start = Instant::now();
            table.insert(pause, 0);
            while spies.values.live() > LEN as isize && start.elapsed() < LEAD_IN {
                thread::sleep(Duration::from_micros(200));
            }
            start.elapsed()
        };
        let longest = (0..24).rev().map(wait_after).max().unwrap_or_default();
        let name = line::name_of(kind);
        let scenario = format!("Dropping a replaced value of an idle {name}, the longest of 24");
        line::print(&scenario, Some(longest.as_secs_f64() * 1e3), 20.0, " ms");
    }
}

pub fn beside_busy_maps() {
    let mut traffic = Traffic::new(200, 10_000);
    let seconds = beside(|| traffic.flat_out(STEP), longest_wait_in_a_quiet_map);
    let scenario = "Dropping a replaced value, beside 200 busy maps of 10,000 keys";
    line::print(scenario, Some(seconds), 1.0, " s");
}

/// A key whose comparisons are slow on the worker alone, so that readers can still give it work.
#[derive(Clone, PartialEq, Eq)]
struct Slow(u64);

impl Ord for Slow {
    fn cmp(&self, other: &Self) -> Ordering {
        if thread::current().name() == Some("hotroot-worker") {
            thread::sleep(Duration::from_micros(100));
        }
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Slow {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Slow {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

pub fn beside_a_slow_map() {
    const LEN: usize = 100_000;
    let map: AdaptiveMap<_, _> = (0..LEN as u64).map(|key| (Slow(key), key)).collect();
    let mut hot = Picker::new(Heat::Zipf(1.0), LEN, 2);
    let read = || assert!(map.contains_key(&Slow(hot.pick() as u64)));
    let seconds = beside(read, longest_wait_in_a_quiet_map);
    let scenario = "The same, beside a busy map whose comparisons take the worker 100 µs";
    line::print(scenario, Some(seconds), 1.0, " s");
}

/// A cache of clones of `value`, which all expire at `deadline`.
fn expiring_cache(value: &Arc<()>, deadline: Instant) -> Cache<u64, Arc<()>> {
    let time_left = move || deadline.saturating_duration_since(Instant::now());
    let cache = Cache::builder().expire_after(move |_, _| Some(time_left()));
    let cache = cache.build().expect("the settings are valid");
    (0..300_000).for_each(|key| cache.insert(key, value.clone()));
    cache
}

pub fn expiry() {
    let mut traffic = Traffic::new(30, 100_000);
    let (value, started) = (Arc::new(()), Instant::now());
    // A rehearsal tells how long this machine takes to fill the cache.
    drop(expiring_cache(&value, started + 1000 * LEAD_IN));
    let deadline = Instant::now() + 2 * started.elapsed() + 2 * LEAD_IN;
    let _cache = expiring_cache(&value, deadline);
    assert!(Instant::now() < deadline, "the cache took too long to fill");

    let watch = || seconds_until_dropped(&value, deadline, 8);
    let seconds = beside(|| traffic.flat_out(STEP), watch);
    let scenario = "Dropping 300,000 cache entries that expire at once, beside 30 busy maps";
    line::print(scenario, Some(seconds), 5.0, " s");
}
