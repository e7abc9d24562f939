//! The read-through methods. All four are one future, which the blocking two drive themselves.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use super::Cache;
use super::blocking::block_on;
use super::edit::Edit;
use super::expiry::Age;
use super::flights::{Leader, Outcome, Role};
use super::store::Store;

impl<K, V> Cache<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Returns the value for `key`. On a miss, runs `load` and caches its result.
    ///
    /// A hit costs what [`get`](Self::get) does. Callers that miss the same key together share one
    /// load, which holds no lock. If its loader panics, one of the others runs its own.
    ///
    /// If the key is inserted or invalidated meanwhile, the loaded value goes to this caller alone.
    /// It is not cached, and the other callers start again.
    ///
    /// # Examples
    ///
    /// ```
    /// let lengths = hotroot::Cache::<String, usize>::new(100);
    /// assert_eq!(lengths.get_with("four", || 4), 4);
    /// assert_eq!(lengths.get_with("four", || unreachable!()), 4);
    /// ```
    ///
    /// # Panics
    ///
    /// If `load` does, or if it asks for the key that it is loading. It may load other keys, but two
    /// threads whose loaders each need the other's key wait for ever.
    #[inline]
    pub fn get_with<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
    {
        infallible(self.try_get_with(key, || Ok(load())))
    }

    /// As [`get_with`](Self::get_with), at the same cost, with a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error goes to every caller that shared the load, and is not cached. A caller with
    /// another error type runs its own loader. A failed refresh returns the old value instead, until
    /// that expires, and shows in [`CacheStats::load_failures`](super::CacheStats::load_failures).
    ///
    /// # Examples
    ///
    /// ```
    /// let numbers = hotroot::Cache::<String, u32>::new(100);
    /// assert_eq!(numbers.try_get_with("12", || "12".parse()), Ok(12));
    /// assert!(numbers.try_get_with("x", || "x".parse()).is_err());
    /// assert_eq!(numbers.len(), 1);
    /// ```
    #[inline]
    pub fn try_get_with<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.store.read_unless_due(key) {
            Some(value) => Ok(value),
            None => block_on(self.store.load(key, async { load() })),
        }
    }

    /// As [`get_with`](Self::get_with), at the same cost, for async code on any runtime. `load` is
    /// polled only if this caller is the one to load.
    ///
    /// Dropping the future cancels its load, and a waiting caller takes over. One that is kept but
    /// no longer polled holds up the others until the key is [invalidated](Self::invalidate), so put
    /// a timeout on loads that can stall.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let names = hotroot::Cache::<u32, String>::new(100);
    /// let name = names.get_with_async(&7, async { "seven".to_owned() }).await;
    /// assert_eq!(names.get(&7), Some(name));
    /// # }
    /// ```
    pub async fn get_with_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
    {
        infallible(self.try_get_with_async(key, async { Ok(load.await) }).await)
    }

    /// As [`get_with_async`](Self::get_with_async), at the same cost, with a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](Self::try_get_with).
    pub async fn try_get_with_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        if let Some(value) = self.store.read_unless_due(key) {
            return Ok(value);
        }
        // Boxed, so that the future of a hit does not carry a loader's state several times over.
        Box::pin(self.store.load(key, load)).await
    }
}

fn infallible<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The value, unless it is absent or this caller should try to refresh it.
    #[inline]
    fn read_unless_due<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let (value, age) = self.read(key)?;
        (age == Age::Fresh || !self.flights.is_idle(key)).then_some(value)
    }

    fn live_value<Q: Ord + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.peek(key, |value, _| value.clone())
    }

    async fn load<Q, E>(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Ord + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        loop {
            let flight = match self.flights.join(key.to_owned()) {
                Role::Waiter(flight) => flight,
                // Another load may have ended since our miss. Its value is not for our waiters, who
                // may have come after an invalidation of it.
                Role::Leader(leader) => {
                    return match self
                        .peek(key, |value, age| (age == Age::Fresh).then(|| value.clone()))
                    {
                        Some(Some(value)) => Ok(value),
                        _ => self
                            .lead(leader, loader)
                            .await
                            .or_else(|error| self.live_value(key).ok_or(error)),
                    };
                }
            };
            // Nobody waits for a refresh.
            if let Some(value) = self.live_value(key) {
                return Ok(value);
            }
            match &*flight.outcome().await {
                Outcome::Loaded(value) => return Ok(value.clone()),
                Outcome::Failed(error) => {
                    if let Ok(error) = Arc::clone(error).downcast() {
                        return Err(error);
                    }
                }
                Outcome::Abandoned => {}
            }
        }
    }

    async fn lead<E: Send + Sync + 'static>(
        &self,
        leader: Leader<'_, K, V>,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        self.tallies.loads.increment();
        match leader.run(loader).await.map_err(Arc::new) {
            Ok(value) => {
                self.store_loaded(&leader, &value);
                Ok(value)
            }
            Err(error) => {
                self.tallies.load_failures.increment();
                leader.finish(|| Outcome::Failed(error.clone()));
                Err(error)
            }
        }
    }

    /// The value is visible before the flight ends, so no caller can miss both.
    fn store_loaded(&self, leader: &Leader<'_, K, V>, value: &V) {
        let key = leader.key();
        // Out here, so that a pair that is not stored is dropped after the lock.
        let mut pair = Some((key.clone(), self.entry(key, value.clone())));
        let store = |edit: &mut Edit<'_, K, V>| {
            // An insert can also land after we began, having looked for our flight just before.
            // Models: `load_races_invalidation`, `load_races_insert`.
            if let Some((key, entry)) =
                pair.take_if(|_| leader.is_current() && !edit.has_fresh(key))
            {
                edit.insert(key, entry);
            }
        };
        self.write(store, || leader.finish(|| Outcome::Loaded(value.clone())));
    }
}
