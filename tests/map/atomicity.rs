//! Writes are all or nothing, and none is lost.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use hotroot::AdaptiveMap;

use crate::{manual, numbers};

#[test]
fn readers_never_see_half_a_transfer() {
    let map = numbers(AdaptiveMap::builder(), 1000);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let view = map.view();
                assert_eq!(view[&100] + view[&900], 1000);
            }
        });
        for step in 0..3000 {
            map.batch(|batch| {
                let total = batch.remove(&100).unwrap() + batch[&900];
                batch.extend([(100, step % 1000), (900, total - step % 1000)]);
            });
            if step % 10 == 0 {
                map.warm([(100, 5), (900, 5)]);
            }
        }
        done.store(true, Relaxed);
    });
}

#[test]
fn a_batch_that_fails_changes_nothing() {
    let map = numbers(manual(), 100);
    map.warm([(1, 10)]);
    let (before, versions) = (map.snapshot(), map.stats().versions);
    let failed = map.try_batch(|batch| {
        batch.insert(1, 0);
        Err::<(), _>("no")
    });
    let panicked = catch_unwind(|| {
        map.batch(|batch| {
            batch.clear();
            panic!("halfway");
        });
    });
    assert!(failed == Err("no") && panicked.is_err());
    assert_eq!(
        (map.snapshot(), map.stats().versions, map.stats().front_len),
        (before, versions, 100)
    );
    assert_eq!(map.insert(1, 2), Some(1));
}

#[test]
fn using_a_map_inside_its_own_batch_panics_and_says_so() {
    let map = numbers(manual(), 10);
    let misuses: [fn(&AdaptiveMap<u64, u64>); 5] = [
        |map| assert_eq!(map.insert(1, 1), None),
        |map| map.batch(|_| ()),
        |map| drop(map.replace_all([])),
        |map| map.maintain(),
        |map| drop(map.hot_keys(1)),
    ];
    for misuse in misuses {
        let payload = catch_unwind(|| map.batch(|_| misuse(&map))).unwrap_err();
        assert!(
            payload
                .downcast_ref::<&str>()
                .unwrap()
                .contains("inside its own batch")
        );
    }
    map.batch(|batch| {
        batch.insert(1, 5);
        assert_eq!((map.get(&1), map.stats().len), (Some(1), 10));
    });
    assert_eq!(map.get(&1), Some(5));
}

#[test]
fn racing_closures_lose_no_update_and_make_one_value() {
    let (map, made) = (AdaptiveMap::<u64, u64>::new(), AtomicUsize::new(0));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for key in 1..=2000 {
                    map.compute(0, |count| Some(count.unwrap_or(&0) + 1));
                    map.get_or_insert_with(key, || made.fetch_add(1, Relaxed) as u64);
                }
            });
        }
    });
    assert_eq!((map.get(&0), made.into_inner()), (Some(8000), 2000));
}

#[test]
fn a_batch_may_drop_a_map_whose_destructor_on_the_worker_waits_for_that_batch() {
    use std::sync::mpsc::{Sender, channel};
    use std::time::Duration;

    struct WritesWhenDropped(AdaptiveMap<u64, u64>, Sender<()>);
    impl Drop for WritesWhenDropped {
        fn drop(&mut self) {
            self.1.send(()).unwrap();
            self.0.insert(1, 7);
        }
    }
    let (log, (report, reports)) = (numbers(manual(), 1), channel());
    let builder = AdaptiveMap::builder().maintenance(hotroot::Maintenance::Dedicated);
    let doomed = builder.build().unwrap();
    doomed.put(0u64, WritesWhenDropped(log.clone(), report));
    let ours = log.clone();
    std::thread::spawn(move || {
        ours.batch(|_| {
            doomed.delete(&0);
            reports.recv().unwrap();
            drop(doomed);
        });
    });
    let written = log.wait_changed(1, Duration::from_secs(60));
    assert_eq!(
        written.expect("the two wait for each other").get(&1),
        Some(&7)
    );
}
