//! Members that die, pause, lag and forget, and networks that go silent.

use std::time::{Duration, Instant};

use hotroot::AdaptiveMap;
use hotroot::fleet::{Etcd, Follower};

use crate::servers::etcd::{Client, Cluster, url};
use crate::servers::process::{eventually, wait_until};
use crate::servers::proxy::{Network, Proxy};
use crate::support::*;

fn wait_for_error(follower: &Follower, words: &str) {
    let status = eventually(&format!("the error says {words:?}"), || {
        let status = follower.status();
        let error = status.error.as_ref()?.to_string();
        error.contains(words).then_some(status)
    });
    assert!(!status.connected);
}

#[test]
fn the_table_outlives_the_leader_a_paused_member_and_the_whole_cluster() {
    let Some(mut cluster) = Cluster::start(3) else {
        return;
    };
    let mut generation = 0;
    let mut write = |client: &Client| {
        let written = (0..10).map(|_| {
            generation += 1;
            write_generation(client, generation)
        });
        written.fold(0, i64::max)
    };
    write(&cluster.client);
    let leader = cluster.leader();
    let (table, follower) = follow(Etcd::new(cluster.urls_from(leader)).timeout(SHORT_TIMEOUT));
    let auditor = Auditor::start(&table);

    cluster.kill(leader);
    catch_up(&follower, write(&cluster.client));
    assert_ne!(follower.status().endpoint, cluster.url(leader));
    cluster.launch(leader);

    let endpoint = follower.status().endpoint;
    let followed = cluster.urls().iter().position(|url| *url == endpoint);
    cluster.signal(followed.unwrap(), "STOP");
    catch_up(&follower, write(&cluster.client));
    assert_ne!(follower.status().endpoint, endpoint);

    (0..3).for_each(|member| cluster.kill(member));
    let killed = Instant::now();
    wait_for_error(&follower, "etcd at");
    assert!(killed.elapsed() <= follower.status().staleness);
    assert_eq!(table.get("a"), Some(30));

    (0..3).for_each(|member| cluster.launch(member));
    catch_up(&follower, write(&cluster.client));
    assert_eq!(auditor.finish(), 40);
    wait_until("it is connected", || follower.status().connected);
}

#[test]
fn a_lagging_member_does_not_take_the_table_back() {
    let Some(mut cluster) = Cluster::start(3) else {
        return;
    };
    let leader = cluster.leader();
    let (laggard, third) = ((leader + 1) % 3, (leader + 2) % 3);
    write_generation(&cluster.client, 1);
    let etcd = Etcd::new(cluster.urls_from(leader)).timeout(SHORT_TIMEOUT);
    let (table, follower) = follow(etcd);
    let auditor = Auditor::start(&table);

    cluster.signal(laggard, "STOP");
    let client = Client::new(vec![cluster.url(leader)]);
    // More than the sockets to the paused member can hold, so that it does miss what follows.
    for _ in 0..8 {
        client.put("/elsewhere", vec![0; 1 << 20]);
    }
    let written = write_generation(&client, 2);
    catch_up(&follower, written);
    cluster.kill(leader);
    cluster.kill(third);
    cluster.signal(laggard, "CONT");

    wait_for_error(&follower, "no leader");
    assert!(follower.status().revision >= written);
    let alone = Etcd::new([cluster.url(laggard)]).timeout(SHORT_TIMEOUT);
    assert!(try_follow(alone).is_err());

    cluster.launch(third);
    catch_up(&follower, write_generation(&cluster.client, 3));
    assert_eq!(auditor.finish(), 3);
}

#[test]
fn a_silent_partition_shows_and_a_compaction_behind_it_brings_a_load() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (client, proxy) = (&cluster.client, Proxy::to(cluster.port(0)));
    write_generation(client, 1);
    let (table, follower) = follow(Etcd::new([url(proxy.port)]).timeout(SHORT_TIMEOUT));
    let auditor = Auditor::start(&table);

    proxy.set(Network::Silent);
    write_generation(client, 2);
    let missed = Instant::now();
    let written = write_generation(client, 3);
    client.compact(written);
    wait_for_error(&follower, "timeout");
    assert!(missed.elapsed() <= follower.status().staleness);
    assert!(!follower.wait_for(written, Duration::from_millis(50)));
    assert_eq!(table.get("a"), Some(1));

    // The old watch was given up, so what the proxy still holds for it is lost.
    proxy.set(Network::Working);
    catch_up(&follower, written);
    assert_eq!(follower.status().loads, 2);
    catch_up(&follower, write_generation(client, 4));
    assert_eq!(auditor.finish(), 4);
}

