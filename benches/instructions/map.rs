//! A map of 100,000 random `u64` keys under `Maintenance::Manual`, after it has learned Zipf 1.0.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::hint::black_box;
use std::sync::RwLock;

use dashmap::DashMap;
use hotroot::{AdaptiveMap, Maintenance};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::rows::{OPERATIONS, Rows};

const KEYS: usize = 100_000;
const LEARNED_READS: usize = 400_000;

pub fn random(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

pub fn random_keys(seed: u64, count: usize) -> Vec<u64> {
    random(seed)
        .random_iter::<u64>()
        .map(|key| key >> 1)
        .take(count)
        .collect()
}

/// Draws of the keys, the first of which is the hottest.
pub fn hot_keys(keys: &[u64], seed: u64, count: usize) -> Vec<u64> {
    let ranks = random(seed).sample_iter(Zipf::new(keys.len() as f64, 1.0).unwrap());
    ranks
        .take(count)
        .map(|rank| keys[rank as usize - 1])
        .collect()
}

/// Points that lie just after hot keys, and seldom repeat.
fn hot_points(keys: &[u64], seed: u64, count: usize) -> Vec<u64> {
    let mut offsets = random(!seed);
    hot_keys(keys, seed, count)
        .iter()
        .map(|key| key + offsets.random_range(1..1 << 30))
        .collect()
}

fn learned(
    keys: &[u64],
    reads: &[u64],
    read: impl Fn(&AdaptiveMap<u64, u64>, &u64),
) -> AdaptiveMap<u64, u64> {
    let map = AdaptiveMap::builder()
        .maintenance(Maintenance::Manual)
        .seed(1)
        .build()
        .unwrap();
    map.replace_all(keys.iter().map(|&key| (key, key)));
    for part in reads.chunks(16_000) {
        part.iter().for_each(|key| read(&map, key));
        map.maintain();
    }
    // Fills the ring, so that reads are then sampled, as they are whenever they come quickly.
    reads.iter().for_each(|key| read(&map, key));
    map
}

fn each<R>(inputs: &[u64], operation: impl Fn(u64) -> R) {
    inputs
        .iter()
        .for_each(|input| _ = black_box(operation(*input)));
}

pub fn measure(rows: &Rows) {
    let keys = &random_keys(1, KEYS);
    let pairs = || keys.iter().map(|&key| (key, key));
    let (hot, points) = (
        &hot_keys(keys, 2, OPERATIONS),
        &hot_points(keys, 3, OPERATIONS),
    );
    let (present, fresh) = (&keys[KEYS - OPERATIONS..], &random_keys(4, OPERATIONS));

    let training = LazyCell::new(|| hot_keys(keys, 5, LEARNED_READS));
    let map = || learned(keys, &training, |map, key| _ = map.get(key));
    let gaps = || {
        learned(keys, &hot_points(keys, 6, LEARNED_READS), |map, point| {
            _ = map.floor(point)
        })
    };
    let lock = || RwLock::new(BTreeMap::from_iter(pairs()));
    let hashed = || DashMap::<u64, u64, ahash::RandomState>::from_iter(pairs());

    rows.count("get", Some(150), map, |map| each(hot, |key| map.get(&key)));
    rows.count("get in dashmap", None, hashed, |map| {
        each(hot, |key| map.get(&key).map(|value| *value))
    });
    rows.count(
        "view().floor, new points in hot gaps",
        Some(320),
        gaps,
        |map| {
            each(points, |point| {
                map.view().floor(&point).map(|(_, value)| *value)
            });
        },
    );
    rows.count("floor under the lock", None, lock, |map| {
        each(points, |point| {
            map.read()
                .unwrap()
                .range(..=point)
                .next_back()
                .map(|(_, value)| *value)
        });
    });
    rows.count("overwrite", Some(2950), map, |map| {
        each(present, |key| map.insert(key, 7))
    });
    rows.count("insert", Some(3050), map, |map| {
        each(fresh, |key| map.insert(key, 7))
    });
    rows.count("remove", Some(2750), map, |map| {
        each(present, |key| map.remove(&key))
    });
    rows.count("insert in a batch of 1,000", Some(2000), map, |map| {
        for part in fresh.chunks(1000) {
            map.batch(|batch| {
                part.iter()
                    .for_each(|key| _ = black_box(batch.insert(*key, 7)))
            });
        }
    });
    rows.count("insert under the lock", None, lock, |map| {
        each(fresh, |key| map.write().unwrap().insert(key, 7))
    });
}
