//! What the maps hold, and streams of operations on it.

use std::iter;

use ahash::AHashSet;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::workload::{self, BLOCK_OPERATIONS, Block, Heat, Picker, seeded};

pub const MILLION: usize = 1_000_000;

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

/// A key of a user's own type, which the map knows nothing about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Account {
    tenant: u32,
    id: u64,
}

/// Random ids, shared among a thousand tenants.
pub fn accounts(count: usize) -> Vec<(Account, u64)> {
    let mut random = seeded(1);
    let account = |_| Account {
        tenant: random.random_range(0..1000),
        id: random.random(),
    };
    numbered((0..count).map(account).collect())
}

/// Row keys of a store: one of a hundred tables and then a row, in 19 bytes.
pub fn row_keys(count: usize) -> Vec<(Vec<u8>, u64)> {
    let mut random = seeded(1);
    let key = |_| {
        let (table, row): (u64, u64) =
            (random.random_range(0..100), random.random_range(0..1 << 40));
        [&b"t"[..], &table.to_be_bytes(), b"_r", &row.to_be_bytes()].concat()
    };
    numbered((0..count).map(key).collect())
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

/// Reads by `heat`, among which `write_percent` of all operations overwrite a key drawn in
/// the same way. Each key is a copy, as a request's would be. `seed` chooses the hot set.
pub fn gets<K: Clone>(
    entries: &[(K, u64)],
    heat: Heat,
    write_percent: usize,
    seed: u64,
) -> impl Iterator<Item = Block<K>> {
    let mut hot = Picker::new(heat, entries.len(), seed);
    let writes = BLOCK_OPERATIONS * write_percent / 100;
    let mut positions = Vec::with_capacity(BLOCK_OPERATIONS);
    (1..).map(move |version: u64| {
        // Picking first lets the cache misses of the copies overlap.
        positions.clear();
        positions.extend(iter::repeat_with(|| hot.pick()).take(BLOCK_OPERATIONS - writes));
        let overwrite = |_| {
            let (key, value) = &entries[hot.pick()];
            (key.clone(), version << 32 | value)
        };
        Block {
            writes: (0..writes).map(overwrite).collect(),
            ..Block::of_reads(positions.iter().map(|&position| entries[position].clone()))
        }
    })
}

/// Reads of random integers that are not among the `entries`.
pub fn absent(entries: &[(u64, u64)]) -> impl Iterator<Item = Block<u64>> {
    let present: AHashSet<u64> = entries.iter().map(|(key, _)| *key).collect();
    let mut keys = seeded(2)
        .random_iter()
        .filter(move |key| !present.contains(key));
    workload::reads(move || (keys.next().expect("the keys are endless"), 0))
}

/// Reads of accounts that do not exist, as their ids are random.
pub fn absent_accounts() -> impl Iterator<Item = Block<Account>> {
    let mut random = seeded(2);
    workload::reads(move || {
        (
            Account {
                tenant: random.random_range(0..1000),
                id: random.random(),
            },
            0,
        )
    })
}

/// Reads of 8 to 64 neighbouring entries, in order, each run from a uniformly chosen start.
pub fn runs(entries: &[(u64, u64)]) -> impl Iterator<Item = Block<u64>> {
    let mut random = seeded(2);
    let mut reads = iter::repeat_with(move || {
        let len = random.random_range(8..=64);
        &entries[random.random_range(0..=entries.len() - len)..][..len]
    })
    .flatten();
    workload::reads(move || *reads.next().expect("the runs are endless"))
}
