//! Connections for reads and writes.

use std::sync::Mutex;
use std::time::Duration;

use redis::{Client, Cmd, Connection, ConnectionInfo, ProtocolVersion, RedisResult, Value};

use crate::fleet::system::lock;

/// After a burst of misses, connections beyond this many are closed.
const MOST_IDLE: usize = 32;

pub(super) struct Pool {
    server: Client,
    database: i64,
    pub(super) timeout: Duration,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    connections: Vec<Connection>,
    /// Counts the calls of `clear`, so that a connection that was in use during one is not kept.
    generation: u64,
}

impl Pool {
    pub(super) fn new(address: ConnectionInfo, timeout: Duration) -> RedisResult<Self> {
        let settings = address.redis_settings().clone();
        let database = settings.db();
        // Only RESP3 carries announcements on the connection that asked for them.
        let settings = settings.set_protocol(ProtocolVersion::RESP3).set_db(0);
        Ok(Self {
            server: Client::open(address.set_redis_settings(settings))?,
            database,
            timeout,
            idle: Mutex::default(),
        })
    }

    /// Connects, and runs `check` before it selects the database. A Sentinel refuses `SELECT` with an
    /// error that does not say what it is, so the tracker asks for the server's role first.
    pub(super) fn connect(
        &self,
        check: impl FnOnce(&mut Connection) -> RedisResult<()>,
    ) -> RedisResult<Connection> {
        let mut connection = self.server.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        check(&mut connection)?;
        if self.database != 0 {
            (redis::cmd("SELECT").arg(self.database)).exec(&mut connection)?;
        }
        Ok(connection)
    }

    /// Sends `commands`, which must be safe to repeat, in one round trip.
    pub(super) fn read<const N: usize>(&self, commands: [&Cmd; N]) -> RedisResult<[Value; N]> {
        self.with_connection(commands, |_, replies| Ok(replies))
    }

    /// Sends `command` at most once: a second copy could overwrite another client's later write. A
    /// `PING` first finds out whether an idle connection has been closed.
    pub(super) fn write(&self, command: &Cmd) -> RedisResult<Value> {
        let send = |connection: &mut Connection, _| exchange(connection, [command], drop);
        let [reply] = self.with_connection([&redis::cmd("PING")], send)?;
        Ok(reply)
    }

    /// Sends `trial` on an idle connection, or on a new one if none is idle or it turns out to be
    /// closed. Then runs `finish` on that connection with the replies.
    fn with_connection<const N: usize, R>(
        &self,
        trial: [&Cmd; N],
        finish: impl FnOnce(&mut Connection, [Value; N]) -> RedisResult<R>,
    ) -> RedisResult<R> {
        let (mut pooled, generation) = {
            let mut idle = lock(&self.idle);
            (idle.connections.pop(), idle.generation)
        };
        loop {
            let is_pooled = pooled.is_some();
            let mut connection = pooled.take().map_or_else(|| self.connect(|_| Ok(())), Ok)?;
            let result = match exchange(&mut connection, trial, drop) {
                // A server closes connections that are idle for longer than its `timeout`.
                Err(error) if is_pooled && error.is_connection_dropped() => continue,
                replies => finish(&mut connection, replies?)?,
            };
            let mut idle = lock(&self.idle);
            if idle.generation == generation && idle.connections.len() < MOST_IDLE {
                idle.connections.push(connection);
            }
            return Ok(result);
        }
    }

    /// Closes every connection. After a failover they could lead to a server that is not tracked.
    pub(super) fn clear(&self) {
        let mut idle = lock(&self.idle);
        idle.generation += 1;
        idle.connections.clear();
    }
}

/// Sends `commands` in one round trip, and passes on what the server pushes meanwhile. A command that
/// the server refuses, as with `WRONGTYPE`, has its error among the replies.
pub(super) fn exchange<const N: usize>(
    connection: &mut Connection,
    commands: [&Cmd; N],
    mut on_push: impl FnMut(Value),
) -> RedisResult<[Value; N]> {
    let mut request = Vec::new();
    for command in commands {
        command.write_packed_command(&mut request);
    }
    connection.send_packed_command(&request)?;
    let mut replies = [const { Value::Nil }; N];
    for reply in &mut replies {
        *reply = loop {
            match connection.recv_response()? {
                push @ Value::Push { .. } => on_push(push),
                value => break value,
            }
        };
    }
    Ok(replies)
}
