//! A panic in user code leaves the map whole and still learning, and leaks nothing.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use hotroot::{AdaptiveMap, Maintenance, Summary};

use crate::support::*;

on_every_structure![
    in_any_call_leaves_a_write_whole_or_undone,
    in_each_stored_destructor_leaks_nothing,
];

const LEN: u64 = 60;
/// No call below removes it.
const SURVIVOR: u64 = 2;

fn ids() -> impl Iterator<Item = u64> {
    (0..LEN).map(|id| 2 * id)
}

/// The entries, once lookups have been seen to agree with a scan.
fn contents<S>(map: &AdaptiveMap<Spied, Spied, S>) -> BTreeMap<u64, u64> {
    let view = map.snapshot();
    let scan: Vec<_> = view.iter().map(|(k, v)| (k.id, v.id)).collect();
    let lookups = (0..2 * LEN).filter_map(|id| Some((id, view.get(&id)?.id)));
    assert_eq!(scan, lookups.collect::<Vec<_>>());
    assert_eq!(scan.len(), view.len());
    scan.into_iter().collect()
}

/// Counts entries, by way of their `Clone`, so that a spy can make it panic.
#[derive(Clone)]
struct Count(usize);

thread_local! { static FAIL_NEXT_DROP: Cell<bool> = const { Cell::new(false) }; }

impl Drop for Count {
    fn drop(&mut self) {
        if FAIL_NEXT_DROP.take() {
            resume_unwind(Box::new(()));
        }
    }
}

impl Summary<Spied, Spied> for Count {
    fn empty() -> Self {
        Self(0)
    }
    fn of(_: &Spied, value: &Spied) -> Self {
        drop(value.clone());
        Self(1)
    }
    fn combine(&self, later: &Self) -> Self {
        Self(self.0 + later.0)
    }
}

type Action<S> = fn(&AdaptiveMap<Spied, Spied, S>, &Spy);

