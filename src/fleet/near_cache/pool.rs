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

    /// Connects without selecting the database. A Sentinel refuses `SELECT` with an error that does
    /// not say what it is, so the tracker asks for the server's role first.
    pub(super) fn connect(&self) -> RedisResult<Connection> {
        let connection = self.server.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }

    pub(super) fn select(&self, connection: &mut Connection) -> RedisResult<()> {
        match self.database {
            0 => Ok(()),
            database => redis::cmd("SELECT").arg(database).exec(connection),
        }
    }

    /// Sends `commands`, which must be safe to repeat, in one round trip.
    pub(super) fn read<const N: usize>(&self, commands: [&Cmd; N]) -> RedisResult<[Value; N]> {
        let (mut connection, generation, replies) = self.take(commands)?;
        let replies = replies.map_or_else(|| exchange(&mut connection, commands, drop), Ok)?;
        self.put_back(connection, generation);
        Ok(replies)
    }

    /// Sends `command` at most once: a second copy could overwrite another client's later write. A
    /// `PING` first finds out whether an idle connection has been closed.
    pub(super) fn write(&self, command: &Cmd) -> RedisResult<Value> {
        let (mut connection, generation, _) = self.take([&redis::cmd("PING")])?;
        let [reply] = exchange(&mut connection, [command], drop)?;
        self.put_back(connection, generation);
        Ok(reply)
    }

    /// Sends `trial` on an idle connection, and returns that connection with the replies. If none is
    /// idle, or it turns out to be closed, returns a new one and no replies. The number between the
    /// two is the pool's generation, which `put_back` needs.
    fn take<const N: usize>(
        &self,
        trial: [&Cmd; N],
    ) -> RedisResult<(Connection, u64, Option<[Value; N]>)> {
        let (pooled, generation) = {
            let mut idle = lock(&self.idle);
            (idle.connections.pop(), idle.generation)
        };
        if let Some(mut connection) = pooled {
            match exchange(&mut connection, trial, drop) {
                // A server closes connections that are idle for longer than its `timeout`.
                Err(error) if error.is_connection_dropped() => {}
                replies => return Ok((connection, generation, Some(replies?))),
            }
        }
        let mut connection = self.connect()?;
        self.select(&mut connection)?;
        Ok((connection, generation, None))
    }

    fn put_back(&self, connection: Connection, generation: u64) {
        let mut idle = lock(&self.idle);
        if idle.generation == generation && idle.connections.len() < MOST_IDLE {
            idle.connections.push(connection);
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
