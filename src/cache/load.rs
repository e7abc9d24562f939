//! A miss that runs a loader, from joining its key's flight to storing the value.
//!
//! It is one future for all the [read-through methods](super::read_through). The blocking ones drive
//! it themselves.

use std::any::Any;
use std::borrow::Borrow;
use std::convert::identity;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::blocking::block_on;
use super::expiry::{Age, RefreshId};
use super::flights::{Loaded, Ticket, Turn, Wakeups, inside_loader};
use super::refresh::{Refresh, Refreshed};
use super::store::Store;
use crate::yielding::{Cost, cooperatively};

/// The error that stands for a loader's `None`.
pub(super) struct NotFound;

pub(super) enum Lookup<K, V> {
    Value(V),
    /// The key is absent, or else it falls to this caller to refresh it.
    Load(Option<Refresh<K, V>>),
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    #[inline]
    pub(super) fn look<Q>(self: &Arc<Self>, key: &Q) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        match self.read(key) {
            None => Lookup::Load(None),
            Some((value, Age::Fresh)) => Lookup::Value(value),
            Some((value, _)) if self.delegate_refresh(key) => Lookup::Value(value),
            Some((value, _)) => match self.begin_refresh(key) {
                None => Lookup::Value(value),
                refresh => Lookup::Load(refresh),
            },
        }
    }

    pub(super) fn load_now<E: Send + Sync + 'static>(
        &self,
        key: K,
        refresh: Option<Refresh<K, V>>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        block_on(self.load(key, refresh, pin!(async { loader() }), identity))
    }

    /// Boxed, so that the future of a hit holds the loader once and little else.
    pub(super) fn load_later<F: Future, E: Send + Sync + 'static>(
        &self,
        key: K,
        refresh: Option<Refresh<K, V>>,
        loader: F,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Pin<Box<impl Future<Output = Result<V, Arc<E>>>>> {
        let mut loader = Box::pin(loader);
        Box::pin(async move {
            let load = pin!(self.load(key, refresh, loader.as_mut(), to_result));
            cooperatively(Cost::Read, load).await
        })
    }

    async fn load<F: Future, E: Send + Sync + 'static>(
        &self,
        key: K,
        refresh: Option<Refresh<K, V>>,
        mut loader: Pin<&mut F>,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let (hash, refresh_id) = (self.hash(&key), refresh.as_ref().map(Refresh::id));
        let mut caller = Caller {
            store: self,
            ticket: None,
        };
        loop {
            match caller.take_turn(hash, &key) {
                Turn::Lead => break,
                Turn::Wait => match self.live_value(&key, None) {
                    Some(value) => return Ok(value),
                    None => poll_fn(|context| caller.poll(context)).await,
                },
                Turn::Take(loaded) => match &*loaded {
                    Loaded::Value(value) => return Ok(value.clone()),
                    Loaded::Error(error) => {
                        if let Ok(error) = Arc::clone(error).downcast() {
                            return Err(error);
                        }
                    }
                },
            }
        }
        // Another load may have ended since our miss. Its value is not for our waiters, who may have
        // come after an invalidation of it.
        if let Some(value) = self.live_value(&key, refresh_id) {
            caller.leave(Exit::Resigned);
            return Ok(value);
        }
        self.counters.loads.add(1);
        let step = |context: &mut Context<'_>| {
            inside_loader(caller.cache(), caller.ticket(), || {
                loader.as_mut().poll(context)
            })
        };
        match to_result(poll_fn(step).await) {
            Ok(value) => {
                caller.succeed(hash, key, refresh_id, &value);
                Ok(value)
            }
            Err(error) => self.fall_back(caller, &key, refresh, Arc::new(error)),
        }
    }

    /// Passes on a loader's error, and gives its own caller the old value if there is one.
    fn fall_back<E: Send + Sync + 'static>(
        &self,
        mut leader: Caller<'_, K, V>,
        key: &K,
        refresh: Option<Refresh<K, V>>,
        error: Arc<E>,
    ) -> Result<V, Arc<E>> {
        let result = if (&*error as &dyn Any).is::<NotFound>() {
            Refreshed::Gone
        } else {
            self.counters.load_failures.add(1);
            Refreshed::Failed
        };
        // First, as the listener may ask for this key.
        leader.leave(Exit::Failed(Arc::new(Loaded::Error(error.clone()))));
        if let Some(mut refresh) = refresh {
            refresh.end(result);
        }
        self.live_value(key, None).ok_or(error)
    }
}

