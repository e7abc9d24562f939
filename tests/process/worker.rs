//! The worker's life: when it starts, sleeps and ends, and what happens without it.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::stall::StalledRead;
use crate::support::*;
use crate::system::*;

isolated![
    an_idle_worker_never_wakes,
    a_map_learns_when_no_thread_can_start,
    a_map_learns_in_a_forked_child,
    a_panic_on_the_worker_reaches_the_panic_hook,
    slow_reads_of_thousands_of_maps_are_all_counted,
    a_busy_writer_does_not_starve_the_others,
];

on_every_structure![
    no_thread_outlives_its_tables,
    a_destructor_on_the_worker_may_drop_the_last_handle,
    the_worker_sleeps_once_a_table_is_left_alone,
    a_replaced_value_is_dropped_within_a_second,
    the_worker_drops_a_value_as_deep_as_a_main_thread_can,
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

        // It keeps the value alive until our own handle is gone.
        let stalled = StalledRead::begin();
        table.remove(1);
        drop(table);
        assert_eq!(spies.values.live(), 1);
        drop(stalled);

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

    if kind != Kind::Cache {
        let view = table.view();
        table.remove(2);
        await_sleep_of(LULL);
        assert_eq!(spies.values.live(), 4999);
        drop(view);
        assert_soon_freed("after a view is dropped");
    }

    let (stalled, len) = (StalledRead::begin(), table.len() as isize);
    table.clear();
    thread::sleep(LULL);
    assert_eq!(spies.values.live(), len);
    drop(stalled);
    assert_soon_freed("after a stalled read has ended");
}

fn the_worker_drops_a_value_as_deep_as_a_main_thread_can(kind: Kind) {
    const MAIN_STACK_BYTES: usize = 8 << 20;
    /// Its destructor takes nearly all of a main thread's stack, as that of a long linked list would.
    struct Deep(mpsc::Sender<bool>);
    impl Drop for Deep {
        fn drop(&mut self) {
            fn descend(top: usize) {
                let frame = [0u8; 1024];
                if top.abs_diff(black_box(&frame).as_ptr().addr()) < MAIN_STACK_BYTES / 8 * 7 {
                    descend(top);
                }
                black_box(&frame);
            }
            let top = 0u8;
            descend((&raw const top).addr());
            self.0.send(on_worker()).unwrap();
        }
    }
    let (report, ends) = mpsc::channel();
    let deep = || Deep(report.clone());

    let (first, main) = (deep(), thread::Builder::new().stack_size(MAIN_STACK_BYTES));
    main.spawn(|| drop(first)).unwrap().join().unwrap();
    assert_eq!(ends.try_recv(), Ok(false));

    // The value owns its spy, whose hook owns the deep one.
    let table = kind.table(Maintenance::Shared, &Spies::default(), 1);
    let (owner, second) = (Spy::default(), deep());
    owner.set_hook(move |_, _| _ = black_box(&second));
    table.store(1, owner.make(1));
    drop(owner);
    // It keeps this thread from dropping the value itself.
    let stalled = StalledRead::begin();
    table.remove(1);
    drop(stalled);
    assert_eq!(ends.recv_timeout(DEADLINE / 2), Ok(true));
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

/// They fill more than one page of the worker's calls, and new maps take the places of dropped ones.
fn slow_reads_of_thousands_of_maps_are_all_counted() {
    const READS: u64 = 6;
    let map = |_| map_of(Maintenance::Shared, [(7u64, 7u64)]);
    let mut maps: Vec<_> = (0..5000).map(map).collect();
    (0..5000)
        .step_by(3)
        .for_each(|index| maps[index] = map(index));
    for round in 1..=2 {
        for map in &maps {
            (0..READS).for_each(|_| assert_eq!(map.get(&7), Some(7)));
        }
        eventually("the worker has counted every read", || {
            maps.iter().all(|map| map.frequency(&7) == round * READS)
        });
    }
}

/// Each batch outlasts a turn, and its writer asks for the lock again at once.
fn a_busy_writer_does_not_starve_the_others() {
    const WRITERS: u64 = 8;
    const BATCHES: u64 = 400;
    let (map, begun) = (
        map_of::<u64, u64>(Maintenance::Manual, []),
        AtomicU64::new(0),
    );
    let write = || {
        let mut made = 0;
        while begun.load(SeqCst) < BATCHES {
            map.batch(|batch| {
                batch.insert(0, begun.fetch_add(1, SeqCst));
                thread::sleep(Duration::from_millis(2));
            });
            made += 1;
        }
        made
    };
    let made = thread::scope(|scope| {
        let writers = [(); WRITERS as usize].map(|()| scope.spawn(write));
        writers.map(|writer| writer.join().unwrap())
    });
    assert!(
        made.iter().all(|made| *made >= BATCHES / WRITERS / 2),
        "{made:?}"
    );
}
