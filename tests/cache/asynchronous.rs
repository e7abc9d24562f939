//! Async loads, polled by hand so that each interleaving is exact, and on a real runtime.

use std::future::{pending, poll_fn, ready};
use std::sync::Arc;
use std::task::Poll::{Pending, Ready};
use std::time::Duration;

use hotroot::Cache;

use crate::support::{PausedLoad, manual, refreshing, secs, with_deadline};
use crate::task::Task;

async fn after_yielding<T>(output: T) -> T {
    let mut yielded = false;
    poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut yielded, true) {
            Ready(())
        } else {
            Pending
        }
    })
    .await;
    output
}

#[test]
fn a_waiter_outlasts_a_thousand_cancelled_leaders() {
    let cache = manual().build().unwrap();
    let mut leader = Task::start(cache.get_with_async(&1, pending()));
    let mut waiter = Task::start(cache.get_with_async(&1, ready(7)));
    for _ in 0..1_000 {
        drop(leader);
        leader = Task::start(cache.get_with_async(&1, pending()));
        assert_eq!(waiter.resume(), Pending);
    }
    drop(leader);
    assert_eq!(waiter.resume(), Ready(7));
    assert_eq!(cache.get(&1), Some(7));
}

#[test]
fn invalidating_the_key_frees_the_waiters_of_a_stalled_leader() {
    let cache = manual().build().unwrap();
    let mut stalled = Task::start(cache.get_with_async(&1, after_yielding(1)));
    let mut waiter = Task::start(cache.get_with_async(&1, ready(2)));
    cache.invalidate(&1);
    assert_eq!(waiter.resume(), Ready(2));
    assert_eq!(stalled.resume(), Ready(1));
    assert_eq!(cache.get(&1), Some(2));
}

#[test]
fn waiters_share_an_error_of_their_type_and_otherwise_load() {
    let cache = manual().build().unwrap();
    let mut leader = Task::start(cache.try_get_with_async(&1, after_yielding(Err("down"))));
    let mut alike = Task::start(cache.try_get_with_async(&1, ready(Err("unused"))));
    let mut other = Task::start(cache.get_with_async(&1, ready(7)));
    assert_eq!(leader.resume(), Ready(Err(Arc::new("down"))));
    assert_eq!(alike.resume(), Ready(Err(Arc::new("down"))));
    assert_eq!(other.resume(), Ready(7));
}

#[test]
fn waiters_get_a_value_that_the_cache_cannot_hold() {
    let cache = manual().max_capacity(0).build().unwrap();
    let mut leader = Task::start(cache.get_with_async(&1, after_yielding(1)));
    let mut waiter = Task::start(cache.get_with_async(&1, ready(2)));
    assert_eq!((leader.resume(), waiter.resume()), (Ready(1), Ready(1)));
}

#[test]
fn a_task_can_wait_for_a_thread_and_a_cancelled_one_lets_go_of_its_waker() {
    let cache = manual().build().unwrap();
    let load = PausedLoad::start(&cache, 1, || 1);
    let [cancelled, mut waiter] = [(); 2].map(|()| Task::start(cache.get_with_async(&1, ready(2))));
    let waker = Arc::downgrade(&cancelled.woken);
    drop(cancelled);
    assert_eq!(waker.strong_count(), 0);
    load.finish().unwrap();
    assert_eq!(waiter.resume(), Ready(1));
}

#[test]
fn a_cancelled_refresh_is_left_to_the_next_caller() {
    let (cache, clock) = refreshing(manual());
    cache.insert(1, 1);
    clock.advance(secs(1));
    let refresh = Task::start(cache.get_with_async(&1, pending()));
    assert_eq!(cache.get_with(&1, || 2), 1);
    drop(refresh);
    assert_eq!(cache.get_with(&1, || 2), 2);
}

#[test]
#[should_panic = "the key that it is loading"]
fn a_loader_that_awaits_its_own_key_fails_at_once() {
    let cache = manual().build().unwrap();
    Task::start(cache.get_with_async(&1, cache.get_with_async(&1, ready(1))));
}

#[test]
fn tasks_on_a_runtime_load_each_key_once() {
    with_deadline(|| {
        let cache = Cache::<String, u64>::new(100);
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let spawn = |task: u64| {
            let (cache, number) = (cache.clone(), task % 10);
            runtime.spawn(async move {
                let load = async {
                    tokio::time::sleep(Duration::from_millis(5)).await;
                    number
                };
                assert_eq!(
                    cache
                        .get_with_async(number.to_string().as_str(), load)
                        .await,
                    number
                );
            })
        };
        for task in (0..500).map(spawn).collect::<Vec<_>>() {
            runtime.block_on(task).unwrap();
        }
        assert_eq!(cache.stats().loads, 10);
    });
}

#[test]
fn a_future_holds_its_loader_once() {
    let cache = manual().build().unwrap();
    fn big<T>(output: T) -> impl Future<Output = T> {
        let state = [0_u8; 16 << 10];
        async move {
            after_yielding(()).await;
            std::hint::black_box(&state);
            output
        }
    }
    let sizes = [
        size_of_val(&cache.get_with_async(&1, big(1))),
        size_of_val(&cache.try_get_with_async(&1, big(Ok::<_, ()>(1)))),
        size_of_val(&cache.optionally_get_with_async(&1, big(Some(1)))),
        size_of_val(&cache.get_or_insert_with_async(1, big(1))),
        size_of_val(&cache.try_get_or_insert_with_async(1, big(Ok::<_, ()>(1)))),
    ];
    let most = size_of_val(&big(1_u64)) * 21 / 10;
    assert!(sizes.iter().all(|&size| size <= most), "{sizes:?}");
}

#[test]
fn none_is_shared_with_those_who_can_take_it_and_is_no_failure() {
    let cache = manual().build().unwrap();
    let mut leader = Task::start(cache.optionally_get_with_async(&1, after_yielding(None)));
    let mut alike = Task::start(cache.optionally_get_with_async(&1, ready(Some(2))));
    let mut other = Task::start(cache.get_or_insert_with_async(1, ready(3)));
    assert_eq!(
        (leader.resume(), alike.resume()),
        (Ready(None), Ready(None))
    );
    assert_eq!(other.resume(), Ready(3));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (2, 0));
}
