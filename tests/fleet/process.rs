//! What the follower's own process can do to it: fork, be suspended, or be given variables.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

#[path = "system.rs"]
mod system;

use std::env;
use std::time::Duration;

use hotroot::fleet::Etcd;

use crate::servers::etcd::Cluster;
use crate::servers::process::DEADLINE;
use crate::support::*;
use crate::tls::Certificates;

#[test]
fn a_forked_child_is_told_that_it_does_not_follow_and_leaves_the_parent_alone() {
    system::isolated(|| {
        let Some(cluster) = Cluster::start(1) else {
            return;
        };
        let written = cluster.client.put("/t/a", "1");
        let (table, follower) = follow(Etcd::new(cluster.urls()).timeout(DEADLINE));
        let child = |follower: hotroot::fleet::Follower| {
            let status = follower.status();
            assert!(!status.connected && !follower.wait_for(written, DEADLINE));
            assert!(status.error.unwrap().to_string().contains("fork"));
        };
        let follower = system::fork(follower, child, |_| ());
        catch_up(&follower, cluster.client.put("/t/a", "2"));
        assert_eq!((table.get("a"), follower.status().loads), (Some(2), 1));
    });
}

#[test]
fn staleness_counts_a_suspension() {
    system::isolated(|| {
        let Some(cluster) = Cluster::start(1) else {
            return;
        };
        let (_table, follower) = follow(Etcd::new(cluster.urls()).timeout(Duration::MAX));
        let hour = Duration::from_secs(3600);
        system::wake_after(hour);
        assert!(follower.status().staleness >= hour);
        catch_up(&follower, cluster.client.put("/t/a", "1"));
        assert!(follower.status().staleness < hour);
    });
}

#[test]
fn an_authority_named_in_ssl_cert_file_is_trusted() {
    if let Ok(endpoint) = env::var("HOTROOT_TEST_ENDPOINT") {
        let (table, _follower) = try_follow(Etcd::new([endpoint]).timeout(DEADLINE)).unwrap();
        return assert_eq!(table.get("a"), Some(1));
    }
    let Some(files) = Certificates::new() else {
        return;
    };
    let Some((cluster, endpoint)) = files.serve("server", &[]) else {
        return;
    };
    cluster.client.put("/t/a", "1");
    system::rerun(&[
        ("SSL_CERT_FILE", &files.path("ca.pem")),
        ("HOTROOT_TEST_ENDPOINT", &endpoint),
    ]);
}
