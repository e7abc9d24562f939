//! Runs the fuzz targets on seeded random inputs. `libfuzzer/` runs the same ones guided by coverage.

#![cfg(not(hotroot_loom))]

#[cfg(feature = "cli")]
mod readers;
mod targets;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
#[cfg(feature = "cli")]
use readers::{error, output};

/// Names the seed that failed.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("with seed {}", self.0);
        }
    }
}

fn replay(target: fn(&[u8])) {
    let (runs, len) = if cfg!(miri) { (8, 200) } else { (150, 1000) };
    for seed in (0..runs).map(Seed) {
        let mut bytes = vec![0; len];
        Xoshiro256PlusPlus::seed_from_u64(seed.0).fill_bytes(&mut bytes);
        target(&bytes);
    }
}

#[test]
fn map() {
    replay(targets::map::run);
}

#[test]
fn ranges() {
    replay(targets::ranges::run);
}

#[test]
fn routes() {
    replay(targets::routes::run);
}

#[test]
fn cache() {
    replay(targets::cache::run);
}

/// Random bytes are no file of any format, so this damages the command's samples.
#[cfg(feature = "cli")]
#[test]
fn readers() {
    use rand::{RngExt, seq::IndexedRandom};

    const OTHER_FORMATS: [&str; 6] = [
        "7 3 0 0\n9 1 0 1\n",
        "10.0.0.0\t8\t64500\n10.1.0.0\t16\t64501\n",
        "10.0.0.1,10.0.0.9,a\n2001:db8::,2001:db8::ff,b\n",
        "default via 10.0.0.1 dev eth0\n10.0.0.0/24 dev eth0\n",
        "TABLE_DUMP2|1|B|10.0.0.1|64500|10.0.0.0/8|64500|IGP\n",
        "key,path\n\"a\"\"b\",/x\n\"two\nlines\",/y\n",
    ];
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/files"));
    let files = (folder.unwrap()).map(|file| std::fs::read(file.unwrap().path()).unwrap());
    let mut samples: Vec<_> = files.chain(OTHER_FORMATS.map(Vec::from)).collect();
    samples.sort();
    for seed in (0..2000).map(Seed) {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed.0);
        let mut bytes = samples.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(0..4) {
            let start = random.random_range(0..=bytes.len());
            let end = bytes.len().min(start + random.random_range(0..8));
            bytes.splice(
                start..end,
                b"\0\t\n\r\x1b \"#,./9:[{\xc3\xff"
                    .choose(&mut random)
                    .copied(),
            );
        }
        bytes.extend(random.random::<[u8; readers::CHOICES]>());
        readers::run(&bytes);
    }
}
