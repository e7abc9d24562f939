//! What the Prometheus exporter shows of a named map.

#[path = "../support/exporter.rs"]
mod exporter;

use std::thread;
use std::time::Duration;

use hotroot::{AdaptiveMap, Recording};
use metrics::with_local_recorder;
use metrics_exporter_prometheus::PrometheusBuilder;
use metrics_util::MetricKindMask;

use self::exporter::{assert_all_have_help, exporter, scrape};
use crate::waiting::eventually;
use crate::{manual, numbers, read};

#[test]
fn only_a_named_map_reports_and_each_metric_has_help() {
    let exporter = exporter();
    with_local_recorder(&exporter, || numbers(manual(), 100).maintain());
    assert_eq!(exporter.handle().render(), "");

    let map = with_local_recorder(&exporter, || numbers(manual().name("ports"), 100));
    read(&map, [1; 30]);
    read(&map, [1; 12]);
    let value = |metric| scrape(&exporter, metric, "ports").unwrap();
    assert_eq!(value("reads_total"), 42.0);
    assert_eq!(value("front_hits_total"), 42.0);
    assert_eq!(value("entries"), 100.0);
    assert_eq!(value("memory_bytes"), map.stats().memory_bytes as f64);
    assert_all_have_help(&exporter, 15);
}

#[test]
fn the_worker_reports_a_map_that_records_nothing() {
    let exporter = exporter();
    let builder = AdaptiveMap::builder().recording(Recording::Off).name("off");
    let map = with_local_recorder(&exporter, || numbers(builder, 100));
    for reads in [1.0, 2.0] {
        map.get(&1);
        eventually("the reads are reported", || {
            scrape(&exporter, "reads_total", "off") == Some(reads)
        });
    }
    map.remove(&1);
    eventually("the entries are reported", || {
        scrape(&exporter, "entries", "off") == Some(99.0)
    });
}

#[test]
fn a_replacement_adds_to_the_counters_and_takes_over_the_gauges() {
    let exporter = exporter();
    let build = |len| with_local_recorder(&exporter, || numbers(manual().name("zone"), len));
    let value = |metric| scrape(&exporter, metric, "zone").unwrap();
    let old = build(100);
    read(&old, [1; 30]);
    let new = build(7);
    read(&new, [1; 5]);
    read(&old, [1; 2]);
    assert_eq!((value("reads_total"), value("entries")), (37.0, 7.0));

    // Reads since the last report are not lost.
    old.get(&1);
    drop(old);
    assert_eq!((value("reads_total"), value("entries")), (38.0, 7.0));
    drop(new.clone());
    assert_eq!(value("entries"), 7.0);
    drop(new);
    assert_eq!((value("entries"), value("memory_bytes")), (0.0, 0.0));
    read(&build(3), [1]);
    assert_eq!(value("reads_total"), 39.0);
}

#[test]
fn a_series_returns_after_the_idle_timeout() {
    let timeout = Some(Duration::from_millis(1));
    let builder = PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, timeout);
    let exporter = builder.build_recorder();
    with_local_recorder(&exporter, || {
        let map = numbers(manual().name("quiet"), 100);
        read(&map, [1; 30]);
        for (metric, value) in [("reads_total", 4.0), ("entries", 100.0)] {
            eventually("the series time out", || {
                exporter.handle().render().is_empty()
            });
            read(&map, [1; 4]);
            assert_eq!(scrape(&exporter, metric, "quiet"), Some(value));
        }
    });
}

#[test]
fn a_held_guard_shows_as_versions_waiting_to_be_freed() {
    let exporter = exporter();
    let map = with_local_recorder(&exporter, || numbers(manual().name("held"), 100));
    let value = |metric| scrape(&exporter, metric, "held").unwrap();
    let guard = map.view();
    for key in 0..10 {
        map.remove(&key);
    }
    map.maintain();
    // The view's own version, and none of those that came after it.
    eventually("one version is pending", || {
        map.maintain();
        value("pending_versions") == 1.0
    });
    assert!(value("pending_bytes") > 0.0);
    drop(guard);
    // Other tests' guards can hold the epoch back for a moment.
    eventually("nothing is pending", || {
        map.maintain();
        value("pending_versions") + value("pending_bytes") == 0.0
    });
}

#[test]
fn the_time_of_waiting_writers_and_of_the_worker_is_reported() {
    let exporter = exporter();
    let map = with_local_recorder(&exporter, || {
        numbers(AdaptiveMap::builder().name("slow"), 100)
    });
    let value = |metric| scrape(&exporter, metric, "slow").unwrap();
    eventually("both times are reported", || {
        thread::scope(|scope| {
            map.batch(|_| {
                scope.spawn(|| map.remove(&1));
                thread::sleep(Duration::from_millis(20));
            });
        });
        map.get(&2);
        value("write_wait_microseconds_total") >= 10e3 && value("worker_microseconds_total") > 0.0
    });
    assert!(value("write_wait_microseconds_total") <= map.stats().write_wait.as_micros() as f64);
}
