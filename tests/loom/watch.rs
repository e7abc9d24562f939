//! Waking those who wait for a write. No timeout fires under loom, so a lost wake-up is a deadlock,
//! which loom reports.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use hotroot::Recording;

use crate::harness::{Map, Value, builder, filled, model, race_on, read};

fn empty() -> Map {
    filled(builder().recording(Recording::Off), &[])
}

/// Waits for the write after `seen`, and reads key 1 as of then.
fn wait(map: &Map, seen: u64) -> Option<u32> {
    read(&map.wait_changed(seen, Duration::MAX).unwrap(), 1)
}

/// Each side works under one pin. Only a thread's outermost pin has a fence, which in loom would
/// order the two whatever the code under test did. Neither yields, as loom then hides stale values.
#[test]
fn write_races_watcher() {
    let watch: fn(&Map) = |map| {
        let _pin = map.view();
        assert_eq!(wait(map, 0), Some(10));
    };
    let write: fn(&Map) = |map| {
        let _pin = map.view();
        map.put(1, Value::new(10));
    };
    model(3, move || race_on(&empty(), watch, write));
    model(3, move || race_on(&empty(), write, watch));
}

#[test]
fn watcher_outwaits_an_earlier_write() {
    model(1, || {
        race_on(
            &empty(),
            |map| assert_eq!(wait(map, 1), Some(11)),
            |map| {
                [10, 11]
                    .into_iter()
                    .for_each(|value| _ = map.put(1, Value::new(value)))
            },
        );
    });
}

#[test]
fn cancellation_races_watcher() {
    model(2, || {
        race_on(
            &empty(),
            |map| assert_eq!(wait(map, 0), Some(10)),
            |map| {
                let context = &mut Context::from_waker(Waker::noop());
                assert!(pin!(map.changed(0)).poll(context).is_pending());
                map.put(1, Value::new(10));
            },
        );
    });
}
