//! What readers see, and are spared, while writers work in place.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use hotroot::Cache;

use crate::support::{DEADLINE, with_deadline};
use crate::waiting::eventually;

/// Runs `read` over and over on another thread, for as long as `write` takes.
fn while_writing(write: impl FnOnce(), mut read: impl FnMut() + Send) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                read();
            }
        });
        write();
    });
}

#[test]
fn a_key_that_stays_is_always_found() {
    let cache = Cache::<u64, u64>::builder().build().unwrap();
    let stable = || (0..20_000).step_by(100);
    stable().for_each(|key| cache.insert(key, key));
    let write = || {
        for _ in 0..8 {
            (0..20_000).for_each(|key| cache.insert(key, key));
            stable().for_each(|key| cache.invalidate_range(key + 1..key + 100));
        }
    };
    while_writing(write, || {
        assert!(stable().all(|key| cache.get(&key) == Some(key)));
        let listed = cache.iter().map(|(key, _)| key);
        assert!(listed.filter(|key| key % 100 == 0).eq(stable()));
    });
}

#[test]
fn several_keys_vanish_at_one_instant() {
    const KEYS: u64 = 300;
    let (cache, filled) = (Cache::<u64, u64>::new(1_000), AtomicU64::new(0));
    let write = || {
        for round in 1..=600 {
            (0..KEYS).for_each(|key| cache.insert(key, round));
            filled.store(round, SeqCst);
            match round % 3 {
                0 => cache.invalidate_range(0..KEYS),
                1 => _ = cache.invalidate_if(|_, _| true),
                _ => cache.invalidate_all(),
            }
        }
    };
    let mut key = 0;
    while_writing(write, || {
        let round = filled.load(SeqCst);
        key = (key + 37) % KEYS;
        if cache.get(&key).is_none() {
            assert_ne!(cache.get(&((key + 151) % KEYS)), Some(round));
        }
    });
}

#[test]
fn a_hit_runs_no_destructor() {
    struct Witness(Arc<AtomicBool>);
    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.fetch_or(IS_READER.get(), SeqCst);
        }
    }
    /// Its clones own nothing, so only the cache can drop the witness.
    struct Value(#[expect(dead_code, reason = "only dropped")] Option<Witness>);
    impl Clone for Value {
        fn clone(&self) -> Self {
            Self(None)
        }
    }
    thread_local! { static IS_READER: std::cell::Cell<bool> = const { std::cell::Cell::new(false) }; }

    let (cache, dropped_by_reader) = (Cache::new(50), Arc::new(AtomicBool::new(false)));
    let value = || Value(Some(Witness(Arc::clone(&dropped_by_reader))));
    let write = || (0..50_000).for_each(|key| cache.insert(key % 100, value()));
    while_writing(write, || {
        IS_READER.set(true);
        (0..100_u64).for_each(|key| drop(cache.get(&key)));
    });
    assert!(!dropped_by_reader.load(SeqCst));
}

#[test]
fn neither_readers_nor_the_worker_wait_for_a_stopped_writer() {
    with_deadline(|| {
        let expiring = || {
            Cache::builder()
                .time_to_live(Duration::from_millis(20))
                .build()
                .unwrap()
        };
        let (stopped, other, lasting) = (expiring(), expiring(), Cache::new(10));
        lasting.insert(1_u64, 1_u64);
        // Its closure runs under the write lock.
        let stop = |cache: &Cache<u64, u64>, meanwhile: &(dyn Fn() + Sync)| {
            cache.invalidate_if(|_, _| {
                let (done, is_done) = mpsc::channel();
                thread::scope(|scope| {
                    scope.spawn(move || (meanwhile(), done.send(())));
                    is_done.recv_timeout(DEADLINE).is_err()
                })
            });
        };
        stop(&lasting, &|| {
            assert_eq!(lasting.get_with(&1, || unreachable!()), 1);
            assert!(lasting.contains_key(&1) && lasting.iter().eq([(1, 1)]));
            assert_eq!((lasting.len(), lasting.stats().hits), (1, 1));
        });
        stopped.insert(1, 1);
        stop(&stopped, &|| {
            other.insert(1, 1);
            eventually("the other cache is emptied", || other.is_empty());
        });
        eventually("the stopped cache is emptied", || stopped.is_empty());
    });
}
