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
use std::task::Waker;

use smallvec::SmallVec;

use crate::sync::per_thread;
use crate::unwind::Contained;

/// A waiter that takes over has used up part of its caller's timeout, so it may be cancelled in
/// turn, as may the next, and no load would ever finish. After this many leaders have given up, a
/// new caller runs its own loader beside any leader that had to wait.
const MOST_ABANDONED: u32 = 2;

/// Callers of one key may have different error types.
type AnyError = Arc<dyn Any + Send + Sync>;
/// How a load ended. The value is shared, so that each waiter clones it outside the lock.
type Loaded<V> = Result<Arc<V>, AnyError>;

/// What a caller should do next.
pub(super) enum Turn<V> {
    Lead,
    Wait,
    Take(Loaded<V>),
}

/// Why a caller leaves its flight.
pub(super) enum Exit<V> {
    /// It has its answer from elsewhere, or has panicked or been cancelled.
    Dropped,
    /// It was to lead, but found the value cached.
    Resigned,
    Failed(AnyError),
    /// It has loaded a value, which is here if anyone waits for it.
    Succeeded(Option<Arc<V>>),
}

/// Tells the callers of one cache apart. Later ones are greater.
type CallerId = u64;
/// The hash of a flight's key, and its first caller.
type FlightId = (u64, CallerId);

/// One call's place in a flight.
pub(super) struct Ticket {
    /// The address of the cache's [`Flights`].
    cache: usize,
    flight: FlightId,
    id: CallerId,
    /// The generation in which it joined or, once it leads, that of its load.
    generation: u64,
    has_waited: bool,
}

// The leaders whose loaders this thread is inside: the cache and the id of each one's ticket.
per_thread! { static LOADING: RefCell<Vec<(usize, CallerId)>> = RefCell::new(Vec::new()); }

impl Ticket {
    /// Runs a step of this leader's loader. Meanwhile, this thread may not join the leader's flight.
    pub(super) fn inside_loader<R>(&self, step: impl FnOnce() -> R) -> R {
        struct Inside;
        impl Drop for Inside {
            fn drop(&mut self) {
                _ = LOADING.try_with(|loading| loading.borrow_mut().pop());
            }
        }
        _ = LOADING.try_with(|loading| loading.borrow_mut().push((self.cache, self.id)));
        let _inside = Inside;
        step()
    }
}

struct Leader {
    id: CallerId,
    has_waited: bool,
}

pub(super) struct Waiter<V> {
    generation: u64,
    waker: Option<Waker>,
    result: Option<Loaded<V>>,
}

pub(super) struct Flight<K, V> {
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
    /// Whether this caller leads, and no write has superseded its load.
    pub(super) fn is_led_by(&self, ticket: &Ticket) -> bool {
        self.leaders.iter().any(|leader| leader.id == ticket.id)
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// Decides what a caller does next, and takes `waker` if that is to wait. It also returns what the
    /// caller left here last time, to be dropped outside the lock.
    pub(super) fn take_turn(
        &mut self,
        ticket: &mut Ticket,
        waker: &mut Option<Waker>,
    ) -> (Turn<V>, Option<Waiter<V>>) {
        let (id, has_waited) = (ticket.id, ticket.has_waited);
        let mut last = self.waiters.remove(&id);
        let overtakes = self.abandoned >= MOST_ABANDONED && !has_waited;
        let turn = if let Some(result) = last.as_mut().and_then(|last| last.result.take()) {
            Turn::Take(result)
        } else if (self.leaders.iter()).all(|leader| overtakes && leader.has_waited) {
            ticket.generation = self.generation;
            self.leaders.push(Leader { id, has_waited });
            Turn::Lead
        } else {
            ticket.has_waited = true;
            let waiter = Waiter {
                generation: ticket.generation,
                waker: waker.take(),
                result: None,
            };
            self.waiters.insert(id, waiter);
            Turn::Wait
        };
        (turn, last)
    }

    fn next_generation(&mut self) {
        self.generation += 1;
        self.leaders.clear();
    }

    /// Newest first: most executors poll in that order, and the newest has the most time to lead.
    fn wake_all(&mut self, wake: &mut WakeLater<'_>) {
        let waiters = self.waiters.values_mut().rev();
        (waiters.filter_map(|waiter| waiter.waker.take())).for_each(wake);
    }

    /// Hands a leader's result to the waiters that it may serve.
    fn serve(&mut self, leader: &Ticket, result: &Loaded<V>, wake: &mut WakeLater<'_>) {
        for waiter in self.waiters.values_mut() {
            if waiter.generation <= leader.generation && waiter.result.is_none() {
                waiter.result = Some(result.clone());
                waiter.waker.take().map(&mut *wake);
            }
        }
    }
}

/// Keeps a waker until the lock is released, since waking runs the user's code.
type WakeLater<'a> = dyn FnMut(Waker) + 'a;

/// Wakes its wakers when it is dropped.
#[derive(Default)]
pub(super) struct Wakeups(pub(super) Vec<Waker>);

impl Drop for Wakeups {
    #[inline]
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

pub(super) struct Flights<K, V> {
    flights: BTreeMap<FlightId, Flight<K, V>>,
    callers_so_far: CallerId,
}

impl<K, V> Flights<K, V> {
    pub(super) const EMPTY: Self = Self {
        flights: BTreeMap::new(),
        callers_so_far: 0,
    };

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub(super) fn of(&mut self, ticket: &Ticket) -> &mut Flight<K, V> {
        (self.flights.get_mut(&ticket.flight)).expect("a flight lasts until its last caller leaves")
    }

