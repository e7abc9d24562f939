//! A read never waits: other threads are stopped at known places, and reads must finish meanwhile.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::support::*;

const LEN: u64 = 200;

/// Makes every kind of read, of a map that has an entry `(id, id)` for each id below [`LEN`].
fn read_in_every_way(map: &SpiedMap) {
    let id = |entry: Option<(&Spied, &Spied)>| entry.map(|(_, value)| value.id);
    assert_eq!(map.get(&7).map(|value| value.id), Some(7));
    assert!(!map.contains_key(&LEN));
    assert_eq!(map.len() as u64, LEN);
    assert_eq!(map.stats().len as u64, LEN);
    map.frequency(&7);
    let (view, snapshot) = (map.view(), map.snapshot());
    assert_eq!(view.get_many(&[7, LEN]).flatten().count(), 1);
    assert_eq!(id(view.floor(&7)), Some(7));
    assert_eq!(view.rank(&7), 7);
    assert!(snapshot.values().map(|value| value.id).eq(0..LEN));
}

#[test]
fn reads_finish_while_a_writer_is_stopped_inside_a_batch() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, spy.pairs(0..LEN));
        map.warm([(spy.make(7), 1000)]);
        map.batch(|batch| {
            batch.clear();
            batch.insert(spy.make(LEN), spy.make(LEN));
            // A new thread, so its first read is covered too. It reads enough to fill its ring.
            thread::scope(|scope| {
                scope.spawn(|| (0..2000).for_each(|_| read_in_every_way(&map)));
            });
        });
        assert_eq!(map.len(), 1);
    });
}

#[test]
fn the_worker_serves_other_maps_while_a_writer_is_stopped() {
    within_deadline(|| {
        let stopped: AdaptiveMap<u64, u64> = (0..LEN).map(|key| (key, key)).collect();
        let other: AdaptiveMap<u64, u64> = (0..LEN).map(|key| (key, key)).collect();
        stopped.batch(|_| {
            assert!(!is_in_front(&stopped, &7));
            assert_learns(&other, &7, leave_to_worker);
        });
        assert_learns(&stopped, &7, leave_to_worker);
    });
}

#[test]
fn reads_finish_while_a_writer_is_stopped_in_any_call_to_a_key_or_value() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Manual, spy.pairs(0..LEN));
        let reader = thread::current().id();
        let stops = spy.stop_in(move |_| thread::current().id() != reader);
        let mut calls = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                map.warm([(spy.make(7), 1000)]);
                map.insert(spy.make(7), spy.make(7));
                map.maintain();
                spy.clear_hook();
            });
            for stopped in stops {
                read_in_every_way(&map);
                calls.push(stopped.call);
            }
        });
        for call in [Call::Ord, Call::Hash, Call::Clone, Call::Drop] {
            assert!(calls.contains(&call), "never stopped in {call:?}");
        }
    });
}

/// By the time that a key has moved, some of these comparisons were under the write lock.
#[test]
fn reads_finish_while_the_worker_is_stopped_in_each_comparison() {
    within_deadline(|| {
        for recording in [Recording::Adaptive, Recording::Exact] {
            let spy = Spy::default();
            let builder = SpiedMap::builder().maintenance(Maintenance::Dedicated);
            let map = builder.recording(recording).build().unwrap();
            map.extend(spy.pairs(0..LEN));
            let stops = spy.stop_in(|call| call == Call::Ord && on_worker());
            let mut times_stopped = 0;
            while map.stats().priority_updates == 0 || !is_in_front(&map, &7) {
                let stopped = stops.recv_timeout(Duration::from_millis(1));
                times_stopped += usize::from(stopped.is_ok());
                read_in_every_way(&map);
            }
            assert!(times_stopped > 0);
        }
    });
}

#[test]
fn reads_and_writes_finish_while_the_worker_is_stopped_in_a_destructor() {
    within_deadline(|| {
        let (keys, values) = (Spy::default(), Spy::default());
        let pairs = (0..LEN).map(|id| (keys.make(id), values.make(id)));
        let map = map_of(Maintenance::Dedicated, pairs);
        let overwrite = || drop(map.insert(keys.make(7), values.make(7)));
        let stops = values.stop_in(|call| call == Call::Drop && on_worker());
        let mut stopped = None;
        eventually("the worker drops a value", || {
            overwrite();
            stopped = stops.recv_timeout(Duration::from_millis(20)).ok();
            stopped.is_some()
        });

        for _ in 0..1000 {
            read_in_every_way(&map);
            overwrite();
        }
        // The worker holds neither a lock nor the epoch, so others can learn and free without it.
        assert_learns(&map, &7, || map.maintain());
        eventually("writers free what they replaced", || {
            overwrite();
            values.live() < LEN as isize + 50
        });
    });
}

#[test]
fn a_guard_on_a_parked_thread_holds_up_no_write() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, [(0u64, spy.make(0))]);
        let ((holding, is_held), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        thread::scope(|scope| {
            let map = &map;
            scope.spawn(move || {
                let view = map.view();
                let value = view.get(&0).unwrap();
                holding.send(()).unwrap();
                let _ = released.recv();
                assert_eq!(value.id, 0);
            });
            is_held.recv().unwrap();
            (1..1000).for_each(|id| drop(map.insert(0, spy.make(id))));
            map.maintain();
            assert_eq!(map.get(&0).unwrap().id, 999);
            drop(release);
        });
        eventually("the old values are dropped", || spy.live() == 1);
    });
}

#[test]
fn a_thread_may_write_and_maintain_while_it_holds_a_guard() {
    within_deadline(|| {
        let map = map_of(Maintenance::Shared, [(0u64, "old".to_owned())]);
        map.warm([(0, 100)]);
        let view = map.view();
        let old = view.get(&0).unwrap();
        for _ in 0..20 {
            map.insert(0, "new".to_owned());
            map.maintain();
        }
        assert_eq!((&**old, &*view[&0]), ("old", "old"));
        assert_eq!(map.get(&0).unwrap(), "new");
    });
}
