//! Settings for a new cache.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::expiry::{Clock, ExpireAfter, Limits};
use super::listener::Callback;
use super::refresh::{Refresh, Refresher};
use super::store::Store;
use super::{Cache, RemovalCause};
use crate::engine::BuildError;
#[cfg(feature = "metrics")]
use crate::engine::metrics::Monitor;
use crate::engine::settings::{Settings, setting_methods};

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

/// The settings that only a cache has.
pub(super) struct Options<K, V> {
    pub(super) capacity: u64,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) limits: Limits,
    pub(super) expire_after: Option<ExpireAfter<K, V>>,
    pub(super) clock: Clock,
    pub(super) listener: Option<Callback<K, V>>,
    pub(super) refresher: Option<Refresher<K, V>>,
}

/// Settings for a [`Cache`]. With none, it has no bound and nothing expires.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
///
/// // Up to 64 MiB of pages for an hour each, and "not found" for five seconds.
/// let pages: hotroot::Cache<String, Option<String>> = hotroot::Cache::builder()
///     .max_capacity(64 << 20)
///     .weigher(|url: &String, page: &Option<String>| {
///         (url.len() + page.as_ref().map_or(0, String::len)) as u64
///     })
///     .time_to_live(Duration::from_secs(3600))
///     .expire_after(|_, page| page.is_none().then_some(Duration::from_secs(5)))
///     .build()?;
/// pages.insert("/".to_owned(), Some("home".to_owned()));
/// assert_eq!(pages.weighted_size(), 5);
/// # Ok::<(), hotroot::BuildError>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct CacheBuilder<K, V> {
    settings: Settings,
    options: Options<K, V>,
}

impl<K, V> Cache<K, V> {
    /// A cache of at most `max_capacity` entries, which never expire. It takes memory as it fills.
    pub fn new(max_capacity: u64) -> Self
    where
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        Self::builder().max_capacity(max_capacity).start()
    }

    /// Settings for a cache with weights, expiry or a listener.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::default()
    }
}

impl<K, V> CacheBuilder<K, V> {
    /// The most entries, or with a [`weigher`](Self::weigher) the most weight. The cache is never
    /// over it, and 0 holds nothing. No memory is set aside in advance.
    pub fn max_capacity(mut self, capacity: u64) -> Self {
        self.options.capacity = capacity;
        self
    }

