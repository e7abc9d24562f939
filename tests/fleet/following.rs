//! What the table shows while etcd is healthy.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::fleet::Etcd;
use hotroot::{IpNet, RouteTable};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::servers::etcd::{Client, Cluster, encode, revision, url};
use crate::servers::process::{DEADLINE, wait_until};
use crate::servers::proxy::Proxy;
use crate::support::*;

#[test]
fn random_transactions_leave_the_table_equal_to_etcd() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let client = &cluster.client;
    client.put("/t/early", "1");
    let table = Table::from_iter([("not in etcd".to_owned(), 1)]);
    let etcd = Etcd::new(cluster.urls()).prefix("/t/").timeout(DEADLINE);
    let follower = etcd.follow(table.clone(), text, number).unwrap();
    // The last good value of each key under the prefix.
    let mut model = contents(&table);
    assert!(follower.status().connected);
    assert_equals_etcd(&table, client);

    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for step in 0..200 {
        // The last two lie just outside the prefix.
        let folder = ["/t/", "/t/", "/t/x/", "/t", "/t0"][random.random_range(0..5)];
        let first = random.random_range(0..12);
        let last = first + random.random_range(0..5);
        let change = |n| {
            let value = match random.random_range(0..10) {
                0..3 => None,
                3 => Some(String::new()),
                _ => Some(step.to_string()),
            };
            let key = format!("{folder}{n}");
            match (key.strip_prefix("/t/"), value.as_deref()) {
                (None, _) | (_, Some("")) => None,
                (Some(key), Some(_)) => model.insert(key.to_owned(), step),
                (Some(key), None) => model.remove(key),
            };
            (key, value)
        };
        let mut written = client.transact((first..=last).map(change));
        if step % 40 == 39 {
            let range = json!({ "key": encode("/t/1"), "range_end": encode("/t/7") });
            written = revision(&client.call("kv/deleterange", range));
            model.retain(|key, _| !("1".."7").contains(&key.as_str()));
        }
        if step % 3 == 0 {
            catch_up(&follower, written);
            assert_eq!(contents(&table), model);
        }
    }
    assert_eq!(follower.status().loads, 1);
}

#[test]
fn a_reader_sees_only_whole_transactions() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    write_generation(&cluster.client, 1);
    let (table, follower) = follow(Etcd::new(cluster.urls()));
    let auditor = Auditor::start(&table);
    let before = table.revision();
    let written = (2..=300).map(|generation| write_generation(&cluster.client, generation));
    catch_up(&follower, written.fold(0, i64::max));
    assert_eq!(auditor.finish(), 300);
    // A reader could miss a torn state, but it would take a write of its own.
    assert!(table.revision() - before <= 299);
}

#[test]
fn a_load_of_many_pages_is_of_one_revision() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let client = &cluster.client;
    for part in 0..4 {
        let padding = if part == 0 { 900 } else { 1 };
        let pair = |n| (format!("/t/m{part}{n:03}"), Some("0".repeat(padding)));
        client.transact((0..1000).map(pair));
    }
    let write_both_ends = |n: u64| {
        client.transact(["/t/a", "/t/z"].map(|key| (key, Some(n.to_string()))));
    };
    write_both_ends(0);
    thread::scope(|scope| {
        let loads = scope.spawn(|| {
            for _ in 0..5 {
                let (table, _follower) = follow(Etcd::new(cluster.urls()));
                let loaded = table.snapshot();
                assert_eq!(loaded.len(), 4002);
                assert_eq!(loaded.get("a"), loaded.get("z"));
            }
        });
        (1..)
            .take_while(|_| !loads.is_finished())
            .for_each(write_both_ends);
    });
}

