//! The loads in flight, and the callers that wait for them.
//!
//! All callers that have missed one key share a *flight*. One of them *leads*, by running its
//! loader, and the others wait. A write to the key starts a new *generation* of the flight:
//!
//! - Only a load of the current generation may store its value. A write ends the generation *before*
//!   it takes the write lock, and the leader checks *under* that lock. So either the leader sees that
//!   it was superseded, or it stores first and the write then replaces or removes its value.
//! - A load serves every caller that came in its generation or an earlier one. So frequent writes
//!   starve nobody, and nobody gets a value whose load began before a write that preceded the call.
//! - Each generation gets a leader of its own, so a write frees the waiters of a stalled load.
//!
//! Waiting is a future, which needs no runtime. Blocking callers drive it with
//! [`block_on`](super::blocking::block_on).

use std::any::Any;
use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::future::{Future, poll_fn};
use std::hash::Hash;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use dashmap::{DashMap, Entry};
use smallvec::SmallVec;

use crate::sync::{AtomicU64, MODEL, Mutex, Ordering, fence, random_seed};
use crate::sync::{ThreadId, current_thread};
use crate::unwind::{catch, contain};

/// The shards of the map of flights. Few will do, as each load also takes the cache's one write
/// lock, and they keep a small cache cheap.
const SHARDS: usize = 8;

/// A waiter that takes over has used up part of its caller's timeout, so it may be cancelled in
/// turn, as may the next, and no load would ever finish. After this many leaders have given up, a
/// new caller runs its own loader beside any leader that had to wait.
const MOST_ABANDONED: u32 = 2;

/// How a load ended, as its waiters see it.
pub(super) enum Loaded<V> {
    Value(V),
    /// Callers of one key may have different error types.
    Error(Arc<dyn Any + Send + Sync>),
}

/// What a caller should do next.
pub(super) enum Turn<V> {
    Lead,
    Wait,
    /// Shared, so that each waiter clones the value outside the lock.
    Take(Arc<Loaded<V>>),
}

/// Tells the callers of one flight apart. Later ones are greater.
type CallerId = u64;

struct Leader {
    id: CallerId,
    has_waited: bool,
    /// The thread that is inside the loader at this moment.
    running_on: Option<ThreadId>,
}

struct Waiter<V> {
    joined_in: u64,
    waker: Option<Waker>,
    result: Option<Arc<Loaded<V>>>,
}

struct Flight<V> {
    generation: u64,
    /// The leaders of the current generation. There is more than one only after [`MOST_ABANDONED`].
    leaders: SmallVec<[Leader; 1]>,
    waiters: BTreeMap<CallerId, Waiter<V>>,
    /// Leaders that have panicked or been cancelled since a load last succeeded.
    abandoned: u32,
    next_id: CallerId,
    /// Once this falls to 0 the flight is over, and nobody may join it.
    callers: usize,
}

type SharedFlight<V> = Arc<Mutex<Flight<V>>>;

impl<V> Flight<V> {
    fn new() -> SharedFlight<V> {
        Arc::new(Mutex::new(Self {
            generation: 0,
            leaders: SmallVec::new(),
            waiters: BTreeMap::new(),
            abandoned: 0,
            next_id: 1,
            callers: 1,
        }))
    }

    fn next_generation(&mut self) {
        self.generation += 1;
        self.leaders.clear();
    }

    /// Newest first: most executors poll in that order, and the newest has the most time to lead.
    fn take_wakers(&mut self, into: &mut Wakeups) {
        let waiters = self.waiters.values_mut().rev();
        into.0
            .extend(waiters.filter_map(|waiter| waiter.waker.take()));
    }

    /// Takes `id` off the leaders, and says whether it was one.
    fn dismiss(&mut self, id: CallerId) -> bool {
        let before = self.leaders.len();
        self.leaders.retain(|leader| leader.id != id);
        self.leaders.len() < before
    }
}

/// Wakes some waiters when it is dropped, which must be outside every lock.
#[derive(Default)]
#[must_use = "keep it until the write is visible"]
pub(super) struct Wakeups(Vec<Waker>);

impl Drop for Wakeups {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.drain(..).for_each(Waker::wake);
        }
    }
}

type FlightMap<K, V> = DashMap<K, SharedFlight<V>, ahash::RandomState>;

pub(super) struct Flights<K, V> {
    /// Made by the first load, as a small cache would notice its size.
    table: OnceLock<FlightMap<K, V>>,
    /// The callers of all flights. While there are none, a write need not look at the table.
    callers: AtomicU64,
    /// Loom cannot see the table's own locks, so in a model this one stands in for them.
    model_lock: Mutex<()>,
    /// The table's `clear`, which needs bounds that `Drop` cannot have.
    clear: fn(&FlightMap<K, V>),
}

impl<K, V> Drop for Flights<K, V> {
    /// A key stays listed if its `Hash` or `Eq` fails when its flight ends, and its destructor may
    /// panic too. Each round removes at least the key that did.
    fn drop(&mut self) {
        if let Some(table) = self.table.get() {
            while catch(|| (self.clear)(table)).is_none() {}
        }
    }
}

