//! Addresses and users.

use std::thread;
use std::time::Duration;

use hotroot::fleet::EtcdErrorKind::{Denied, Settings, Unreachable};
use hotroot::fleet::{Etcd, EtcdErrorKind};
use serde_json::json;

use crate::servers::etcd::{Cluster, encode, url};
use crate::servers::process::free_port;
use crate::servers::proxy::{Network, Proxy};
use crate::support::*;

pub const SECRET: &str = "open-sesame";

#[track_caller]
pub fn assert_refused(etcd: Etcd, kind: EtcdErrorKind, words: &str) {
    let table = Table::from_iter([("kept".to_owned(), 1)]);
    let error = etcd.follow(table.clone(), text, number).unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
    let shown = format!("{etcd:?} {error:?} {error}");
    assert!(!shown.contains(SECRET), "{shown}");
    assert_eq!(table.get("kept"), Some(1));
}

#[test]
fn bad_settings_are_refused_before_any_request() {
    let address = format!("127.0.0.1:{}", free_port());
    let at = |endpoint: String| Etcd::new([endpoint]);
    let secure = || at(format!("https://{address}"));
    for (etcd, words) in [
        (Etcd::new([""; 0]), "no etcd endpoint"),
        (at(String::new()), "no etcd endpoint"),
        (at(format!("ftp://{address}")), "not an address"),
        (at(format!("http://{address}/v3")), "not an address"),
        (at(format!("http://{address}00")), "not an address"),
        (at(format!("http://me:{SECRET}@{address}")), "Etcd::user"),
        (
            at(format!("http://me:{SECRET},x@{address},{address}")),
            "Etcd::user",
        ),
        (at(format!("{address},ftp://{address}")), "\"ftp:"),
        (secure().timeout(Duration::ZERO), "timeout"),
        (secure().ca_certificate("ca.pem"), "not in PEM form"),
        (secure().client_certificate("", SECRET), "not in PEM form"),
        (at(format!("http://{address}")).ca_certificate(""), "https"),
    ] {
        assert_refused(etcd, Settings, words);
    }
}

#[test]
fn a_wrong_address_is_named_and_the_next_is_tried() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (dead, silent) = (url(free_port()), Proxy::to(cluster.port(0)));
    silent.set(Network::Silent);
    assert_refused(Etcd::new([&dead]).user("me", SECRET), Unreachable, &dead);
    let etcd = Etcd::new([url(silent.port)]).timeout(SHORT_TIMEOUT);
    assert_refused(etcd, Unreachable, "timeout");

    // A scheme may be left out, and a user is not needed where etcd has none.
    let live = format!("127.0.0.1:{}", cluster.port(0));
    let (_, follower) = try_follow(Etcd::new([dead, live]).user("me", SECRET)).unwrap();
    assert_eq!(follower.status().endpoint, cluster.url(0));
}

#[test]
fn endpoints_may_be_one_list_with_commas() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (dead, live) = (url(free_port()), cluster.url(0));
    for list in [format!("{dead},{live}"), format!("{dead}, {live},")] {
        let (_, follower) = try_follow(Etcd::new([list])).unwrap();
        assert_eq!(follower.status().endpoint, live);
    }
}

#[test]
fn a_port_without_the_gateway_is_explained() {
    let port = free_port();
    let peer = url(port);
    let flags = [
        format!("--listen-peer-urls={peer}"),
        format!("--initial-advertise-peer-urls={peer}"),
        format!("--initial-cluster=m0={peer}"),
    ];
    let Some(_cluster) = Cluster::start_with(1, &flags.each_ref().map(String::as_str)) else {
        return;
    };
    assert_refused(Etcd::new([peer]), Unreachable, "client port");
}

/// Turns on authentication, with a user who may only read `/t/`.
pub fn add_reader(cluster: &mut Cluster) {
    let readable = json!({ "permType": "READ", "key": encode("/t/"), "range_end": encode("/t0") });
    for (method, request) in [
        ("user/add", json!({ "name": "root", "password": "root" })),
        ("user/grant", json!({ "user": "root", "role": "root" })),
        ("user/add", json!({ "name": "me", "password": SECRET })),
        ("role/add", json!({ "name": "reader" })),
        ("role/grant", json!({ "name": "reader", "perm": readable })),
        ("user/grant", json!({ "user": "me", "role": "reader" })),
        ("enable", json!({})),
    ] {
        cluster.client.call(&format!("auth/{method}"), request);
    }
    cluster.client.user = Some(("root", "root"));
}

#[test]
fn a_user_who_may_only_read_the_prefix_can_follow_it() {
    let Some(mut cluster) = Cluster::start_with(1, &["--auth-token-ttl=1"]) else {
        return;
    };
    add_reader(&mut cluster);
    let etcd = Etcd::new(cluster.urls()).prefix("/t/");
    let me = etcd.clone().user("me", SECRET);
    assert_refused(etcd.clone(), Denied, "user and password are required");
    let wrong = etcd.user("me", format!("{SECRET}!"));
    assert_refused(wrong, Denied, "invalid user ID or password");
    assert_refused(me.clone().prefix("/"), Denied, "permission denied");

    // Without heartbeats to keep it alive, the token expires.
    let (table, follower) = follow(me.timeout(Duration::from_secs(600)));
    catch_up(&follower, cluster.client.put("/t/a", "1"));
    thread::sleep(Duration::from_secs(3));
    catch_up(&follower, cluster.client.put("/elsewhere", "1"));
    assert_eq!(follower.status().loads, 1);

    cluster.kill(0);
    cluster.launch(0);
    catch_up(&follower, cluster.client.put("/t/a", "2"));
    assert_eq!(table.get("a"), Some(2));
    assert!(!format!("{follower:?}").contains(SECRET));
}
