//! Refreshes that fail, and refreshes that run elsewhere.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use hotroot::{Cache, Refresh};
use rand::RngExt;

use crate::loading::WRITES;
use crate::support::{Clock, manual, refreshing, secs};
use crate::workloads::seeded;

/// A cache whose entries fall due after a second and live for ten, and the refreshes that it asks for.
fn delegating() -> (Cache<u64, u64>, Clock, Receiver<Refresh<u64, u64>>) {
    let (send, requests) = mpsc::channel();
    let builder = manual().refresh_with(move |refresh| _ = send.send(refresh));
    let (cache, clock) = refreshing(builder.time_to_live(secs(10)));
    (cache, clock, requests)
}

#[test]
fn a_failing_refresh_backs_off_and_the_entry_still_expires() {
    let inline = || refreshing(manual().time_to_live(secs(10)));
    let (delegated, clock, _) = delegating();
    let panic: fn() -> Result<u64, ()> = || resume_unwind(Box::new("the loader fails"));
    for ((cache, clock), fail) in [
        (inline(), (|| Err(())) as fn() -> _),
        (inline(), panic),
        ((delegated, clock), || unreachable!()),
    ] {
        cache.insert(1, 10);
        clock.advance(secs(1));
        for millisecond in 1..=9_000 {
            let read = catch_unwind(AssertUnwindSafe(|| cache.try_get_with(&1, fail)));
            assert_eq!(read.unwrap_or(Ok(10)), Ok(10));
            clock.advance(Duration::from_millis(1));
            if millisecond == 1_000 {
                assert_eq!(cache.stats().loads, 4);
            }
        }
        assert_eq!((cache.get(&1), cache.stats().loads), (None, 12));
    }
}

#[test]
fn a_refresh_that_finds_nothing_removes_the_entry() {
    let (cache, clock) = refreshing(manual());
    cache.insert(1, 10);
    clock.advance(secs(1));
    assert_eq!(cache.optionally_get_with(&1, || None), None);
    assert!(cache.is_empty());
}

#[test]
fn a_refresh_elsewhere_never_overwrites_a_later_write() {
    for (write, left) in WRITES {
        for answer in [
            |refresh: Refresh<_, _>| refresh.complete(1),
            Refresh::invalidate,
        ] {
            let (cache, clock, requests) = delegating();
            cache.insert(5, 0);
            clock.advance(secs(1));
            assert_eq!(cache.get(&5), Some(0));
            write(&cache);
            answer(requests.try_recv().unwrap());
            assert_eq!(cache.get(&5), left);
        }
    }
}

#[test]
fn refreshes_elsewhere_agree_with_a_model() {
    struct Modelled {
        value: u64,
        written: u64,
        not_before: u64,
        /// The step at which its refresh began.
        refresh: Option<u64>,
    }
    let (cache, clock, requests) = delegating();
    let (mut random, mut now, mut pending) = (seeded(1), 0, Vec::new());
    let mut model: [Option<Modelled>; 8] = Default::default();
    let (mut completed, mut failed) = (0, 0);
    for step in 0..5_000 {
        let key = random.random_range(0..8);
        let fresh = Modelled {
            value: step,
            written: now,
            not_before: now + 1,
            refresh: None,
        };
        match random.random_range(0..20) {
            0 => {
                cache.insert(key, step);
                model[key as usize] = Some(fresh);
            }
            1 => {
                clock.advance(secs(1));
                now += 1;
                for entry in &mut model {
                    entry.take_if(|entry| now >= entry.written + 10);
                }
            }
            2..6 if !pending.is_empty() => {
                let (began, refresh): (u64, Refresh<u64, u64>) =
                    pending.swap_remove(random.random_range(0..pending.len()));
                let entry = model[*refresh.key() as usize].as_mut();
                let entry = entry.filter(|entry| entry.refresh == Some(began));
                if random.random_bool(0.7) {
                    refresh.complete(step);
                    completed += u64::from(entry.map(|entry| *entry = fresh).is_some());
                } else {
                    failed += 1;
                    if let Some(entry) = entry {
                        entry.refresh = None;
                    }
                }
            }
            _ => {
                let entry = model[key as usize].as_mut();
                assert_eq!(cache.get(&key), entry.as_ref().map(|entry| entry.value));
                if let Some(entry) = entry.filter(|e| e.refresh.is_none() && now >= e.not_before) {
                    (entry.refresh, entry.not_before) = (Some(step), now + 1);
                    pending.push((step, requests.try_recv().unwrap()));
                }
            }
        }
        assert!(requests.try_recv().is_err(), "step {step}");
    }
    assert!(completed > 100);
    assert_eq!(cache.stats().load_failures, failed);
}

#[test]
fn a_refresh_may_outlive_its_cache() {
    let (cache, clock, requests) = delegating();
    cache.insert(1, 10);
    clock.advance(secs(1));
    assert_eq!(cache.get_with(&1, || unreachable!()), 10);
    drop(cache);
    requests.try_recv().unwrap().complete(11);
    assert_eq!(
        requests.try_recv().unwrap_err(),
        mpsc::TryRecvError::Disconnected
    );
}

#[test]
fn a_refresher_needs_an_interval() {
    let error = manual().refresh_with(drop).build().unwrap_err();
    assert!(error.to_string().contains("refresh_after"));
}
