//! The first load, and the delay from a commit to the table.

use std::hint::black_box;
use std::io::{BufRead, BufReader};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::AdaptiveMap;
use hotroot::fleet::{Etcd, Follower};
use serde_json::json;

use crate::quantile::quantile;
use crate::servers::etcd::{Client, Cluster, encode, revision};
use crate::servers::process::DEADLINE;

const LOADED_KEYS: usize = 100_000;
const WATCHED_KEYS: usize = 10_000;
const VALUE_BYTES: usize = 32;
const FOLLOWERS: usize = 10;
const COMMITS_A_SECOND: usize = 1_000;
const ROUND: Duration = Duration::from_millis(2_500);
const POLL: Duration = Duration::from_millis(1);
const WRITERS: usize = 16;

type Table = AdaptiveMap<String, u64>;

fn key(n: usize) -> String {
    format!("/bench/{n:08}")
}

fn value(n: usize) -> String {
    format!("{n:0VALUE_BYTES$}")
}

pub fn filled_cluster(members: usize, keys: usize) -> Option<Cluster> {
    let cluster = Cluster::start(members)?;
    for first in (0..keys).step_by(1000) {
        let pairs = (first..first + 1000).map(|n| (key(n), Some(value(n))));
        cluster.client.transact(pairs);
    }
    Some(cluster)
}

pub fn follow(urls: Vec<String>) -> (Table, Follower) {
    let table = Table::new();
    let follower = Etcd::new(urls).prefix("/bench/").follow(
        table.clone(),
        |key| String::from_utf8(key.to_vec()).ok(),
        |value| str::from_utf8(value).ok()?.parse().ok(),
    );
    (table, follower.unwrap())
}

/// Posts a request about the whole prefix, and returns the reply unparsed, as it comes.
pub fn stream(url: &str, method: &str, request: serde_json::Value) -> impl BufRead + use<> {
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .timeout_per_read(Some(DEADLINE));
    let post = agent.build().new_agent().post(format!("{url}/v3/{method}"));
    let response = post.send(request.to_string()).unwrap();
    BufReader::new(response.into_body().into_reader())
}

pub fn whole_prefix() -> serde_json::Value {
    json!({ "key": encode("/bench/"), "range_end": encode("/bench0") })
}

pub fn first_load() {
    let Some(cluster) = filled_cluster(3, LOADED_KEYS) else {
        return;
    };
    let (mut ours, mut bare, mut elsewhere) = (Vec::new(), Vec::new(), Vec::new());
    let mut confirmed = Vec::new();
    for _ in 0..5 {
        let started = Instant::now();
        let (table, follower) = follow(cluster.urls());
        ours.push(millis(started.elapsed()));
        assert_eq!(table.len(), LOADED_KEYS);

        let written = cluster.client.put("/elsewhere", "1");
        let started = Instant::now();
        assert!(follower.wait_for(written, DEADLINE));
        elsewhere.push(millis(started.elapsed()));

        let started = Instant::now();
        assert!(follower.wait_for(written, DEADLINE));
        confirmed.push(millis(started.elapsed()));
        drop(follower);

        let started = Instant::now();
        let mut reply = stream(&cluster.url(0), "kv/range", whole_prefix());
        black_box(std::io::copy(&mut reply, &mut std::io::sink()).unwrap());
        bare.push(millis(started.elapsed()));
    }
    println!("load: {LOADED_KEYS} keys with values of {VALUE_BYTES} bytes, median of 5");
    for (name, times) in [
        ("follow", &mut ours),
        ("one range request, not parsed", &mut bare),
        ("wait_for a write outside the prefix", &mut elsewhere),
        ("wait_for a write that the table has", &mut confirmed),
    ] {
        println!("  {name:38}{:8.1} ms", quantile(times, 0.5));
    }
}

/// When something came to have every revision up to one.
type Arrival = (i64, Instant);

/// What the watchers of one round share with its writer.
struct Round {
    ready: Barrier,
    /// Set before that revision is written.
    last_revision: OnceLock<i64>,
}

impl Round {
    fn is_over(&self, arrivals: &[Arrival]) -> bool {
        let ends = arrivals.last().zip(self.last_revision.get());
        ends.is_some_and(|(arrival, &last)| arrival.0 >= last)
    }
}

/// The least that a watcher can do: it reads each line, and looks only for its last revision.
fn watch_bare(url: &str, round: &Round) -> Vec<Arrival> {
    let mut lines = stream(url, "watch", json!({ "create_request": whole_prefix() })).lines();
    lines.next().expect("the watch is created").unwrap();
    round.ready.wait();
    let mut arrivals = Vec::new();
    while !round.is_over(&arrivals) {
        let line = lines.next().unwrap().unwrap();
        let arrived = Instant::now();
        let (_, rest) = line.rsplit_once("\"mod_revision\":\"").unwrap();
        arrivals.push((rest.split('"').next().unwrap().parse().unwrap(), arrived));
    }
    arrivals
}

