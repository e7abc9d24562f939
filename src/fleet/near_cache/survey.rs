//! Asks the server about what it does not announce: its role, and swaps of its databases.

use std::collections::HashMap;

use redis::{Cmd, ErrorKind, RedisResult, Value, from_redis_value, from_redis_value_ref};

/// Whether the server is a replica. It is an error if the server does not hold all of the keys
/// itself. `ask` sends it a command.
pub(super) fn is_replica(ask: impl FnOnce(&Cmd) -> RedisResult<Value>) -> RedisResult<bool> {
    let reply = ask(redis::cmd("HELLO").arg(3))?.extract_error()?;
    let fields: HashMap<String, Value> = from_redis_value(reply)?;
    let field = |name| from_redis_value_ref::<String>(fields.get(name)?).ok();
    let fault = match field("mode").as_deref() {
        Some("cluster") => "the server is a Cluster node; a NearCache needs a standalone server",
        Some("sentinel") => "the server is a Sentinel; give an address that leads to its primary",
        _ => return Ok(field("role").as_deref() == Some("replica")),
    };
    Err((ErrorKind::InvalidClientConfig, fault).into())
}

/// Finds `SWAPDB` in the server's counts of commands.
#[derive(Default)]
pub(super) struct SwapDetector {
    swaps: u64,
    /// Our own `HELLO` raises this count between surveys. If it has not risen, `CONFIG RESETSTAT`
    /// has cleared the counts, and may have hidden a swap.
    hellos: u64,
    /// A user who was refused `INFO` does not ask again on that connection.
    is_refused: bool,
}

impl SwapDetector {
    /// Whether there may have been a swap since the last call. It is true if the counts are refused.
    pub(super) fn may_have_swapped(
        &mut self,
        ask: impl FnOnce(&Cmd) -> RedisResult<Value>,
    ) -> RedisResult<bool> {
        if self.is_refused {
            return Ok(true);
        }
        let reply = ask(redis::cmd("INFO").arg("commandstats"))?.extract_error();
        self.is_refused = reply
            .as_ref()
            .is_err_and(|error| error.code() == Some("NOPERM"));
        let counts: String = reply.map_or(Ok(String::new()), from_redis_value)?;
        let calls = |command| {
            let (_, rest) = counts.split_once(&format!("cmdstat_{command}:calls="))?;
            rest.split(',').next()?.parse().ok()
        };
        let [swaps, hellos] = ["swapdb", "hello"].map(|command| calls(command).unwrap_or(0));
        let is_unchanged = swaps == self.swaps && hellos > self.hellos;
        (self.swaps, self.hellos) = (swaps, hellos);
        Ok(!is_unchanged)
    }
}
