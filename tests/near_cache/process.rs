//! What the cache's own process can do to it: fork, or be suspended.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

#[path = "../fleet/system.rs"]
mod system;

use std::time::Duration;

use hotroot::fleet::NearCache;

use crate::servers::process::wait_until;
use crate::servers::redis::Redis;
use crate::support::*;

#[test]
fn a_forked_child_gets_errors_or_a_cache_of_its_own_and_the_parent_is_unharmed() {
    system::isolated(|| {
        let Some(mut server) = Redis::start() else {
            return;
        };
        let keys: Vec<_> = (0..500).map(|n| n.to_string()).collect();
        for key in &keys {
            server.run(&format!("SET app:{key} {key}"));
        }
        let read_all = |cache: &NearCache| {
            keys.iter()
                .for_each(|key| assert_reads(cache, key, Some(key)))
        };
        let cache = client(&server);
        wait_for_local(&cache, "0", Some("0"));
        let child = |inherited: NearCache| {
            for key in &keys {
                assert!(inherited.get(key).unwrap_err().to_string().contains("fork"));
                assert!(inherited.set(key, "wrong").is_err());
            }
            assert!(!inherited.status().coherent && inherited.status().error.is_some());
            drop(inherited);
            read_all(&client(&server));
        };
        let cache = system::fork(cache, child, read_all);

        let connections = server.figure("total_connections_received");
        server.run("SET app:0 new");
        wait_for_local(&cache, "0", Some("new"));
        assert_eq!(server.figure("total_connections_received"), connections);
    });
}

#[test]
fn a_child_that_holds_the_socket_does_not_keep_the_server_announcing() {
    system::isolated(|| {
        let Some(server) = Redis::start() else {
            return;
        };
        let cache = std::cell::Cell::new(Some(client(&server)));
        let child = |mut server: Redis| {
            wait_until("nothing is tracked", || {
                server.figure("tracking_clients") == 0
            });
            std::mem::forget(server);
        };
        system::fork(server, child, |_| drop(cache.take()));
    });
}

#[test]
fn neither_a_lease_nor_a_copy_outlives_a_suspension() {
    system::isolated(|| {
        let Some(server) = Redis::start() else {
            return;
        };
        let hour = Duration::from_secs(3600);
        let cache = settings(&server.url()).max_age(hour / 2);
        let cache = cache.build().unwrap();
        wait_for_local(&cache, "colour", None);
        // So that no heartbeat renews the lease before the test has looked.
        server.signal("STOP");
        system::wake_after(hour);
        assert!(!cache.status().coherent);

        server.signal("CONT");
        let loads = cache.stats().loads;
        wait_until("the key is cached anew", || {
            assert_reads(&cache, "colour", None);
            cache.stats().loads > loads
        });
    });
}
