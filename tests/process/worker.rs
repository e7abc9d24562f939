//! The worker's life: when it starts, sleeps and ends, and what happens without it.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::support::*;
use crate::system::*;

isolated![
    an_idle_worker_never_wakes,
    a_map_learns_when_no_thread_can_start,
    a_map_learns_in_a_forked_child,
    a_panic_on_the_worker_reaches_the_panic_hook,
];

on_every_structure![
    no_thread_outlives_its_tables,
    a_destructor_on_the_worker_may_drop_the_last_handle,
    the_worker_sleeps_once_a_table_is_left_alone,
    a_replaced_value_is_dropped_within_a_second,
    a_table_works_when_no_thread_can_start,
    a_forked_child_can_use_and_drop_a_table,
];

/// The kernel lists a thread for a moment after it has been joined.
#[track_caller]
fn assert_threads(count: usize) {
    eventually("the thread count is right", || thread_count() == count);
}

/// Waits until the worker has slept through the whole of `stretch`.
#[track_caller]
fn await_sleep_of(stretch: Duration) {
    eventually("the worker sleeps", || {
        let before = sleeping_workers_switches();
        thread::sleep(stretch);
        before.is_some() && sleeping_workers_switches() == before
    });
}

/// Longer than any timer that the worker sets for itself.
const LULL: Duration = Duration::from_millis(300);

fn no_thread_outlives_its_tables(kind: Kind) {
    let (spies, threads) = (Spies::default(), thread_count());
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated].repeat(200) {
        let table = kind.table(maintenance, &spies, 20);
        assert!(thread_count() > threads);
        table.read(7..8, 100);
        table.remove(7);
        let snapshot = (kind != Kind::Cache).then(|| table.snapshot());
        drop(table);
        assert_eq!(spies.values.live(), snapshot.as_ref().map_or(0, |_| 19));
        assert_threads(threads);
    }
    assert_eq!(spies.live(), 0);
    let _manual = kind.table(Maintenance::Manual, &spies, 20);
    assert_eq!(thread_count(), threads);
}

fn a_destructor_on_the_worker_may_drop_the_last_handle(kind: Kind) {
    let threads = thread_count();
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated].repeat(5) {
        let spies = Spies::default();
        let table = kind.table(maintenance, &spies, 1);
        // The value owns its spy, whose hook owns a handle.
        let (owner, handle) = (Spy::default(), table.handle());
        owner.set_hook(move |_, _| _ = handle.spies());
        table.store(1, owner.make(1));
        drop(owner);

        // A guard of any map keeps the value alive until our own handle is gone.
        let other = map_of::<u64, u64>(Maintenance::Manual, []);
        let guard = other.view();
        table.remove(1);
        drop(table);
        assert_eq!(spies.values.live(), 1);
        drop(guard);

        eventually("the worker drops the whole table", || spies.live() == 0);
        assert_threads(threads);
    }
}

fn the_worker_sleeps_once_a_table_is_left_alone(kind: Kind) {
    let table = kind.table(Maintenance::Shared, &Spies::default(), 5000);
    table.read(0..1000, 200);
    table.remove(0);
    await_sleep_of(Duration::from_secs(1));
}

fn an_idle_worker_never_wakes() {
    let maps = [Recording::Adaptive, Recording::Exact, Recording::Off].map(|recording| {
        let map = AdaptiveMap::builder().recording(recording).build().unwrap();
        map.extend((0..5000u64).map(|key| (key, key)));
        (0..200_000).for_each(|read| assert!(map.contains_key(&(read % 1000))));
        map
    });
    let _held = maps.each_ref().map(AdaptiveMap::snapshot);
    maps.iter().for_each(|map| _ = map.remove(&0));
    await_sleep_of(Duration::from_secs(2));

    assert_learns(&maps[0], &4000, leave_to_worker);
    await_sleep_of(LULL);
}

