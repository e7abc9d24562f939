//! What a cache answers while its server is healthy.

use std::thread;
use std::time::{Duration, Instant};

use hotroot::fleet::NearCache;

use crate::servers::process::{DEADLINE, wait_until};
use crate::servers::redis::Redis;
use crate::support::*;

#[test]
fn each_client_sees_the_changes_of_the_other() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let (writer, reader) = (client(&server), client(&server));
    assert!(reader.status().coherent);
    wait_for_local(&reader, "colour", None);
    for colour in ["red", "green"] {
        writer.set("colour", colour).unwrap();
        assert_reads(&writer, "colour", Some(colour));
        wait_for_local(&reader, "colour", Some(colour));
    }
    writer.delete("colour").unwrap();
    wait_for_local(&reader, "colour", None);

    server.run("SET app:colour blue");
    wait_for_local(&reader, "colour", Some("blue"));
    server.run("FLUSHALL");
    wait_for_local(&reader, "colour", None);
}

#[test]
fn keys_may_be_any_bytes_with_no_prefix() {
    let Some(server) = Redis::start() else {
        return;
    };
    let open = || settings(&server.url()).prefix("").build().unwrap();
    let (writer, reader) = (open(), open().clone());
    for key in [&b""[..], b"\xff\0\r\n"] {
        assert_eq!(reader.get(key).unwrap(), None);
        writer.set(key, "1").unwrap();
        wait_until("the write shows", || reader.get(key).unwrap().is_some());
    }
}

#[test]
fn loads_that_race_with_writes_leave_no_stale_value() {
    let Some(server) = Redis::start() else {
        return;
    };
    let (writer, reader) = (client(&server), client(&server));
    for round in 0..50 {
        let value = |step| format!("{round}.{step}");
        thread::scope(|scope| {
            let writes =
                scope.spawn(|| (0..10).for_each(|step| writer.set("n", value(step)).unwrap()));
            while !writes.is_finished() {
                reader.get("n").unwrap();
            }
        });
        wait_for_local(&reader, "n", Some(&value(9)));
    }
}

#[test]
fn heartbeats_renew_the_lease_on_one_connection() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let lease = Duration::from_millis(300);
    let client = settings(&server.url()).lease(lease).build().unwrap();
    wait_for_local(&client, "colour", None);
    let connections = server.figure("total_connections_received");
    thread::sleep(4 * lease);
    wait_until("the lease is held", || client.status().coherent);
    assert_eq!(server.figure("total_connections_received"), connections);
}

#[test]
fn a_key_is_not_served_past_its_time_to_live() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    // As on a server with many keys, which is slow to come across an expired one.
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    let (client, ttl) = (client(&server), Duration::from_millis(500));
    client.set_with_ttl("long", "1", DEADLINE).unwrap();
    wait_for_local(&client, "long", Some("1"));
    wait_until("the short key is cached", || {
        client.set_with_ttl("short", "1", ttl).unwrap();
        let hits = client.stats().hits;
        (0..10).all(|_| client.get("short").unwrap().is_some()) && client.stats().hits > hits
    });
    // The announcement of the write may have come since.
    thread::sleep(ttl / 5);
    client.get("short").unwrap();
    thread::sleep(ttl);
    assert_reads(&client, "short", None);
    assert!(client.set_with_ttl("short", "1", Duration::ZERO).is_err());
    assert!(client.set_with_ttl("short", "1", Duration::MAX).is_err());
}

#[test]
fn a_key_of_the_wrong_kind_is_an_error_that_keeps_the_connection() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run("RPUSH app:list 1");
    server.run("MSET app:word one app:number 1");
    let settings = NearCache::<u32>::builder(server.url()).prefix("app:");
    let client = settings.timeout(DEADLINE).build().unwrap();
    assert_eq!(client.get("absent").unwrap(), None);
    let connections = server.figure("total_connections_received");
    for _ in 0..3 {
        assert_eq!(client.get("list").unwrap_err().code(), Some("WRONGTYPE"));
        assert!(client.get("word").is_err());
    }
    assert_eq!(client.get("number").unwrap(), Some(1));
    assert_eq!(server.figure("total_connections_received"), connections);
}

#[test]
fn the_last_handle_closes_every_connection() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let first = client(&server);
    let second = first.clone();
    drop(first);
    wait_for_local(&second, "colour", None);
    server.run("SET app:colour red");
    wait_for_local(&second, "colour", Some("red"));
    drop(second);
    wait_until("only the test is connected", || {
        server.figure("connected_clients") == 1
    });
}

#[test]
fn a_swap_of_databases_is_seen_within_three_seconds() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run("SET app:colour red");
    server.run(&format!(
        "ACL SETUSER me on >word {} -info",
        documented_rights()
    ));
    let without_info = settings(&format!("redis://me:word@127.0.0.1:{}", server.port));
    let clients = [client(&server), without_info.build().unwrap()];
    for client in &clients {
        wait_for_local(client, "colour", Some("red"));
    }
    // The first leaves the count of swaps as it was.
    for (commands, expected) in [
        (&["SWAPDB 0 1", "CONFIG RESETSTAT"][..], None),
        (&["SWAPDB 0 1"], Some("red")),
    ] {
        commands.iter().for_each(|command| server.run(command));
        let swapped = Instant::now();
        for client in &clients {
            wait_for_local(client, "colour", expected);
        }
        assert!(swapped.elapsed() < Duration::from_secs(3));
    }
}

#[test]
fn a_copy_lasts_until_its_maximum_age() {
    let Some(server) = Redis::start() else {
        return;
    };
    // Longer than it takes the cache to look for a swap of databases twice.
    let max_age = Duration::from_millis(3500);
    let caches = [
        settings(&server.url()).max_age(max_age),
        settings(&server.url()),
    ];
    let caches = caches.map(|settings| settings.build().unwrap());
    caches
        .iter()
        .for_each(|cache| assert_reads(cache, "colour", None));
    thread::sleep(max_age);
    caches
        .iter()
        .for_each(|cache| assert_reads(cache, "colour", None));
    assert_eq!(caches.map(|cache| cache.stats().hits), [0, 1]);
}