    /// Gives each entry its weight, once, when it is written. The default is 1.
    ///
    /// The cache keeps the entries with the most reads for their weight. One that is far heavier than
    /// the rest, and too heavy for the newcomers' window, is evicted at once unless it is read as much
    /// as all that it would push out. So is any that is heavier than the capacity.
    ///
    /// An entry that weighs 0 is never evicted to make room. It stays until it expires or is
    /// invalidated, or the capacity becomes 0. Nothing bounds how many there are, so count the key too if
    /// values can be empty.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.options.weigher = Some(Box::new(weigher));
        self
    }

    /// Expires an entry this long after it was inserted, loaded or refreshed.
    pub fn time_to_live(mut self, limit: Duration) -> Self {
        self.options.limits.time_to_live = Some(limit);
        self
    }

    /// Expires an entry this long after it was last read or written: never sooner, and up to a
    /// sixteenth later, which spares most hits a write.
    pub fn time_to_idle(mut self, limit: Duration) -> Self {
        self.options.limits.time_to_idle = Some(limit);
        self
    }

    /// Gives each entry a time to live of its own when it is written, or `None` for no limit of
    /// its own. Of this, `time_to_live` and `time_to_idle`, the first to pass applies.
    pub fn expire_after(
        mut self,
        limit: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.options.expire_after = Some(Box::new(limit));
        self
    }

    /// Once an entry is this old, the next caller of [`get_with`](Cache::get_with) or its like runs
    /// its loader and returns the new value. Other callers get the old one meanwhile, without
    /// waiting. Set it below the time to live, and a key in steady use never misses. With
    /// [`refresh_with`](Self::refresh_with), no caller waits at all.
    ///
    /// If a refresh fails, the next starts no sooner than 100 ms after it did. That pause doubles with
    /// each failure, up to `age`, though always to a second and never past a minute.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.options.limits.refresh_after = Some(age);
        self
    }

    /// Has refreshes run elsewhere. The first read of an entry that is older than
    /// [`refresh_after`](Self::refresh_after), a plain [`get`](Cache::get) too, calls `start` and
    /// returns the old value. The loaders of [`get_with`](Cache::get_with) and its like then run
    /// only on a miss.
    ///
    /// `start` runs on the reader's thread, outside any lock. It should only pass the [`Refresh`] to
    /// a pool or an executor. If that is full, drop it, and the cache asks again after a pause.
    ///
    /// # Examples
    ///
    /// ```
    /// # async fn fetch_price(_: &u32) -> Result<u64, ()> { Ok(120) }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), hotroot::BuildError> {
    /// # let interval = std::time::Duration::ZERO;
    /// let runtime = tokio::runtime::Handle::current();
    /// let prices = hotroot::Cache::builder()
    ///     .refresh_after(interval)
    ///     .refresh_with(move |refresh| {
    ///         runtime.spawn(async move {
    ///             if let Ok(price) = fetch_price(refresh.key()).await {
    ///                 refresh.complete(price);
    ///             }
    ///         });
    ///     })
    ///     .build()?;
    /// prices.insert(7, 100);
    /// assert_eq!(prices.get(&7), Some(100));
    /// while prices.get(&7) != Some(120) {
    ///     tokio::task::yield_now().await;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn refresh_with(mut self, start: impl Fn(Refresh<K, V>) + Send + Sync + 'static) -> Self {
        self.options.refresher = Some(Box::new(start));
        self
    }

    /// Calls `listener` once for each entry that leaves, except when the cache itself is dropped.
    ///
    /// It runs outside any lock and may use the cache. It runs on the thread that removed the entry,
    /// before that call returns, so calls from different threads can overlap and come in either
    /// order. For expiry that thread is usually the worker: if the listener can be slow, choose
    /// [`Maintenance::Dedicated`](crate::Maintenance::Dedicated). A panic in it is caught and counted.
    ///
    /// A listener that owns a clone of its cache keeps that cache alive for ever.
    pub fn eviction_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.options.listener = Some(Box::new(listener));
        self
    }

    /// Takes the time from `now` in place of [`Instant::now`]: for tests, or for a coarse clock that
    /// is cheaper to read. It should never go back.
    ///
    /// The worker still sleeps in real time. After a jump, [`maintain`](Cache::maintain) frees what
    /// has expired.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::sync::{Arc, Mutex};
    /// use std::time::{Duration, Instant};
    ///
    /// let time = Arc::new(Mutex::new(Instant::now()));
    /// let clock = Arc::clone(&time);
    /// let cache = hotroot::Cache::builder()
    ///     .time_to_live(Duration::from_secs(60))
    ///     .clock(move || *clock.lock().unwrap())
    ///     .build()?;
    /// cache.insert(1, "one");
    /// *time.lock().unwrap() += Duration::from_secs(60);
    /// assert_eq!(cache.get(&1), None);
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    pub fn clock(mut self, now: impl Fn() -> Instant + Send + Sync + 'static) -> Self {
        self.options.clock = Box::new(now);
        self
    }

    setting_methods!();
}

impl<K, V> CacheBuilder<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Makes an empty cache, and starts its worker if that is not running.
    ///
    /// # Errors
    ///
    /// If a setting of the sketch is out of range, or `refresh_with` is set without `refresh_after`.
    /// Every capacity and duration is allowed.
    pub fn build(self) -> Result<Cache<K, V>, BuildError> {
        self.settings.check()?;
        if self.options.refresher.is_some() && self.options.limits.refresh_after.is_none() {
            let problem = "would never be called; set refresh_after too";
            return Err(BuildError::new("refresh_with", problem));
        }
        Ok(self.start())
    }

    /// Makes the cache, from settings that have been checked.
    fn start(mut self) -> Cache<K, V> {
        // The cache reports its own metrics, so the engine gets no name to report under.
        #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
        let name = self.settings.name.take();
        let (store, job_handle) = Store::start(self.options, &self.settings);
        Cache {
            #[cfg(feature = "metrics")]
            monitor: name.map(|name| {
                let (job_handle, store) = (store.service.another_job(), Arc::clone(&store));
                Monitor::start(&name, job_handle, Box::new(move || store.metrics()))
            }),
            upkeep_job: job_handle.map(Arc::new),
            store,
        }
    }
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            options: Options {
                capacity: u64::MAX,
                weigher: None,
                limits: Limits::default(),
                expire_after: None,
                clock: Box::new(Instant::now),
                listener: None,
                refresher: None,
            },
        }
    }
}

impl<K, V> fmt::Debug for CacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("max_capacity", &self.options.capacity)
            .field("time_to_live", &self.options.limits.time_to_live)
            .field("time_to_idle", &self.options.limits.time_to_idle)
            .field("refresh_after", &self.options.limits.refresh_after)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
