//! The loads in flight: one leader a key, and the callers that wait for it.
//!
//! A load may store its value only while its flight is in the table. A write takes the flight out
//! *before* it takes the write lock, and the leader checks *under* that lock. So either the leader
//! sees that it was superseded, or it stores first and the write then replaces or removes its value.
//!
//! Waiting is a future, which needs no runtime. Blocking callers drive it with
//! [`block_on`](super::blocking::block_on).

use std::any::Any;
use std::borrow::Borrow;
use std::future::{Future, poll_fn};
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use dashmap::DashMap;
use smallvec::SmallVec;

use crate::sync::{MODEL, Mutex, random_seed};
use crate::sync::{ThreadId, current_thread};

/// Few, since a small cache should be cheap, and each load also needs the one write lock.
const SHARDS: usize = 8;

/// How a flight ended, as its waiters see it.
pub(super) enum Outcome<V> {
    Loaded(V),
    /// Callers of one key may have different error types.
    Failed(Arc<dyn Any + Send + Sync>),
    /// The leader panicked, was cancelled or superseded, or had nothing to load. Start again.
    Abandoned,
}

pub(super) struct Flight<V>(Mutex<Progress<V>>);

struct Progress<V> {
    /// Shared, so that a waiter clones the value outside the lock.
    outcome: Option<Arc<Outcome<V>>>,
    /// One place for each waiter, emptied if it gives up.
    wakers: Vec<Option<Waker>>,
    /// The thread that is inside the loader at this moment.
    running_on: Option<ThreadId>,
}

impl<V> Flight<V> {
    fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(Progress {
            outcome: None,
            wakers: Vec::new(),
            running_on: None,
        })))
    }

    /// Wakes the waiters. The first outcome stands.
    fn end(&self, outcome: Outcome<V>) {
        let outcome = Arc::new(outcome);
        let wakers = {
            let mut progress = self.0.lock();
            progress.outcome.get_or_insert_with(|| Arc::clone(&outcome));
            std::mem::take(&mut progress.wakers)
        };
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    fn has_ended(&self) -> bool {
        self.0.lock().outcome.is_some()
    }

    /// Waits for the flight to end.
    ///
    /// # Panics
    ///
    /// If called from inside this flight's own loader, which would wait for ever.
    pub(super) async fn outcome(&self) -> Arc<Outcome<V>> {
        let reentered = self.0.lock().running_on == Some(current_thread().id());
        assert!(
            !reentered,
            "a cache loader asked for the key that it is loading, and would wait for itself"
        );
        let mut waiter = Waiter {
            flight: self,
            place: None,
        };
        poll_fn(|context| waiter.poll(context.waker())).await
    }
}

struct Waiter<'a, V> {
    flight: &'a Flight<V>,
    place: Option<usize>,
}

impl<V> Waiter<'_, V> {
    fn poll(&mut self, waker: &Waker) -> Poll<Arc<Outcome<V>>> {
        // Declared first, so that the waker that it ends up with is dropped outside the lock.
        let mut waker = Some(waker.clone());
        let mut progress = self.flight.0.lock();
        if let Some(outcome) = &progress.outcome {
            self.place = None;
            return Poll::Ready(Arc::clone(outcome));
        }
        let place = *self.place.get_or_insert_with(|| {
            progress.wakers.push(None);
            progress.wakers.len() - 1
        });
        std::mem::swap(&mut progress.wakers[place], &mut waker);
        Poll::Pending
    }
}

impl<V> Drop for Waiter<'_, V> {
    fn drop(&mut self) {
        // A waker keeps its task's memory, and the load may be stalled for a long time.
        let _waker =
            (self.place).and_then(|place| self.flight.0.lock().wakers.get_mut(place)?.take());
    }
}

type Table<K, V> = DashMap<K, Arc<Flight<V>>, ahash::RandomState>;

pub(super) struct Flights<K, V> {
    table: Table<K, V>,
    /// Loom cannot see the table's own locks, so in a model this one stands in for them.
    model_lock: Mutex<()>,
}

pub(super) enum Role<'a, K: Hash + Eq, V> {
    Leader(Leader<'a, K, V>),
    Waiter(Arc<Flight<V>>),
}

impl<K: Hash + Eq, V> Flights<K, V> {
    pub(super) fn new() -> Self {
        let [a, b, c, d] = std::array::from_fn(|_| random_seed());
        let hasher = ahash::RandomState::with_seeds(a, b, c, d);
        Self {
            table: DashMap::with_hasher_and_shard_amount(hasher, SHARDS),
            model_lock: Mutex::new(()),
        }
    }