impl<K: Hash + Eq, V> Flights<K, V> {
    pub(super) fn new() -> Self {
        Self {
            table: OnceLock::new(),
            callers: AtomicU64::new(0),
            model_lock: Mutex::new(()),
            clear: DashMap::clear,
        }
    }

    fn with_table<R>(&self, action: impl FnOnce(&FlightMap<K, V>) -> R) -> R {
        let _guard = MODEL.then(|| self.model_lock.lock());
        action(self.table.get_or_init(|| {
            let [a, b, c, d] = std::array::from_fn(|_| random_seed());
            let hasher = ahash::RandomState::with_seeds(a, b, c, d);
            DashMap::with_hasher_and_shard_amount(hasher, SHARDS)
        }))
    }

    /// Joins the key's flight, or starts one.
    pub(super) fn join(&self, key: K) -> Caller<'_, K, V>
    where
        K: Clone,
    {
        let own = Flight::new();
        let (flight, id, joined_in) = loop {
            let listed = key.clone();
            // Not `or_insert_with`: it drops a spare key as it returns the shard's guard, so a panic
            // in the key's destructor would leave the shard locked for good.
            let (shared, spare) = self.with_table(|table| match table.entry(listed) {
                Entry::Occupied(entry) => (Arc::clone(entry.get()), Some(entry.into_key())),
                Entry::Vacant(entry) => (Arc::clone(&entry.insert(Arc::clone(&own))), None),
            });
            contain(|| drop(spare));
            let mut flight = shared.lock();
            let generation = flight.generation;
            if Arc::ptr_eq(&shared, &own) {
                drop(flight);
                break (shared, 0, generation);
            }
            if flight.callers > 0 {
                let id = flight.next_id;
                (flight.next_id, flight.callers) = (id + 1, flight.callers + 1);
                drop(flight);
                break (shared, id, generation);
            }
            // Its last caller is about to take it out, unless the key's `Hash` panics there.
            drop(flight);
            self.unlist(&key, &shared);
        };
        self.callers.fetch_add(1, Ordering::Relaxed);
        // Pairs with the fence in `any_callers`: either a write sees this caller, or this caller's
        // loader sees what was changed before that write. Model: `load_races_invalidation`.
        fence(Ordering::SeqCst);
        Caller {
            flights: self,
            key,
            flight,
            id,
            joined_in,
            looked_in: joined_in,
            has_waited: false,
        }
    }

    fn unlist(&self, key: &K, flight: &SharedFlight<V>) {
        self.with_table(|table| table.remove_if(key, |_, listed| Arc::ptr_eq(listed, flight)));
    }

    #[inline]
    fn any_callers(&self) -> bool {
        // Pairs with the fence in `join`.
        fence(Ordering::SeqCst);
        self.callers.load(Ordering::Relaxed) > 0
    }

    /// Keeps the key's running loads from storing anything, or serving anyone who comes later.
    #[inline]
    pub(super) fn supersede<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Wakeups
    where
        K: Borrow<Q>,
    {
        let mut wakeups = Wakeups::default();
        if self.any_callers()
            && let Some(flight) = self.with_table(|table| table.get(key).as_deref().cloned())
        {
            supersede(&flight, &mut wakeups);
        }
        wakeups
    }

    /// As [`supersede`](Self::supersede), for every key that `matches`.
    pub(super) fn supersede_if(&self, matches: impl Fn(&K) -> bool) -> Wakeups {
        let mut wakeups = Wakeups::default();
        if self.any_callers() {
            self.with_table(|table| {
                for listed in table.iter().filter(|listed| matches(listed.key())) {
                    supersede(listed.value(), &mut wakeups);
                }
            });
        }
        wakeups
    }
}

fn supersede<V>(flight: &Mutex<Flight<V>>, wakeups: &mut Wakeups) {
    let mut flight = flight.lock();
    flight.next_generation();
    flight.take_wakers(wakeups);
}

/// One call's place in a flight. Dropping it, by a panic or a cancellation too, lets a waiter lead.
pub(super) struct Caller<'a, K: Hash + Eq, V> {
    flights: &'a Flights<K, V>,
    key: K,
    flight: SharedFlight<V>,
    id: CallerId,
    joined_in: u64,
    /// The generation of its last turn, which for a leader is that of its load.
    looked_in: u64,
    has_waited: bool,
}

