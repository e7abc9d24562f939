//! The near cache's public interface.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use redis::{
    Cmd, ConnectionInfo, ErrorKind, FromRedisValue, IntoConnectionInfo, RedisError, RedisResult,
    RetryMethod, ToSingleRedisArg, from_redis_value,
};

use super::pool::Pool;
use super::tracking::{Cached, Tracker};
use crate::fleet::system::{Background, LONGEST_TIMEOUT, after, lock, now};
use crate::{Cache, CacheStats};

/// A local cache of the string keys of one Redis or Valkey server, which tells it of every change.
///
/// Values are converted to `V` once, when they are loaded, and a hit returns a clone. Hits never
/// wait; misses and writes block. A clone of the cache is another handle to it. It needs Redis 6 or
/// later. `docs/fleet.md` is the guide.
///
/// In a forked child every read and write is an error. Build another cache there.
///
/// # Examples
///
/// ```no_run
/// use hotroot::fleet::NearCache;
///
/// let stock: NearCache<u32> = NearCache::builder("redis://127.0.0.1:6390")
///     .prefix("stock:")
///     .max_capacity(100_000)
///     .build()?;
/// stock.set("apple", 12)?;
/// assert_eq!(stock.get("apple")?, Some(12)); // From the server.
/// assert_eq!(stock.get("apple")?, Some(12)); // From memory.
/// # Ok::<(), hotroot::fleet::redis::RedisError>(())
/// ```
pub struct NearCache<V = String> {
    tracker: Arc<Background<Tracker<V>>>,
}

/// Whether a [`NearCache`] is caching, and why not.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NearCacheStatus {
    /// Whether reads may be answered locally. If not, each one goes to the server.
    pub coherent: bool,
    /// The latest failure, while the server is not tracked.
    pub error: Option<RedisError>,
}

impl<V> NearCache<V> {
    /// Settings for a cache of the server at `address`, such as `redis://user:password@host:6379/0`.
    pub fn builder(address: impl IntoConnectionInfo) -> NearCacheBuilder<V> {
        NearCacheBuilder {
            address: address.into_connection_info(),
            prefix: Vec::new(),
            capacity: 10_000,
            max_age: Duration::from_secs(60),
            lease: Duration::from_secs(1),
            timeout: Duration::from_secs(1),
            builds: PhantomData,
        }
    }

    /// Whether reads may be answered locally, and why not. It does not wait for the server.
    pub fn status(&self) -> NearCacheStatus {
        let (coherent, error) = match self.tracker() {
            Ok(tracker) => {
                let error = lock(&tracker.error);
                (tracker.has_lease(now()), error.clone())
            }
            Err(error) => (false, Some(error)),
        };
        NearCacheStatus { coherent, error }
    }

    #[inline]
    fn tracker(&self) -> RedisResult<&Tracker<V>> {
        let fault = "this cache was built before a fork; build another in this process";
        (self.tracker.get()).ok_or_else(|| (ErrorKind::Client, fault).into())
    }

    fn command(&self, name: &str, key: &[u8]) -> RedisResult<Cmd> {
        let mut command = redis::cmd(name);
        command.arg([&self.tracker()?.prefix, key].concat());
        Ok(command)
    }
}

impl<V: FromRedisValue + Clone + Send + Sync + 'static> NearCache<V> {
    /// The value of `key`, from memory if it is there and can be trusted. That a key is absent is
    /// cached too. Callers that miss the same key together share one request.
    ///
    /// # Errors
    ///
    /// If the server is needed and cannot be reached, the key is not a string, or its value does not
    /// convert to `V`. Errors are not cached.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> RedisResult<Option<V>> {
        let (key, tracker, now) = (key.as_ref(), self.tracker()?, now());
        if tracker.has_lease(now) {
            let loaded = tracker.local.try_get_with(key, || self.fetch(key));
            let cached = loaded.map_err(Arc::unwrap_or_clone)?;
            // The deadline is checked here too, since a load may be shared or stored after it.
            if now < cached.deadline {
                return Ok(cached.value);
            }
            // The cache may not expire the entry itself: its clock stops in a suspension.
            tracker.local.invalidate(key);
        }
        Ok(self.fetch(key)?.value)
    }

    /// Sets `key` on the server, with no time to live. The next read in this process sees it.
    ///
    /// # Errors
    ///
    /// If the server refuses, or cannot be reached. If the reply was lost, it may have made the write,
    /// which is never sent twice.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl ToSingleRedisArg) -> RedisResult<()> {
        let key = key.as_ref();
        self.write(key, self.command("SET", key)?.arg(value))
    }

    /// As [`set`](Self::set), for a key that expires after `ttl`, rounded up to a millisecond.
    ///
    /// # Errors
    ///
    /// As for `set`. The server refuses a `ttl` of zero, and one that overflows its clock.
    pub fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl ToSingleRedisArg,
        ttl: Duration,
    ) -> RedisResult<()> {
        let (key, millis) = (key.as_ref(), ttl.as_nanos().div_ceil(1_000_000));
        let mut command = self.command("SET", key)?;
        self.write(key, command.arg(value).arg("PX").arg(millis.to_string()))
    }

    /// Deletes `key` on the server, if it is there. The next read in this process sees that.
    ///
    /// # Errors
    ///
    /// As for [`set`](Self::set).
    pub fn delete(&self, key: impl AsRef<[u8]>) -> RedisResult<()> {
        let key = key.as_ref();
        self.write(key, &self.command("DEL", key)?)
    }

    /// Forgets the local copy of `key`. Call it after writing the key with another client, to read
    /// that write without waiting for the server's announcement.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) {
        if let Ok(tracker) = self.tracker() {
            tracker.local.invalidate(key.as_ref());
        }
    }

    /// Forgets every local copy.
    pub fn invalidate_all(&self) {
        if let Ok(tracker) = self.tracker() {
            tracker.local.invalidate_all();
        }
    }

    /// The figures of the local cache. Reads made while it is not coherent are not among them.
    pub fn stats(&self) -> CacheStats {
        self.tracker()
            .map(|tracker| tracker.local.stats())
            .unwrap_or_default()
    }

    /// The server announces an expiry only when it gets round to the key, so the time to live is
    /// fetched with the value.
    fn fetch(&self, key: &[u8]) -> RedisResult<Cached<V>> {
        const NO_EXPIRY: i64 = -1;
        let (tracker, asked) = (self.tracker()?, now());
        let commands = [&self.command("GET", key)?, &self.command("PTTL", key)?];
        let [value, millis] = tracker.pool.read(commands)?;
        let value: Option<V> = from_redis_value(value.extract_error()?)?;
        let millis: i64 = from_redis_value(millis.extract_error()?)?;
        let ttl = if value.is_none() || millis == NO_EXPIRY {
            Duration::MAX
        } else {
            // Negative if the key went between the two commands.
            Duration::from_millis(millis.try_into().unwrap_or(0))
        };
        let deadline = after(asked, ttl.min(tracker.max_age));
        Ok(Cached { value, deadline })
    }

    fn write(&self, key: &[u8], command: &Cmd) -> RedisResult<()> {
        let reply = self.tracker()?.pool.write(command);
        // The server's announcement could arrive after our next read, so the copy is dropped here.
        // That is done after an error too, since the command may still have run.
        self.invalidate(key);
        reply?.extract_error().map(drop)
    }
}