    fn with_table<R>(&self, action: impl FnOnce(&Table<K, V>) -> R) -> R {
        let _guard = MODEL.then(|| self.model_lock.lock());
        action(&self.table)
    }

    /// Whether a key is certainly not being loaded. Never waits.
    pub(super) fn is_idle<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.with_table(|table| table.try_get(key).is_absent())
    }

    /// Joins the key's flight, or starts one.
    pub(super) fn join(&self, key: K) -> Role<'_, K, V>
    where
        K: Clone,
    {
        let own = Flight::new();
        loop {
            let listed = key.clone();
            let flight = self.with_table(|table| {
                Arc::clone(&table.entry(listed).or_insert_with(|| Arc::clone(&own)))
            });
            if Arc::ptr_eq(&flight, &own) {
                return Role::Leader(Leader {
                    flights: self,
                    key,
                    flight,
                });
            }
            if !flight.has_ended() {
                return Role::Waiter(flight);
            }
            // Its leader is about to take it out, unless the key's `Hash` panics there.
            self.unlist(&key, &flight);
        }
    }

    fn unlist(&self, key: &K, flight: &Arc<Flight<V>>) {
        self.with_table(|table| table.remove_if(key, |_, listed| Arc::ptr_eq(listed, flight)));
    }

    /// Takes a key's flight out of the table: it will store nothing, and nobody else will join it.
    pub(super) fn supersede<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Superseded<V>
    where
        K: Borrow<Q>,
    {
        let removed = self.with_table(|table| table.remove(key));
        Superseded(removed.into_iter().map(|(_, flight)| flight).collect())
    }

    /// As [`supersede`](Self::supersede), for every key that `matches`.
    pub(super) fn supersede_if(&self, matches: impl Fn(&K) -> bool) -> Superseded<V> {
        let mut superseded = Superseded(SmallVec::new());
        self.with_table(|table| {
            table.retain(|key, flight| {
                let matched = matches(key);
                superseded.0.extend(matched.then(|| Arc::clone(flight)));
                !matched
            });
        });
        superseded
    }
}

/// Flights that a write has overtaken. Dropping this sends their waiters to look again.
#[must_use = "keep it until the write is visible"]
pub(super) struct Superseded<V>(SmallVec<[Arc<Flight<V>>; 1]>);

impl<V> Drop for Superseded<V> {
    fn drop(&mut self) {
        for flight in &self.0 {
            flight.end(Outcome::Abandoned);
        }
    }
}

/// The duty to load a key. Dropping it, by a panic or a cancellation too, releases the waiters.
pub(super) struct Leader<'a, K: Hash + Eq, V> {
    flights: &'a Flights<K, V>,
    key: K,
    flight: Arc<Flight<V>>,
}

impl<K: Hash + Eq, V> Leader<'_, K, V> {
    pub(super) fn key(&self) -> &K {
        &self.key
    }

    /// Whether no write has superseded this load.
    pub(super) fn is_current(&self) -> bool {
        let is_ours = |listed: &Arc<Flight<V>>| Arc::ptr_eq(listed, &self.flight);
        (self.flights)
            .with_table(|table| table.get(&self.key).is_some_and(|listed| is_ours(&listed)))
    }

    /// Drives the loader, noting which thread is inside it so that it cannot wait for itself.
    pub(super) async fn run<F: Future>(&self, loader: F) -> F::Output {
        let mut loader = pin!(loader);
        poll_fn(|context| {
            self.flight.0.lock().running_on = Some(current_thread().id());
            let poll = loader.as_mut().poll(context);
            self.flight.0.lock().running_on = None;
            poll
        })
        .await
    }

    /// Hands the outcome to the waiters. It is made only if there are any.
    pub(super) fn finish(&self, outcome: impl FnOnce() -> Outcome<V>) {
        self.flights.unlist(&self.key, &self.flight);
        // Once the flight is out of the table, nobody else can get hold of it.
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.end(outcome());
        }
    }
}

impl<K: Hash + Eq, V> Drop for Leader<'_, K, V> {
    fn drop(&mut self) {
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.end(Outcome::Abandoned);
            // While unwinding, a second panic from the key's `Hash` would abort the process.
            let unlist = || self.flights.unlist(&self.key, &self.flight);
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(unlist));
        }
    }
}
