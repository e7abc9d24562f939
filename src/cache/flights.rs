//! The loads in flight, and the callers that wait for them. They are kept under the write lock.
//!
//! All callers that have missed one key share a *flight*. One of them *leads*, by running its
//! loader, and the others wait. A write to the key starts a new *generation* of the flight:
//!
//! - Only a load of the current generation may store its value.
//! - A load serves every caller that came in its generation or an earlier one. So frequent writes
//!   starve nobody, and nobody gets a value whose load began before a write that preceded the call.
//! - Each generation gets a leader of its own, so a write frees the waiters of a stalled load.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Waker};

use smallvec::SmallVec;

use crate::sync::per_thread;
use crate::unwind::Contained;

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

/// Tells the callers of one cache apart. Later ones are greater.
type CallerId = u64;
/// The hash of a flight's key, and its first caller.
pub(super) type FlightId = (u64, CallerId);

/// One call's place in a flight.
pub(super) struct Ticket {
    flight: FlightId,
    id: CallerId,
    joined_in: u64,
    /// The generation of its last turn, which for a leader is that of its load.
    looked_in: u64,
    has_waited: bool,
}

struct Leader {
    id: CallerId,
    has_waited: bool,
}

struct Waiter<V> {
    joined_in: u64,
    waker: Option<Waker>,
    result: Option<Arc<Loaded<V>>>,
}

struct Flight<K, V> {
    key: Contained<K>,
    generation: u64,
    /// The leaders of the current generation. There is more than one only after [`MOST_ABANDONED`].
    leaders: SmallVec<[Leader; 1]>,
    waiters: BTreeMap<CallerId, Waiter<V>>,
    /// Leaders that have panicked or been cancelled since a load last succeeded.
    abandoned: u32,
    callers: usize,
}

impl<K, V> Flight<K, V> {
    fn next_generation(&mut self) {
        self.generation += 1;
        self.leaders.clear();
    }

    /// Newest first: most executors poll in that order, and the newest has the most time to lead.
    fn wake_all(&mut self, wakeups: &mut Wakeups) {
        let waiters = self.waiters.values_mut().rev();
        (wakeups.0).extend(waiters.filter_map(|waiter| waiter.waker.take()));
    }

    /// Takes `id` off the leaders, and says whether it was one.
    fn dismiss(&mut self, id: CallerId) -> bool {
        let before = self.leaders.len();
        self.leaders.retain(|leader| leader.id != id);
        self.leaders.len() < before
    }
}

/// Wakes some waiters when it is dropped, which must be outside the lock.
#[derive(Default)]
pub(super) struct Wakeups(Vec<Waker>);

