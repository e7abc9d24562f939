//! Caches of the keys under `app:`, and ways to check them.

use std::time::Duration;

use hotroot::fleet::{NearCache, NearCacheBuilder};

use crate::servers::process::{DEADLINE, eventually, wait_until};
use crate::servers::proxy::Proxy;
use crate::servers::redis::Redis;

/// Patient, so that a busy machine breaks no connection, and only an announcement ends an entry.
pub fn settings(url: &str) -> NearCacheBuilder {
    NearCache::builder(url)
        .prefix("app:")
        .max_age(Duration::MAX)
        .lease(DEADLINE)
        .timeout(DEADLINE)
}

pub fn client(server: &Redis) -> NearCache {
    settings(&server.url()).build().unwrap()
}

#[track_caller]
pub fn assert_reads(client: &NearCache, key: &str, expected: Option<&str>) {
    assert_eq!(client.get(key).unwrap().as_deref(), expected);
}

/// Waits until the client answers with `expected` from its own memory.
#[track_caller]
pub fn wait_for_local(client: &NearCache, key: &str, expected: Option<&str>) {
    wait_until(&format!("{key} is cached as {expected:?}"), || {
        let hits = client.stats().hits;
        let found = client.get(key);
        found.is_ok_and(|value| value.as_deref() == expected) && client.stats().hits > hits
    });
}

/// Waits until the client stops caching, and returns the reason, which that same status must give.
#[track_caller]
pub fn wait_for_failure(client: &NearCache) -> String {
    let stopped = || Some(client.status()).filter(|status| !status.coherent);
    let status = eventually("the client stops caching", stopped);
    status.error.expect("the status says why").to_string()
}

pub fn client_behind(proxy: &Proxy) -> NearCache {
    settings(&format!("redis://127.0.0.1:{}", proxy.port))
        .build()
        .unwrap()
}

/// The rights that the guide lists.
pub fn documented_rights() -> String {
    let guide = include_str!("../../docs/fleet.md");
    let rights = |line: &'static str| line.strip_prefix("ACL SETUSER app on >password ~name:*");
    format!("~app:*{}", guide.lines().find_map(rights).unwrap())
}
