//! A task that loops on one of our futures, which is always ready, lets other tasks run.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hotroot::{AdaptiveMap, Cache, RangeMap, RouteTable};

/// Awaits `step` in a loop on a single-threaded runtime, and requires many turns of another task
/// meanwhile, but not one for each step.
#[track_caller]
fn shares_its_thread<T>(step: impl AsyncFn(u32) -> T) {
    const STEPS: u32 = 1000;
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let turns = runtime.unwrap().block_on(async {
        let (mut turns, has_run) = (0, Arc::new(AtomicBool::new(false)));
        let flag = has_run.clone();
        tokio::spawn(async move {
            loop {
                flag.store(true, Relaxed);
                tokio::task::yield_now().await;
            }
        });
        for n in 0..STEPS {
            step(n).await;
            turns += u32::from(has_run.swap(false, Relaxed));
        }
        turns
    });
    assert!((STEPS / 100..STEPS / 2).contains(&turns), "{turns} turns");
}

#[test]
fn a_watcher_that_always_has_news() {
    let (map, ranges, routes) = (AdaptiveMap::new(), RangeMap::new(), RouteTable::new());
    map.insert(1, 1);
    ranges.insert(1..2, 1);
    routes.insert("::/0".parse().unwrap(), 1);
    shares_its_thread(async |_| assert_eq!(map.changed(0).await.revision(), 1));
    shares_its_thread(async |_| ranges.changed(0).await);
    shares_its_thread(async |_| routes.changed(0).await);
}

#[test]
fn cache_hits_and_loads_that_are_ready() {
    let cache = Cache::<u32, u32>::new(10);
    let found = || ready(Ok::<u32, ()>(1));
    // One key always hits, and a new key each time always misses.
    for keys in [1, u32::MAX] {
        let key = |n| n % keys;
        shares_its_thread(async |n| assert_eq!(cache.get_with_async(&key(n), ready(1)).await, 1));
        shares_its_thread(async |n| cache.try_get_with_async(&key(n), found()).await);
        shares_its_thread(async |n| cache.get_or_insert_with_async(key(n), ready(1)).await);
        shares_its_thread(async |n| cache.try_get_or_insert_with_async(key(n), found()).await);
        shares_its_thread(async |n| {
            cache
                .optionally_get_with_async(&key(n), ready(Some(1)))
                .await
        });
    }
    shares_its_thread(async |_| {
        cache
            .optionally_get_with_async(&u32::MAX, ready(None))
            .await
    });
}