impl<K: Hash + Eq, V> Caller<'_, K, V> {
    pub(super) fn key(&self) -> &K {
        &self.key
    }

    /// # Panics
    ///
    /// If called from inside this flight's own loader, which would wait for ever.
    pub(super) fn take_turn(&mut self) -> Turn<V> {
        // Declared first, so that its waker is dropped outside the lock.
        let mut waiter;
        let mut flight = self.flight.lock();
        self.looked_in = flight.generation;
        waiter = flight.waiters.remove(&self.id);
        if let Some(result) = waiter.as_mut().and_then(|waiter| waiter.result.take()) {
            return Turn::Take(result);
        }
        let is_inside = |thread| thread == current_thread().id();
        if (flight.leaders.iter()).any(|leader| leader.running_on.is_some_and(is_inside)) {
            drop(flight);
            panic!(
                "a cache loader asked for the key that it is loading, and would wait for itself"
            );
        }
        let overtakes = flight.abandoned >= MOST_ABANDONED && !self.has_waited;
        if (flight.leaders.iter()).all(|leader| overtakes && leader.has_waited) {
            flight.leaders.push(Leader {
                id: self.id,
                has_waited: self.has_waited,
                running_on: None,
            });
            return Turn::Lead;
        }
        self.has_waited = true;
        let waiter = Waiter {
            joined_in: self.joined_in,
            waker: None,
            result: None,
        };
        flight.waiters.insert(self.id, waiter);
        Turn::Wait
    }

    /// After [`Turn::Wait`], waits until it is worth taking another turn.
    pub(super) async fn wait(&self) {
        poll_fn(|context| {
            // Declared first, so that the waker that it ends up with is dropped outside the lock.
            let mut waker = Some(context.waker().clone());
            let flight = &mut *self.flight.lock();
            let is_led = flight.generation == self.looked_in && !flight.leaders.is_empty();
            match flight.waiters.get_mut(&self.id) {
                Some(waiter) if is_led && waiter.result.is_none() => {
                    std::mem::swap(&mut waiter.waker, &mut waker);
                    Poll::Pending
                }
                _ => Poll::Ready(()),
            }
        })
        .await
    }

    /// Whether no write has superseded this leader's load.
    pub(super) fn is_current(&self) -> bool {
        self.flight.lock().generation == self.looked_in
    }

    /// Drives the loader, noting which thread is inside it so that it cannot wait for itself.
    pub(super) async fn run<F: Future>(&self, mut loader: Pin<&mut F>) -> F::Output {
        let note = |thread| {
            let leaders = &mut self.flight.lock().leaders;
            if let Some(leader) = leaders.iter_mut().find(|leader| leader.id == self.id) {
                leader.running_on = thread;
            }
        };
        poll_fn(|context| {
            note(Some(current_thread().id()));
            let poll = loader.as_mut().poll(context);
            note(None);
            poll
        })
        .await
    }

    /// Gives up the lead, having found nothing to load.
    pub(super) fn resign(&self) {
        let mut wakeups = Wakeups::default();
        let mut flight = self.flight.lock();
        flight.dismiss(self.id);
        flight.take_wakers(&mut wakeups);
    }

    /// Hands a load's value to its waiters. It is cloned only if there are any.
    pub(super) fn succeed(&self, value: &V)
    where
        V: Clone,
    {
        self.deliver(
            || Loaded::Value(value.clone()),
            |flight| {
                // A second leader has nothing more to store, and nobody should wait for it.
                if flight.dismiss(self.id) {
                    flight.next_generation();
                    flight.abandoned = 0;
                }
            },
        );
    }

    pub(super) fn fail(&self, error: Arc<dyn Any + Send + Sync>) {
        self.deliver(
            || Loaded::Error(error),
            |flight| _ = flight.dismiss(self.id),
        );
    }

    fn deliver(&self, result: impl FnOnce() -> Loaded<V>, end_load: impl FnOnce(&mut Flight<V>)) {
        {
            let mut flight = self.flight.lock();
            if flight.waiters.is_empty() {
                return end_load(&mut flight);
            }
        }
        let (result, mut wakeups) = (Arc::new(result()), Wakeups::default());
        let mut flight = self.flight.lock();
        end_load(&mut flight);
        let served = (flight.waiters.values_mut())
            .filter(|waiter| waiter.joined_in <= self.looked_in && waiter.result.is_none());
        for waiter in served {
            waiter.result = Some(Arc::clone(&result));
            wakeups.0.extend(waiter.waker.take());
        }
    }
}

impl<K: Hash + Eq, V> Drop for Caller<'_, K, V> {
    fn drop(&mut self) {
        let mut wakeups = Wakeups::default();
        let mut flight = self.flight.lock();
        // A waker keeps its task's memory, and the load may be stalled for a long time.
        let _waiter = flight.waiters.remove(&self.id);
        if flight.dismiss(self.id) {
            flight.abandoned = flight.abandoned.saturating_add(1);
            flight.take_wakers(&mut wakeups);
        }
        flight.callers -= 1;
        let is_last = flight.callers == 0;
        drop(flight);
        // Relaxed: a value that this caller stored is ordered with later writes by the write lock.
        self.flights.callers.fetch_sub(1, Ordering::Relaxed);
        if is_last {
            // While unwinding, a second panic from the key's `Hash` would abort the process.
            contain(|| self.flights.unlist(&self.key, &self.flight));
        }
    }
}
