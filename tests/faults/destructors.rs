//! When destructors run, on which thread, and what they may do.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use hotroot::{AdaptiveMap, Maintenance, Recording};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

on_every_structure![
    a_thread_that_only_reads_runs_none,
    all_have_run_when_the_last_handle_is_gone,
    a_hot_key_that_is_removed_is_let_go,
    a_destructor_may_use_its_table,
    a_backlog_of_destructors_that_use_the_table_does_not_nest,
    a_thread_local_may_use_a_table_as_its_thread_ends,
];

on_every_structure![with snapshots:
    a_snapshot_keeps_its_own_version_and_nothing_later,
    a_removed_value_outlives_another_table_while_it_is_borrowed,
];

const EVERY_MAINTENANCE: [Maintenance; 3] = [
    Maintenance::Shared,
    Maintenance::Dedicated,
    Maintenance::Manual,
];

/// Runs a closure when it is dropped.
struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

impl OnDrop {
    fn run(action: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(action)))
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

fn a_thread_that_only_reads_runs_none(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 100);
    let droppers = Arc::new(Mutex::new(Vec::new()));
    let noted = droppers.clone();
    spies.set_hook(move |call, dropped| {
        if call == Call::Drop && !dropped.is_clone {
            noted.lock().unwrap().push(thread::current().id());
        }
    });
    let done = AtomicBool::new(false);
    let read = || {
        for id in (0..100).cycle().take_while(|_| !done.load(SeqCst)) {
            assert_eq!(table.get(id), Some(id));
        }
    };
    let readers = thread::scope(|scope| {
        let readers = [(); 2].map(|()| scope.spawn(read).thread().id());
        for id in (0..100).cycle() {
            table.insert(id, id);
            if droppers.lock().unwrap().len() >= 10_000 && table.stats().reads >= 100_000 {
                break;
            }
        }
        done.store(true, SeqCst);
        readers
    });
    drop(table);
    assert_eq!(spies.live(), 0);
    let droppers = droppers.lock().unwrap();
    assert!(!readers.iter().any(|reader| droppers.contains(reader)));
}

fn all_have_run_when_the_last_handle_is_gone(kind: Kind) {
    for maintenance in EVERY_MAINTENANCE.repeat(30) {
        let spies = Spies::default();
        let table = kind.table(maintenance, &spies, 50);
        thread::scope(|scope| {
            for table in [table.handle(), table] {
                scope.spawn(move || {
                    for id in 0..50 {
                        assert_eq!(table.get(id / 8), Some(id / 8));
                        table.insert(id, id);
                    }
                });
            }
        });
        assert_eq!(spies.live(), 0, "{maintenance:?}");
    }
}

fn a_snapshot_keeps_its_own_version_and_nothing_later(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 100);
    table.read(0..100, 10);
    table.maintain();
    let snapshot = table.snapshot();
    (100..1000).for_each(|id| table.insert(id % 100, id));
    eventually("only two versions are left", || spies.values.live() == 200);
    drop(table);
    assert_eq!(spies.values.live(), 100);
    assert!((0..100).all(|id| snapshot(id) == Some(id)));
    drop(snapshot);
    assert_eq!(spies.live(), 0);
}

#[test]
fn snapshots_dropped_in_any_order_keep_just_what_they_show() {
    within_deadline(|| {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
        let spy = Spy::default();
        let map = map_of(Maintenance::Manual, (0..600).map(|id| (id, spy.make(id))));
        let mut ids = 600..;
        let mut snapshots = Vec::new();
        for _ in 0..300 {
            let outcome = map.try_batch(|batch| {
                for id in ids.by_ref().take(random.random_range(1..4)) {
                    let key = random.random_range(0..800);
                    match id % 8 {
                        0 => drop(batch.remove_range(key..key + 5)),
                        1 => drop(batch.remove(&key)),
                        _ => drop(batch.insert(key, spy.make(id))),
                    }
                }
                random.random_bool(0.8).then_some(()).ok_or(())
            });
            if outcome.is_ok() {
                snapshots.push(map.snapshot());
            }
        }
        drop(map);
        snapshots.shuffle(&mut random);
        while snapshots.pop().is_some() {
            let mut is_shown = vec![false; ids.start as usize];
            for value in snapshots.iter().flat_map(|snapshot| snapshot.values()) {
                is_shown[value.id as usize] = true;
            }
            let shown = is_shown.iter().filter(|is_shown| **is_shown).count();
            assert_eq!(spy.live(), shown as isize);
        }
    });
}

