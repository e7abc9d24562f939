//! A read never waits: other threads are stopped at known places, and reads must finish meanwhile.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hotroot::{AdaptiveMap, Cache, Maintenance, Recording};

use crate::support::*;

on_every_structure![
    reads_finish_while_a_writer_is_stopped_in_any_call,
    the_worker_serves_other_tables_while_a_writer_is_stopped_in_any_call,
    reads_and_writes_finish_while_the_worker_is_stopped_in_a_destructor,
];

on_every_structure![with snapshots: a_guard_on_a_parked_thread_holds_up_no_write];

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

/// Runs `check` at each call that `write` makes to a key or value, with the writer stopped there.
fn at_each_call(spy: &Spy, write: impl FnOnce() + Send, mut check: impl FnMut()) {
    let stops = spy.stop_in(|_| thread::current().name() == Some("writer"));
    thread::scope(|scope| {
        let writer = thread::Builder::new().name("writer".into());
        let write = || {
            write();
            spy.clear_hook();
        };
        writer.spawn_scoped(scope, write).unwrap();
        assert!(stops.into_iter().map(|_stopped| check()).count() > 0);
    });
}

fn reads_finish_while_a_writer_is_stopped_in_any_call(kind: Kind) {
    let spy = Spy::default();
    let table = kind.table(Maintenance::Manual, &Spies::of(&spy), LEN);
    let write = || {
        table.insert(7, 7);
        table.insert(LEN, LEN);
        table.maintain();
        table.remove(LEN);
        table.remove_range(LEN - 5..LEN);
        table.maintain();
    };
    at_each_call(&spy, write, || {
        assert!((0..LEN - 5).all(|key| table.get(key) == Some(key)));
        assert_eq!(table.get(LEN + 1), None);
    });
}

/// Checks that the worker counts reads of another map at each stop of `write`.
fn assert_worker_goes_on(spy: &Spy, write: impl FnOnce() + Send, give_work: impl Fn()) {
    let other: AdaptiveMap<u64, u64> = (0..LEN).map(|key| (key, key)).collect();
    let mut keys = (0..LEN).cycle();
    at_each_call(spy, write, || {
        give_work();
        // Twice, since the worker may have come to the other map first.
        (keys.by_ref().take(2)).for_each(|key| assert_learns(&other, &key, leave_to_worker));
    });
}

fn the_worker_serves_other_tables_while_a_writer_is_stopped_in_any_call(kind: Kind) {
    let spy = Spy::default();
    let table = kind.table(Maintenance::Shared, &Spies::of(&spy), 2);
    assert_worker_goes_on(&spy, || table.insert(1, 1), || table.read(0..1, 1000));
}

#[test]
fn the_worker_does_not_wait_for_a_stopped_writer_to_expire_entries() {
    within_deadline(|| {
        let spy = Spy::default();
        let cache = Cache::builder().time_to_live(Duration::from_millis(20));
        let cache = cache.build().unwrap();
        let insert = || cache.insert(spy.make(0), spy.make(0));
        insert();
        assert_worker_goes_on(&spy, insert, || thread::sleep(Duration::from_millis(20)));
    });
}

#[test]
fn the_worker_serves_other_maps_while_a_writer_is_stopped() {
    within_deadline(|| {
        let stopped: AdaptiveMap<u64, u64> = (0..LEN).map(|key| (key, key)).collect();
        let other: AdaptiveMap<u64, u64> = (0..LEN).map(|key| (key, key)).collect();
        stopped.batch(|_| {
            is_in_front(&stopped, &7);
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

fn reads_and_writes_finish_while_the_worker_is_stopped_in_a_destructor(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Dedicated, &spies, LEN);
    let _stopped = stop_worker_in_a_drop(&spies.values, || table.insert(7, 7));

    for key in (0..LEN).cycle().take(1000) {
        assert_eq!(table.get(key), Some(key));
        table.insert(7, 7);
    }
    // The worker holds neither a lock nor the epoch, so others can learn and free without it.
    table.maintain();
    eventually("writers free what they replaced", || {
        table.insert(7, 7);
        spies.values.live() < LEN as isize + 50
    });
}

fn a_guard_on_a_parked_thread_holds_up_no_write(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 1);
    let ((holding, is_held), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let table = &table;
        scope.spawn(move || {
            let view = table.view();
            holding.send(()).unwrap();
            let _ = released.recv();
            assert_eq!(view(0), Some(0));
        });
        is_held.recv().unwrap();
        (1..1000).for_each(|id| table.insert(0, id));
        table.maintain();
        assert_eq!(table.get(0), Some(999));
        eventually("the view keeps only its own version", || {
            spies.values.live() == 2
        });
        drop(release);
    });
    eventually("the old values are dropped", || spies.values.live() == 1);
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
