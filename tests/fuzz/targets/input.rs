//! Turns the fuzzer's bytes into choices.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use hotroot::{Recording, SketchKind, Tuning};

/// Whether the library has tiny nodes and segments, so that a few keys make a deep table.
const IS_TINY: bool = cfg!(any(fuzzing, miri, hotroot_tiny));

/// Keys stand for numbers below this.
pub const KEYS: u64 = if IS_TINY { 64 } else { 512 };

pub type Bounds = (Bound<u64>, Bound<u64>);

/// Past the end of its bytes, it makes the first choice every time.
pub struct Input<'a> {
    bytes: &'a [u8],
    /// The keys of this run are below this. With few, operations meet; with many, tables are deep.
    pub span: u64,
    last_key: u64,
    last_value: u64,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let mut input = Self {
            bytes,
            span: 1,
            last_key: 0,
            last_value: 0,
        };
        input.span = input.pick(&[16, KEYS / 8, KEYS / 2, KEYS]);
        input
    }

    pub fn is_spent(&self) -> bool {
        self.bytes.is_empty()
    }

    fn byte(&mut self) -> u64 {
        self.bytes.split_off_first().map_or(0, |&byte| byte.into())
    }

    /// `end` is at most 2^16.
    pub fn below(&mut self, end: u64) -> u64 {
        let high = if end > 256 { self.byte() } else { 0 };
        (high << 8 | self.byte()) % end
    }

    pub fn one_in(&mut self, n: u64) -> bool {
        self.below(n) == n - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Half are at or beside the last one.
    pub fn key(&mut self) -> u64 {
        self.last_key = match self.below(8) {
            0 | 1 => self.last_key,
            2 => self.last_key + 1,
            3 => self.last_key + self.span - 1,
            _ => self.below(self.span),
        } % self.span;
        self.last_key
    }

    /// Keys at even steps, which wrap round and so may repeat.
    pub fn keys(&mut self) -> Vec<u64> {
        let (first, step) = (self.key(), self.pick(&[1, 2, 3, 37, self.span - 1]));
        let most = self.pick(&[4, 16, self.span / 2, self.span]).min(KEYS);
        (0..=self.below(most))
            .map(|index| (first + index * step) % self.span)
            .collect()
    }

    /// They may be empty or backwards.
    pub fn bounds(&mut self) -> Bounds {
        let start = self.key();
        let end = match self.below(4) {
            0 | 1 => (start + self.below(8)).min(self.span - 1),
            _ => self.key(),
        };
        [start, end]
            .map(|key| match self.below(16) {
                15 => Unbounded,
                0..8 => Included(key),
                _ => Excluded(key),
            })
            .into()
    }

    /// One that no entry has had, so that a stale read shows.
    pub fn new_value(&mut self) -> u64 {
        self.last_value += 1;
        self.last_value
    }

    /// Now and then the same one, which `diff` must pass over.
    pub fn value(&mut self) -> u64 {
        if self.one_in(8) { 0 } else { self.new_value() }
    }

    pub fn front_capacity(&mut self) -> usize {
        let (all, keys) = (usize::MAX, KEYS as usize);
        self.pick(&[all, all, all, all, 0, 1, 6, keys / 4, keys / 2])
    }

    pub fn recording(&mut self) -> Recording {
        use Recording::*;
        self.pick(&[Adaptive, Adaptive, Adaptive, Exact, Off])
    }

    /// `tuning`, with one setting changed.
    pub fn retuned(&mut self, mut tuning: Tuning) -> Tuning {
        match self.below(6) {
            0 => tuning.sketch = self.pick(&[SketchKind::CountMin, SketchKind::CountSketch]),
            1 => tuning.width = self.pick(&[1, 7, 256]),
            2 => tuning.depth = self.pick(&[1, 2, 5]),
            3 => tuning.half_life = self.pick(&[1, 50, 1000, u64::MAX]),
            _ => tuning.front_capacity = self.front_capacity(),
        }
        tuning
    }

    pub fn weight(&mut self) -> u64 {
        self.pick(&[0, 1, 30, 1000, 1 << 20, u64::MAX])
    }
}

/// Sets what all builders share. With a seed and no worker, a run repeats.
macro_rules! configured {
    ($builder:expr, $input:expr) => {{
        let builder = $builder
            .maintenance(hotroot::Maintenance::Manual)
            .seed($input.below(256));
        if $input.one_in(4) {
            builder.half_life(200)
        } else {
            builder
        }
    }};
}
pub(super) use configured;
