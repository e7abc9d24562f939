//! The listener, and what becomes of keys and values.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use hotroot::{Cache, CacheBuilder, Maintenance, RemovalCause};

use crate::support::{DEADLINE, Events, manual, with_deadline};
use crate::waiting::eventually;

type Handle = Arc<Mutex<Option<Cache<u64, u64>>>>;

/// Builds a cache whose listener can reach it, for as long as the returned handle holds it.
fn reentrant(
    builder: CacheBuilder<u64, u64>,
    listener: impl Fn(&Cache<u64, u64>, u64) + Send + Sync + 'static,
) -> (Cache<u64, u64>, Handle) {
    let handle = Handle::default();
    let own = Arc::downgrade(&handle);
    let listener = move |key, _, _| {
        let cache = own.upgrade().and_then(|own| own.lock().unwrap().clone());
        listener(&cache.unwrap(), key);
    };
    let cache = builder.eviction_listener(listener).build().unwrap();
    *handle.lock().unwrap() = Some(cache.clone());
    (cache, handle)
}

#[test]
fn racing_writers_report_each_value_exactly_once() {
    with_deadline(|| {
        let events = Events::default();
        let builder = Cache::builder()
            .max_capacity(50)
            .time_to_live(Duration::from_millis(1));
        let cache = builder
            .eviction_listener(events.listener())
            .build()
            .unwrap();
        thread::scope(|scope| {
            for writer in 0..4 {
                let cache = &cache;
                scope.spawn(move || {
                    for value in writer * 5_000..(writer + 1) * 5_000 {
                        cache.insert(value * 7 % 101, value);
                        match value % 500 {
                            0 => cache.invalidate_all(),
                            1..10 => cache.invalidate_range(value % 90..value % 90 + 10),
                            10..50 => cache.invalidate(&(value % 101)),
                            _ => {}
                        }
                    }
                });
            }
        });
        let heard = Mutex::new(Vec::new());
        eventually("the listener is called", || {
            let mut heard = heard.lock().unwrap();
            heard.extend(events.take().into_iter().map(|(_, value, _)| value));
            heard.len() >= 20_000
        });
        let mut heard = heard.into_inner().unwrap();
        heard.sort_unstable();
        assert!(heard.into_iter().eq(0..20_000));
    });
}

#[test]
fn a_listener_may_use_the_cache() {
    with_deadline(|| {
        let (cache, _handle) = reentrant(manual(), |cache, key| {
            assert_eq!(cache.get(&key), None);
            cache.insert(key + 1, 1);
            cache.get_with(&(key + 2), || 2);
            cache.maintain();
        });
        cache.insert(0, 0);
        cache.invalidate(&0);
        assert_eq!([1, 2].map(|key| cache.get(&key)), [Some(1), Some(2)]);
    });
}

#[test]
fn a_listener_may_ask_for_the_key_whose_load_it_hears_of() {
    with_deadline(|| {
        let builder = manual().max_capacity(10).weigher(|_, &value| value);
        let (cache, _handle) = reentrant(builder, |cache, key| _ = cache.get_with(&key, || 1));
        assert_eq!(cache.get_with(&0, || 11), 11);
        assert_eq!(cache.get(&0), Some(1));
    });
}

#[test]
fn a_long_chain_of_removals_takes_no_stack() {
    let (cache, _handle) = reentrant(manual(), |cache, key| cache.invalidate(&(key + 1)));
    (0..10_000).for_each(|key| cache.insert(key, key));
    let small = thread::Builder::new().stack_size(128 << 10);
    thread::scope(|scope| _ = small.spawn_scoped(scope, || cache.invalidate(&0)).unwrap());
    assert!(cache.is_empty());
}

#[test]
fn the_last_handle_may_be_dropped_inside_the_listener() {
    for maintenance in [Maintenance::Shared, Maintenance::Dedicated] {
        let (handle, (report, reports)) = (Handle::default(), mpsc::channel());
        let own = Arc::clone(&handle);
        let cache = Cache::builder()
            .maintenance(maintenance)
            .time_to_live(Duration::from_millis(20))
            .eviction_listener(move |_, _, cause| {
                let last = own.lock().unwrap().take();
                drop(last);
                report.send(cause).unwrap();
            });
        let mut slot = handle.lock().unwrap();
        slot.insert(cache.build().unwrap()).insert(1, 1);
        drop(slot);
        assert_eq!(reports.recv_timeout(DEADLINE), Ok(RemovalCause::Expired));
        eventually("the listener is dropped", || {
            Arc::strong_count(&handle) == 1
        });
    }
}

#[test]
fn dropping_the_cache_drops_every_key_and_value_and_reports_none() {
    let (token, heard) = (Arc::new(()), Arc::new(AtomicU64::new(0)));
    let counter = Arc::clone(&heard);
    let builder = Cache::builder().max_capacity(100).time_to_live(DEADLINE);
    let cache = builder
        .eviction_listener(move |_, _, _| _ = counter.fetch_add(1, SeqCst))
        .build()
        .unwrap();
    for number in 0..1_000 {
        let key = (number, Arc::clone(&token));
        cache.get_with(&key, || Arc::clone(&token));
        assert!(cache.get(&key).is_some());
    }
    drop(cache);
    eventually("the cache is freed", || Arc::strong_count(&token) == 1);
    assert_eq!(heard.load(SeqCst), 900);
}

#[test]
fn a_stalled_listener_keeps_no_later_entry_alive() {
    let (token, gate) = (Arc::new(()), Arc::new(Barrier::new(2)));
    let theirs = Arc::clone(&gate);
    let stall = move |key: u64, _, _| (0..2).filter(|_| key == 0).for_each(|_| _ = theirs.wait());
    let cache = Cache::builder().eviction_listener(stall).build().unwrap();
    cache.insert(0, Arc::new(()));
    let handle = cache.clone();
    let stalled = thread::spawn(move || handle.invalidate(&0));
    gate.wait();
    (0..1_000).for_each(|_| cache.insert(1, Arc::clone(&token)));
    eventually("the value is freed", || Arc::strong_count(&token) == 2);
    gate.wait();
    stalled.join().unwrap();
}

#[test]
fn a_destructor_may_use_the_cache() {
    #[derive(Clone)]
    struct Meddler(Option<Cache<u64, Arc<Meddler>>>);
    impl Drop for Meddler {
        fn drop(&mut self) {
            if let Some(cache) = &self.0 {
                cache.insert(9, Arc::new(Meddler(None)));
            }
        }
    }
    with_deadline(|| {
        let cache = Cache::new(10);
        cache.insert(1, Arc::new(Meddler(Some(cache.clone()))));
        cache.invalidate(&1);
        eventually("the destructor inserts", || cache.contains_key(&9));
    });
}