#[test]
fn a_revision_outside_the_prefix_can_be_awaited() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let client = &cluster.client;
    client.put("/t/a", "1");
    // With so rare a heartbeat, only the waiting itself can move the revision.
    let (table, follower) = follow(Etcd::new(cluster.urls()).timeout(Duration::MAX));
    let elsewhere = client.put("/elsewhere", "1");
    catch_up(&follower, elsewhere);
    assert_eq!(follower.status().revision, elsewhere);
    wait_until("polling succeeds", || {
        follower.wait_for(elsewhere, Duration::ZERO)
    });
    assert!(!follower.wait_for(elsewhere + 1, Duration::from_millis(100)));
    assert!(!follower.wait_for(i64::MAX, Duration::ZERO));

    thread::scope(|scope| {
        let early = scope.spawn(|| catch_up(&follower, elsewhere + 2));
        client.put("/t/a", "2");
        client.put("/elsewhere", "2");
        early.join().unwrap();
    });
    assert_eq!(table.get("a"), Some(2));
}

#[test]
fn an_idle_follower_keeps_up_with_writes_elsewhere_on_one_request_a_second() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (client, proxy) = (&cluster.client, Proxy::to(cluster.port(0)));
    client.transact((0..1000).map(|n| (format!("/t/{n}"), Some("1"))));
    let (_table, follower) = follow(Etcd::new([url(proxy.port)]));
    let (started, requests, loaded) =
        (Instant::now(), proxy.requests(), follower.status().revision);
    let mut writes = Vec::new();
    wait_until("the revision moves", || {
        writes.push((client.put("/elsewhere", "1"), Instant::now()));
        thread::sleep(Duration::from_millis(100));
        let (asked, status) = (Instant::now(), follower.status());
        let missing = writes.iter().find(|write| write.0 > status.revision);
        assert!(missing.is_none_or(|write| asked - write.1 <= status.staleness));
        status.revision > loaded
    });
    wait_until("the staleness falls", || {
        follower.status().staleness < started.elapsed()
    });
    let rate = (proxy.requests() - requests) as f64 / started.elapsed().as_secs_f64();
    assert!(0.0 < rate && rate <= 1.0, "{rate} requests a second");
}

#[test]
fn what_does_not_parse_is_counted_and_named_and_leaves_the_last_good_value() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let client = &cluster.client;
    client.transact([("/t/a", Some("1")), ("/t/b", Some("two"))]);
    let table = Table::new();
    let parse = |value: &[u8]| {
        assert!(value != b"panic", "this parser is meant to panic");
        number(value)
    };
    let etcd = Etcd::new(cluster.urls()).prefix("/t/");
    let follower = etcd.follow(table.clone(), text, parse).unwrap();
    assert_eq!((table.len(), follower.status().undecodable), (1, 1));
    assert_eq!(follower.undecodable_keys(), [b"/t/b"]);

    client.put(b"/t/\xff", "3");
    client.put("/t/a", "panic");
    catch_up(&follower, client.put("/t/b", "2"));
    assert_eq!(
        contents(&table),
        [("a".to_owned(), 1), ("b".to_owned(), 2)].into()
    );
    let (newcomer, _follower) = follow(Etcd::new(cluster.urls()));
    assert_eq!(contents(&newcomer), [("b".to_owned(), 2)].into());
    assert_eq!(follower.status().undecodable, 3);
    assert_eq!(follower.undecodable_keys(), [b"/t/a", b"/t/\xff"]);

    client.delete(b"/t/\xff");
    client.put("/t/a", "4");
    catch_up(&follower, client.put("/elsewhere", "1"));
    assert_eq!(table.get("a"), Some(4));
    client.put("/t/b", "two");
    catch_up(&follower, client.delete("/t/b"));
    assert_eq!(table.get("b"), None);
    assert!(follower.undecodable_keys().is_empty());
    assert_eq!(follower.status().loads, 1);
}

