//! `NearCache` beside the redis crate's own client-side cache (its `cache-aio` feature).

use std::collections::HashSet;
use std::fs::File;
use std::hint::black_box;
use std::io::{BufRead, BufReader};
use std::num::NonZeroUsize;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use flate2::read::MultiGzDecoder;
use hotroot::fleet::NearCache;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Zipf};
use redis::aio::MultiplexedConnection;
use redis::caching::CacheConfig;
use redis::{AsyncCommands, AsyncConnectionConfig};
use tokio::runtime::Runtime;

use crate::quantile::quantile;
use crate::servers::process::DEADLINE;
use crate::servers::redis::Redis;

const VALUE_BYTES: usize = 32;
const READS: usize = 200_000;
/// The redis crate's default, so that no entry ages out of either cache during a run.
const MAX_AGE: Duration = Duration::from_secs(30 * 60);

/// Each read returns an owned `String`.
trait Contender: Sync {
    fn read_all(&self, keys: &mut dyn Iterator<Item = &String>);

    fn hits(&self) -> u64;
}

impl Contender for NearCache {
    fn read_all(&self, keys: &mut dyn Iterator<Item = &String>) {
        for key in keys {
            assert!(black_box(self.get(key).unwrap()).is_some());
        }
    }

    fn hits(&self) -> u64 {
        self.stats().hits
    }
}

struct RedisCrate {
    connection: MultiplexedConnection,
    runtime: Runtime,
}

impl Contender for RedisCrate {
    fn read_all(&self, keys: &mut dyn Iterator<Item = &String>) {
        let mut connection = self.connection.clone();
        self.runtime.block_on(async {
            for key in keys {
                let value: Option<String> = connection.get(key).await.unwrap();
                assert!(black_box(value).is_some());
            }
        });
    }

    fn hits(&self) -> u64 {
        self.connection.get_cache_statistics().unwrap().hit as u64
    }
}

/// Ours, and then the redis crate's.
fn contenders(server: &Redis, capacity: usize) -> [Box<dyn Contender>; 2] {
    let ours = NearCache::<String>::builder(server.url())
        .max_capacity(capacity as u64)
        .max_age(MAX_AGE)
        .timeout(DEADLINE);
    let cache = CacheConfig::new().set_size(NonZeroUsize::new(capacity).unwrap());
    let config = AsyncConnectionConfig::new()
        .set_cache_config(cache)
        .set_response_timeout(Some(DEADLINE));
    let client = redis::Client::open(format!("{}/?protocol=resp3", server.url())).unwrap();
    let runtime = Runtime::new().unwrap();
    let connecting = client.get_multiplexed_async_connection_with_config(&config);
    let connection = runtime.block_on(connecting).unwrap();
    let theirs = RedisCrate {
        connection,
        runtime,
    };
    [Box::new(ours.build().unwrap()), Box::new(theirs)]
}

/// Stores a value for each of `keys`. Returns how many differ.
fn fill(server: &mut Redis, keys: &[String]) -> usize {
    server.run("FLUSHALL");
    let distinct: HashSet<_> = keys.iter().collect();
    let mut pipeline = redis::pipe();
    for key in &distinct {
        pipeline.set(key, "v".repeat(VALUE_BYTES)).ignore();
    }
    pipeline.exec(server.admin()).unwrap();
    distinct.len()
}

fn zipf(keys: usize) -> Vec<String> {
    let ranks = Zipf::new(keys as f64, 1.0).unwrap();
    let ranks = ranks.sample_iter(Xoshiro256PlusPlus::seed_from_u64(1));
    // The multiplier scatters the hot keys through the key order.
    let key = |rank: f64| format!("user:{:010}", (rank as u32).wrapping_mul(0x9e37_79b1));
    ranks.map(key).take(READS).collect()
}

/// The threads read every other key. Returns the nanoseconds a read, over all of them.
fn replay(contender: &dyn Contender, keys: &[String], threads: usize, passes: usize) -> f64 {
    let started = Instant::now();
    thread::scope(|scope| {
        for first in 0..threads {
            let share = move |_| keys[first..].iter().step_by(threads);
            scope.spawn(move || contender.read_all(&mut (0..passes).flat_map(share)));
        }
    });
    started.elapsed().as_nanos() as f64 / (passes * keys.len()) as f64
}

pub fn hits() {
    const KEYS: usize = 10_000;
    const PASSES: usize = 3;
    let Some(mut server) = Redis::start() else {
        return;
    };
    let keys = zipf(KEYS);
    fill(&mut server, &keys);
    // With room to spare, since the redis crate bounds each of its shards.
    let contenders = contenders(&server, 2 * KEYS);
    for contender in &contenders {
        replay(&**contender, &keys, 1, 2);
    }
    println!("hits: Zipf 1.0 over {KEYS} cached keys, ns a read over all threads, median of 7");
    for threads in [1, 2] {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..7 {
            for (contender, times) in contenders.iter().zip(&mut times) {
                let before = contender.hits();
                times.push(replay(&**contender, &keys, threads, PASSES));
                assert_eq!(contender.hits() - before, (PASSES * READS) as u64);
            }
        }
        let [ours, theirs] = times.map(|mut times| quantile(&mut times, 0.5));
        let ratio = theirs / ours;
        println!("  {threads} thread(s): hotroot {ours:5.0}, redis {theirs:5.0}, ratio {ratio:.1}");
    }
}

/// The start of each trace, or only generated keys if there are none.
fn workloads() -> Vec<(&'static str, Vec<String>)> {
    let mut workloads = vec![("zipf-1.0", zipf(100_000))];
    let Some(folder) = std::env::var_os("HOTROOT_DATA") else {
        println!("HOTROOT_DATA is not set, so only generated keys are used");
        return workloads;
    };
    for name in ["arc-oltp", "orm-busy", "web07"] {
        let path = Path::new(&folder).join(format!("traces/{name}.txt.gz"));
        let file = File::open(&path).unwrap_or_else(|e| panic!("{}: {e}", path.display()));
        let lines = BufReader::new(MultiGzDecoder::new(file)).lines();
        workloads.push((name, lines.take(READS).map(Result::unwrap).collect()));
    }
    workloads
}

pub fn hit_ratio() {
    let Some(mut server) = Redis::start() else {
        return;
    };
    let workloads = workloads();
    println!("hit-ratio: up to {READS} reads from cold, with room for 5% of the distinct keys");
    for (name, keys) in workloads {
        // The redis crate has 32 shards, and would round any other size down.
        let capacity = (fill(&mut server, &keys) / 20).next_multiple_of(32);
        for threads in [1, 2] {
            let [ours, theirs] = contenders(&server, capacity).map(|contender| {
                let micros = replay(&*contender, &keys, threads, 1) / 1e3;
                let percent = 100.0 * contender.hits() as f64 / keys.len() as f64;
                format!("{percent:.1}% ({micros:4.1} µs a read)")
            });
            println!(
                "  {name:9}{capacity:5} keys, {threads} thread(s): hotroot {ours}, redis {theirs}"
            );
        }
    }
}