fn a_removed_value_outlives_another_table_while_it_is_borrowed(kind: Kind) {
    let (held, others) = (Spies::default(), Spies::default());
    let table = kind.table(Maintenance::Shared, &held, 1);
    table.read(0..1, 100);
    table.maintain();
    let view = table.view();
    table.remove(0);
    for other in Kind::ALL.repeat(3) {
        other.table(Maintenance::Shared, &others, 10).clear();
        table.maintain();
    }
    assert_eq!(
        (view(0), held.values.live(), others.live()),
        (Some(0), 1, 0)
    );
    drop(view);
    eventually("the value is dropped", || held.values.live() == 0);
}

fn a_hot_key_that_is_removed_is_let_go(kind: Kind) {
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 100);
    let (live, live_an_entry) = (spies.live(), spies.live() / 100);
    table.read(7..8, 1000);
    table.maintain();
    table.remove(7);
    eventually("no copy of the key is left", || {
        spies.live() <= live - live_an_entry
    });
    table.read(8..9, 1000);
    table.maintain();
    table.clear();
    eventually("no key is left", || spies.live() == 0);
}

type Hooks = AdaptiveMap<u64, Spied>;

fn inert() -> Spied {
    Spy::default().make(0)
}

/// A value that runs `action` when it is dropped. Its clones do not.
fn value_that_runs(action: impl Fn() + Send + Sync + 'static) -> Spied {
    let (spy, action) = (Spy::default(), Mutex::new(Some(action)));
    spy.set_hook(move |call, value| {
        if call == Call::Drop && !value.is_clone {
            action
                .lock()
                .unwrap()
                .take()
                .into_iter()
                .for_each(|action| action());
        }
    });
    spy.make(0)
}

fn a_destructor_may_use_its_table(kind: Kind) {
    let removals: [fn(&Table); 4] = [
        |table| table.remove(0),
        |table| table.insert(0, 0),
        |table| table.clear(),
        |table| table.remove_range(0..1),
    ];
    for maintenance in EVERY_MAINTENANCE {
        for remove in removals {
            let table = kind.table(maintenance, &Spies::default(), 0);
            let (handle, (report, finished)) = (table.handle(), mpsc::channel());
            let value = value_that_runs(move || {
                handle.insert(1, 1);
                handle.maintain();
                report.send(handle.get(1)).unwrap();
            });
            table.store(0, value);
            table.read(0..1, 100);
            table.maintain();
            remove(&table);
            eventually("the destructor finishes", || {
                if maintenance == Maintenance::Manual {
                    table.maintain();
                }
                finished.try_recv() == Ok(Some(1))
            });
        }
    }
}

#[test]
fn a_destructor_may_use_its_map_after_the_writes_that_only_a_map_has() {
    let removals: [fn(&Hooks); 3] = [
        |map| drop(map.compute(0, |_| None)),
        |map| map.retain(|_, _| false),
        |map| drop(map.replace_all([])),
    ];
    within_deadline(move || {
        for (maintenance, remove) in EVERY_MAINTENANCE
            .iter()
            .flat_map(|m| removals.map(|r| (*m, r)))
        {
            let map: Hooks = map_of(maintenance, []);
            let (handle, (report, finished)) = (map.clone(), mpsc::channel());
            let value = value_that_runs(move || {
                handle.insert(1, inert());
                handle.maintain();
                handle.hot_keys(1);
                report.send(handle.contains_key(&1)).unwrap();
            });
            map.insert(0, value);
            map.warm([(0, 100)]);
            remove(&map);
            eventually("the destructor finishes", || {
                if maintenance == Maintenance::Manual {
                    map.maintain();
                }
                finished.try_recv() == Ok(true)
            });
        }
    });
}

