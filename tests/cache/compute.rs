//! `update`, `compute`, `remove`, `remove_if` and `invalidate_if` under races and misuse.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hotroot::{Cache, Op, RemovalCause};

use crate::support::{
    Clock, DEADLINE, Events, PausedLoad, manual, refreshing, secs, with_deadline,
};

/// Runs `meanwhile` on another thread while an update of key 1, which then decides on `op`, is inside its
/// closure. Says whether `meanwhile` ended within `patience`, and gives its result.
fn during_update<R: Send>(
    cache: &Cache<u64, u64>,
    (op, patience): (Op<u64>, Duration),
    meanwhile: impl FnOnce() -> R + Send,
) -> (bool, R) {
    let (done, is_done) = mpsc::channel();
    thread::scope(|scope| {
        let mut other = None;
        cache.update(1, |_| {
            let thread = scope.spawn(move || (meanwhile(), done.send(())).0);
            other = Some((is_done.recv_timeout(patience).is_ok(), thread));
            op
        });
        let (has_ended, thread) = other.take().unwrap();
        (has_ended, thread.join().unwrap())
    })
}

/// Long enough for a call that does not wait to end, as a rule.
const A_WHILE: Duration = Duration::from_millis(50);

#[test]
fn no_increment_is_lost_or_taken_twice() {
    with_deadline(|| {
        let cache = Cache::<u64, u64>::new(10);
        let count = || {
            let taken = (1..=5_000).filter_map(|step| {
                cache.compute(1, |old| Some(old.map_or(1, |old| old + 1)));
                (step % 100 == 0).then(|| cache.remove(&1))?
            });
            taken.sum::<u64>()
        };
        let taken = thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(count))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(taken.iter().sum::<u64>(), 20_000);
    });
}

#[test]
fn a_slow_update_holds_up_no_write_to_another_key() {
    let cache = manual().max_capacity(100).build().unwrap();
    let others = || {
        (2..202).for_each(|key| cache.insert(key, key));
        assert_eq!(cache.compute(2, |_| Some(20)), Some(20));
        assert_eq!(
            (cache.remove(&2), cache.get_with(&2, || 21)),
            (Some(20), 21)
        );
        cache.invalidate_range(3..);
        cache.maintain();
    };
    assert!(during_update(&cache, (Op::Put(10), DEADLINE), others).0);
    assert!(cache.iter().eq([(1, 10), (2, 21)]));
}

#[test]
fn a_write_that_looks_at_the_value_waits_for_an_update_of_its_key() {
    type Write = fn(&Cache<u64, u64>) -> Option<u64>;
    let writes: [(Write, _); 4] = [
        (|cache| cache.compute(1, |old| old.copied()), Some(11)),
        (|cache| cache.remove(&1), None),
        (|cache| cache.remove_if(&1, |&value| value == 11), None),
        (
            |cache| Some(10 + cache.invalidate_if(|_, &value| value == 11) as u64),
            None,
        ),
    ];
    with_deadline(move || {
        for (write, left) in writes {
            let cache = manual().build().unwrap();
            cache.insert(1, 10);
            let outcome = during_update(&cache, (Op::Put(11), A_WHILE), || write(&cache));
            assert_eq!((outcome, cache.get(&1)), ((false, Some(11)), left));
        }
    });
}

#[test]
fn an_insert_or_an_invalidation_during_an_update_comes_after_it() {
    use RemovalCause::{Explicit, Replaced};
    type Write = fn(&Cache<u64, u64>);
    let writes: [(Write, _, _); 4] = [
        (|cache| cache.insert(1, 12), Some(12), Replaced),
        (|cache| cache.invalidate(&1), None, Explicit),
        (|cache| cache.invalidate_range(..5), None, Explicit),
        (|cache| cache.invalidate_all(), None, Explicit),
    ];
    for (write, left, cause) in writes {
        for (old, op) in [
            (Some(10), Op::Put(11)),
            (None, Op::Put(11)),
            (Some(10), Op::Remove),
        ] {
            let events = Events::default();
            let cache = manual()
                .eviction_listener(events.listener())
                .build()
                .unwrap();
            old.inspect(|&old| cache.insert(1, old));
            assert!(during_update(&cache, (op, DEADLINE), || write(&cache)).0);
            assert_eq!(cache.get(&1), left);
            let gone = old.into_iter().chain((op == Op::Put(11)).then_some(11));
            assert_eq!(
                events.take(),
                Vec::from_iter(gone.map(|value| (1, value, cause)))
            );
        }
    }
}