/// How a caller leaves its flight without a loaded value.
enum Exit<V> {
    Abandoned,
    /// It was to lead, but found the value cached.
    Resigned,
    Failed(Arc<Loaded<V>>),
}

/// One call that has missed. Dropping it, by a panic or a cancellation too, lets a waiter lead.
struct Caller<'a, K, V> {
    store: &'a Store<K, V>,
    /// Present from its first turn until it leaves its flight.
    ticket: Option<Ticket>,
}

impl<K, V> Caller<'_, K, V> {
    fn cache(&self) -> usize {
        std::ptr::from_ref(self.store).addr()
    }

    fn ticket(&self) -> &Ticket {
        self.ticket.as_ref().expect("it has had a turn")
    }

    fn take_turn(&mut self, hash: u64, key: &K) -> Turn<V>
    where
        K: Eq + Clone,
    {
        let (cache, mut state) = (self.cache(), self.store.lock());
        let ticket = self
            .ticket
            .get_or_insert_with(|| state.flights.join(hash, key));
        let (turn, _remains) = state.flights.take_turn(cache, ticket);
        drop(state);
        turn
    }

    fn poll(&self, context: &Context<'_>) -> Poll<()> {
        let mut waker = Some(context.waker().clone());
        let mut state = self.store.lock();
        state.flights.poll(self.ticket(), &mut waker)
    }

    fn leave(&mut self, exit: Exit<V>) {
        let Some(ticket) = self.ticket.take() else {
            return;
        };
        let (mut wakeups, mut state) = (Wakeups::default(), self.store.lock());
        match &exit {
            Exit::Abandoned => {}
            Exit::Resigned => state.flights.land(&ticket, false, None, &mut wakeups),
            Exit::Failed(error) => state
                .flights
                .land(&ticket, false, Some(error), &mut wakeups),
        }
        let _remains = state.flights.leave(ticket, &mut wakeups);
        drop(state);
    }

    /// Stores a loaded value, hands it to the waiters and leaves, all in one write. So no caller can
    /// miss both the value and the load.
    fn succeed(&mut self, hash: u64, key: K, refresh: Option<RefreshId>, value: &V)
    where
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        let (store, mut shared) = (self.store, None);
        let mut new = store.prepare(key, value.clone());
        let _remains = store.write(|edit| {
            let key = &new.as_ref()?.key;
            let is_wanted = edit.state.flights.is_current(self.ticket())
                && !edit.state.updates.holds(hash, key)
                && (edit.live(hash, key)).is_none_or(|old| old.is_refreshed_by(refresh));
            if edit.state.flights.has_waiters(self.ticket()) {
                shared = Some(Arc::new(Loaded::Value(value.clone())));
            }
            if is_wanted {
                edit.put(hash, &mut new);
            }
            let (ticket, mut wakeups) = (self.ticket.take()?, Wakeups::default());
            (edit.state.flights).land(&ticket, true, shared.as_ref(), &mut wakeups);
            let remains = edit.state.flights.leave(ticket, &mut wakeups);
            edit.wake_afterwards(wakeups);
            Some(remains)
        });
    }
}

impl<K, V> Drop for Caller<'_, K, V> {
    fn drop(&mut self) {
        self.leave(Exit::Abandoned);
    }
}
