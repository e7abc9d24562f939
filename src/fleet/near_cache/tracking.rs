//! Applies the server's announcements of changes, and renews the lease.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use redis::{Connection, ErrorKind, PushKind, RedisError, RedisResult, Value};

use super::lease::{Lease, after};
use super::pool::Pool;
use crate::Cache;

const HEARTBEATS_PER_LEASE: u32 = 10;
/// Dropping the cache waits for up to one heartbeat.
const LONGEST_HEARTBEAT: Duration = Duration::from_millis(100);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Cached<V> {
    /// `None` records that the server has no such key.
    pub(super) value: Option<V>,
    /// When the key's time to live or the maximum age ends, by the lease's clock.
    pub(super) deadline: u64,
}

/// The local copy, with what keeps it coherent.
pub(super) struct Tracker<V> {
    pub(super) prefix: Vec<u8>,
    pub(super) local: Cache<Vec<u8>, Cached<V>>,
    pub(super) lease: Lease,
    pub(super) pool: Pool,
    error: Mutex<Option<RedisError>>,
    closing: AtomicBool,
}

impl<V> Tracker<V> {
    pub(super) fn new(
        prefix: Vec<u8>,
        local: Cache<Vec<u8>, Cached<V>>,
        lease: Lease,
        pool: Pool,
    ) -> Self {
        Self {
            prefix,
            local,
            lease,
            pool,
            error: Mutex::default(),
            closing: AtomicBool::new(false),
        }
    }

    /// Why the server is not tracked.
    pub(super) fn error(&self) -> MutexGuard<'_, Option<RedisError>> {
        self.error.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn close(&self) {
        // Relaxed, here and below: the flag carries no data.
        self.closing.store(true, Ordering::Relaxed);
    }

    fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }
}

impl<V: Clone + Send + Sync + 'static> Tracker<V> {
    /// Opens the tracking connection, and takes the lease.
    pub(super) fn subscribe(&self) -> RedisResult<Connection> {
        let mut connection = self.pool.connect()?;
        redis::cmd("PING").exec(&mut connection)?;
        let asked = self.lease.now();
        redis::cmd("CLIENT")
            .arg(&["TRACKING", "ON", "BCAST", "PREFIX"])
            .arg(&self.prefix)
            .exec(&mut connection)?;
        // A read that began under the last lease may have stored a value since, untracked.
        self.forget_everything();
        *self.error() = None;
        self.lease.renew(asked);
        Ok(connection)
    }

    /// Listens on `first`, and then on one new connection after another.
    pub(super) fn run_until_closed(&self, first: Option<Connection>) {
        let mut open = first;
        while !self.is_closing() {
            let track = || {
                let connection = open.take().map_or_else(|| self.subscribe(), Ok)?;
                self.listen(connection)
            };
            let error = match catch_unwind(AssertUnwindSafe(track)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error,
                Err(_) => (ErrorKind::Client, "dropping a cached value panicked").into(),
            };
            *self.error() = Some(error);
            self.lease.revoke();
            thread::park_timeout(RECONNECT_PAUSE);
        }
    }

    /// Returns when the connection fails or the cache is dropped.
    fn listen(&self, mut connection: Connection) -> RedisResult<()> {
        let heartbeat = LONGEST_HEARTBEAT.min(self.lease.length() / HEARTBEATS_PER_LEASE);
        let patience = self.pool.timeout().max(self.lease.length());
        connection.set_read_timeout(Some(heartbeat))?;
        let mut pinged = self.lease.now();
        // When the first read began that has had nothing from the server.
        let mut silent_since = None;
        while !self.is_closing() {
            let now = self.lease.now();
            if now >= after(pinged, heartbeat) {
                pinged = now;
                ping(&mut connection, now)?;
            }
            match connection.recv_response().and_then(Value::extract_error) {
                Ok(message) => {
                    silent_since = None;
                    self.receive(message)?;
                }
                Err(error) if error.is_timeout() => {
                    if now > after(*silent_since.get_or_insert(now), patience) {
                        let fault = "the server has stopped answering heartbeats";
                        return Err(io::Error::new(io::ErrorKind::TimedOut, fault).into());
                    }
                    // For each read that timed out, the redis crate discards one reply as late.
                    // This is that reply.
                    ping(&mut connection, self.lease.now())?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn receive(&self, message: Value) -> RedisResult<()> {
        match message {
            Value::Push {
                kind: PushKind::Invalidate,
                data,
            } => self.invalidate(&data),
            Value::Push { .. } => {}
            // The echo came after the announcement of every write that had returned by that time.
            echo => self.lease.renew(redis::from_redis_value(echo)?),
        }
        Ok(())
    }

    fn invalidate(&self, announcement: &[Value]) {
        // After a flush the server sends a null in place of the keys.
        let [Value::Array(keys)] = announcement else {
            return self.local.invalidate_all();
        };
        for key in keys {
            if let Value::BulkString(key) = key
                && let Some(key) = key.strip_prefix(&self.prefix[..])
            {
                self.local.invalidate(key);
            }
        }
    }

    fn forget_everything(&self) {
        // In this order, so that no load that survives the second is on an old connection.
        self.pool.clear();
        self.local.invalidate_all();
    }
}

/// The server echoes `now`, so each reply says when it was asked for.
fn ping(connection: &mut Connection, now: u64) -> RedisResult<()> {
    connection.send_packed_command(&redis::cmd("PING").arg(now).get_packed_command())
}
