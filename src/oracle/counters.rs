//! The grid of counters behind both sketches, addressed by hash.
//!
//! Counters are relaxed atomics that order nothing, so anyone may read them at any time. They
//! saturate and never wrap. Writes that race with each other lose counts, unless each is
//! [`Counters::add_shared`] or is told that the counters are `shared`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::Rng;

use crate::hash::{generator, slot_of};

/// The most rows that a sketch may have.
pub(crate) const MAX_DEPTH: usize = 32;
/// The most counters that a sketch may have, over all its rows.
pub(crate) const MAX_COUNTERS: usize = 1 << 27;

/// Which estimator counts the reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SketchKind {
    /// Count-Min: an estimate is the least of a key's counters, so it is never too low.
    #[default]
    CountMin,
    /// Count-Sketch: an estimate is the median of a key's signed counters, so it errs both ways.
    CountSketch,
}

/// An atomic counter of some width.
pub(crate) trait Counter {
    const MAX: u64;
    fn new(value: u64) -> Self;
    fn get(&self) -> u64;
    fn set(&self, value: u64);
    fn shift_by(&self, delta: i64);
}

macro_rules! counter {
    ($atomic:ty, $int:ty) => {
        impl Counter for $atomic {
            const MAX: u64 = <$int>::MAX as u64;
            fn new(value: u64) -> Self {
                Self::new(value as $int)
            }
            #[inline]
            fn get(&self) -> u64 {
                self.load(Relaxed).into()
            }
            #[inline]
            fn set(&self, value: u64) {
                self.store(value as $int, Relaxed);
            }
            #[inline]
            fn shift_by(&self, delta: i64) {
                // The cast wraps, which turns a negative delta into a subtraction.
                self.fetch_add(delta as $int, Relaxed);
            }
        }
    };
}
// Under `Recording::Exact` a table's counters take part in a protocol, so loom must see them.
counter!(crate::sync::AtomicU32, u32);
counter!(AtomicU64, u64);

/// One row's multiply-shift hash. Each row has its own, so keys that collide in one row seldom do
/// in the next.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Row {
    multiplier: u64,
    offset: u64,
}

pub(crate) struct Counters<C> {
    kind: SketchKind,
    width: usize,
    rows: Box<[Row]>,
    cells: Box<[C]>,
}

impl<C: Counter> Counters<C> {
    /// The caller has checked the shape against [`MAX_DEPTH`] and [`MAX_COUNTERS`], and for zero.
    pub(crate) fn new(kind: SketchKind, width: usize, depth: usize, seed: u64) -> Self {
        let mut generator = generator(Some(seed));
        let row = |_| Row {
            multiplier: generator.next_u64() | 1,
            offset: generator.next_u64(),
        };
        let zero = Self::zero(kind);
        Self {
            kind,
            width,
            rows: (0..depth).map(row).collect(),
            cells: (0..width * depth).map(|_| C::new(zero)).collect(),
        }
    }

    /// Count-Sketch keeps its zero halfway up, so that one unsigned counter serves both kinds.
    fn zero(kind: SketchKind) -> u64 {
        match kind {
            SketchKind::CountMin => 0,
            SketchKind::CountSketch => C::MAX / 2 + 1,
        }
    }

    pub(crate) fn kind(&self) -> SketchKind {
        self.kind
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn depth(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.cells) + size_of_val(&*self.rows)
    }

    /// A key's counter in each row, and whether the key counts down there.
    #[inline]
    pub(crate) fn cells_of(&self, hash: u64) -> impl Iterator<Item = (&C, bool)> {
        let signed = self.kind == SketchKind::CountSketch;
        self.rows.iter().enumerate().map(move |(index, row)| {
            let mixed = hash.wrapping_mul(row.multiplier).wrapping_add(row.offset);
            let cell = &self.cells[index * self.width + slot_of(mixed, self.width)];
            (cell, signed && mixed & (1 << 31) != 0)
        })
    }

    /// Adds to every one of the key's counters, as the textbook sketches do.
    #[inline]
    pub(crate) fn add(&self, hash: u64, count: u64) {
        for (cell, down) in self.cells_of(hash) {
            cell.set(match down {
                true => cell.get().saturating_sub(count),
                false => cell.get().saturating_add(count).min(C::MAX),
            });
        }
    }