#[test]
fn a_load_that_ends_during_an_update_is_not_stored_under_it() {
    let cache = manual().build().unwrap();
    let load = || (cache.get_with(&1, || 5), cache.get(&1));
    assert_eq!(
        during_update(&cache, (Op::Put(11), DEADLINE), load),
        (true, (5, None))
    );
    assert_eq!(cache.get(&1), Some(11));
}

#[test]
fn a_refresh_that_ends_during_an_update_is_tried_again() {
    let (send, requests) = mpsc::channel();
    let (cache, clock) = refreshing(manual().refresh_with(move |refresh| _ = send.send(refresh)));
    cache.insert(1, 10);
    clock.advance(secs(1));
    cache.get(&1);
    let refresh = requests.try_recv().unwrap();
    during_update(&cache, (Op::Keep, DEADLINE), || refresh.complete(11));
    assert_eq!(cache.get(&1), Some(10));
    requests.try_recv().unwrap().complete(12);
    assert_eq!(cache.get(&1), Some(12));
}

#[test]
fn a_stream_of_updates_does_not_keep_invalidate_if_out() {
    with_deadline(|| {
        let (cache, is_over) = (manual().build().unwrap(), AtomicBool::new(false));
        let slowly = |_: Option<&u64>| (thread::sleep(Duration::from_millis(2)), Some(1)).1;
        thread::scope(|scope| {
            for key in 0..8 {
                let (cache, is_over) = (&cache, &is_over);
                scope.spawn(move || {
                    while !is_over.load(SeqCst) {
                        cache.compute(key, slowly);
                    }
                });
            }
            let mut removed = 0;
            while removed < 100 {
                removed += cache.invalidate_if(|_, _| true);
            }
            is_over.store(true, SeqCst);
        });
    });
}

#[test]
fn keeping_an_entry_renews_no_lifetime_and_calls_no_listener() {
    for builder in [
        manual().time_to_live(secs(5)),
        manual().time_to_idle(Duration::from_millis(4_500)),
    ] {
        let (clock, events) = (Clock::new(), Events::default());
        let builder = builder
            .clock(clock.reader())
            .eviction_listener(events.listener());
        let cache = builder.build().unwrap();
        cache.insert(1, 10);
        for _ in 0..5 {
            assert_eq!(cache.update(1, |_| Op::Keep), Some(10));
            assert_eq!(cache.remove_if(&1, |_| false), None);
            clock.advance(secs(1));
        }
        assert_eq!(
            (cache.update(1, |_| Op::Keep), events.take()),
            (None, vec![])
        );
    }
}

#[test]
fn keeping_a_key_absent_leaves_its_load_alone() {
    let cache = manual().build().unwrap();
    let load = PausedLoad::start(&cache, 1, || 10);
    assert_eq!(cache.update(1, |_| Op::Keep), None);
    load.finish().unwrap();
    assert_eq!(cache.get(&1), Some(10));
}

#[test]
fn a_closure_may_use_other_keys_and_panics_where_it_would_wait_for_itself() {
    with_deadline(|| {
        let cache = manual().build().unwrap();
        (0..3).for_each(|key| cache.insert(key, key));
        let nested = |_: Option<&u64>| cache.compute(3, |_| cache.get(&2).map(|two| two + 1));
        assert_eq!(cache.compute(0, nested), Some(3));
        let misuses: [&dyn Fn(); 4] = [
            &|| _ = cache.compute(0, |_| cache.compute(0, |_| None)),
            &|| _ = cache.compute(0, |_| cache.remove(&0)),
            &|| _ = cache.compute(0, |_| Some(cache.invalidate_if(|_, _| true) as u64)),
            &|| _ = cache.invalidate_if(|&key, _| (key == 2).then(|| cache.insert(9, 9)).is_none()),
        ];
        for misuse in misuses {
            assert!(catch_unwind(AssertUnwindSafe(misuse)).is_err());
            assert!(cache.iter().eq([(0, 3), (1, 1), (2, 2), (3, 3)]));
            assert_eq!(
                cache.update(0, |_| Op::Keep),
                Some(3),
                "the key is free again"
            );
        }
    });
}
