//! A table of numbers that follows `/t/`, and ways to check it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use hotroot::AdaptiveMap;
use hotroot::fleet::{Etcd, EtcdError, Follower};

use crate::servers::etcd::Client;
use crate::servers::process::{DEADLINE, eventually};

pub type Table = AdaptiveMap<String, u64>;

/// For tests that wait for the timeout to pass.
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(600);

pub fn text(bytes: &[u8]) -> Option<String> {
    String::from_utf8(bytes.to_vec()).ok()
}

pub fn number(bytes: &[u8]) -> Option<u64> {
    str::from_utf8(bytes).ok()?.parse().ok()
}

pub fn try_follow(etcd: Etcd) -> Result<(Table, Follower), EtcdError> {
    let table = Table::new();
    let follower = etcd.prefix("/t/").follow(table.clone(), text, number)?;
    Ok((table, follower))
}

/// Tries again, since a busy machine can exceed a short timeout.
pub fn follow(etcd: Etcd) -> (Table, Follower) {
    eventually("the table is loaded", || {
        let followed = try_follow(etcd.clone());
        followed.inspect_err(|error| eprintln!("{error}")).ok()
    })
}

#[track_caller]
pub fn catch_up(follower: &Follower, revision: i64) {
    let reached = follower.wait_for(revision, DEADLINE);
    assert!(reached, "{follower:?} has not reached {revision}");
}

pub fn contents(table: &Table) -> BTreeMap<String, u64> {
    let snapshot = table.snapshot();
    let pairs = snapshot.iter().map(|(key, value)| (key.clone(), *value));
    pairs.collect()
}

#[track_caller]
pub fn assert_equals_etcd(table: &Table, client: &Client) {
    let parse = |(key, value): (String, String)| Some((key[3..].to_owned(), value.parse().ok()?));
    let expected = client.range("/t/", "/t0").into_iter().filter_map(parse);
    assert_eq!(contents(table), expected.collect());
}

/// One transaction that leaves five keys, all with the value `generation`, if it follows the
/// generation before. Two of the five have new names each time.
pub fn write_generation(client: &Client, generation: u64) -> i64 {
    let value = || Some(generation.to_string());
    client.transact([
        ("/t/a".to_owned(), value()),
        (format!("/t/b{generation}"), value()),
        (format!("/t/b{}", generation - 1), None),
        ("/t/c".to_owned(), value()),
        (format!("/t/d{}", generation - 1), None),
        (format!("/t/d{generation}"), value()),
        ("/t/e".to_owned(), value()),
    ])
}

/// Reads a table nonstop, and fails unless it shows whole generations that never go back.
pub struct Auditor {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<u64>,
}

impl Auditor {
    pub fn start(table: &Table) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let (table, stopping) = (table.clone(), Arc::downgrade(&stop));
        let thread = thread::spawn(move || {
            let mut seen = 0;
            loop {
                let flag = stopping.upgrade();
                let is_last = flag.is_none_or(|stop| stop.load(Ordering::Acquire));
                let shown = contents(&table);
                let generation = shown["a"];
                assert!(generation >= seen, "{shown:?} after generation {seen}");
                let is_whole = shown.len() == 5 && shown.values().all(|&g| g == generation);
                assert!(is_whole, "etcd never had {shown:?}");
                seen = generation;
                if is_last {
                    return seen;
                }
                thread::sleep(Duration::from_micros(50));
            }
        });
        Self { stop, thread }
    }

    /// The last generation that it saw.
    pub fn finish(self) -> u64 {
        self.stop.store(true, Ordering::Release);
        self.thread.join().unwrap()
    }
}
