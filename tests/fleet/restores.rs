//! Clusters that go back to a backup, and then use their revisions again.

use std::time::{Duration, Instant};

use hotroot::fleet::{Etcd, Follower};

use crate::servers::etcd::{Cluster, url};
use crate::servers::process::{find, wait_until};
use crate::servers::proxy::{Network, Proxy};
use crate::support::*;

/// A follower behind a proxy, ten writes past the cluster's backup.
fn past_a_backup(timeout: Duration) -> Option<(Cluster, Proxy, Table, Follower)> {
    find(&["etcdctl"])?;
    let cluster = Cluster::start(1)?;
    cluster.client.put("/t/a", "0");
    cluster.back_up();
    let proxy = Proxy::to(cluster.port(0));
    let (table, follower) = follow(Etcd::new([url(proxy.port)]).timeout(timeout));
    for value in 1..=10 {
        catch_up(&follower, cluster.client.put("/t/a", value.to_string()));
    }
    Some((cluster, proxy, table, follower))
}

#[test]
fn a_write_after_a_restore_can_be_awaited() {
    let Some((mut cluster, _proxy, table, follower)) = past_a_backup(Duration::from_secs(3)) else {
        return;
    };
    let before = follower.status().revision;
    cluster.restore();
    let written = cluster.client.put("/t/new", "1");
    assert!(written < before);
    catch_up(&follower, written);
    assert_eq!((table.get("a"), table.get("new")), (Some(0), Some(1)));
    assert_eq!(follower.status().revision, written);
    catch_up(&follower, cluster.client.put("/t/new", "2"));
    assert_equals_etcd(&table, &cluster.client);
}

#[test]
fn a_follower_that_has_yet_to_notice_a_restore_vouches_for_no_write() {
    // In the second case a new connection would reach the restored cluster, and find it at the very
    // revision that the table has.
    for network in [Network::Silent, Network::SilentForWatches] {
        let Some((mut cluster, proxy, table, follower)) = past_a_backup(Duration::MAX) else {
            return;
        };
        let before = follower.status().revision;
        proxy.set(network);
        cluster.restore();
        while cluster.client.put("/t/new", "1") < before {}
        assert!(follower.status().connected);
        for timeout in [Duration::ZERO, Duration::from_millis(500)] {
            assert!(!follower.wait_for(before, timeout));
        }
        proxy.set(Network::Working);
        catch_up(&follower, before);
        assert_equals_etcd(&table, &cluster.client);
    }
}

#[test]
fn a_restore_that_leaves_no_trace_in_revisions_or_counts_is_taken_up() {
    let Some((mut cluster, proxy, table, follower)) = past_a_backup(SHORT_TIMEOUT) else {
        return;
    };
    let before = follower.status().revision;
    proxy.set(Network::Silent);
    wait_until("it is cut off", || !follower.status().connected);
    cluster.restore();
    while cluster.client.put("/t/a", "77") < before {}
    cluster.client.put("/elsewhere", "1");
    assert_eq!(table.get("a"), Some(10));

    proxy.set(Network::Working);
    let reconnected = Instant::now();
    wait_until("the table is right", || table.get("a") == Some(77));
    assert!(reconnected.elapsed() < Duration::from_secs(10));
    assert_equals_etcd(&table, &cluster.client);
}
