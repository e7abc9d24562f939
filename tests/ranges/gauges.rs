//! What a range map reports through the `metrics` facade.

use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hotroot::{Maintenance, RangeMap};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

/// A recorder that keeps only the bits of `hotroot_entries`.
#[derive(Default)]
struct Entries(Arc<AtomicU64>);

impl Recorder for Entries {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        Counter::noop()
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        match key.name() {
            "hotroot_entries" => Gauge::from_arc(self.0.clone()),
            _ => Gauge::noop(),
        }
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn the_entries_gauge_counts_every_range() {
    let entries = Entries::default();
    let builder = RangeMap::builder().maintenance(Maintenance::Manual);
    let map = metrics::with_local_recorder(&entries, || builder.name("shards").build().unwrap());
    let counts = || {
        map.maintain();
        let gauge = f64::from_bits(entries.0.load(Relaxed));
        (map.len(), map.stats().len, gauge)
    };
    // The first range has no start, and the other two start at one key.
    map.insert(..5, 'a');
    assert_eq!(counts(), (1, 1, 1.0));
    map.insert(5..=5, 'b');
    map.insert((Excluded(5), Unbounded), 'c');
    assert_eq!(counts(), (3, 3, 3.0));
}
