//! Waking those who wait for a write. No timeout fires under loom, so a lost wake-up is a deadlock,
//! which loom reports.

use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::harness::{Map, Value, model, race_on, read, unrecorded};

/// Waits for the write after `seen`, and reads key 1 as of then.
fn wait(map: &Map, seen: u64) -> Option<u32> {
    read(&map.wait_changed(seen, Duration::MAX).unwrap(), 1)
}

/// A value whose `Clone` runs a closure. A `get` clones under its pin.
struct RunsOnClone(Box<dyn Fn() + Send + Sync>);

impl Clone for RunsOnClone {
    fn clone(&self) -> Self {
        self.0();
        Self(Box::new(|| ()))
    }
}

/// Has `work` done under one pin. Only a thread's outermost pin has a fence, which in loom would order
/// two threads whatever the code under test did.
fn under_one_pin(map: &Map, work: fn(&Map)) -> impl Fn(&Map) + use<> {
    let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
    let builder = builder.recording(Recording::Off).front_capacity(0);
    let runner = builder.sketch_width(1).sketch_depth(1).build().unwrap();
    let map = map.clone();
    runner.put(0, RunsOnClone(Box::new(move || work(&map))));
    move |_| assert!(runner.get(&0).is_some())
}

/// Neither side yields, as loom then hides stale values.
#[test]
fn write_races_watcher() {
    let watch: fn(&Map) = |map| assert_eq!(wait(map, 0), Some(10));
    let write: fn(&Map) = |map| _ = map.put(1, Value::new(10));
    for sides in [[watch, write], [write, watch]] {
        model(2, move || {
            let map = unrecorded(&[]);
            let [theirs, ours] = sides.map(|work| under_one_pin(&map, work));
            // Both are kept until the race is over, so that it spends no schedules on their drops.
            let theirs = Rc::new(theirs);
            let lent = theirs.clone();
            race_on(&map, move |map| lent(map), &ours);
        });
    }
}

#[test]
fn watcher_outwaits_an_earlier_write() {
    model(1, || {
        race_on(
            &unrecorded(&[]),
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
    model(1, || {
        race_on(
            &unrecorded(&[]),
            |map| assert_eq!(wait(map, 0), Some(10)),
            |map| {
                let context = &mut Context::from_waker(Waker::noop());
                assert!(pin!(map.changed(0)).poll(context).is_pending());
                map.put(1, Value::new(10));
            },
        );
    });
}