impl Wakeups {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Drop for Wakeups {
    #[inline]
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

/// What a caller has left behind. It has the user's key, value or waker, so drop it outside the lock.
#[expect(dead_code, reason = "only dropped")]
pub(super) struct Remains<K, V>(Option<Flight<K, V>>, Option<Waiter<V>>);

// The leaders whose loaders this thread is inside: the address of each one's cache, and its id.
per_thread! { static LOADING: RefCell<Vec<(usize, CallerId)>> = RefCell::new(Vec::new()); }

/// Runs a step of a leader's loader, noting that this thread is inside it so that it cannot wait for
/// itself. `cache` is the address that [`Flights::take_turn`] is given.
pub(super) fn inside_loader<R>(cache: usize, leader: &Ticket, step: impl FnOnce() -> R) -> R {
    struct Inside;
    impl Drop for Inside {
        fn drop(&mut self) {
            _ = LOADING.try_with(|loading| loading.borrow_mut().pop());
        }
    }
    _ = LOADING.try_with(|loading| loading.borrow_mut().push((cache, leader.id)));
    let _inside = Inside;
    step()
}

pub(super) struct Flights<K, V> {
    flights: BTreeMap<FlightId, Flight<K, V>>,
    callers_so_far: CallerId,
}

impl<K, V> Flights<K, V> {
    pub(super) fn new() -> Self {
        Self {
            flights: BTreeMap::new(),
            callers_so_far: 0,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    /// The flights whose keys are `covered`, among those with one hash or else among all.
    pub(super) fn select(&self, hash: Option<u64>, covered: impl Fn(&K) -> bool) -> Vec<FlightId> {
        let ids = (hash.unwrap_or(0), 0)..=(hash.unwrap_or(u64::MAX), CallerId::MAX);
        let flights = self
            .flights
            .range(ids)
            .filter(|(_, flight)| covered(&flight.key));
        flights.map(|(&id, _)| id).collect()
    }

    /// Keeps the running loads of some flights from storing anything, or serving anyone who comes later.
    pub(super) fn supersede(&mut self, selected: Vec<FlightId>, wakeups: &mut Wakeups) {
        for id in selected {
            let flight = self.flight(id);
            flight.next_generation();
            flight.wake_all(wakeups);
        }
    }

    fn flight(&mut self, id: FlightId) -> &mut Flight<K, V> {
        (self.flights.get_mut(&id)).expect("a flight lasts until its last caller leaves")
    }

    /// Joins the key's flight, or starts one. The caller must [`leave`](Self::leave).
    pub(super) fn join(&mut self, hash: u64, key: &K) -> Ticket
    where
        K: Eq + Clone,
    {
        self.callers_so_far += 1;
        let (id, running) = (
            self.callers_so_far,
            self.select(Some(hash), |other| other == key).pop(),
        );
        let flight_id = running.unwrap_or((hash, id));
        let flight = self.flights.entry(flight_id).or_insert_with(|| Flight {
            key: Contained::new(key.clone()),
            generation: 0,
            leaders: SmallVec::new(),
            waiters: BTreeMap::new(),
            abandoned: 0,
            callers: 0,
        });
        flight.callers += 1;
        Ticket {
            flight: flight_id,
            id,
            joined_in: flight.generation,
            looked_in: flight.generation,
            has_waited: false,
        }
    }

    /// # Panics
    ///
    /// If called from inside this flight's own loader, which would wait for ever.
    pub(super) fn take_turn(
        &mut self,
        cache: usize,
        ticket: &mut Ticket,
    ) -> (Turn<V>, Remains<K, V>) {
        let flight = self.flight(ticket.flight);
        let is_inside = |leader: &Leader| {
            let is_listed =
                LOADING.try_with(|loading| loading.borrow().contains(&(cache, leader.id)));
            is_listed.unwrap_or(false)
        };
        assert!(
            !flight.leaders.iter().any(is_inside),
            "a cache loader asked for the key that it is loading, and would wait for itself"
        );
        ticket.looked_in = flight.generation;
        let mut waiter = flight.waiters.remove(&ticket.id);
        let overtakes = flight.abandoned >= MOST_ABANDONED && !ticket.has_waited;
        let turn = if let Some(result) = waiter.as_mut().and_then(|waiter| waiter.result.take()) {
            Turn::Take(result)
        } else if (flight.leaders.iter()).all(|leader| overtakes && leader.has_waited) {
            let (id, has_waited) = (ticket.id, ticket.has_waited);
            flight.leaders.push(Leader { id, has_waited });
            Turn::Lead
        } else {
            ticket.has_waited = true;
            let waiter = Waiter {
                joined_in: ticket.joined_in,
                waker: None,
                result: None,
            };
            flight.waiters.insert(ticket.id, waiter);
            Turn::Wait
        };
        (turn, Remains(None, waiter))
    }

    /// After [`Turn::Wait`], says whether it is worth taking another turn. If not, it keeps `waker`, and
    /// leaves the one that it had in its place.
    pub(super) fn poll(&mut self, ticket: &Ticket, waker: &mut Option<Waker>) -> Poll<()> {
        let flight = self.flight(ticket.flight);
        let is_led = flight.generation == ticket.looked_in && !flight.leaders.is_empty();
        match flight.waiters.get_mut(&ticket.id) {
            Some(waiter) if is_led && waiter.result.is_none() => {
                std::mem::swap(&mut waiter.waker, waker);
                Poll::Pending
            }
            _ => Poll::Ready(()),
        }
    }

    /// Whether no write has superseded this leader's load.
    pub(super) fn is_current(&mut self, leader: &Ticket) -> bool {
        self.flight(leader.flight).generation == leader.looked_in
    }

    pub(super) fn has_waiters(&mut self, leader: &Ticket) -> bool {
        !self.flight(leader.flight).waiters.is_empty()
    }

    /// Ends a leader's load, and hands its result to the waiters that it may serve. Without a result,
    /// they take their turns.
    pub(super) fn land(
        &mut self,
        leader: &Ticket,
        has_succeeded: bool,
        result: Option<&Arc<Loaded<V>>>,
        wakeups: &mut Wakeups,
    ) {
        let flight = self.flight(leader.flight);
        // A second leader then has nothing more to store, and nobody should wait for it.
        if flight.dismiss(leader.id) && has_succeeded {
            flight.next_generation();
            flight.abandoned = 0;
        }
        let Some(result) = result else {
            return flight.wake_all(wakeups);
        };
        let served = (flight.waiters.values_mut())
            .filter(|waiter| waiter.joined_in <= leader.looked_in && waiter.result.is_none());
        for waiter in served {
            waiter.result = Some(Arc::clone(result));
            wakeups.0.extend(waiter.waker.take());
        }
    }

    /// If the caller still leads, it has panicked or been cancelled, and a waiter takes over.
    pub(super) fn leave(&mut self, ticket: Ticket, wakeups: &mut Wakeups) -> Remains<K, V> {
        let flight = self.flight(ticket.flight);
        let waiter = flight.waiters.remove(&ticket.id);
        if flight.dismiss(ticket.id) {
            flight.abandoned = flight.abandoned.saturating_add(1);
            flight.wake_all(wakeups);
        }
        flight.callers -= 1;
        let ended = (flight.callers == 0).then(|| self.flights.remove(&ticket.flight));
        Remains(ended.flatten(), waiter)
    }
}