#[test]
fn a_deletion_at_the_very_revision_of_a_compaction_is_not_missed() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (client, proxy) = (&cluster.client, Proxy::to(cluster.port(0)));
    client.put("/t/gone", "1");
    let (table, follower) = follow(Etcd::new([url(proxy.port)]).timeout(SHORT_TIMEOUT));
    proxy.set(Network::Silent);
    wait_for_error(&follower, "timeout");
    client.compact(client.delete("/t/gone"));
    let written = client.put("/t/later", "2");
    proxy.set(Network::Working);
    catch_up(&follower, written);
    assert_equals_etcd(&table, client);
}

#[test]
fn a_watch_that_stalls_while_its_member_answers_is_noticed() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (client, proxy) = (&cluster.client, Proxy::to(cluster.port(0)));
    client.transact([("/t/a", Some("1")), ("/t/b", Some("1"))]);
    let (table, follower) = follow(Etcd::new([url(proxy.port)]).timeout(SHORT_TIMEOUT));
    // An update keeps the number of keys, and a deletion leaves no newer key.
    for change in [("/t/a", Some("2")), ("/t/b", None)] {
        proxy.set(Network::SilentForWatches);
        client.transact([change]);
        let later = client.put("/elsewhere", "1");
        assert!(!follower.wait_for(later, Duration::from_millis(200)));
        wait_until("the watch is given up", || !follower.status().connected);
        proxy.set(Network::Working);
        catch_up(&follower, later);
        assert_equals_etcd(&table, client);
    }
}

#[test]
fn a_last_good_value_outlasts_a_reconnection_but_not_a_deletion() {
    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    let (client, proxy) = (&cluster.client, Proxy::to(cluster.port(0)));
    let keys = ["early", "late", "remade", "gone", "changed"];
    client.transact(keys.map(|key| (format!("/t/{key}"), Some("1"))));
    let (table, follower) = follow(Etcd::new([url(proxy.port)]).timeout(SHORT_TIMEOUT));
    client.put("/t/never", "typo");
    catch_up(&follower, client.put("/t/early", "typo"));

    proxy.set(Network::Silent);
    wait_for_error(&follower, "timeout");
    client.transact([
        ("/t/remade", None),
        ("/t/gone", None),
        ("/t/changed", Some("2")),
    ]);
    let written = client.transact([("/t/late", Some("typo")), ("/t/remade", Some("typo"))]);
    proxy.set(Network::Working);
    catch_up(&follower, written);
    let expected = [("early", 1), ("late", 1), ("changed", 2)];
    assert_eq!(
        contents(&table),
        expected.map(|(key, value)| (key.to_owned(), value)).into()
    );
    assert_eq!(follower.status().undecodable, 4);
    assert_eq!(follower.undecodable_keys().len(), 4);

    client.transact([("/t/early", None::<&str>), ("/t/never", None)]);
    catch_up(
        &follower,
        client.transact([("/t/late", Some("3")), ("/t/remade", Some("3"))]),
    );
    assert_equals_etcd(&table, client);
    assert!(follower.undecodable_keys().is_empty());
}

#[test]
fn a_panic_in_a_write_is_reported_and_outlived() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Key(u64);
    impl Ord for Key {
        fn cmp(&self, other: &Self) -> std::cmp::Ordering {
            assert!(self.0 != 13 && other.0 != 13, "this key is meant to panic");
            self.0.cmp(&other.0)
        }
    }
    impl PartialOrd for Key {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }

    let Some(cluster) = Cluster::start(1) else {
        return;
    };
    cluster.client.put("1", "1");
    let table = AdaptiveMap::new();
    let key = |key: &[u8]| number(key).map(Key);
    let follower = Etcd::new(cluster.urls()).follow(table.clone(), key, number);
    let follower = follower.unwrap();
    cluster
        .client
        .transact([("1", Some("2")), ("13", Some("2"))]);
    wait_for_error(&follower, "panicked");
    assert_eq!(table.get(&Key(1)), Some(1));
    catch_up(&follower, cluster.client.delete("13"));
    assert_eq!(table.get(&Key(1)), Some(2));
}
