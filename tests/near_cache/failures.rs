//! Servers that die, go silent, fail over and fail to save, and connections that break.

use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::servers::process::wait_until;
use crate::servers::proxy::{Network, Proxy};
use crate::servers::redis::Redis;
use crate::support::*;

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
        wait_for_failure(client);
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
fn an_announcement_that_arrives_in_pieces_is_understood() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let proxy = Proxy::to(server.port);
    let client = client_behind(&proxy);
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
fn a_write_whose_reply_is_lost_is_an_error_and_is_not_sent_again() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let proxy = Proxy::to(server.port);
    let client = client_behind(&proxy);
    wait_for_local(&client, "colour", None);
    proxy.set(Network::LosingReplyTo(b"mine"));
    assert!(client.set("colour", "mine").is_err());
    assert_eq!(server.query::<String>("GETSET app:colour theirs"), "mine");
    wait_for_local(&client, "colour", Some("theirs"));
    let counts: String = server.query("INFO commandstats");
    assert!(counts.contains("cmdstat_set:calls=1,"), "{counts}");
}

#[test]
fn caches_follow_their_address_to_a_new_primary() {
    // The address may move before the old primary is demoted, or well after.
    for address_moves_first in [true, false] {
        let (Some(mut old), Some(mut new)) = (Redis::start(), Redis::start()) else {
            return;
        };
        old.run("SET app:colour red");
        new.run("SET app:colour green");
        let proxy = Proxy::to(old.port);
        let (reader, writer) = (client_behind(&proxy), client_behind(&proxy));
        wait_for_local(&reader, "colour", Some("red"));
        writer.set("size", "1").unwrap();

        // The old primary never catches up, so it announces nothing.
        new.run("ACL SETUSER default -psync -sync");
        if address_moves_first {
            proxy.lead_to(new.port);
        }
        old.run(&format!("REPLICAOF 127.0.0.1 {}", new.port));
        if !address_moves_first {
            // Meanwhile it is like a replica that was meant, and is cached.
            let connections = old.figure("total_connections_received");
            wait_until("both have checked the address", || {
                assert!(reader.status().coherent);
                old.figure("total_connections_received") >= connections + 2
            });
            assert_eq!(
                writer.set("size", "2").unwrap_err().code(),
                Some("READONLY")
            );
            proxy.lead_to(new.port);
        }

        let moved = Instant::now();
        wait_for_local(&reader, "colour", Some("green"));
        wait_until("writes succeed", || writer.set("colour", "blue").is_ok());
        wait_for_local(&reader, "colour", Some("blue"));
        assert!(moved.elapsed() < Duration::from_secs(5));
    }
}

#[test]
fn caching_goes_on_after_a_failed_save() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    server.run("SET app:colour red");
    let lease = Duration::from_millis(300);
    let early = settings(&server.url()).lease(lease).build().unwrap();
    // A file can't be renamed over a directory.
    fs::create_dir(server.directory.path().join("dump.rdb")).unwrap();
    redis::cmd("CONFIG")
        .arg(&["SET", "save", "3600 1"])
        .exec(server.admin())
        .unwrap();
    server.run("BGSAVE");
    wait_until("PING is refused", || {
        redis::cmd("PING").exec(server.admin()).is_err()
    });

    thread::sleep(2 * lease);
    for client in [early, client(&server)] {
        wait_for_local(&client, "colour", Some("red"));
        assert!(client.status().error.is_none());
        assert_eq!(
            client.set("colour", "green").unwrap_err().code(),
            Some("MISCONF")
        );
    }
}
