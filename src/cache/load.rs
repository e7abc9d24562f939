//! A read that runs a loader on a miss, from joining its key's flight to storing the value.
//!
//! A miss is one future for all the [read-through methods](super::read_through). The blocking ones
//! drive it on their own thread.

use std::any::Any;
use std::borrow::{Borrow, Cow};
use std::convert::identity;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::expiry::{Age, RefreshId};
use super::flights::{Exit, Ticket, Turn, Wakeups};
use super::refresh::{Refresh, Refreshed};
use super::store::Store;
use super::{Key, Value};
use crate::sync::Sleeper;
use crate::unwind::Contained;
use crate::yielding::{Cost, cooperatively, spend};

/// The error that stands for a loader's `None`.
pub(super) struct NotFound;

impl<K: Key, V: Value> Store<K, V> {
    /// The key's value, unless the caller is to load it: because it is absent, or to refresh it.
    #[inline]
    fn look<Q>(self: &Arc<Self>, key: &Q) -> Result<V, Option<Refresh<K, V>>>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        let (value, age) = self.read(key).ok_or(None)?;
        if age == Age::DueForRefresh
            && !self.delegate_refresh(key)
            && let Some(refresh) = self.begin_refresh(key)
        {
            return Err(Some(refresh));
        }
        Ok(value)
    }

    #[inline]
    pub(super) fn read_through<Q, E: Send + Sync + 'static>(
        self: &Arc<Self>,
        key: Cow<'_, Q>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ToOwned<Owned = K> + ?Sized,
    {
        let key = Contained::new(key);
        self.look(&**key).or_else(|refresh| {
            let loader = pin!(async { loader() });
            block_on(self.load(key.into_inner().into_owned(), refresh, loader, identity))
        })
    }

    /// Looks the key up at once. Only a miss keeps the loader, in a box, so the future is small.
    #[inline]
    pub(super) fn read_through_async<Q, F: Future, E: Send + Sync + 'static>(
        self: &Arc<Self>,
        key: Cow<'_, Q>,
        loader: F,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ToOwned<Owned = K> + ?Sized,
    {
        let key = Contained::new(key);
        let found = self.look(&**key).map_err(|refresh| {
            let (key, mut loader) = (key.into_inner().into_owned(), Box::pin(loader));
            Box::pin(async move {
                let load = pin!(self.load(key, refresh, loader.as_mut(), to_result));
                cooperatively(Cost::Read, load).await
            })
        });
        async move {
            match found {
                Ok(value) => {
                    spend(Cost::Read).await;
                    Ok(value)
                }
                Err(load) => load.await,
            }
        }
    }

    async fn load<F: Future, E: Send + Sync + 'static>(
        &self,
        key: K,
        refresh: Option<Refresh<K, V>>,
        mut loader: Pin<&mut F>,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let key = Contained::new(key);
        let (hash, refresh_id) = (self.hash(&*key), refresh.as_ref().map(Refresh::id));
        let mut caller = Caller {
            store: self,
            ticket: None,
        };
        if let Some(result) = poll_fn(|context| caller.poll_turn(hash, &key, context)).await {
            return result;
        }
        // Another load may have ended since our miss. Its value is not for our waiters, who may have
        // come after an invalidation of it.
        if let Some(value) = self.live_value(&*key, refresh_id) {
            caller.leave(Exit::Resigned);
            return Ok(value);
        }
        self.counters.loads.add(1);
        let ticket = caller.ticket.as_ref().expect("it has had a turn");
        let output = poll_fn(|context| ticket.inside_loader(|| loader.as_mut().poll(context)));
        let error = match to_result(output.await) {
            Ok(value) => {
                caller.succeed(hash, key.into_inner(), refresh_id, &value);
                return Ok(value);
            }
            Err(error) => Arc::new(error),
        };
        let refreshed = if (&*error as &dyn Any).is::<NotFound>() {
            Refreshed::Gone
        } else {
            self.counters.load_failures.add(1);
            Refreshed::Failed
        };
        // The flight is left first, since ending the refresh may run a listener that asks for this key.
        caller.leave(Exit::Failed(error.clone()));
        if let Some(mut refresh) = refresh {
            refresh.end(refreshed);
        }
        self.live_value(&*key, None).ok_or(error)
    }
}