impl<V> Clone for NearCache<V> {
    fn clone(&self) -> Self {
        let tracker = Arc::clone(&self.tracker);
        Self { tracker }
    }
}

impl<V> fmt::Debug for NearCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("NearCache");
        if let Some(tracker) = self.tracker.get() {
            fields.field("prefix", &String::from_utf8_lossy(&tracker.prefix));
            fields.field("len", &tracker.local.len());
        }
        fields
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}

/// Settings for a [`NearCache`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct NearCacheBuilder<V = String> {
    address: RedisResult<ConnectionInfo>,
    prefix: Vec<u8>,
    capacity: u64,
    max_age: Duration,
    lease: Duration,
    timeout: Duration,
    builds: PhantomData<fn() -> V>,
}

impl<V> NearCacheBuilder<V> {
    /// Puts `prefix` before every key. The server announces all writes under it, whether or not
    /// they are of cached keys, so make it narrow. The default is none.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.prefix = prefix.as_ref().to_vec();
        self
    }

    /// The most keys to keep locally, absent ones included. The default is 10,000.
    pub fn max_capacity(mut self, entries: u64) -> Self {
        self.capacity = entries;
        self
    }

    /// Fetches a key again once its copy is this old. The default is 60 s.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age;
        self
    }

    /// The longest that a stale value can be served when the server goes silent. The default is 1 s.
    pub fn lease(mut self, length: Duration) -> Self {
        self.lease = length;
        self
    }

    /// How long to wait for a connection, or for a reply. The default is 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }
}

impl<V: FromRedisValue + Clone + Send + Sync + 'static> NearCacheBuilder<V> {
    /// Connects, and starts the thread that listens for changes. The server need not be up yet: the
    /// cache keeps trying, and [`status`](NearCache::status) has the error meanwhile.
    ///
    /// # Errors
    ///
    /// If a setting is not valid, the server is a Cluster node or a Sentinel, or it refuses the user,
    /// the database, `PING` or `CLIENT TRACKING`.
    pub fn build(self) -> RedisResult<NearCache<V>> {
        let invalid = |fault| RedisError::from((ErrorKind::InvalidClientConfig, fault));
        if self.lease.min(self.timeout) < Duration::from_millis(1) {
            return Err(invalid("the lease and the timeout must be at least 1 ms"));
        }
        let pool = Pool::new(self.address?, self.timeout.min(LONGEST_TIMEOUT))?;
        let local = Cache::builder()
            .max_capacity(self.capacity)
            .expire_after(|_, cached: &Cached<V>| {
                Some(Duration::from_nanos(cached.deadline.saturating_sub(now())))
            })
            .build()
            .map_err(|_| invalid("the local cache refused its settings"))?;
        let tracker = Tracker {
            prefix: self.prefix,
            local,
            max_age: self.max_age,
            lease: self.lease,
            lease_end: 0.into(),
            pool,
            error: Default::default(),
            closing: false.into(),
        };
        let first = match tracker.subscribe() {
            Err(error) if may_pass(&error) => {
                tracker.set_lease(Err(error));
                None
            }
            subscription => Some(subscription?),
        };
        let run = |tracker: &Tracker<V>| tracker.run_until_closed(first);
        let tracker = Background::spawn("hotroot-redis", tracker, run, Tracker::close)?;
        let tracker = Arc::new(tracker);
        Ok(NearCache { tracker })
    }
}

/// Whether the error may clear by itself: the server is down or still starting, and has not refused
/// the user or a command.
fn may_pass(error: &RedisError) -> bool {
    error.is_io_error() || matches!(error.retry_method(), RetryMethod::WaitAndRetry)
}

impl<V> fmt::Debug for NearCacheBuilder<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCacheBuilder")
            .field("prefix", &String::from_utf8_lossy(&self.prefix))
            .field("max_capacity", &self.capacity)
            .field("max_age", &self.max_age)
            .field("lease", &self.lease)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
