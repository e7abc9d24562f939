//! When destructors run, on which thread, and what they may do.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use hotroot::{AdaptiveMap, Maintenance, Recording};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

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

#[test]
fn a_thread_that_only_reads_runs_none() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, spy.pairs(0..100));
        let droppers = Arc::new(Mutex::new(Vec::new()));
        let noted = droppers.clone();
        spy.set_hook(move |call, dropped| {
            if call == Call::Drop && !dropped.is_clone {
                noted.lock().unwrap().push(thread::current().id());
            }
        });
        let done = AtomicBool::new(false);
        let read = || {
            for id in (0..100).cycle().take_while(|_| !done.load(SeqCst)) {
                assert_eq!(map.get(&id).unwrap().id, id);
                assert_eq!(map.view().ceiling(&id).unwrap().1.id, id);
            }
        };
        let readers = thread::scope(|scope| {
            let readers = [(); 2].map(|()| scope.spawn(read).thread().id());
            let mut ids = (0..100).cycle();
            while droppers.lock().unwrap().len() < 10_000 || map.stats().reads < 100_000 {
                map.extend(spy.pairs(ids.next()));
            }
            done.store(true, SeqCst);
            readers
        });
        drop(map);
        assert_eq!(spy.live(), 0);
        let droppers = droppers.lock().unwrap();
        assert!(!readers.iter().any(|reader| droppers.contains(reader)));
    });
}

#[test]
fn all_have_run_when_the_last_handle_is_gone() {
    within_deadline(|| {
        for maintenance in EVERY_MAINTENANCE.repeat(30) {
            let spy = Spy::default();
            let map = map_of(maintenance, spy.pairs(0..50));
            thread::scope(|scope| {
                for map in [map.clone(), map] {
                    let spy = &spy;
                    scope.spawn(move || {
                        for id in 0..50 {
                            assert!(map.contains_key(&(id / 8)));
                            map.extend(spy.pairs([id]));
                        }
                    });
                }
            });
            assert_eq!(spy.live(), 0, "{maintenance:?}");
        }
    });
}

#[test]
fn a_snapshot_keeps_its_own_version_and_nothing_later() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, (0..100).map(|id| (id, spy.make(id))));
        map.warm((0..100).map(|id| (id, 10)));
        let snapshot = map.snapshot();
        (100..1000).for_each(|id| drop(map.insert(id % 100, spy.make(id))));
        eventually("only two versions are left", || spy.live() == 200);
        drop(map);
        assert_eq!(spy.live(), 100);
        assert!((0..100).all(|id| snapshot[&id].id == id));
        drop(snapshot);
        assert_eq!(spy.live(), 0);
    });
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
            let values = snapshots.iter().flat_map(|snapshot| snapshot.values());
            let shown: HashSet<u64> = values.map(|value| value.id).collect();
            assert_eq!(spy.live(), shown.len() as isize);
        }
    });
}

#[test]
fn a_removed_value_outlives_another_map_while_it_is_borrowed() {
    within_deadline(|| {
        let (held, others) = (Spy::default(), Spy::default());
        let map = map_of(Maintenance::Shared, [(0u64, held.make(5))]);
        map.warm([(0, 100)]);
        let view = map.view();
        let value = view.get(&0).unwrap();
        map.remove(&0);
        for _ in 0..10 {
            let other = map_of(Maintenance::Shared, others.pairs(0..10));
            other.clear();
            map.maintain();
        }
        assert_eq!((value.id, held.live(), others.live()), (5, 1, 0));
        drop(view);
        eventually("the value is dropped", || held.live() == 0);
    });
}

#[test]
fn the_learner_lets_go_of_a_hot_key_that_is_removed() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = map_of(Maintenance::Shared, spy.pairs(0..100));
        assert_learns(&map, &7, leave_to_worker);
        map.remove(&7);
        eventually("no copy of the key is left", || spy.live() == 2 * 99);
        assert_learns(&map, &8, leave_to_worker);
        map.clear();
        eventually("no key is left", || spy.live() == 0);
    });
}

type Hooks = AdaptiveMap<u64, Arc<OnDrop>>;

#[test]
fn a_destructor_may_use_its_map() {
    let removals: [fn(&Hooks); 7] = [
        |map| drop(map.remove(&0)),
        |map| drop(map.insert(0, Arc::new(OnDrop(None)))),
        |map| drop(map.compute(0, |_| None)),
        |map| map.retain(|_, _| false),
        |map| map.clear(),
        |map| drop(map.replace_all([])),
        |map| map.batch(|batch| _ = batch.remove_range(..1)),
    ];
    within_deadline(move || {
        for (maintenance, remove) in EVERY_MAINTENANCE
            .iter()
            .flat_map(|m| removals.map(|r| (*m, r)))
        {
            let map: Hooks = map_of(maintenance, []);
            let (handle, (report, finished)) = (map.clone(), mpsc::channel());
            let value = OnDrop::run(move || {
                handle.insert(1, Arc::new(OnDrop(None)));
                handle.maintain();
                handle.hot_keys(1);
                report.send(handle.contains_key(&1)).unwrap();
            });
            map.insert(0, Arc::new(value));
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
            Arc::new(OnDrop::run(move || {
                drop(map.insert(key, Arc::new(OnDrop(None))))
            }))
        };
        let _ = map.try_batch(|batch| {
            batch.insert(0, marks(1));
            Err::<(), ()>(())
        });
        map.extend([(0, marks(2)), (0, Arc::new(OnDrop(None)))]);
        assert!(map.view().keys().eq(&[0, 1, 2]));
    });
}

#[test]
fn a_backlog_of_destructors_that_use_the_map_does_not_nest() {
    const BACKLOG: usize = 3000;
    thread_local! { static DEPTH: RefCell<usize> = const { RefCell::new(0) }; }
    within_deadline(|| {
        let map: Hooks = map_of(Maintenance::Manual, []);
        let (finished, deepest) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
        let guard = map.view();
        for _ in 0..BACKLOG {
            let (handle, finished, deepest) = (map.clone(), finished.clone(), deepest.clone());
            let value = OnDrop::run(move || {
                let depth = DEPTH.with_borrow_mut(|depth| {
                    *depth += 1;
                    *depth
                });
                // Stops short of the stack overflow that this test is about.
                if deepest.fetch_max(depth, SeqCst) < 10 {
                    handle.insert(1, Arc::new(OnDrop(None)));
                    handle.maintain();
                }
                DEPTH.set(depth - 1);
                finished.fetch_add(1, SeqCst);
            });
            map.extend([(0, Arc::new(value))]);
        }
        map.clear();
        drop(guard);
        eventually("every destructor finishes", || {
            map.maintain();
            finished.load(SeqCst) == BACKLOG
        });
        assert_eq!(deepest.load(SeqCst), 1);
    });
}

#[test]
fn a_thread_local_may_use_a_map_as_its_thread_ends() {
    thread_local! { static LAST_WORDS: RefCell<Option<OnDrop>> = const { RefCell::new(None) }; }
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
