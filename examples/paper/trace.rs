//! Traces of addresses and text: read from files, or generated when there are none.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::{env, fs};

use flate2::read::MultiGzDecoder;
use hotroot::oracle::Frequencies;
use rand::distr::Distribution;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::workload::{ACCESSES, Random, Workload};

/// Oracles learn from the first fifth of a trace.
const TRAINING_DIVISOR: usize = 5;
const STANDARD: [&str; 3] = ["ip-edgar-2017", "words-kjv", "url-nasa-1995"];

pub struct Trace {
    pub name: String,
    /// How often each key occurs in the part that oracles may learn from.
    pub training: Frequencies<String>,
    /// The distinct keys of the rest, in order: addresses by number, text by byte.
    pub keys: Vec<String>,
    /// The rest, as positions in `keys`.
    pub test: Workload,
}

impl Trace {
    /// The standard traces under `HOTROOT_DATA`, or generated ones if that is not set.
    pub fn standard() -> Result<Vec<Self>, String> {
        let Some(data) = env::var_os("HOTROOT_DATA") else {
            eprintln!("HOTROOT_DATA is not set: generated traces stand in for the real ones.");
            let addresses = Self::generate("generated addresses", address);
            return Ok(vec![addresses, Self::generate("generated words", word)]);
        };
        let path = |name| Path::new(&data).join(format!("traces/{name}.txt.gz"));
        STANDARD
            .iter()
            .map(|name| Self::read(&path(name)))
            .collect()
    }

    /// Reads one key a line, from plain text or gzip.
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = read_text(path).map_err(|e| format!("cannot read {}: {e}", path.display()))?;
        let lines: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
        if lines.len() < TRAINING_DIVISOR {
            return Err(format!(
                "{} has {} accesses; at least {TRAINING_DIVISOR} are needed, one key a line",
                path.display(),
                lines.len()
            ));
        }
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file.trim_end_matches(".gz").trim_end_matches(".txt");
        Ok(Self::split(name, &lines))
    }

    /// Zipf 1 over keys whose spelling, as `spell` gives it, hints at their rank.
    fn generate(name: &str, spell: fn(u32, &mut Random) -> String) -> Self {
        let mut random = Random::seed_from_u64(0);
        let keys: Vec<_> = (1..=10_000).map(|rank| spell(rank, &mut random)).collect();
        let ranks = Zipf::new(keys.len() as f64, 1.0).expect("the parameters are valid");
        let accesses = ranks.sample_iter(random).take(ACCESSES);
        let lines: Vec<_> = accesses.map(|rank| &*keys[rank as usize - 1]).collect();
        Self::split(name, &lines)
    }

    fn split(name: &str, lines: &[&str]) -> Self {
        let (training, test) = lines.split_at(lines.len() / TRAINING_DIVISOR);
        let mut keys = test.to_vec();
        keys.sort_unstable();
        keys.dedup();
        keys.sort_by_cached_key(|key| key.parse::<IpAddr>().ok());
        let positions: HashMap<_, _> = keys.iter().copied().zip(0..).collect();
        Self {
            name: name.to_owned(),
            training: Frequencies::count(training.iter().map(|&key| key.to_owned())),
            test: Workload::observe(keys.len(), test.iter().map(|key| positions[key]).collect()),
            keys: keys.into_iter().map(str::to_owned).collect(),
        }
    }

    /// The same trace with only the hottest `percent` of the test keys, and their accesses.
    pub fn hottest(&self, percent: usize) -> Self {
        let mut kept: Vec<_> = (0..self.keys.len()).collect();
        kept.sort_by_key(|&key| std::cmp::Reverse(self.test.counts[key]));
        kept.truncate((self.keys.len() * percent).div_ceil(100));
        kept.sort_unstable();
        let accesses = self.test.accesses.iter();
        let accesses = accesses.filter_map(|key| kept.binary_search(key).ok());
        Self {
            name: self.name.clone(),
            training: self.training.clone(),
            keys: kept.iter().map(|&key| self.keys[key].clone()).collect(),
            test: Workload::observe(kept.len(), accesses.collect()),
        }
    }

    pub fn holds_addresses(&self) -> bool {
        self.keys.iter().all(|key| key.parse::<IpAddr>().is_ok())
    }
}

fn read_text(path: &Path) -> io::Result<String> {
    let bytes = fs::read(path)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        io::read_to_string(MultiGzDecoder::new(&*bytes))
    } else {
        io::read_to_string(&*bytes)
    }
}

/// Keys of like heat share a /8.
fn address(rank: u32, random: &mut Random) -> String {
    let network = 1 + rank.ilog2() * 83 % 223;
    Ipv4Addr::from(network << 24 | random.random_range(0..1 << 24)).to_string()
}

/// Hot words are short.
fn word(rank: u32, random: &mut Random) -> String {
    let length = 2 + rank.ilog2() / 2 + random.random_range(0..3);
    (0..length)
        .map(|_| random.random_range('a'..='z'))
        .collect()
}
