//! Applies the server's announcements of changes, and renews the lease.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use redis::{Cmd, Connection, ErrorKind, PushKind, RedisError, RedisResult, Value};

use super::pool::{Pool, exchange};
use super::survey::{SwapDetector, is_replica};
use crate::Cache;
use crate::fleet::system::{after, lock, now};

const HEARTBEATS_PER_LEASE: u32 = 10;
/// Dropping the cache waits for up to one heartbeat, and for its reply.
const LONGEST_HEARTBEAT: Duration = Duration::from_millis(100);
const SURVEY_PAUSE: Duration = Duration::from_millis(1500);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Cached<V> {
    /// `None` records that the server has no such key.
    pub(super) value: Option<V>,
    /// When the key's time to live or the maximum age ends, by [`now`].
    pub(super) deadline: u64,
}

/// The connection that the server announces changes on, and what its surveys have found.
pub(super) type Subscription = (Connection, SwapDetector);

/// Sends a command, and does not wait for its reply.
fn send(connection: &mut Connection, command: &str) -> RedisResult<()> {
    connection.send_packed_command(&redis::cmd(command).get_packed_command())
}

/// The local copy, with what keeps it coherent.
pub(super) struct Tracker<V> {
    pub(super) prefix: Vec<u8>,
    pub(super) local: Cache<Vec<u8>, Cached<V>>,
    pub(super) max_age: Duration,
    pub(super) lease: Duration,
    /// Local copies may be served until this time, by [`now`].
    pub(super) lease_end: AtomicU64,
    pub(super) pool: Pool,
    /// Why the server is not tracked. The lease changes only under this lock, so that a status
    /// finds the two in step.
    pub(super) error: Mutex<Option<RedisError>>,
    /// Set when the cache is dropped. Every access is Relaxed, as the flag carries no data.
    pub(super) closing: AtomicBool,
}

impl<V> Tracker<V> {
    #[inline]
    pub(super) fn has_lease(&self, now: u64) -> bool {
        // Acquire pairs with the Release in `set_lease`: with the lease come the invalidations
        // before it.
        now < self.lease_end.load(Ordering::Acquire)
    }

    /// Renews the lease from a time before which every change has been applied, or revokes it.
    pub(super) fn set_lease(&self, start: RedisResult<u64>) {
        let mut error = lock(&self.error);
        let end = start.as_ref().map_or(0, |&start| after(start, self.lease));
        // Release pairs with the Acquire in `has_lease`.
        self.lease_end.store(end, Ordering::Release);
        *error = start.err();
    }
}

