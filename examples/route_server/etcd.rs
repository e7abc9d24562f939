//! Takes the routes from etcd: a key is a prefix, and its value is the route's.

use std::error::Error;
use std::{env, fs};

use hotroot::RouteTable;
use hotroot::fleet::{Etcd, Follower};

use crate::route_file::{Value, parse_prefix, parse_value};

/// Secrets come from the environment, since anyone on the machine can read a command line. The
/// variables are those of `etcdctl`.
pub fn follow(
    endpoints: &str,
    prefix: &str,
    routes: &RouteTable<Value>,
) -> Result<Follower, Box<dyn Error>> {
    let mut etcd = Etcd::new([endpoints]).prefix(prefix);
    if let Ok(user) = env::var("ETCDCTL_USER") {
        let (name, password) = user
            .split_once(':')
            .ok_or("ETCDCTL_USER must be name:password")?;
        etcd = etcd.user(name, password);
    }
    if let Ok(file) = env::var("ETCDCTL_CACERT") {
        etcd = etcd.ca_certificate(fs::read(&file).map_err(|error| format!("{file}: {error}"))?);
    }
    let follower = etcd.follow(
        routes.clone(),
        |key| parse_prefix(str::from_utf8(key).ok()?).ok(),
        |value| parse_value(str::from_utf8(value).ok()?).ok(),
    )?;
    for key in follower.undecodable_keys() {
        eprintln!("left out {}: not a prefix with a value", key.escape_ascii());
    }
    Ok(follower)
}

/// The name, kind, help text and value of each.
pub fn metrics(follower: &Follower) -> [(&'static str, &'static str, &'static str, u64); 4] {
    let status = follower.status();
    [
        (
            "etcd_connected",
            "gauge",
            "Whether etcd is being followed.",
            status.connected.into(),
        ),
        (
            "etcd_revision",
            "gauge",
            "The revision of etcd that the table has reached.",
            status.revision as u64,
        ),
        (
            "etcd_staleness_milliseconds",
            "gauge",
            "The table has every change that is older than this.",
            status.staleness.as_millis() as u64,
        ),
        (
            "etcd_undecodable_total",
            "counter",
            "Entries of etcd that were not a prefix with a value.",
            status.undecodable,
        ),
    ]
}
