//! Generated patterns of access. Each is scaled to the capacity of the cache that it is for.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp, Zipf};

/// Gives the key for each step in turn.
type Keys = Box<dyn FnMut(u64) -> u64>;

pub struct Pattern {
    pub name: &'static str,
    start: fn(u64) -> Keys,
}

impl Pattern {
    /// A hundred accesses for each entry that the cache has room for, and at least 30,000.
    pub fn trace(&self, capacity: u64) -> Vec<u64> {
        let steps = 0..(100 * capacity).max(30_000);
        steps.map((self.start)(capacity)).collect()
    }
}

#[rustfmt::skip]
pub const PATTERNS: [Pattern; 19] = [
    Pattern { name: "loop of 1.1 caches", start: |n| cycle(n + n / 10) },
    Pattern { name: "loop of 1.5 caches", start: |n| cycle(n + n / 2) },
    Pattern { name: "loop of 3 caches", start: |n| cycle(3 * n) },
    Pattern { name: "Zipf 0.7", start: |n| zipf(20 * n, 0.7) },
    Pattern { name: "Zipf 1.0", start: |n| zipf(20 * n, 1.0) },
    Pattern { name: "steady scan through a hot set", start: |n| mix(uniform(n * 4 / 5), scan()) },
    Pattern { name: "bursts of scan through Zipf", start: |n| turns(3 * n, zipf(5 * n, 0.9), scan()) },
    Pattern { name: "recency, near", start: |n| recency(n as f64 / 4.0) },
    Pattern { name: "recency, far", start: |n| recency(n as f64) },
    Pattern { name: "each key twice", start: |n| twice(n * 3 / 10) },
    Pattern { name: "sudden changes of a hot set", start: |n| jumping(20 * n, uniform(n * 4 / 5)) },
    Pattern { name: "sudden changes of Zipf", start: |n| jumping(20 * n, zipf(10 * n, 0.9)) },
    Pattern { name: "slow change of a hot set", start: |n| sliding(10, uniform(n * 4 / 5)) },
    Pattern { name: "slow change of Zipf", start: |n| sliding(20, zipf(10 * n, 0.9)) },
    Pattern { name: "Zipf with a loop", start: |n| mix(zipf(10 * n, 0.9), cycle(n)) },
    Pattern { name: "Zipf with recency", start: |n| mix(zipf(10 * n, 0.9), recency(n as f64 / 4.0)) },
    Pattern { name: "Zipf and recency in turns", start: |n| turns(25 * n, zipf(10 * n, 0.9), recency(n as f64 / 2.0)) },
    Pattern { name: "a loop and Zipf in turns", start: |n| turns(10 * n, cycle(n + n / 5), zipf(10 * n, 0.9)) },
    Pattern { name: "a loop and recency in turns", start: |n| turns(25 * n, cycle(n + n / 2), recency(n as f64 / 2.0)) },
];

/// Added to keys, to keep one set of them apart from another.
const APART: u64 = 1 << 32;

fn seeded(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

fn cycle(keys: u64) -> Keys {
    Box::new(move |step| step % keys)
}

fn scan() -> Keys {
    Box::new(|step| step)
}

fn uniform(keys: u64) -> Keys {
    let mut random = seeded(1);
    Box::new(move |_| random.random_range(0..keys))
}

fn zipf(keys: u64, exponent: f64) -> Keys {
    let (ranks, mut random) = (Zipf::new(keys as f64, exponent).unwrap(), seeded(2));
    Box::new(move |_| keys - ranks.sample(&mut random) as u64)
}

/// Each key comes twice, with `lag` new keys in between.
fn twice(lag: u64) -> Keys {
    Box::new(move |step| step / 2 + lag * (1 - step % 2))
}

/// One access in ten is to a new key. The others pick a key by how many others have been used since
/// it was, with an exponential distribution. No policy beats LRU on this.
fn recency(mean_depth: f64) -> Keys {
    let (depths, mut random) = (Exp::new(1.0 / mean_depth).unwrap(), seeded(3));
    let mut stack = Vec::new();
    Box::new(move |step| {
        let depth = depths.sample(&mut random) as usize;
        let is_new = random.random_bool(0.1) || depth >= stack.len();
        let key = match is_new {
            true => step,
            false => stack.remove(stack.len() - 1 - depth),
        };
        stack.push(key);
        key
    })
}

/// All keys are replaced once in a `period`.
fn jumping(period: u64, mut keys: Keys) -> Keys {
    Box::new(move |step| keys(step) + step / period * APART)
}

/// Once in a `period`, a new key takes the place of the highest, and each other moves down a place.
fn sliding(period: u64, mut keys: Keys) -> Keys {
    Box::new(move |step| keys(step) + step / period)
}

fn mix(first: Keys, second: Keys) -> Keys {
    let mut random = seeded(4);
    either([first, second], move |_| random.random_range(0..2))
}

fn turns(period: u64, first: Keys, second: Keys) -> Keys {
    either([first, second], move |step| (step / period % 2) as usize)
}

/// Takes each key from the source that `choose` names. Each source counts its own steps.
fn either(mut sources: [Keys; 2], mut choose: impl FnMut(u64) -> usize + 'static) -> Keys {
    let mut steps = [0; 2];
    Box::new(move |step| {
        let source = choose(step);
        steps[source] += 1;
        sources[source](steps[source]) + source as u64 * APART
    })
}
