//! Connections for reads and writes.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use redis::{Client, Cmd, Connection, RedisResult, Value};

/// After a burst of misses, connections beyond this many are closed.
const MOST_IDLE: usize = 32;

pub(super) struct Pool {
    server: Client,
    timeout: Duration,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    connections: Vec<Connection>,
    /// Counts the calls of `clear`, so that a connection that was in use during one is not kept.
    generation: u64,
}

impl Pool {
    pub(super) fn new(server: Client, timeout: Duration) -> Self {
        Self {
            server,
            timeout,
            idle: Mutex::default(),
        }
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    fn lock(&self) -> MutexGuard<'_, Idle> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn connect(&self) -> RedisResult<Connection> {
        let connection = self.server.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }

    /// Sends `commands` in one round trip. A command that the server refuses, as with `WRONGTYPE`,
    /// has its error among the replies, and does not cost the connection.
    pub(super) fn query<const N: usize>(&self, commands: [&Cmd; N]) -> RedisResult<[Value; N]> {
        let mut request = Vec::new();
        for command in commands {
            command.write_packed_command(&mut request);
        }
        let (pooled, generation) = {
            let mut idle = self.lock();
            (idle.connections.pop(), idle.generation)
        };
        if let Some(connection) = pooled {
            match self.exchange(connection, generation, &request) {
                // A server closes connections that are idle for longer than its `timeout`.
                Err(error) if error.is_connection_dropped() => {}
                result => return result,
            }
        }
        self.exchange(self.connect()?, generation, &request)
    }

    fn exchange<const N: usize>(
        &self,
        mut connection: Connection,
        generation: u64,
        request: &[u8],
    ) -> RedisResult<[Value; N]> {
        connection.send_packed_command(request)?;
        let mut replies = [const { Value::Nil }; N];
        for reply in &mut replies {
            *reply = loop {
                match connection.recv_response()? {
                    Value::Push { .. } => {}
                    value => break value,
                }
            };
        }
        let mut idle = self.lock();
        if idle.generation == generation && idle.connections.len() < MOST_IDLE {
            idle.connections.push(connection);
        }
        Ok(replies)
    }

    /// Gives up every connection. After a failover they could lead to a server that is not tracked.
    pub(super) fn clear(&self) {
        let mut idle = self.lock();
        idle.generation += 1;
        idle.connections.clear();
    }
}