/// The pause between polls counts against the follower. `wait_for` would add requests to etcd's load.
fn watch_table(follower: &Follower, round: &Round) -> Vec<Arrival> {
    round.ready.wait();
    let (mut arrivals, started) = (Vec::new(), Instant::now());
    while !round.is_over(&arrivals) {
        assert!(started.elapsed() < DEADLINE, "{follower:?} is stuck");
        thread::sleep(POLL);
        arrivals.push((follower.status().revision, Instant::now()));
    }
    arrivals
}

/// Sends puts on a schedule, or as fast as etcd takes them if that is slower. Returns when each revision was asked for.
fn commit_steadily(url: &str) -> Vec<(i64, Instant)> {
    let started = Instant::now();
    let write = |writer| {
        let client = Client::new(vec![url.to_owned()]);
        let commit = |n: usize| {
            let due = Duration::from_secs(n as u64) / COMMITS_A_SECOND as u32;
            thread::sleep(due.saturating_sub(started.elapsed()));
            let put =
                json!({ "key": encode(key(n * 7919 % WATCHED_KEYS)), "value": encode(value(n)) });
            let sent = Instant::now();
            (revision(&client.call("kv/put", put)), sent)
        };
        let share = (writer..).step_by(WRITERS);
        let share = share.take_while(|_| started.elapsed() < ROUND);
        share.map(commit).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS)
            .map(|writer| scope.spawn(move || write(writer)))
            .collect();
        let joined = writers.into_iter().map(|writer| writer.join().unwrap());
        joined.flatten().collect()
    })
}

#[derive(Default)]
struct Measured {
    /// Of each commit to each watcher, in milliseconds.
    delays: Vec<f64>,
    commits: usize,
    time: Duration,
}

impl Measured {
    /// `watch` is given the watcher's number.
    fn add_round(
        &mut self,
        cluster: &Cluster,
        watch: impl Fn(usize, &Round) -> Vec<Arrival> + Sync,
    ) {
        let round = Round {
            ready: Barrier::new(FOLLOWERS + 1),
            last_revision: OnceLock::new(),
        };
        let (round, watch) = (&round, &watch);
        thread::scope(|scope| {
            let watchers: Vec<_> = (0..FOLLOWERS)
                .map(|n| scope.spawn(move || watch(n, round)))
                .collect();
            round.ready.wait();
            // etcd takes up to a tenth of a second to catch a new watch up.
            thread::sleep(Duration::from_millis(300));
            let (leader, started) = (cluster.url(cluster.leader()), Instant::now());
            let commits = commit_steadily(&leader);
            self.time += started.elapsed();
            self.commits += commits.len();
            let latest = commits.iter().map(|commit| commit.0).max().unwrap();
            round.last_revision.set(latest + 1).unwrap();
            cluster.client.put(key(0), value(0));
            for watcher in watchers {
                let arrivals = watcher.join().unwrap();
                for &(revision, sent) in &commits {
                    let index = arrivals.partition_point(|arrival| arrival.0 < revision);
                    self.delays.push(millis(arrivals[index].1 - sent));
                }
            }
        });
    }
}

pub fn delay() {
    let Some(cluster) = filled_cluster(3, WATCHED_KEYS) else {
        return;
    };
    let (mut ours, mut bare) = (Measured::default(), Measured::default());
    let watch_bare = |n: usize, round: &Round| watch_bare(&cluster.url(n % 3), round);
    // The followers' rounds lie between the others, so that a drift favours neither.
    bare.add_round(&cluster, watch_bare);
    let followers: Vec<_> = (0..FOLLOWERS)
        .map(|n| follow(cluster.urls_from(n)))
        .collect();
    for _ in 0..2 {
        ours.add_round(&cluster, |n, round| watch_table(&followers[n].1, round));
    }
    drop(followers);
    bare.add_round(&cluster, watch_bare);

    println!("delay: from sending a put to each of {FOLLOWERS} watchers of {WATCHED_KEYS} keys");
    let [ours, bare] = [("follower", ours), ("bare watcher", bare)].map(|(name, mut measured)| {
        let [median, tail] = [0.5, 0.99].map(|share| quantile(&mut measured.delays, share));
        let rate = measured.commits as f64 / measured.time.as_secs_f64();
        println!("  {name:14}median {median:6.2} ms, p99 {tail:6.2} ms, at {rate:.0} commits/s");
        (median, tail)
    });
    let (median, tail) = (ours.0 / bare.0, ours.1 / bare.1);
    println!("  {:14}median {median:6.2},    p99 {tail:6.2}", "ratio");
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
