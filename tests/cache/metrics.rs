//! What a named cache reports through the `metrics` facade.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::support::manual;

/// Keeps one counter, and ignores the rest.
struct Watch(Key, Arc<AtomicU64>);

impl Recorder for Watch {
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        if *key == self.0 {
            Counter::from_arc(self.1.clone())
        } else {
            Counter::noop()
        }
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }

    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
}

#[test]
fn a_named_cache_reports_its_counts() {
    for (metric, expected) in [
        ("hotroot_reads_total", 7),
        ("hotroot_cache_misses_total", 6),
        ("hotroot_cache_loads_total", 5),
        ("hotroot_cache_load_failures_total", 1),
        ("hotroot_cache_evictions_total", 2),
    ] {
        let watch = Watch(
            Key::from_parts(metric, &[("name", "users")]),
            Arc::default(),
        );
        let build = || manual().name("users").max_capacity(2).build().unwrap();
        let cache = metrics::with_local_recorder(&watch, build);
        for key in [0, 1, 2, 3, 3] {
            cache.get_with(&key, || key);
        }
        assert!(cache.try_get_with(&9, || Err(())).is_err() && cache.get(&9).is_none());
        cache.maintain();
        assert_eq!(watch.1.load(Relaxed), expected, "{metric}");
    }
}