/// One call that has missed. Dropping it, by a panic or a cancellation too, lets a waiter lead.
struct Caller<'a, K, V> {
    store: &'a Store<K, V>,
    /// Present from its first turn until it leaves its flight.
    ticket: Option<Ticket>,
}

impl<K: Key, V: Value> Caller<'_, K, V> {
    /// Waits for another caller's result, or gives `None` once it is this one's turn to load.
    fn poll_turn<E: Send + Sync + 'static>(
        &mut self,
        hash: u64,
        key: &K,
        context: &Context<'_>,
    ) -> Poll<Option<Result<V, Arc<E>>>> {
        let mut waker = Some(context.waker().clone());
        loop {
            let mut state = self.store.lock();
            let ticket = (self.ticket).get_or_insert_with(|| state.flights.join(hash, key));
            let (turn, _last) = state.flights.of(ticket).take_turn(ticket, &mut waker);
            drop(state);
            let result = match turn {
                Turn::Lead => return Poll::Ready(None),
                Turn::Wait => match self.store.live_value(key, None) {
                    Some(value) => Ok(value),
                    None => return Poll::Pending,
                },
                Turn::Take(Ok(value)) => Ok(V::clone(&value)),
                Turn::Take(Err(error)) => match error.downcast() {
                    Ok(error) => Err(error),
                    Err(_of_another_type) => continue,
                },
            };
            return Poll::Ready(Some(result));
        }
    }

    /// Stores a loaded value, hands it to the waiters and leaves, all in one write. So no caller can
    /// miss both the value and the load.
    fn succeed(&mut self, hash: u64, key: K, refresh: Option<RefreshId>, value: &V) {
        let mut new = self.store.prepare(key, value.clone());
        let _remains = self.store.write(|edit| {
            let (key, ticket) = (&new.as_ref()?.key, self.ticket.as_ref()?);
            let old = edit.find_to_replace(hash, key);
            let is_free = old
                .is_none_or(|old| edit.has_expired(old) || old.is_refreshed_by(refresh))
                && edit.state.updates.holder(hash, key).is_none();
            let old = old.map(|old| old.position());
            let flight = edit.state.flights.of(ticket);
            let exit = Exit::Succeeded(flight.has_waiters().then(|| Arc::new(value.clone())));
            if is_free && flight.is_led_by(ticket) {
                edit.put(hash, old, &mut new);
            }
            let wake = &mut |waker| edit.aftermath.get_or_insert_default().wakeups.0.push(waker);
            let remains = edit.state.flights.leave(self.ticket.take()?, &exit, wake);
            Some((exit, remains))
        });
    }
}

impl<K, V> Caller<'_, K, V> {
    fn leave(&mut self, exit: Exit<V>) {
        if let Some(ticket) = self.ticket.take() {
            let mut wakeups = Wakeups::default();
            let wake = &mut |waker| wakeups.0.push(waker);
            let _remains = self.store.lock().flights.leave(ticket, &exit, wake);
        }
    }
}

impl<K, V> Drop for Caller<'_, K, V> {
    fn drop(&mut self) {
        self.leave(Exit::Dropped);
    }
}

/// Runs a future on this thread, which sleeps while the future waits.
fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let mut poll = |waker: &Waker| future.as_mut().poll(&mut Context::from_waker(waker));
    // Most loads wait for nobody, and need no waker.
    if let Poll::Ready(output) = poll(Waker::noop()) {
        return output;
    }
    let sleeper = Sleeper::new();
    let waker = Waker::from(Arc::clone(&sleeper));
    loop {
        match poll(&waker) {
            Poll::Ready(output) => return output,
            Poll::Pending => sleeper.wait(),
        }
    }
}
