//! A [`Cache`] in front of a Valkey or Redis server, kept coherent by the server's own messages.
//!
//! One connection asks the server to announce every change under a key prefix (client tracking, in
//! broadcast mode), and each announcement invalidates a local entry. The cache never lets a load
//! that an invalidation overtook store its value, so reads can use any other connection.
//!
//! The local copy is trusted only under a lease, which each heartbeat on that connection renews.
//! Without one, reads go to the server or fail.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hotroot::Cache;
use redis::{
    Client, Cmd, Connection, FromRedisValue, IntoConnectionInfo, ProtocolVersion, PushKind,
    RedisError, RedisResult, Value,
};

/// The longest that a stale value can be served when the server goes silent.
pub const LEASE: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_millis(100);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

pub struct NearCache {
    shared: Arc<Shared>,
    tracker: Option<JoinHandle<()>>,
}

struct Shared {
    server: Client,
    prefix: String,
    /// `None` records that the server has no such key.
    local: Cache<String, Option<String>>,
    idle_connections: Mutex<Vec<Connection>>,
    started: Instant,
    /// When the lease ends, in milliseconds after `started`.
    lease_end: AtomicU64,
    closing: AtomicBool,
}

impl NearCache {
    /// Caches up to `capacity` of the server's keys that begin with `prefix`. Other calls take keys
    /// without that prefix. The server need not be up yet.
    pub fn new(url: &str, prefix: &str, capacity: u64) -> RedisResult<Self> {
        let address = url.into_connection_info()?;
        let settings = address
            .redis_settings()
            .clone()
            .set_protocol(ProtocolVersion::RESP3);
        let shared = Arc::new(Shared {
            server: Client::open(address.set_redis_settings(settings))?,
            prefix: prefix.to_owned(),
            local: Cache::new(capacity),
            idle_connections: Mutex::default(),
            started: Instant::now(),
            lease_end: AtomicU64::new(0),
            closing: AtomicBool::new(false),
        });
        let tracked = Arc::clone(&shared);
        let tracker = thread::Builder::new().spawn(move || tracked.track_until_closed())?;
        Ok(Self {
            shared,
            tracker: Some(tracker),
        })
    }

    pub fn get(&self, key: &str) -> Result<Option<String>, Arc<RedisError>> {
        let fetch = || self.shared.query(&self.shared.command("GET", key));
        if self.is_coherent() {
            self.shared.local.try_get_with(key, fetch)
        } else {
            Ok(fetch()?)
        }
    }

    pub fn set(&self, key: &str, value: &str) -> RedisResult<()> {
        self.change(key, self.shared.command("SET", key).arg(value))
    }

    pub fn delete(&self, key: &str) -> RedisResult<()> {
        self.change(key, &self.shared.command("DEL", key))
    }

    fn change(&self, key: &str, command: &Cmd) -> RedisResult<()> {
        let result = self.shared.query(command);
        // The announcement may come after our next read. A failed command may have run, too.
        self.shared.local.invalidate(key);
        result
    }

    /// Whether reads may be answered locally.
    pub fn is_coherent(&self) -> bool {
        // Acquire pairs with the Release in `track`: with the lease come the invalidations before it.
        self.shared.millis() < self.shared.lease_end.load(Ordering::Acquire)
    }

    pub fn local(&self) -> &Cache<String, Option<String>> {
        &self.shared.local
    }
}

impl Drop for NearCache {
    fn drop(&mut self) {
        self.shared.closing.store(true, Ordering::Relaxed);
        if let Some(tracker) = self.tracker.take() {
            // The panic hook has reported any panic already.
            let _ = tracker.join();
        }
    }
}

impl Shared {
    fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn command(&self, name: &str, key: &str) -> Cmd {
        let mut command = redis::cmd(name);
        command.arg(format!("{}{key}", self.prefix));
        command
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.server.get_connection_with_timeout(LEASE)?;
        connection.set_read_timeout(Some(LEASE))?;
        connection.set_write_timeout(Some(LEASE))?;
        Ok(connection)
    }

    fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let idle = self.idle_connections.lock().unwrap().pop();
        let mut connection = idle.map_or_else(|| self.connect(), Ok)?;
        let reply = command.query(&mut connection)?;
        self.idle_connections.lock().unwrap().push(connection);
        Ok(reply)
    }

    fn track_until_closed(&self) {
        let mut reported = false;
        while !self.closing.load(Ordering::Relaxed) {
            let Err(error) = self.track() else { return };
            let had_lease = self.lease_end.swap(0, Ordering::Relaxed) != 0;
            self.forget_everything();
            if had_lease || !reported {
                eprintln!("near cache: off until the server can be tracked again: {error}");
                reported = true;
            }
            thread::sleep(RECONNECT_PAUSE);
        }
    }

    /// Applies the server's announcements until the connection fails or the cache is dropped.
    fn track(&self) -> RedisResult<()> {
        let mut connection = self.connect()?;
        let mut tracking = redis::cmd("CLIENT");
        tracking
            .arg(&["TRACKING", "ON", "BCAST", "PREFIX", &self.prefix])
            .exec(&mut connection)?;
        // A read that began under the last lease may have stored a value since, untracked.
        self.forget_everything();

        // A blocking read of a stream that nobody writes: the server answers when it times out, and
        // announcements arrive meanwhile.
        let mut heartbeat = redis::cmd("XREAD");
        heartbeat.arg("BLOCK").arg(HEARTBEAT.as_millis() as u64);
        heartbeat
            .arg("STREAMS")
            .arg(format!("{}:near-cache-heartbeat", self.prefix))
            .arg("$");
        while !self.closing.load(Ordering::Relaxed) {
            let asked_at = self.millis();
            connection.send_packed_command(&heartbeat.get_packed_command())?;
            while let Value::Push { kind, data } = connection.recv_response()?.extract_error()? {
                if kind == PushKind::Invalidate {
                    self.apply(&data);
                }
            }
            // The answer came after the announcement of every change made before we asked.
            self.lease_end
                .store(asked_at + LEASE.as_millis() as u64, Ordering::Release);
        }
        Ok(())
    }

    fn apply(&self, announcement: &[Value]) {
        // After a flush the server sends a null in place of the keys.
        let [Value::Array(keys)] = announcement else {
            return self.local.invalidate_all();
        };
        for key in keys {
            if let Value::BulkString(key) = key
                && let Ok(key) = str::from_utf8(key)
                && let Some(key) = key.strip_prefix(&self.prefix)
            {
                self.local.invalidate(key);
            }
        }
    }

    fn forget_everything(&self) {
        self.local.invalidate_all();
        self.idle_connections.lock().unwrap().clear();
    }
}
