//! A miss that runs a loader, from joining its key's flight to storing the value.
//!
//! It is one future for all the [read-through methods](super::read_through). The blocking ones drive
//! it themselves.

use std::any::Any;
use std::borrow::Borrow;
use std::convert::identity;
use std::hash::Hash;
use std::pin::{Pin, pin};
use std::sync::Arc;

use super::blocking::block_on;
use super::edit::CacheEdit;
use super::expiry::{Age, RefreshId};
use super::flights::{Caller, Loaded, Turn};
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
        loader: Pin<&mut F>,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let refresh_id = refresh.as_ref().map(Refresh::id);
        let mut caller = self.flights.join(key);
        loop {
            match caller.take_turn() {
                Turn::Lead => break,
                Turn::Wait => match self.live_value(caller.key(), None) {
                    Some(value) => return Ok(value),
                    None => caller.wait().await,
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
        if let Some(value) = self.live_value(caller.key(), refresh_id) {
            caller.resign();
            return Ok(value);
        }
        self.counters.loads.add(1);
        let output = caller.run(loader).await;
        match to_result(output) {
            Ok(value) => {
                self.store_loaded(&caller, refresh_id, &value);
                Ok(value)
            }
            Err(error) => self.fall_back(&caller, refresh, Arc::new(error)),
        }
    }

    /// The value is visible before the load ends, so no caller can miss both.
    fn store_loaded(&self, leader: &Caller<'_, K, V>, refresh: Option<RefreshId>, value: &V) {
        let key = leader.key();
        let (hash, mut new) = (self.hash(key), self.prepare(key.clone(), value.clone()));
        let store = |edit: &mut CacheEdit<'_, K, V>| {
            // An insert can also land after we began, having looked for our flight just before.
            // Models: `load_races_invalidation`, `load_races_insert`.
            if leader.is_current()
                && (edit.live(hash, key)).is_none_or(|old| old.is_refreshed_by(refresh))
            {
                edit.insert(hash, &mut new);
            }
        };
        self.write(store, || leader.succeed(value));
    }

    /// Passes on a loader's error, and gives its own caller the old value if there is one.
    fn fall_back<E: Send + Sync + 'static>(
        &self,
        leader: &Caller<'_, K, V>,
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
        leader.fail(error.clone());
        if let Some(mut refresh) = refresh {
            refresh.end(result);
        }
        self.live_value(leader.key(), None).ok_or(error)
    }
}
