//! Seeded streams of operations, each with the checksum of its right answers.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

/// The operations in a block of a stream: a multiple of 64 and of 100.
pub const BLOCK_OPERATIONS: usize = 6_400;

pub type Random = Xoshiro256PlusPlus;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

/// Reads of `keys`, with `writes` spread evenly among them.
pub struct Block<K> {
    pub keys: Vec<K>,
    pub writes: Vec<(K, u64)>,
    /// The sum of the right answers.
    pub checksum: u64,
}

impl<K> Block<K> {
    pub fn of_reads(keys_and_answers: impl Iterator<Item = (K, u64)>) -> Self {
        let mut checksum = 0;
        let keys = keys_and_answers.map(|(key, answer)| {
            checksum += answer;
            key
        });
        Self {
            keys: keys.collect(),
            writes: Vec::new(),
            checksum,
        }
    }
}

/// An endless stream of reads, each a key and its right answer.
pub fn reads<K>(mut next: impl FnMut() -> (K, u64)) -> impl Iterator<Item = Block<K>> {
    std::iter::repeat_with(move || Block::of_reads((0..BLOCK_OPERATIONS).map(|_| next())))
}

pub fn take_operations<K>(
    stream: &mut dyn Iterator<Item = Block<K>>,
    operations: usize,
) -> Vec<Block<K>> {
    stream.take(operations.div_ceil(BLOCK_OPERATIONS)).collect()
}

/// Which of a table's entries are read.
#[derive(Clone, Copy)]
pub enum Heat {
    Uniform,
    /// Zipf with this exponent, over the entries in random order.
    Zipf(f64),
    /// Zipf 1.0, with the first entry hottest and the last coldest.
    InKeyOrder,
    /// Zipf 1.0. After this many reads a cold entry becomes the hottest, and the others
    /// each move down a rank.
    Drifting(usize),
}

/// Draws positions in a table. Different seeds give unrelated hot sets.
pub struct Picker {
    random: Random,
    zipf: Option<Zipf<f64>>,
    by_rank: Vec<u32>,
    reads_a_shift: usize,
    reads: usize,
}

impl Picker {
    pub fn new(heat: Heat, entries: usize, seed: u64) -> Self {
        let mut random = seeded(seed);
        let mut by_rank: Vec<u32> = (0..entries as u32).collect();
        if matches!(heat, Heat::Zipf(_) | Heat::Drifting(_)) {
            by_rank.shuffle(&mut random);
        }
        let (exponent, reads_a_shift) = match heat {
            Heat::Uniform => (None, usize::MAX),
            Heat::Zipf(exponent) => (Some(exponent), usize::MAX),
            Heat::InKeyOrder => (Some(1.0), usize::MAX),
            Heat::Drifting(reads) => (Some(1.0), reads),
        };
        let zipf = |exponent| Zipf::new(entries as f64, exponent).expect("the table has entries");
        Self {
            random,
            zipf: exponent.map(zipf),
            by_rank,
            reads_a_shift,
            reads: 0,
        }
    }

    pub fn pick(&mut self) -> usize {
        let entries = self.by_rank.len();
        let Some(zipf) = self.zipf else {
            return self.random.random_range(0..entries);
        };
        let rank = self.random.sample(zipf) as usize - 1;
        self.reads += 1;
        let shift = self.reads / self.reads_a_shift % entries;
        self.by_rank[(rank + entries - shift) % entries] as usize
    }
}
