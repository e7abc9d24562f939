//! Deadlines, and ways to see what a map is doing through its public interface.

#![allow(dead_code, reason = "several binaries each use a part of this")]

mod spy;
#[macro_use]
mod structures;
#[path = "../../support/waiting.rs"]
mod waiting;

use std::borrow::Borrow;
use std::hash::Hash;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use hotroot::{AdaptiveMap, Maintenance, Summary};

#[allow(unused_imports, reason = "as above")]
pub use spy::{Call, Spied, SpiedMap, Spy};
#[allow(unused_imports, reason = "as above")]
pub use structures::{Kind, Lookup, Spies, Table};
#[allow(unused_imports, reason = "as above")]
pub use waiting::eventually;

/// Long enough for a loaded machine under a sanitizer. Only a hang should reach it.
pub const DEADLINE: Duration = Duration::from_secs(120);

pub const WORKER_NAME: &str = "hotroot-worker";

pub fn on_worker() -> bool {
    thread::current().name() == Some(WORKER_NAME)
}

/// Calls `overwrite` until the worker drops one of `spy`'s values, and stops the worker there for as long
/// as the result is kept.
pub fn stop_worker_in_a_drop(spy: &Spy, overwrite: impl Fn()) -> spy::Stopped {
    let stops = spy.stop_in(|call| call == Call::Drop && on_worker());
    let mut stopped = None;
    eventually("the worker drops a value", || {
        overwrite();
        stopped = stops.recv_timeout(Duration::from_millis(150)).ok();
        stopped.is_some()
    });
    stopped.unwrap()
}

/// Runs `test` on a thread of its own, so that a hang is a failure.
pub fn within_deadline(test: impl FnOnce() + Send + 'static) {
    let test: Box<dyn FnOnce() + Send> = Box::new(test);
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    let outcome = ended.recv_timeout(DEADLINE);
    assert_ne!(outcome, Err(RecvTimeoutError::Timeout), "the test hangs");
    thread.join().unwrap_or_else(|panic| resume_unwind(panic));
}

/// Bounds for keys and values that every method of a map accepts.
pub trait Stored: Ord + Hash + Clone + Send + Sync + 'static {}
impl<T: Ord + Hash + Clone + Send + Sync + 'static> Stored for T {}

pub fn map_of<K: Stored, V: Send + Sync + 'static>(
    maintenance: Maintenance,
    pairs: impl IntoIterator<Item = (K, V)>,
) -> AdaptiveMap<K, V> {
    let builder = AdaptiveMap::builder().maintenance(maintenance).seed(7);
    let map = builder.build().unwrap();
    map.extend(pairs);
    map
}

/// Reads `key` a hundred times, and says whether the front answered every time. No other thread may
/// be reading.
pub fn is_in_front<K, V, S, Q>(map: &AdaptiveMap<K, V, S>, key: &Q) -> bool
where
    K: Stored + Borrow<Q>,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
    Q: Ord + Hash + ?Sized,
{
    let before = map.stats().front_hits;
    (0..100).for_each(|_| assert!(map.contains_key(key)));
    map.stats().front_hits == before + 100
}

/// Reads `key` until the sketch has counted it and it is in the front, and calls `upkeep` in between.
#[track_caller]
pub fn assert_learns<K, V, S, Q>(map: &AdaptiveMap<K, V, S>, key: &Q, upkeep: impl Fn())
where
    K: Stored + Borrow<Q>,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
    Q: Ord + Hash + ?Sized,
{
    let (mut estimate, mut counted) = (map.frequency(key), false);
    eventually("a hot key is counted, and reaches the front", || {
        is_in_front(map, key);
        upkeep();
        let last = std::mem::replace(&mut estimate, map.frequency(key));
        counted |= estimate > last;
        counted && is_in_front(map, key)
    });
}

/// The upkeep that a test does when the worker is meant to.
pub fn leave_to_worker() {}
