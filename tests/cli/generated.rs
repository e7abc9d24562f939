//! Seeded property tests of the readers.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::formats::{SAMPLES, oracle_general};
use crate::run::{gzip, inspect};

fn awkward_key(rng: &mut Rng) -> String {
    let alphabet = [
        'a', '7', ',', ';', '"', ' ', '\t', '\n', '#', 'é', '😀', '\\',
    ];
    let middle: String = (0..rng.random_range(0..4))
        .map(|_| alphabet.choose(rng).unwrap())
        .collect();
    format!("<{middle}>")
}

#[test]
fn tables_and_json_give_back_the_keys_that_were_written() {
    for seed in 0..60 {
        let rng = &mut Rng::seed_from_u64(seed);
        let pool: Vec<String> = (0..5).map(|_| awkward_key(rng)).collect();
        let keys: Vec<&String> = (0..rng.random_range(1..700))
            .map(|_| pool.choose(rng).unwrap())
            .collect();
        let mut table = csv::WriterBuilder::new()
            .delimiter(*b",;\t".choose(rng).unwrap())
            .from_writer(Vec::new());
        table.write_record(["time", "key", "other"]).unwrap();
        let (mut lines, mut expected) = (String::new(), BTreeMap::new());
        for (time, &key) in keys.iter().enumerate() {
            table
                .write_record([&time.to_string(), key, &awkward_key(rng)])
                .unwrap();
            lines += &format!("{}\n", json!({ "time": time, "key": key }));
            *expected.entry(key.as_str()).or_insert(0) += 1;
        }
        for file in [table.into_inner().unwrap(), lines.into_bytes()] {
            let report = inspect(&["--column", "key"], file).json();
            let hottest = report["hottest_keys"].as_array().unwrap().iter();
            let counts: BTreeMap<&str, u64> = hottest
                .map(|hot| {
                    (
                        hot["key"].as_str().unwrap(),
                        hot["accesses"].as_u64().unwrap(),
                    )
                })
                .collect();
            assert_eq!(counts, expected, "seed {seed}");
        }
    }
}

/// The aligned blocks that lie within `first..=last`, by halving the block `low..=high`.
fn blocks_within(first: u128, last: u128, low: u128, high: u128) -> usize {
    if last < low || high < first {
        0
    } else if first <= low && high <= last {
        1
    } else {
        let middle = low + (high - low) / 2;
        blocks_within(first, last, low, middle) + blocks_within(first, last, middle + 1, high)
    }
}

#[test]
fn a_range_becomes_its_fewest_prefixes() {
    let rng = &mut Rng::seed_from_u64(1);
    for top in [u128::from(u32::MAX), u128::MAX] {
        let mut ends = vec![0, 1, top / 2, top / 2 + 1, top - 1, top];
        ends.extend((0..4).map(|_| rng.random_range(0..=top)));
        let spelt = |n: u128| match top {
            u128::MAX => Ipv6Addr::from(n).to_string(),
            _ => Ipv4Addr::from(n as u32).to_string(),
        };
        for &first in &ends {
            for &last in ends.iter().filter(|&&last| first <= last) {
                let row = format!("{},{},x\n", spelt(first), spelt(last));
                let expected = blocks_within(first, last, 0, top);
                assert_eq!(inspect(&[], &row).json()["rows"], expected, "{row}");
            }
        }
    }
}

#[test]
fn damaged_files_and_random_bytes_never_panic() {
    let rng = &mut Rng::seed_from_u64(2);
    let marks = b"\",;|\t\n\r #*[]{}/:-.09\0\xFF";
    for round in 0..600 {
        let &(format, flags, text, ..) = SAMPLES.choose(rng).unwrap();
        let mut bytes = match round % 10 {
            0 => (0..rng.random_range(1..200))
                .map(|_| rng.random())
                .collect(),
            1 => (0..rng.random_range(1..40))
                .map(|_| *marks.choose(rng).unwrap())
                .collect(),
            2 => gzip(text.as_bytes()),
            3 => oracle_general(&[1, 2, 3]),
            _ => text.as_bytes().to_vec(),
        };
        for _ in 0..rng.random_range(1..6) {
            let at = rng.random_range(0..bytes.len());
            let end = rng.random_range(at..=bytes.len().min(at + 8));
            bytes.splice(at..end, [*marks.choose(rng).unwrap()]);
        }
        let mut flags = flags.to_vec();
        if rng.random() {
            flags.extend(["--format", format]);
        }
        if rng.random() {
            flags.push("--skip-bad-lines");
        }
        let run = inspect(&flags, &bytes);
        let shown = bytes.escape_ascii();
        assert!(
            matches!(run.code, Some(0 | 2)),
            "{flags:?} {shown}: {}",
            run.stderr
        );
    }
}
