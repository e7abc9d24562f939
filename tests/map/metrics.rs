//! What reaches a `metrics` recorder.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::{manual, numbers, read};

#[derive(Default)]
struct Cells(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Cells {
    fn named(&self, name: String) -> Arc<AtomicU64> {
        self.0.lock().unwrap().entry(name).or_default().clone()
    }

    fn of(&self, key: &Key) -> Arc<AtomicU64> {
        let labels = key
            .labels()
            .map(|label| format!(" {}={}", label.key(), label.value()));
        self.named(key.name().to_owned() + &labels.collect::<String>())
    }
}

impl Recorder for Cells {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.of(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.of(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn only_a_named_map_reports() {
    let cells = Cells::default();
    metrics::with_local_recorder(&cells, || numbers(manual(), 100).maintain());
    assert!(cells.0.lock().unwrap().is_empty());

    let map = metrics::with_local_recorder(&cells, || numbers(manual().name("ports"), 100));
    read(&map, [1; 30]);
    read(&map, [1; 12]);
    let value = |metric| {
        cells
            .named(format!("hotroot_{metric} name=ports"))
            .load(Relaxed)
    };
    assert_eq!((value("reads_total"), value("front_hits_total")), (42, 12));
    assert_eq!(f64::from_bits(value("entries")), 100.0);
}
