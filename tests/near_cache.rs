//! Runs `fleet::NearCache` against a real server on loopback.

#![cfg(all(unix, feature = "redis", not(hotroot_loom)))]

#[path = "fleet/servers/mod.rs"]
mod servers;

use std::thread;
use std::time::Duration;

use hotroot::fleet::{NearCache, NearCacheBuilder};
use servers::process::{DEADLINE, wait_until};
use servers::proxy::{Network, Proxy};
use servers::redis::Redis;

const SECRET: &str = "open-sesame";

/// Patient, so that a busy machine breaks no connection, and only an announcement ends an entry.
fn settings(url: &str) -> NearCacheBuilder {
    NearCache::builder(url)
        .prefix("app:")
        .max_age(Duration::MAX)
        .lease(DEADLINE)
        .timeout(DEADLINE)
}

fn client(server: &Redis) -> NearCache {
    settings(&server.url()).build().unwrap()
}

#[track_caller]
fn assert_reads(client: &NearCache, key: &str, expected: Option<&str>) {
    assert_eq!(client.get(key).unwrap().as_deref(), expected);
}

/// Waits until the client answers with `expected` from its own memory.
#[track_caller]
fn wait_for_local(client: &NearCache, key: &str, expected: Option<&str>) {
    wait_until(&format!("{key} is cached as {expected:?}"), || {
        let hits = client.stats().hits;
        let found = client.get(key);
        found.is_ok_and(|value| value.as_deref() == expected) && client.stats().hits > hits
    });
}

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
fn clients_serve_nothing_while_the_server_is_dead_and_start_empty() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let early = client(&server);
    early.set("colour", "red").unwrap();
    wait_for_local(&early, "colour", Some("red"));

    server.kill();
    let clients = [early, client(&server)];
    for client in &clients {
        wait_until("the client notices", || !client.status().coherent);
        assert!(client.status().error.is_some());
        assert!(client.get("colour").is_err());
    }

    server.launch();
    for client in &clients {
        wait_until("the client reconnects", || client.status().coherent);
        assert!(client.status().error.is_none());
        assert_reads(client, "colour", None);
    }
    clients[1].set("colour", "green").unwrap();
    wait_for_local(&clients[0], "colour", Some("green"));
}

#[test]
fn a_silent_server_is_trusted_no_longer_than_the_lease() {
    let Some(server) = Redis::start() else {
        return;
    };
    let lease = Duration::from_millis(500);
    let settings = settings(&server.url()).lease(lease).timeout(lease);
    let client = settings.build().unwrap();
    wait_until("the write succeeds", || client.set("colour", "red").is_ok());
    wait_for_local(&client, "colour", Some("red"));

    server.signal("STOP");
    thread::sleep(lease + Duration::from_millis(50));
    assert!(!client.status().coherent);
    assert!(client.get("colour").is_err());
    wait_until("the status says why", || client.status().error.is_some());

    server.signal("CONT");
    wait_for_local(&client, "colour", Some("red"));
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
fn an_announcement_that_arrives_in_pieces_is_understood() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let proxy = Proxy::to(server.port);
    let url = format!("redis://127.0.0.1:{}", proxy.port);
    let client = settings(&url).build().unwrap();
    wait_for_local(&client, "colour", None);
    let connections = server.figure("total_connections_received");
    // Longer than a heartbeat, so that a read times out in the middle of each message.
    proxy.set(Network::Halting(Duration::from_millis(150)));
    for colour in ["red", "green", "blue"] {
        server.run(&format!("SET app:colour {colour}"));
        wait_for_local(&client, "colour", Some(colour));
    }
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
fn a_swap_of_databases_is_seen_within_the_maximum_age() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run("SET app:colour red");
    let max_age = Duration::from_millis(500);
    let ageing = settings(&server.url()).max_age(max_age).build().unwrap();
    let ageless = client(&server);
    wait_for_local(&ageing, "colour", Some("red"));
    wait_for_local(&ageless, "colour", Some("red"));

    server.run("SWAPDB 0 1");
    thread::sleep(max_age);
    assert_reads(&ageing, "colour", None);
    ageless.invalidate_all();
    assert_reads(&ageless, "colour", None);

    // An absent key ages too.
    server.run("SWAPDB 0 1");
    thread::sleep(max_age);
    assert_reads(&ageing, "colour", Some("red"));
}

#[test]
fn a_connection_that_the_server_closed_as_idle_costs_no_error() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run("SET app:colour red");
    let (reader, writer) = (client(&server), client(&server));
    assert_reads(&reader, "other", None);
    assert_reads(&writer, "other", None);
    server.run("CONFIG SET timeout 1");
    wait_until("both pooled connections are closed", || {
        let clients: String = server.query("CLIENT LIST");
        !clients.contains("cmd=pttl")
    });
    assert_reads(&reader, "colour", Some("red"));
    writer.set("colour", "green").unwrap();
    wait_for_local(&reader, "colour", Some("green"));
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
fn an_ordinary_user_can_cache_and_a_refusal_is_an_error() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let rights = "~app:* +get +pttl +set +del +ping +client|tracking";
    server.run(&format!("ACL SETUSER me on >{SECRET} {rights}"));
    let port = server.port;
    let as_me = |password: &str| settings(&format!("redis://me:{password}@127.0.0.1:{port}"));
    let client = as_me(SECRET).build().unwrap();
    wait_for_local(&client, "colour", None);
    server.run("SET app:colour red");
    wait_for_local(&client, "colour", Some("red"));

    let wrong = as_me(&format!("{SECRET}!")).build().unwrap_err();
    let shown = format!("{wrong} {wrong:?} {client:?} {:?}", as_me(SECRET));
    assert!(!shown.contains(SECRET), "{shown}");

    for command in ["ping", "client|tracking"] {
        server.run(&format!("ACL SETUSER me {rights} -{command}"));
        let error = as_me(SECRET).build().unwrap_err().to_string();
        assert!(error.contains(command), "{error}");
    }
    server.run("ACL SETUSER me -ping");
    wait_until("the running client notices", || !client.status().coherent);
    assert!(client.status().error.unwrap().to_string().contains("ping"));
    assert_reads(&client, "colour", Some("red"));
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
fn bad_settings_are_refused() {
    let url = format!("redis://127.0.0.1:{}", servers::process::free_port());
    assert!(settings("not a URL").build().is_err());
    assert!(settings(&url).lease(Duration::ZERO).build().is_err());
    assert!(settings(&url).timeout(Duration::ZERO).build().is_err());
    let endless = settings(&url).lease(Duration::MAX).timeout(Duration::MAX);
    assert!(!endless.build().unwrap().status().coherent);
}