#[test]
fn a_value_that_never_got_published_may_use_the_map_too() {
    within_deadline(|| {
        let map: Hooks = map_of(Maintenance::Manual, []);
        let marks = |key| {
            let map = map.clone();
            value_that_runs(move || drop(map.insert(key, inert())))
        };
        let _ = map.try_batch(|batch| {
            batch.insert(0, marks(1));
            Err::<(), ()>(())
        });
        map.extend([(0, marks(2)), (0, inert())]);
        map.maintain();
        assert!(map.view().keys().eq(&[0, 1, 2]));
    });
}

fn a_backlog_of_destructors_that_use_the_table_does_not_nest(kind: Kind) {
    const BACKLOG: usize = 3000;
    thread_local! { static DEPTH: Cell<usize> = const { Cell::new(0) }; }
    let table = kind.table(Maintenance::Manual, &Spies::default(), 0);
    let (finished, deepest) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    for key in (2..).take(BACKLOG) {
        let (handle, finished, deepest) = (table.handle(), finished.clone(), deepest.clone());
        let value = value_that_runs(move || {
            let depth = DEPTH.replace(DEPTH.get() + 1) + 1;
            // Stops short of the stack overflow that this test is about.
            if deepest.fetch_max(depth, SeqCst) < 10 {
                handle.insert(1, 1);
                handle.maintain();
            }
            DEPTH.set(depth - 1);
            finished.fetch_add(1, SeqCst);
        });
        table.store(key, value);
    }
    table.clear();
    eventually("every destructor finishes", || {
        table.maintain();
        finished.load(SeqCst) == BACKLOG
    });
    assert_eq!(deepest.load(SeqCst), 1);
}

thread_local! { static LAST_WORDS: RefCell<Option<OnDrop>> = const { RefCell::new(None) }; }

fn a_thread_local_may_use_a_table_as_its_thread_ends(kind: Kind) {
    // Thread-locals are dropped in an order that follows their first use.
    for uses_table_first in [false, true] {
        let table = kind.table(Maintenance::Shared, &Spies::default(), 1);
        let (ours, theirs) = (table.handle(), table.handle());
        let last_words = OnDrop::run(move || {
            theirs.insert(1, theirs.get(0).unwrap() + 1);
            theirs.maintain();
            let own = kind.table(Maintenance::Shared, &Spies::default(), 3);
            theirs.insert(2, own.get(2).unwrap());
        });
        let thread = thread::spawn(move || {
            ours.read(0..1, uses_table_first.into());
            LAST_WORDS.set(Some(last_words));
            ours.read(0..1, 1);
        });
        thread.join().unwrap();
        assert!((0..3).all(|key| table.get(key) == Some(key)));
    }
}

#[test]
fn a_map_still_learns_after_a_thread_used_it_as_it_ended() {
    within_deadline(|| {
        for recording in [Recording::Adaptive, Recording::Exact] {
            // Thread-locals are dropped in an order that follows their first use.
            for uses_map_first in [false, true] {
                let map = AdaptiveMap::builder().recording(recording).build().unwrap();
                map.insert(0u64, 1u64);
                let (ours, theirs) = (map.clone(), map.clone());
                let last_words = OnDrop::run(move || {
                    let view = theirs.view();
                    theirs.insert(1, view[&0] + 1);
                    theirs.maintain();
                    let own = AdaptiveMap::from([(0, theirs.snapshot()[&1] + 1)]);
                    theirs.insert(2, own.get(&0).unwrap());
                });
                let thread = thread::spawn(move || {
                    if uses_map_first {
                        assert!(ours.contains_key(&0));
                    }
                    LAST_WORDS.set(Some(last_words));
                    assert!(ours.contains_key(&0));
                });
                thread.join().unwrap();
                assert!(map.view().values().eq(&[1, 2, 3]));
                assert_learns(&map, &2, leave_to_worker);
            }
        }
    });
}