fn a_replaced_value_is_dropped_within_a_second(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 5000);
    let assert_soon_freed = |when: &str| {
        let (start, len) = (Instant::now(), table.len() as isize);
        eventually("the value is dropped", || spies.values.live() == len);
        let delay = start.elapsed();
        println!("{when}: {delay:?}");
        assert!(delay < Duration::from_secs(1), "{when}");
    };

    await_sleep_of(LULL);
    table.insert(0, 0);
    assert_soon_freed("with the worker asleep");

    table.read(1..2, 10_000);
    table.maintain();
    table.read(0..5000, 100);
    table.remove(1);
    assert_soon_freed("for a hot key, after heavy reading");

    let other = map_of::<u64, u64>(Maintenance::Manual, []);
    let guard = other.view();
    table.clear();
    thread::sleep(LULL);
    assert_eq!(spies.values.live(), 4999);
    drop(guard);
    assert_soon_freed("after a guard is released");
}

fn a_table_works_when_no_thread_can_start(kind: Kind) {
    let (spies, threads) = (Spies::default(), thread_count());
    while_threads_cannot_start(|| {
        for maintenance in [Maintenance::Shared, Maintenance::Dedicated] {
            let table = kind.table(maintenance, &spies, 100);
            assert_eq!(thread_count(), threads);
            table.read(0..100, 10);
            (0..1000).for_each(|write| table.insert(0, write));
            assert_eq!(table.get(0), Some(999));
            eventually("writers free old values", || {
                table.insert(0, 0);
                spies.values.live() < 110
            });
        }
    });
    assert_eq!(spies.live(), 0);
}

fn a_forked_child_can_use_and_drop_a_table(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 100);
    table.read(0..100, 10);
    await_sleep_of(LULL);

    let remove_and_await = |table: &Table, live| {
        table.remove(9);
        eventually("the worker drops the value", || spies.values.live() == live);
    };
    let table = in_forked_child(table, |table| {
        table.remove(7);
        table.maintain();
        assert_eq!((table.get(7), table.get(8)), (None, Some(8)));
        drop(table);
        remove_and_await(&kind.table(Maintenance::Shared, &spies, 100), 99);
        assert_eq!(spies.live(), 0);
        assert_threads(1);
    });
    assert_eq!(table.get(7), Some(7));
    remove_and_await(&table, 99);
}

fn a_map_learns_when_no_thread_can_start() {
    let (spy, threads) = (Spy::default(), thread_count());
    while_threads_cannot_start(|| {
        for maintenance in [Maintenance::Shared, Maintenance::Dedicated] {
            let map = map_of(maintenance, spy.pairs(0..100));
            assert_eq!(thread_count(), threads);
            assert_learns(&map, &7, || map.extend(spy.pairs([0])));
        }
    });
    assert_eq!(spy.live(), 0);

    let later = map_of(Maintenance::Shared, spy.pairs(0..100));
    assert_learns(&later, &7, leave_to_worker);
}

fn a_map_learns_in_a_forked_child() {
    let spy = Spy::default();
    let map = map_of(Maintenance::Shared, spy.pairs(0..100));
    assert_learns(&map, &7, leave_to_worker);
    await_sleep_of(LULL);

    let map = in_forked_child(map, |map| {
        assert!(is_in_front(&map, &7));
        map.remove(&7);
        assert_learns(&map, &8, || map.maintain());
        assert!(!map.contains_key(&7));
        let own = map_of(Maintenance::Shared, spy.pairs(0..100));
        assert_learns(&own, &9, leave_to_worker);
        drop((map, own));
        assert_eq!(spy.live(), 0);
        assert_threads(1);
    });
    assert!(is_in_front(&map, &7));
    assert_learns(&map, &9, leave_to_worker);
}

fn a_panic_on_the_worker_reaches_the_panic_hook() {
    let (report, reports) = mpsc::channel();
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if on_worker() {
            let _ = report.send(panic.to_string());
        } else {
            usual(panic);
        }
    }));
    for call in [Call::Ord, Call::Drop] {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, spy.pairs(0..100));
        spy.set_hook(move |made, _| assert!(made != call || !on_worker(), "in {call:?}"));
        eventually("the panic is reported", || {
            is_in_front(&map, &0);
            map.extend(spy.pairs([1]));
            // A writer that went on would free the old value itself.
            thread::sleep(LULL / 3);
            reports
                .try_iter()
                .any(|text| text.contains(&format!("in {call:?}")))
        });
        spy.clear_hook();
    }
}
