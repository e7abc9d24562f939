//! What the maps hold, and streams of operations on it.

use std::iter;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::workload::{self, BLOCK_OPERATIONS, Block, Heat, Picker, seeded};

/// What a value adds to a checksum. An overwrite changes only the upper half, so right answers
/// don't depend on how threads interleave.
#[inline(always)]
pub fn answer(value: Option<u64>) -> u64 {
    value.map_or(0, |value| u64::from(value as u32))
}

/// Sorts the keys, drops repeats, and gives each its position, from 1, as its value.
pub fn numbered<K: Ord>(mut keys: Vec<K>) -> Vec<(K, u64)> {
    keys.sort_unstable();
    keys.dedup();
    keys.into_iter().zip(1..).collect()
}

pub fn random_integers(count: usize) -> Vec<(u64, u64)> {
    numbered(seeded(1).random_iter().take(count).collect())
}

pub fn dense_integers(count: usize) -> Vec<(u64, u64)> {
    numbered((0..count as u64).collect())
}

/// About 55 bytes each, with long shared prefixes.
pub fn urls(count: usize) -> Vec<(String, u64)> {
    const HOSTS: [&str; 4] = ["www", "api", "static", "shop"];
    const WORDS: [&str; 12] = [
        "accounts", "archive", "articles", "catalog", "docs", "images", "orders", "products",
        "reports", "reviews", "search", "users",
    ];
    let mut random = seeded(1);
    let url = |_| {
        let id: u64 = random.random_range(0..1 << 40);
        let mut one_of = |names: &[&'static str]| *names.choose(&mut random).expect("not empty");
        let (host, folder, subfolder) = (one_of(&HOSTS), one_of(&WORDS), one_of(&WORDS));
        format!("https://{host}.example.com/{folder}/{subfolder}/{id:010x}.html")
    };
    numbered((0..count).map(url).collect())
}

/// Reads by `heat`, among which `write_percent` of all operations overwrite a uniformly chosen
/// key. Each key is a copy, as a request's would be. `seed` chooses the hot set.
pub fn gets<K: Clone>(
    entries: &[(K, u64)],
    heat: Heat,
    write_percent: usize,
    seed: u64,
) -> impl Iterator<Item = Block<K>> {
    let mut hot = Picker::new(heat, entries.len(), seed);
    let mut any = Picker::new(Heat::Uniform, entries.len(), !seed);
    let writes = BLOCK_OPERATIONS * write_percent / 100;
    let mut positions = Vec::with_capacity(BLOCK_OPERATIONS);
    (1..).map(move |version: u64| {
        // Picking first lets the cache misses of the copies overlap.
        positions.clear();
        positions.extend(iter::repeat_with(|| hot.pick()).take(BLOCK_OPERATIONS - writes));
        let overwrite = |_| {
            let (key, value) = &entries[any.pick()];
            (key.clone(), version << 32 | value)
        };
        Block {
            writes: (0..writes).map(overwrite).collect(),
            ..Block::of_reads(positions.iter().map(|&position| entries[position].clone()))
        }
    })
}

/// Random points in the gaps that follow keys chosen by `heat`.
pub fn floors(entries: &[(u64, u64)], heat: Heat) -> impl Iterator<Item = Block<u64>> {
    let mut hot = Picker::new(heat, entries.len(), 2);
    let mut random = seeded(3);
    workload::reads(move || {
        let position = hot.pick();
        let (key, value) = entries[position];
        let last = entries
            .get(position + 1)
            .map_or(u64::MAX, |next| next.0 - 1);
        (random.random_range(key..=last), value)
    })
}