    /// Starts a new generation for each key that is `covered`, among those with one hash or else among all.
    pub(super) fn supersede(
        &mut self,
        hash: Option<u64>,
        covered: impl Fn(&K) -> bool,
        wake: &mut WakeLater<'_>,
    ) {
        let ids = (hash.unwrap_or(0), 0)..=(hash.unwrap_or(u64::MAX), CallerId::MAX);
        for (_, flight) in self.flights.range_mut(ids) {
            if covered(&flight.key) {
                flight.next_generation();
                flight.wake_all(wake);
            }
        }
    }

    /// Joins the key's flight, or starts one. The caller must [`leave`](Self::leave).
    ///
    /// # Panics
    ///
    /// If called from inside that flight's own loader, which would wait for ever.
    pub(super) fn join(&mut self, hash: u64, key: &K) -> Ticket
    where
        K: Eq + Clone,
    {
        self.callers_so_far += 1;
        let (cache, id) = (std::ptr::from_ref(self).addr(), self.callers_so_far);
        let mut colliding = self.flights.range((hash, 0)..(hash, id));
        let running = colliding.find(|(_, flight)| *flight.key == *key);
        let flight_id = running.map_or((hash, id), |(&running, _)| running);
        let flight = self.flights.entry(flight_id).or_insert_with(|| Flight {
            key: Contained::new(key.clone()),
            generation: 0,
            leaders: SmallVec::new(),
            waiters: BTreeMap::new(),
            abandoned: 0,
            callers: 0,
        });
        let is_inside = |leader: &Leader| {
            (LOADING.try_with(|all| all.borrow().contains(&(cache, leader.id)))).unwrap_or(false)
        };
        assert!(
            !flight.leaders.iter().any(is_inside),
            "a cache loader asked for the key that it is loading, and would wait for itself"
        );
        flight.callers += 1;
        Ticket {
            cache,
            flight: flight_id,
            id,
            generation: flight.generation,
            has_waited: false,
        }
    }

    /// Takes a caller out of its flight. If it led, the waiters get its result, or else one of them takes
    /// over. What this returns has the user's key, value or waker, so it is dropped outside the lock.
    pub(super) fn leave(
        &mut self,
        ticket: Ticket,
        exit: &Exit<V>,
        wake: &mut WakeLater<'_>,
    ) -> (Option<Flight<K, V>>, Option<Waiter<V>>) {
        let flight = self.of(&ticket);
        let (waiter, led) = (flight.waiters.remove(&ticket.id), flight.is_led_by(&ticket));
        flight.leaders.retain(|leader| leader.id != ticket.id);
        match exit {
            Exit::Dropped if led => {
                flight.abandoned = flight.abandoned.saturating_add(1);
                flight.wake_all(wake);
            }
            Exit::Dropped => {}
            Exit::Resigned => flight.wake_all(wake),
            Exit::Failed(error) => flight.serve(&ticket, &Err(Arc::clone(error)), wake),
            Exit::Succeeded(value) => {
                // A second leader then has nothing more to store, and nobody should wait for it.
                if led {
                    flight.next_generation();
                    flight.abandoned = 0;
                }
                if let Some(value) = value {
                    flight.serve(&ticket, &Ok(Arc::clone(value)), wake);
                }
            }
        }
        flight.callers -= 1;
        let ended = (flight.callers == 0).then(|| self.flights.remove(&ticket.flight));
        (ended.flatten(), waiter)
    }
}