impl<V: Clone + Send + Sync + 'static> Tracker<V> {
    pub(super) fn close(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }

    /// Opens the tracking connection, and takes the lease.
    pub(super) fn subscribe(&self) -> RedisResult<Subscription> {
        let check = |new: &mut _| is_replica(|hello| self.ask(new, hello)).map(drop);
        let mut connection = self.pool.connect(check)?;
        self.ping(&mut connection)?;
        let mut swaps = SwapDetector::default();
        swaps.may_have_swapped(|info| self.ask(&mut connection, info))?;
        let asked = now();
        redis::cmd("CLIENT")
            .arg(&["TRACKING", "ON", "BCAST", "PREFIX"])
            .arg(&self.prefix)
            .exec(&mut connection)?;
        // A read that began under the last lease may have stored a value since, which nothing
        // tracked. The pool is cleared first, so that any load that begins after the invalidation
        // is on a new connection.
        self.pool.clear();
        self.local.invalidate_all();
        self.set_lease(Ok(asked));
        Ok((connection, swaps))
    }

    /// Listens on the subscription that is `open`, and then on one new connection after another.
    pub(super) fn run_until_closed(&self, mut open: Option<Subscription>) {
        loop {
            let track = || {
                let subscription = open.take().map_or_else(|| self.subscribe(), Ok)?;
                self.listen(open.insert(subscription))
            };
            let panicked = |_| Err((ErrorKind::Client, "dropping a cached value panicked").into());
            if let Err(error) = catch_unwind(AssertUnwindSafe(track)).unwrap_or_else(panicked) {
                self.set_lease(Err(error));
            }
            if let Some((mut connection, _)) = open.take() {
                self.pool.clear();
                // Closing the socket is not enough if a forked child holds it too. The server would
                // then queue announcements for ever.
                let _ = send(&mut connection, "QUIT");
            }
            thread::park_timeout(RECONNECT_PAUSE);
            if self.closing.load(Ordering::Relaxed) {
                return;
            }
        }
    }

    /// Returns when the connection fails or the cache is dropped.
    fn listen(&self, (connection, swaps): &mut Subscription) -> RedisResult<()> {
        let heartbeat = LONGEST_HEARTBEAT.min(self.lease / HEARTBEATS_PER_LEASE);
        let mut next_survey = after(now(), SURVEY_PAUSE);
        loop {
            self.receive_for(connection, heartbeat)?;
            if self.closing.load(Ordering::Relaxed) {
                return Ok(());
            }
            connection.set_read_timeout(Some(self.pool.timeout.max(self.lease)))?;
            let asked = now();
            self.ping(connection)?;
            if asked >= next_survey {
                next_survey = after(asked, SURVEY_PAUSE);
                self.survey(connection, swaps)?;
            }
            // The server sends in order, so every write that had returned before the `PING` was
            // announced ahead of its reply, and has been applied.
            self.set_lease(Ok(asked));
        }
    }

    /// Applies announcements for about `time`.
    fn receive_for(&self, connection: &mut Connection, time: Duration) -> RedisResult<()> {
        connection.set_read_timeout(Some(time))?;
        let end = after(now(), time);
        while now() < end {
            match connection.recv_response() {
                Ok(message) => self.receive(message.extract_error()?),
                // After a read has timed out, the redis crate discards the next reply as late. This
                // command supplies that reply.
                Err(error) if error.is_timeout() => {
                    return send(connection, "PING");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Sends `command`, and applies the announcements that come before its reply. If the server
    /// refuses the command, that is in the reply.
    fn ask(&self, connection: &mut Connection, command: &Cmd) -> RedisResult<Value> {
        match exchange(connection, [command], |push| self.receive(push)) {
            Err(error) if error.is_timeout() => {
                let fault = "the server has stopped answering heartbeats";
                Err(io::Error::new(io::ErrorKind::TimedOut, fault).into())
            }
            replies => replies.map(|[reply]| reply),
        }
    }

    fn ping(&self, connection: &mut Connection) -> RedisResult<()> {
        match self.ask(connection, &redis::cmd("PING"))?.extract_error() {
            // A server that cannot save refuses writes and `PING`, but still reads and announces.
            Err(error) if error.code() != Some("MISCONF") => Err(error),
            _ => Ok(()),
        }
    }

    fn survey(&self, connection: &mut Connection, swaps: &mut SwapDetector) -> RedisResult<()> {
        if swaps.may_have_swapped(|info| self.ask(connection, info))? {
            self.local.invalidate_all();
        }
        // A primary that is demoted keeps its connections. But the user may have meant to read from
        // a replica, so we move only if a new connection to the same address reaches a primary.
        if is_replica(|hello| self.ask(connection, hello))?
            && !is_replica(|hello| hello.query(&mut self.pool.connect(|_| Ok(()))?))?
        {
            let fault = "the server has become a replica; moving to the new primary";
            return Err((ErrorKind::Client, fault).into());
        }
        Ok(())
    }

    fn receive(&self, message: Value) {
        let Value::Push {
            kind: PushKind::Invalidate,
            data,
        } = message
        else {
            return;
        };
        // After a flush the server sends a null in place of the keys.
        let [Value::Array(keys)] = &data[..] else {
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
}
