use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hotroot::{Cache, Maintenance, RemovalCause};

use crate::support::{Clock, DEADLINE, Events, manual, secs};
use crate::waiting::{assert_falls_to, eventually};

const TICK: Duration = Duration::from_nanos(1);

#[test]
fn time_to_live_runs_from_the_last_write_whatever_the_reads() {
    let clock = Clock::new();
    let builder = manual().time_to_live(secs(10)).time_to_idle(secs(8));
    let cache = builder.clock(clock.reader()).build().unwrap();
    cache.insert(1, 1);
    clock.advance(secs(5));
    cache.insert(1, 2);
    for step in [secs(5), secs(5) - TICK] {
        clock.advance(step);
        assert_eq!(cache.get(&1), Some(2));
    }
    clock.advance(TICK);
    assert_eq!((cache.get(&1), cache.contains_key(&1)), (None, false));
    assert_eq!(cache.get_with(&1, || 3), 3);
}

#[test]
fn idle_expiry_is_never_early_and_at_most_a_sixteenth_late() {
    let (clock, idle) = (Clock::new(), secs(16));
    let cache = manual()
        .time_to_idle(idle)
        .clock(clock.reader())
        .build()
        .unwrap();
    cache.insert(1, 1);
    // A read soon after another leaves the stamp as it was.
    for gap in [TICK, secs(1), secs(1) + TICK, secs(7), idle] {
        for gap in [gap, idle] {
            clock.advance(gap);
            cache.maintain();
            assert_eq!(cache.get(&1), Some(1));
        }
    }
    clock.advance(idle);
    assert!(cache.contains_key(&1), "which is no read");
    clock.advance(secs(1));
    assert_eq!(cache.get(&1), None);
    cache.maintain();
    assert!(cache.is_empty());
}

#[test]
fn an_entry_s_own_limit_can_only_shorten_its_life() {
    let clock = Clock::new();
    let builder = manual().time_to_live(secs(10)).clock(clock.reader());
    let cache = builder
        .expire_after(|_, &value| (value > 0).then(|| secs(value)))
        .build()
        .unwrap();
    for value in [0, 2, 20] {
        cache.insert(value, value);
    }
    clock.advance(secs(2));
    assert_eq!(
        [0, 2, 20].map(|key| cache.get(&key)),
        [Some(0), None, Some(20)]
    );
    clock.advance(secs(8));
    assert_eq!([0, 2, 20].map(|key| cache.get(&key)), [None; 3]);
}

#[test]
fn the_longest_limit_means_never_and_zero_means_at_once() {
    for (limit, expected) in [(Duration::MAX, Some(1)), (Duration::ZERO, None)] {
        for builder in [
            manual().time_to_live(limit),
            manual().time_to_idle(limit),
            manual().expire_after(move |_, _| Some(limit)),
        ] {
            let clock = Clock::new();
            let cache = builder
                .refresh_after(limit)
                .clock(clock.reader())
                .build()
                .unwrap();
            assert_eq!(cache.get_with(&1, || 1), 1);
            assert_eq!(cache.get(&1), expected);
            clock.advance(secs(1_000 * 365 * 86_400));
            cache.maintain();
            assert_eq!(cache.get(&1), expected);
        }
    }
}

#[test]
fn expired_entries_make_room_before_live_ones_do() {
    let (clock, events) = (Clock::new(), Events::default());
    let builder = manual().max_capacity(100).clock(clock.reader());
    let builder = builder.expire_after(|&key, _| (50..100).contains(&key).then(|| secs(1)));
    let cache = builder
        .eviction_listener(events.listener())
        .build()
        .unwrap();
    (0..100).for_each(|key| cache.insert(key, key));
    clock.advance(secs(1));
    (100..150).for_each(|key| cache.insert(key, key));
    let expected: Vec<_> = (50..100)
        .map(|key| (key, key, RemovalCause::Expired))
        .collect();
    assert_eq!(events.take(), expected);
}

#[test]
fn maintain_frees_everything_that_has_expired() {
    let (clock, token) = (Clock::new(), Arc::new(()));
    let builder = Cache::builder()
        .maintenance(Maintenance::Manual)
        .time_to_live(secs(1));
    let cache = builder.clock(clock.reader()).build().unwrap();
    (0..2_000_u64).for_each(|key| cache.insert(key, Arc::clone(&token)));
    clock.advance(secs(1));
    cache.maintain();
    assert_eq!((cache.len(), cache.stats().expirations), (0, 2_000));
    assert_falls_to(1, || Arc::strong_count(&token), || cache.maintain());
}

#[test]
fn the_worker_frees_an_expired_entry_without_further_calls() {
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated] {
        let (token, (report, reports)) = (Arc::new(()), mpsc::channel());
        let cache = Cache::builder()
            .maintenance(maintenance)
            .expire_after(|&millis: &u64, _| Some(Duration::from_millis(millis)))
            .eviction_listener(move |key, _, cause| report.send((key, cause)).unwrap())
            .build()
            .unwrap();
        // The second timer is sooner than the one that the worker may already be sleeping on.
        cache.insert(3_600_000, Arc::new(()));
        for millis in [30, 40] {
            let started = Instant::now();
            cache.insert(millis, Arc::clone(&token));
            assert_eq!(
                reports.recv_timeout(DEADLINE),
                Ok((millis, RemovalCause::Expired))
            );
            assert!(started.elapsed() >= Duration::from_millis(millis));
            eventually("the value is freed", || Arc::strong_count(&token) == 1);
        }
    }
}

#[test]
fn the_worker_frees_a_multitude_that_expires_at_once() {
    let (clock, token) = (Clock::new(), Arc::new(()));
    let builder = Cache::builder().time_to_live(Duration::from_millis(50));
    let cache = builder.clock(clock.reader()).build().unwrap();
    (0..50_000_u64).for_each(|key| cache.insert(key, Arc::clone(&token)));
    clock.advance(secs(1));
    eventually("the value is freed", || Arc::strong_count(&token) == 1);
    assert_eq!((cache.len(), cache.stats().expirations), (0, 50_000));
}
