//! The read-through methods: `get_with` and its fallible, optional, owned and async forms.

use std::borrow::{Borrow, Cow};
use std::convert::{Infallible, identity};
use std::hash::Hash;
use std::sync::Arc;

use super::Cache;
use super::load::NotFound;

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
    /// If the key is inserted or invalidated meanwhile, the loaded value is not cached. It goes only
    /// to callers that came before that write.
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
        self.store.read_through(Cow::Borrowed(key), load)
    }

    /// As [`get_with`](Self::get_with), at the same cost, for async code on any runtime. `load` is
    /// polled only if this caller is the one to load. Even a hit yields to the runtime now and then,
    /// so that a loop of them lets other tasks run.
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
        let read = self.store.read_through_async(Cow::Borrowed(key), load, Ok);
        infallible(read.await)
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
        (self
            .store
            .read_through_async(Cow::Borrowed(key), load, identity))
        .await
    }

    /// As [`get_with`](Self::get_with), at the same cost, with a loader that may find nothing.
    ///
    /// `None` goes to the callers of this method that shared the load, and is not cached. If a
    /// refresh finds nothing, the old value is removed.
    ///
    /// # Examples
    ///
    /// ```
    /// let numbers = hotroot::Cache::<String, u32>::new(100);
    /// assert_eq!(numbers.optionally_get_with("12", || "12".parse().ok()), Some(12));
    /// assert_eq!(numbers.optionally_get_with("x", || "x".parse().ok()), None);
    /// assert_eq!(numbers.len(), 1);
    /// ```
    #[inline]
    pub fn optionally_get_with<Q>(&self, key: &Q, load: impl FnOnce() -> Option<V>) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
    {
        self.try_get_with(key, || load().ok_or(NotFound)).ok()
    }

    /// As [`optionally_get_with`](Self::optionally_get_with), for async code.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let names = hotroot::Cache::<u32, String>::new(100);
    /// assert_eq!(names.optionally_get_with_async(&7, async { None }).await, None);
    /// assert!(names.is_empty());
    /// # }
    /// ```
    pub async fn optionally_get_with_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = Option<V>>,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ToOwned<Owned = K> + ?Sized,
    {
        let or_not_found = |found: Option<V>| found.ok_or(NotFound);
        let read = (self.store).read_through_async(Cow::Borrowed(key), load, or_not_found);
        read.await.ok()
    }

    /// As [`get_with`](Self::get_with), at the same cost, given the key itself.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let lengths = hotroot::Cache::<Arc<str>, usize>::new(100);
    /// assert_eq!(lengths.get_or_insert_with("four".into(), || 4), 4);
    /// assert_eq!(lengths.get("four"), Some(4));
    /// ```
    #[inline]
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        infallible(self.try_get_or_insert_with(key, || Ok(load())))
    }

    /// As [`try_get_with`](Self::try_get_with), at the same cost, given the key itself.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](Self::try_get_with).
    ///
    /// # Examples
    ///
    /// ```
    /// let numbers = hotroot::Cache::<Box<str>, u32>::new(100);
    /// assert_eq!(numbers.try_get_or_insert_with("12".into(), || "12".parse()), Ok(12));
    /// assert!(numbers.try_get_or_insert_with("x".into(), || "x".parse()).is_err());
    /// ```
    #[inline]
    pub fn try_get_or_insert_with<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        self.store.read_through(Cow::<K>::Owned(key), load)
    }

    /// As [`get_with_async`](Self::get_with_async), at the same cost, given the key itself.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let lengths = hotroot::Cache::<Box<str>, usize>::new(100);
    /// assert_eq!(lengths.get_or_insert_with_async("four".into(), async { 4 }).await, 4);
    /// # }
    /// ```
    pub async fn get_or_insert_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        let read = self
            .store
            .read_through_async(Cow::<K>::Owned(key), load, Ok);
        infallible(read.await)
    }

    /// As [`try_get_with_async`](Self::try_get_with_async), at the same cost, given the key itself.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](Self::try_get_with).
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let numbers = hotroot::Cache::<Box<str>, u32>::new(100);
    /// let number = numbers.try_get_or_insert_with_async("12".into(), async { "12".parse() });
    /// assert_eq!(number.await, Ok(12));
    /// # }
    /// ```
    pub async fn try_get_or_insert_with_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        let key = Cow::<K>::Owned(key);
        self.store.read_through_async(key, load, identity).await
    }
}

fn infallible<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}
