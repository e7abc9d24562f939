//! The worker's life: when it starts, sleeps and ends, and what happens without it.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Maintenance, Recording};

use crate::support::*;
use crate::system::*;

isolated![
    no_thread_outlives_its_maps,
    a_destructor_on_the_worker_may_drop_the_last_handle,
    an_idle_worker_never_wakes,
    a_replaced_value_is_dropped_within_a_second,
    a_map_works_and_learns_when_no_thread_can_start,
    a_forked_child_can_use_and_drop_a_map,
    a_panic_on_the_worker_reaches_the_panic_hook,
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

fn no_thread_outlives_its_maps() {
    let (spy, threads) = (Spy::default(), thread_count());
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated].repeat(500) {
        let map = map_of(maintenance, spy.pairs(0..20));
        assert!(thread_count() > threads);
        is_in_front(&map, &7);
        map.remove(&7);
        let snapshot = map.snapshot();
        drop(map);
        assert_eq!(spy.live(), 2 * 19);
        assert_threads(threads);
        drop(snapshot);
    }
    assert_eq!(spy.live(), 0);
    let _manual = map_of(Maintenance::Manual, spy.pairs(0..20));
    assert_eq!(thread_count(), threads);
}

fn a_destructor_on_the_worker_may_drop_the_last_handle() {
    struct Owner {
        _map: Option<AdaptiveMap<u64, Arc<Owner>>>,
        _spied: Spied,
    }
    let threads = thread_count();
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated].repeat(5) {
        let spy = Spy::default();
        let owner = |map| {
            Arc::new(Owner {
                _map: map,
                _spied: spy.make(0),
            })
        };
        let map = map_of(maintenance, [(1, owner(None))]);
        map.insert(0, owner(Some(map.clone())));

        // A guard of any map keeps the value alive until our own handle is gone.
        let other = map_of::<u64, u64>(Maintenance::Manual, []);
        let guard = other.view();
        map.remove(&0);
        drop(map);
        assert_eq!(spy.live(), 2);
        drop(guard);

        eventually("the worker drops the whole map", || spy.live() == 0);
        assert_threads(threads);
    }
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

fn a_replaced_value_is_dropped_within_a_second() {
    let (keys, spy) = (Spy::default(), Spy::default());
    let map = map_of(
        Maintenance::Shared,
        (0..5000).map(|id| (keys.make(id), spy.make(id))),
    );
    let assert_soon_freed = |when: &str| {
        let (start, len) = (Instant::now(), map.len() as isize);
        eventually("the value is dropped", || spy.live() == len);
        let delay = start.elapsed();
        println!("{when}: {delay:?}");
        assert!(delay < Duration::from_secs(1), "{when}");
    };

    await_sleep_of(LULL);
    map.insert(keys.make(0), spy.make(0));
    assert_soon_freed("with the worker asleep");

    assert_learns(&map, &1, leave_to_worker);
    (0..1_000_000).for_each(|read| assert!(map.contains_key(&(read % 5000))));
    map.remove(&1);
    assert_soon_freed("for a hot key, after heavy reading");

    let guard = map.view();
    map.clear();
    thread::sleep(LULL);
    assert_eq!(spy.live(), 4999);
    drop(guard);
    assert_soon_freed("after a guard is released");
}

fn a_map_works_and_learns_when_no_thread_can_start() {
    let (spy, threads) = (Spy::default(), thread_count());
    while_threads_cannot_start(|| {
        for maintenance in [Maintenance::Shared, Maintenance::Dedicated] {
            let map = map_of(maintenance, spy.pairs(0..100));
            assert_eq!(thread_count(), threads);
            assert_learns(&map, &7, || map.extend(spy.pairs([0])));
            (0..1000).for_each(|_| map.extend(spy.pairs([0])));
            assert!(spy.live() < 2 * 110, "writers free old values");
        }
    });
    assert_eq!(spy.live(), 0);

    let later = map_of(Maintenance::Shared, spy.pairs(0..100));
    assert_learns(&later, &7, leave_to_worker);
}

fn a_forked_child_can_use_and_drop_a_map() {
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
        let map = map_of(Maintenance::Shared, spy.pairs([0]));
        spy.set_hook(move |made, _| assert!(made != call || !on_worker(), "in {call:?}"));
        eventually("the panic is reported", || {
            is_in_front(&map, &0);
            map.extend(spy.pairs([0]));
            reports
                .try_iter()
                .any(|text| text.contains(&format!("in {call:?}")))
        });
        spy.clear_hook();
    }
}
