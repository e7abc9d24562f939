//! Crowds of callers on one key, in simulated time.

use std::cell::Cell;
use std::future::{pending, poll_fn, ready};
use std::task::Poll::{Pending, Ready};

use rand::seq::SliceRandom;

use crate::allocator::held_bytes;
use crate::support::manual;
use crate::task::Task;
use crate::workloads::seeded;

/// The ticks that a load takes.
const LOAD: u64 = 20;

/// Gives the tick at which it began, [`LOAD`] ticks later.
async fn load(now: &Cell<u64>) -> u64 {
    let began = now.get();
    poll_fn(|context| {
        context.waker().wake_by_ref();
        if now.get() < began + LOAD {
            Pending
        } else {
            Ready(began)
        }
    })
    .await
}

/// A task, and the tick at which it came.
type Call<'a> = (u64, Task<'a, u64>);

const ORDERS: [fn(&mut [Call<'_>], u64); 3] = [
    |calls, _| calls.sort_by_key(|call| call.0),
    |calls, _| calls.sort_by_key(|call| u64::MAX - call.0),
    |calls, tick| calls.shuffle(&mut seeded(tick)),
];

/// Polls the calls that were woken, and shows `ended` when each that ends came, and what it got.
fn poll_woken(calls: &mut Vec<Call<'_>>, mut ended: impl FnMut(u64, u64)) {
    calls.retain_mut(|(came, task)| {
        !task.is_woken() || task.resume().map(|value| ended(*came, value)).is_pending()
    });
}

#[test]
fn calls_end_and_share_loads_while_invalidations_outpace_them() {
    const PERIOD: u64 = LOAD / 2;
    for order in ORDERS {
        let (cache, now) = (manual().build().unwrap(), Cell::new(0));
        let mut calls = Vec::new();
        for tick in 0..5_000 {
            now.set(tick);
            if tick % PERIOD == 0 {
                cache.invalidate(&1);
            }
            calls.push((tick, Task::new(cache.get_with_async(&1, load(&now)))));
            order(&mut calls, tick);
            poll_woken(&mut calls, |came, began| {
                assert!(began >= came / PERIOD * PERIOD, "a stale value");
            });
            assert!(calls.iter().all(|(came, _)| tick - came <= 2 * LOAD));
        }
        assert_eq!(cache.stats().loads, 5_000 / PERIOD);
    }
}

#[test]
fn impatient_callers_fill_the_key_after_a_stalled_load() {
    for order in ORDERS {
        for gap in 1..=LOAD * 3 / 2 {
            let (cache, now) = (manual().build().unwrap(), Cell::new(0));
            let mut calls = vec![(0, Task::start(cache.get_with_async(&1, pending())))];
            for tick in 1..=5 * LOAD {
                now.set(tick);
                calls.retain(|(came, _)| tick - came < LOAD * 3 / 2);
                if tick % gap == 0 {
                    calls.push((tick, Task::new(cache.get_with_async(&1, load(&now)))));
                }
                order(&mut calls, tick);
                poll_woken(&mut calls, |_, _| ());
            }
            assert!(cache.contains_key(&1), "a call every {gap} ticks");
            assert!(cache.stats().loads <= LOAD / gap + 4);
        }
    }
}

#[test]
fn waiters_that_give_up_leave_nothing_behind() {
    let cache = manual().build().unwrap();
    let _stalled = Task::start(cache.get_with_async(&1, pending()));
    let wait = || Task::start(cache.get_with_async(&1, ready(2)));
    let settled = || {
        cache.maintain();
        held_bytes()
    };
    (0..20_000).for_each(|_| drop(wait()));
    let before = settled();
    (0..20_000).for_each(|_| drop(wait()));
    drop((0..20_000).map(|_| wait()).collect::<Vec<_>>());
    let left = settled() - before;
    assert!(left < 16 << 10, "{left} bytes");
}