    /// Adds, and returns the new estimate. Count-Min raises only the counters that fall short of
    /// it, which keeps the estimate an upper bound and cuts the noise for other keys.
    #[inline]
    pub(crate) fn add_conservatively(&self, hash: u64, count: u64) -> u64 {
        if self.kind == SketchKind::CountSketch {
            self.add(hash, count);
            return self.estimate(hash);
        }
        let estimate = self.estimate(hash).saturating_add(count).min(C::MAX);
        for (cell, _) in self.cells_of(hash) {
            cell.set(cell.get().max(estimate));
        }
        estimate
    }

    /// Adds, from any number of threads at once, losing nothing.
    pub(crate) fn add_shared(&self, hash: u64, count: u64) {
        // The check and the addition are not one step, so counters stop this far short of their
        // limit, and threads that race here cannot wrap them.
        const MARGIN: u64 = 1 << 20;
        for (cell, down) in self.cells_of(hash) {
            let room = if down {
                cell.get()
            } else {
                C::MAX - cell.get()
            };
            let count = count.min(room.saturating_sub(MARGIN)) as i64;
            cell.shift_by(if down { count.wrapping_neg() } else { count });
        }
    }

    /// The estimated count. A negative Count-Sketch estimate reads as zero.
    #[inline]
    pub(crate) fn estimate(&self, hash: u64) -> u64 {
        match self.kind {
            SketchKind::CountMin => {
                (self.cells_of(hash)).fold(u64::MAX, |least, (cell, _)| least.min(cell.get()))
            }
            SketchKind::CountSketch => self.signed_estimate(hash).max(0).unsigned_abs(),
        }
    }

    /// Count-Sketch's unbiased estimate: the median of the rows.
    pub(crate) fn signed_estimate(&self, hash: u64) -> i64 {
        let mut votes = [0; MAX_DEPTH];
        let votes = &mut votes[..self.depth()];
        for (vote, (cell, down)) in votes.iter_mut().zip(self.cells_of(hash)) {
            let count = self.count_in(cell.get()) as i64;
            *vote = if down { count.saturating_neg() } else { count };
        }
        votes.sort_unstable();
        votes[(votes.len() - 1) / 2].midpoint(votes[votes.len() / 2])
    }

    fn count_in(&self, stored: u64) -> i128 {
        i128::from(stored) - i128::from(Self::zero(self.kind))
    }

    /// The mean estimate of a key that was never added.
    pub(crate) fn noise(&self) -> f64 {
        const PROBES: u32 = 64;
        let mut absent = generator(Some(0));
        let probes = (0..PROBES).map(|_| self.estimate(absent.next_u64()) as f64);
        probes.sum::<f64>() / f64::from(PROBES)
    }

    /// Changes a counter by `rule`. With `shared` set, this loses no concurrent
    /// [`add_shared`](Self::add_shared), and is several times slower.
    fn change(cell: &C, shared: bool, rule: impl Fn(u64) -> u64) {
        let old = cell.get();
        match rule(old) {
            new if !shared => cell.set(new),
            new if new != old => cell.shift_by(new.wrapping_sub(old) as i64),
            _ => {}
        }
    }

    /// Halves every count, towards zero, `times` times.
    pub(crate) fn age(&self, times: u32, shared: bool) {
        let zero = Self::zero(self.kind);
        for cell in &self.cells {
            Self::change(cell, shared, |old| {
                let kept = old.abs_diff(zero).unbounded_shr(times);
                if old < zero { zero - kept } else { zero + kept }
            });
        }
    }

    /// Whether [`absorb`](Self::absorb) can take `other`: the same kind, depth and seed, and a
    /// width that divides ours.
    pub(crate) fn can_absorb(&self, other: &Self) -> bool {
        self.kind == other.kind && self.rows == other.rows && self.width.is_multiple_of(other.width)
    }

    /// Adds the counts of a sketch that [`can_absorb`](Self::can_absorb) accepts. Each counter of
    /// a narrower one goes to all the counters that it splits into.
    pub(crate) fn absorb(&self, other: &Self, shared: bool) {
        let splits = self.cells.chunks(self.width / other.width);
        for (cells, source) in splits.zip(&other.cells) {
            let count = self.count_in(source.get());
            let add = |old| (i128::from(old) + count).clamp(0, C::MAX.into()) as u64;
            for cell in cells.iter().filter(|_| count != 0) {
                Self::change(cell, shared, add);
            }
        }
    }
}

impl<C: Counter> Clone for Counters<C> {
    fn clone(&self) -> Self {
        Self {
            kind: self.kind,
            width: self.width,
            rows: self.rows.clone(),
            cells: self.cells.iter().map(|cell| C::new(cell.get())).collect(),
        }
    }
}
