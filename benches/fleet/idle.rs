//! What idle followers cost the server. It reads the server's processor time from Linux's `/proc`.

use std::io::BufRead;
use std::time::{Duration, Instant};
use std::{fs, thread};

use hotroot::fleet::Follower;
use serde_json::json;

use crate::etcd::{filled_cluster, follow, stream, whole_prefix};
use crate::servers::etcd::Cluster;

const FOLLOWERS: usize = 200;
const KEYS: usize = 1_000;
const WINDOW: Duration = Duration::from_secs(15);
/// The pause between writes to another prefix, and between looks at the staleness.
const TICK: Duration = Duration::from_millis(50);
/// The unit of the times in `/proc`.
const TICKS_A_SECOND: f64 = 100.0;

fn processor_seconds(process: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let user_and_system = stat.split(' ').skip(13).take(2);
    let ticks: f64 = user_and_system.map(|n| n.parse::<f64>().unwrap()).sum();
    ticks / TICKS_A_SECOND
}

/// How many range requests the server says that it has had. An idle follower makes no other kind.
fn requests(cluster: &Cluster) -> f64 {
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .build()
        .new_agent();
    let response = agent.get(cluster.url(0) + "/metrics").call();
    let metrics = response.unwrap().body_mut().read_to_string().unwrap();
    let is_count =
        |line: &&str| line.starts_with("grpc_server_started_total{grpc_method=\"Range\"");
    let line = metrics.lines().find(is_count).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

fn measure(name: &str, cluster: &Cluster, followers: &[Follower]) {
    for (others, writes_elsewhere) in [("no writes", false), ("writes elsewhere", true)] {
        let counts = || [requests(cluster), processor_seconds(cluster.process_id(0))];
        let (before, started, mut staleness) = (counts(), Instant::now(), Duration::ZERO);
        for tick in (1..).map(|n| n * TICK).take_while(|&tick| tick <= WINDOW) {
            if writes_elsewhere {
                cluster.client.put("/elsewhere", "1");
            }
            let now = followers.iter().map(|follower| follower.status().staleness);
            staleness = now.fold(staleness, Duration::max);
            thread::sleep(tick.saturating_sub(started.elapsed()));
        }
        let after = counts();
        let [rate, cores] =
            [0, 1].map(|n| (after[n] - before[n]) / started.elapsed().as_secs_f64());
        let each = rate / FOLLOWERS as f64;
        print!("  {name:14}{others:18}{cores:.2} cores, {each:.2} requests/s each");
        match followers {
            [] => println!(),
            _ => println!(", staleness up to {staleness:.1?}"),
        }
    }
}

pub fn server_cost() {
    let Some(cluster) = filled_cluster(1, KEYS) else {
        return;
    };
    println!("idle: one member, with {FOLLOWERS} watchers of {KEYS} keys, over {WINDOW:?}");
    let watch = |_| {
        let request = json!({ "create_request": whole_prefix() });
        let mut events = stream(&cluster.url(0), "watch", request);
        events.read_line(&mut String::new()).unwrap();
        events
    };
    let watchers: Vec<_> = (0..FOLLOWERS).map(watch).collect();
    measure("bare watchers", &cluster, &[]);
    drop(watchers);

    let followers: Vec<_> = (0..FOLLOWERS).map(|_| follow(cluster.urls()).1).collect();
    measure("followers", &cluster, &followers);
    assert!(
        followers
            .iter()
            .all(|follower| follower.status().loads == 1)
    );
}