#[test]
fn of_routes_that_etcd_spells_twice_the_last_is_kept() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let routes: RouteTable<u64> = RouteTable::new();
    let prefix = |key: &[u8]| text(key)?.parse::<IpNet>().ok();
    let etcd = Etcd::new(cluster.urls()).prefix("/r/");
    let follower = etcd.follow(routes.clone(), prefix, number).unwrap();
    for (key, value, expected, shadowed) in [
        ("10.0.0.9/8", Some("1"), Some(1), 0),
        ("10.0.0.0/8", Some("2"), Some(1), 1),
        ("10.0.0.0/8", Some("3"), Some(1), 1),
        ("::ffff:10.0.0.0/104", Some("bad"), Some(1), 1),
        ("::ffff:10.0.0.0/104", Some("4"), Some(4), 2),
        ("::ffff:10.0.0.0/104", Some("bad"), Some(4), 2),
        // Only the table has a last good value, so a key that is shadowed has none.
        ("10.0.0.9/8", Some("bad"), Some(4), 1),
        ("::ffff:10.0.0.0/104", None, Some(3), 0),
        ("10.0.0.9/8", None, Some(3), 0),
        ("10.1.0.0/16", Some("5"), Some(5), 0),
        ("10.1.0.0/16", None, Some(3), 0),
        ("10.0.0.0/8", None, None, 0),
    ] {
        let written = cluster.client.transact([(format!("/r/{key}"), value)]);
        catch_up(&follower, written);
        let found = routes.lookup("10.1.2.3".parse().unwrap());
        let found = (found.map(|route| route.1), follower.status().shadowed);
        assert_eq!(found, (expected, shadowed), "after {key} = {value:?}");
    }
    // The loads did not count any of them again.
    assert_eq!(follower.status().undecodable, 3);
}

#[test]
fn any_bytes_can_be_a_prefix() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let keys: [&[u8]; 6] = [b"\0", b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff\xff"];
    cluster.client.transact(keys.map(|key| (key, Some("1"))));
    for prefix in [&b""[..], b"\0", b"a", b"a\xff", b"\xff", b"c"] {
        let table = Table::new();
        let escape = |key: &[u8]| Some(key.escape_ascii().to_string());
        let etcd = Etcd::new(cluster.urls()).prefix(prefix);
        let _follower = etcd.follow(table.clone(), escape, number).unwrap();
        let expected = keys.iter().filter_map(|key| key.strip_prefix(prefix));
        let expected = expected.map(|key| (escape(key).unwrap(), 1));
        assert_eq!(contents(&table), expected.collect());
    }
}

#[test]
fn the_end_of_a_lease_removes_its_keys() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let client: &Client = &cluster.client;
    let (table, follower) = follow(Etcd::new(cluster.urls()));
    let lease = client.call("lease/grant", json!({ "TTL": 600 }))["ID"].take();
    let put = json!({ "key": encode("/t/a"), "value": encode("1"), "lease": lease });
    catch_up(&follower, revision(&client.call("kv/put", put)));
    assert_eq!(table.get("a"), Some(1));
    let revoked = client.call("lease/revoke", json!({ "ID": lease }));
    catch_up(&follower, revision(&revoked));
    assert!(table.is_empty());
}

#[test]
fn dropping_the_follower_stops_it_and_leaves_the_table() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    cluster.client.put("/t/a", "1");
    let (table, parsed) = (Table::new(), Arc::new(Mutex::new(0)));
    let counter = Arc::clone(&parsed);
    let parse = move |value: &[u8]| {
        *counter.lock().unwrap() += 1;
        number(value)
    };
    let etcd = Etcd::new(cluster.urls()).timeout(Duration::MAX);
    let follower = etcd
        .clone()
        .prefix("/t/")
        .follow(table.clone(), text, parse);

    // No timeout can end the follower's requests, so the drop must.
    cluster.signal(0, "STOP");
    let follower = follower.unwrap();
    assert!(!follower.wait_for(i64::MAX, Duration::from_millis(50)));
    let dropping = thread::spawn(move || drop(follower));
    wait_until("the drop returns", || dropping.is_finished());
    cluster.signal(0, "CONT");
    assert_eq!(Arc::strong_count(&parsed), 1);

    let (_, witness) = follow(etcd);
    catch_up(&witness, cluster.client.put("/t/a", "2"));
    assert_eq!((table.get("a"), *parsed.lock().unwrap()), (Some(1), 1));
}