fn actions<S: Summary<Spied, Spied>>() -> [(&'static str, Action<S>); 14] {
    [
        ("get", |map, spy| drop(map.get(&spy.make(10)))),
        ("range", |map, spy| {
            _ = map.view().range_count(spy.make(5)..)
        }),
        ("insert", |map, spy| {
            drop(map.insert(spy.make(11), spy.make(0)))
        }),
        ("overwrite", |map, spy| {
            drop(map.insert(spy.make(10), spy.make(0)))
        }),
        ("remove", |map, spy| drop(map.remove(&spy.make(10)))),
        ("compute", |map, spy| {
            drop(map.compute(spy.make(10), |_| Some(spy.make(0))))
        }),
        ("get_or_insert_with", |map, spy| {
            drop(map.get_or_insert_with(spy.make(11), || spy.make(0)))
        }),
        ("retain", |map, _| map.retain(|key, _| key.clone().id < 8)),
        ("extend", |map, spy| map.extend(spy.pairs(8..14))),
        ("replace_all", |map, spy| {
            drop(map.replace_all(spy.pairs([9, SURVIVOR, 9, 4])))
        }),
        ("batch", |map, spy| {
            map.batch(|batch| {
                batch.insert(spy.make(10), spy.make(0));
                batch.remove_range(spy.make(11)..spy.make(30));
                batch.remove(&spy.make(4));
            });
        }),
        ("maintain", |map, _| map.maintain()),
        ("warm", |map, spy| {
            map.warm([(spy.make(50), 900), (spy.make(51), 900)])
        }),
        ("hot_keys", |map, _| drop(map.hot_keys(5))),
    ]
}

/// A map with some keys in its front, and reads of others still to count.
fn map_in_use<S: Summary<Spied, Spied>>(spy: &Spy) -> AdaptiveMap<Spied, Spied, S> {
    let builder = SpiedMap::builder().maintenance(Maintenance::Manual);
    let map = builder.seed(7).summary().build().unwrap();
    map.extend(spy.pairs(ids()));
    map.warm([4, 10, 12].map(|id| (spy.make(id), 100)));
    (0..300).for_each(|read| assert!(map.contains_key(&(40 + read % 3 * 2))));
    map
}

/// Repeats each action, with a panic at each point in turn where it makes `call`.
fn panic_at_every<S: Summary<Spied, Spied>>(call: Call, check: fn(&AdaptiveMap<Spied, Spied, S>)) {
    let mut panics = 0;
    for (name, action) in actions::<S>() {
        for skip in 0.. {
            let spy = Spy::default();
            let map = map_in_use::<S>(&spy);
            let before = contents(&map);
            let fired = spy.panic_once(skip, move |made| made == call);
            let outcome = catch_unwind(AssertUnwindSafe(|| action(&map, &spy)));
            spy.clear_hook();
            if !fired() {
                outcome.unwrap();
                break;
            }
            panics += 1;
            let place = format!("{name}, after {skip} calls of {call:?}");
            assert!(outcome.is_err(), "the caller saw no panic in {place}");
            assert_eq!(contents(&map), before, "{place}");

            action(&map, &spy);
            assert_learns(&map, &SURVIVOR, || map.maintain());
            contents(&map);
            check(&map);
            drop(map);
            assert_eq!(spy.live(), 0, "{place}");
        }
    }
    assert!(panics >= 10, "only {panics} panics in {call:?}");
}

#[test]
fn in_ord_changes_nothing() {
    within_deadline(|| panic_at_every::<()>(Call::Ord, |_| ()));
}

#[test]
fn in_hash_changes_nothing() {
    within_deadline(|| panic_at_every::<()>(Call::Hash, |_| ()));
}

#[test]
fn in_clone_or_a_summary_changes_nothing() {
    within_deadline(|| {
        panic_at_every::<Count>(Call::Clone, |map| {
            assert_eq!(map.view().range_summary::<u64, _>(..).0, map.len());
        });
    });
}

fn in_any_call_leaves_a_write_whole_or_undone(kind: Kind) {
    let entries = |table: &Table| -> Vec<_> { (0..=LEN).map(|key| table.get(key)).collect() };
    let writes: [fn(&Table); 6] = [
        |table| table.insert(LEN, 0),
        |table| table.insert(10, 0),
        |table| table.remove(10),
        |table| table.remove_range(10..20),
        |table| table.clear(),
        |table| table.maintain(),
    ];
    let in_use = |spy: &Spy| {
        let table = kind.table(Maintenance::Manual, &Spies::of(spy), LEN);
        table.read(8..12, 100);
        table.maintain();
        table.read(30..33, 100);
        table
    };
    let mut panics = 0;
    for (index, write) in writes.into_iter().enumerate() {
        let unharmed = in_use(&Spy::default());
        let before = entries(&unharmed);
        write(&unharmed);
        let after = entries(&unharmed);
        for skip in 0.. {
            let (spy, place) = (Spy::default(), format!("write {index}, after {skip} calls"));
            let table = in_use(&spy);
            let fired = spy.panic_once(skip, |call| call != Call::Drop);
            let outcome = catch_unwind(AssertUnwindSafe(|| write(&table)));
            spy.clear_hook();
            let seen = entries(&table);
            assert!(
                seen == after || (outcome.is_err() && seen == before),
                "{place}"
            );

            write(&table);
            table.maintain();
            assert_eq!(entries(&table), after, "{place}");
            assert_eq!(table.len(), after.iter().flatten().count(), "{place}");
            drop(table);
            assert_eq!(spy.live(), 0, "{place}");
            if !fired() {
                break;
            }
            panics += 1;
        }
    }
    assert!(panics > 0);
}

fn in_each_stored_destructor_leaks_nothing(kind: Kind) {
    for maintenance in [Maintenance::Manual, Maintenance::Shared] {
        let spies = Spies::default();
        let table = kind.table(maintenance, &spies, LEN);
        // The clones are those that calls hand back.
        spies.values.set_hook(|call, value| {
            if call == Call::Drop && !value.is_clone {
                resume_unwind(Box::new(()));
            }
        });
        table.read(0..LEN, 10);
        table.maintain();
        (0..10).for_each(|key| table.insert(key, 100 + key));
        table.remove(10);
        table.remove_range(11..LEN);
        table.maintain();
        assert!((0..LEN).filter_map(|key| table.get(key)).eq(100..110));
        drop(table);
        assert_eq!(spies.live(), 0);
    }
}

#[test]
fn in_a_closure_changes_nothing() {
    fn fail<T>() -> T {
        resume_unwind(Box::new(()))
    }
    let actions: [Action<()>; 6] = [
        |map, spy| drop(map.compute(spy.make(10), |_| fail())),
        |map, spy| drop(map.get_or_insert_with(spy.make(11), fail)),
        |map, _| map.retain(|key, _| key.id > 20 && fail()),
        |map, spy| map.extend(spy.pairs(0..9).into_iter().chain(std::iter::from_fn(fail))),
        |map, _| drop(map.replace_all(std::iter::from_fn(fail))),
        |map, spy| {
            map.batch(|batch| {
                batch.insert(spy.make(10), spy.make(0));
                batch.clear();
                fail::<()>();
            });
        },
    ];
    within_deadline(move || {
        let spy = Spy::default();
        let map = map_in_use(&spy);
        let before = contents(&map);
        for action in actions {
            assert!(catch_unwind(AssertUnwindSafe(|| action(&map, &spy))).is_err());
            assert_eq!(contents(&map), before);
            assert!(is_in_front(&map, &10));
        }
        drop(map);
        assert_eq!(spy.live(), 0);
    });
}

#[test]
fn caught_inside_a_batch_leaves_the_batch_whole() {
    within_deadline(|| {
        for skip in 0.. {
            let spy = Spy::default();
            let map = map_in_use::<Count>(&spy);
            let fired = spy.panic_once(skip, |call| call != Call::Drop);
            let mut seen = Vec::new();
            map.batch(|batch| {
                let _ = catch_unwind(AssertUnwindSafe(|| {
                    batch.insert(spy.make(10), spy.make(0));
                    batch.remove_range(spy.make(11)..spy.make(14));
                }));
                spy.clear_hook();
                seen.extend(batch.iter().map(|(key, value)| (key.id, value.id)));
            });
            assert!(contents(&map).into_iter().eq(seen));
            assert_eq!(map.view().range_summary::<u64, _>(..).0, map.len());
            drop(map);
            assert_eq!(spy.live(), 0);
            if !fired() {
                break;
            }
        }
    });
}

#[test]
fn on_the_worker_leaves_it_learning() {
    /// More than the front holds, so that the worker clones keys. A short half-life makes them take
    /// turns. It never hashes one, as each entry keeps its hash.
    const LEN: u64 = 680;
    within_deadline(|| {
        for call in [Call::Ord, Call::Clone, Call::Drop] {
            let spy = Spy::default();
            let map = SpiedMap::builder().half_life(300).front_capacity(200);
            let map = map.seed(7).build().unwrap();
            map.extend(spy.pairs(0..=LEN));
            let fired = spy.panic_once(3, move |made| made == call && on_worker());
            eventually(&format!("the worker panics in {call:?}"), || {
                (0..4 * LEN).for_each(|read| assert!(map.contains_key(&(read / 4))));
                fired()
            });
            assert_learns(&map, &LEN, leave_to_worker);
            assert!(map.view().values().map(|value| value.id).eq(0..=LEN));
            drop(map);
            assert_eq!(spy.live(), 0, "after a panic in {call:?}");
        }
    });
}

#[test]
fn that_repeats_for_one_key_does_not_stop_others_being_learned() {
    within_deadline(|| {
        let spy = Spy::default();
        let map = SpiedMap::builder()
            .front_capacity(8)
            .seed(7)
            .build()
            .unwrap();
        map.extend(spy.pairs(ids()));
        let (report, panics) = std::sync::mpsc::channel();
        spy.set_hook(move |call, key| {
            if call == Call::Ord && key.id == 10 && on_worker() {
                let _ = report.send(());
                resume_unwind(Box::new(()));
            }
        });
        eventually("the worker panics", || {
            is_in_front(&map, &10);
            panics.try_recv().is_ok()
        });
        // With this seed, the search for this key does not meet the faulty one.
        assert_learns(&map, &100, leave_to_worker);
    });
}

#[test]
fn in_every_destructor_goes_no_further() {
    within_deadline(|| {
        for maintenance in [Maintenance::Manual, Maintenance::Shared] {
            let spy = Spy::default();
            let map = map_of(maintenance, spy.pairs(ids()));
            spy.set_hook(|call, _| {
                if call == Call::Drop {
                    resume_unwind(Box::new(()));
                }
            });
            for id in [4, 10, 12, 100] {
                assert_learns(&map, &id, || map.maintain());
            }
            let snapshot = map.snapshot();
            map.extend(spy.pairs(8..14));
            map.retain(|key, _| key.id < 50);
            map.batch(|batch| assert_eq!(batch.remove_range(12..), 20));
            assert!(contents(&map).into_keys().eq([0, 2, 4, 6, 8, 9, 10, 11]));
            assert_learns(&map, &SURVIVOR, || map.maintain());
            drop(snapshot);
            drop(map);
            assert_eq!(spy.live(), 0);
        }
    });
}

#[test]
fn in_the_destructor_of_a_summary_leaks_no_entry() {
    within_deadline(|| {
        let spy = Spy::default();
        let snapshot = map_in_use::<Count>(&spy).snapshot();
        FAIL_NEXT_DROP.set(true);
        drop(snapshot);
        assert!(!FAIL_NEXT_DROP.get());
        assert_eq!(spy.live(), 0);
    });
}

#[test]
fn a_call_that_would_deadlock_in_a_batch_panics_with_the_reason() {
    let calls: [fn(&AdaptiveMap<u64, u64>); 8] = [
        |map| _ = map.insert(1, 1),
        |map| map.batch(|_| ()),
        |map| drop(map.replace_all([])),
        |map| map.maintain(),
        |map| drop(map.hot_keys(1)),
        |map| map.warm([(0, 1)]),
        |map| _ = map.tuning(),
        |map| _ = map.get_or_insert_with(1, || 1),
    ];
    within_deadline(move || {
        let map = AdaptiveMap::from([(0, 0)]);
        for call in calls {
            let panic = catch_unwind(|| {
                map.compute(0, |_| {
                    call(&map);
                    None
                })
            })
            .unwrap_err();
            let message = panic.downcast_ref::<&str>().unwrap();
            assert!(message.contains("inside its own batch"), "{message}");
            assert_eq!(map.insert(0, 0), Some(0));
            assert_eq!(map.len(), 1);
        }
    });
}
