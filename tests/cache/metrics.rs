//! What the Prometheus exporter shows of a named cache.

#[path = "../support/exporter.rs"]
mod exporter;

use self::exporter::{assert_all_have_help, exporter, scrape};
use crate::support::manual;

#[test]
fn a_named_cache_reports_its_counts_and_its_whole_memory() {
    let exporter = exporter();
    let value = |metric| scrape(&exporter, metric, "users").unwrap();
    // The second cache replaces the first, and adds to its counts.
    for caches in [1.0, 2.0] {
        let build = || manual().name("users").max_capacity(2).build().unwrap();
        let cache = metrics::with_local_recorder(&exporter, build);
        for key in [0, 1, 2, 3, 3] {
            cache.get_with(&key, || key);
        }
        assert!(cache.try_get_with(&9, || Err(())).is_err() && cache.get(&9).is_none());
        cache.maintain();
        for (metric, each) in [
            ("reads_total", 7.0),
            ("cache_misses_total", 6.0),
            ("cache_loads_total", 5.0),
            ("cache_load_failures_total", 1.0),
            ("cache_evictions_total", 2.0),
            ("cache_expirations_total", 0.0),
            ("cache_listener_panics_total", 0.0),
        ] {
            assert_eq!(value(metric), each * caches, "{metric}");
        }
        assert_eq!(value("entries"), 2.0);
        assert_eq!(value("memory_bytes"), cache.stats().memory_bytes as f64);
        assert_eq!(scrape(&exporter, "versions_total", "users"), None);
        drop(cache);
        assert_eq!(value("memory_bytes"), 0.0);
    }
    assert_all_have_help(&exporter, 16);
}
