//! The two sketches as public types: [`Counters`] with a key type, a hasher and a running total.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU64;

use rand::Rng;

use super::Oracle;
use super::counters::{Counters, SketchKind};
use super::shape::{Shape, SketchError};
use crate::hash::{KeyHasher, generator};

/// Fixed, so that sketches made apart from each other can be merged.
const DEFAULT_SEED: u64 = 0;

/// Counts a stream in fixed memory, and never counts a key too low.
///
/// With `depth` rows of `width` counters, an estimate is too high by more than `e / width` of the
/// stream's [`total`](Self::total) with a chance of at most `e^-depth` (Cormode and Muthukrishnan).
/// A counter takes 8 bytes and stops at `u64::MAX`.
///
/// # Examples
///
/// ```
/// use hotroot::oracle::CountMin;
///
/// // Within 0.1% of the total, 99 times in 100.
/// let mut monday = CountMin::<String>::with_error_bounds(0.001, 0.01)?;
/// let mut tuesday = monday.clone();
/// monday.add("/index.html", 40);
/// tuesday.add("/index.html", 2);
///
/// monday.halve();
/// tuesday.merge(&monday)?;
/// assert_eq!(tuesday.estimate("/index.html"), 22);
/// # Ok::<(), hotroot::oracle::SketchError>(())
/// ```
pub struct CountMin<K: ?Sized> {
    state: SketchState,
    keys: PhantomData<fn(&K)>,
}

/// Counts a stream in fixed memory, erring as often too low as too high.
///
/// Its error follows the stream's norm, the square root of the sum of its squared counts: a row is
/// off by about `norm / sqrt(width)`, and an estimate is the median of the rows (Charikar, Chen and
/// Farach-Colton). That beats [`CountMin`] when a long tail of cold keys makes up much of the
/// total. A counter takes 8 bytes and stops at the limits of `i64`.
///
/// # Examples
///
/// ```
/// use hotroot::oracle::CountSketch;
///
/// let mut reads = CountSketch::<u32>::new(1024, 5)?;
/// reads.add(&7, 500);
/// for cold in 1000..3000 {
///     reads.add(&cold, 1);
/// }
/// assert!(reads.estimate(&7).abs_diff(500) < 10);
/// # Ok::<(), hotroot::oracle::SketchError>(())
/// ```
pub struct CountSketch<K: ?Sized> {
    state: SketchState,
    keys: PhantomData<fn(&K)>,
}

#[derive(Clone)]
struct SketchState {
    counters: Counters<AtomicU64>,
    hasher: KeyHasher,
    seed: u64,
    total: u64,
}

impl SketchState {
    fn new(kind: SketchKind, shape: Shape, seed: u64) -> Self {
        let mut generator = generator(Some(seed));
        Self {
            hasher: KeyHasher::new(&mut generator),
            counters: Counters::new(kind, shape.width, shape.depth, generator.next_u64()),
            seed,
            total: 0,
        }
    }

    fn merge(&mut self, other: &Self) -> Result<(), SketchError> {
        let [(width, depth), theirs] =
            [&self.counters, &other.counters].map(|grid| (grid.width(), grid.depth()));
        if (width, depth) != theirs {
            return Err(SketchError(format!(
                "cannot merge a sketch of width {} and depth {} into one of width {width} and depth \
                 {depth}; give both the same shape",
                theirs.0, theirs.1
            )));
        }
        if self.seed != other.seed {
            let problem = "cannot merge sketches with different seeds; give both the same seed";
            return Err(SketchError(problem.into()));
        }
        self.counters.absorb(&other.counters, false);
        self.total = self.total.saturating_add(other.total);
        Ok(())
    }
}

/// `$name` is both the type and its [`SketchKind`]. `$scale` is what its error is a share of.
macro_rules! sketch {
    ($name:ident, $scale:literal, $size:literal) => {
        impl<K: ?Sized> $name<K> {
            /// Makes an empty sketch with `depth` rows of `width` counters, in O(width × depth).
            ///
            /// Its seed is fixed, so it merges with any other that is made this way. If outsiders
            /// choose the keys, give [`with_seed`](Self::with_seed) a secret instead.
            ///
            /// # Errors
            ///
            /// If `width` is 0, `depth` is not from 1 to 32, or there are over 2^27 counters.
            pub fn new(width: usize, depth: usize) -> Result<Self, SketchError> {
                Self::with_seed(width, depth, DEFAULT_SEED)
            }

            /// As [`new`](Self::new), with the seed that picks the hash functions.
            pub fn with_seed(width: usize, depth: usize, seed: u64) -> Result<Self, SketchError> {
                Ok(Self {
                    state: SketchState::new(SketchKind::$name, Shape::new(width, depth)?, seed),
                    keys: PhantomData,
                })
            }

            #[doc = concat!("Makes a sketch whose estimates are off by more than `epsilon` times the stream's ", $scale)]
            /// with a chance of at most `delta` each.
            ///
            #[doc = concat!("It has ", $size, ". Its seed is that of [`new`](Self::new).")]
            ///
            /// # Errors
            ///
            /// If either is not between 0 and 1, or they need a shape that `new` refuses.
            pub fn with_error_bounds(epsilon: f64, delta: f64) -> Result<Self, SketchError> {
                Self::with_error_bounds_and_seed(epsilon, delta, DEFAULT_SEED)
            }

            /// As [`with_error_bounds`](Self::with_error_bounds), with the seed that picks the hash
            /// functions.
            pub fn with_error_bounds_and_seed(
                epsilon: f64,
                delta: f64,
                seed: u64,
            ) -> Result<Self, SketchError> {
                let shape = Shape::for_error(SketchKind::$name, epsilon, delta)?;
                Self::with_seed(shape.width, shape.depth, seed)
            }

            /// Counts `key` another `count` times, in O(depth).
            pub fn add<Q: Hash + ?Sized>(&mut self, key: &Q, count: u64)
            where
                K: Borrow<Q>,
            {
                self.state.counters.add(self.state.hasher.hash(key), count);
                self.state.total = self.state.total.saturating_add(count);
            }

            /// Estimates how often `key` was counted, from one counter a row.
            pub fn estimate<Q: Hash + ?Sized>(&self, key: &Q) -> u64
            where
                K: Borrow<Q>,
            {
                self.state.counters.estimate(self.state.hasher.hash(key))
            }

            /// Halves every count, towards zero, so that later ones weigh more. O(width × depth).
            pub fn halve(&mut self) {
                self.state.counters.age(1, false);
                self.state.total /= 2;
            }

            /// Forgets every count, in O(width × depth).
            pub fn clear(&mut self) {
                self.state.counters.age(u64::BITS, false);
                self.state.total = 0;
            }

            /// Adds the counts of `other`, as if its stream had been counted here too.
            /// O(width × depth).
            ///
            /// # Errors
            ///
            /// If the two differ in width, depth or seed. Nothing is then changed.
            pub fn merge(&mut self, other: &Self) -> Result<(), SketchError> {
                self.state.merge(&other.state)
            }

            /// Returns the sum of all counts, in O(1). Halving halves it too.
            pub fn total(&self) -> u64 {
                self.state.total
            }

            /// Returns the number of counters in a row, in O(1).
            pub fn width(&self) -> usize {
                self.state.counters.width()
            }

            /// Returns the number of rows, in O(1).
            pub fn depth(&self) -> usize {
                self.state.counters.depth()
            }
        }

        impl<K: Hash + ?Sized> Oracle<K> for $name<K> {
            fn estimate(&self, key: &K) -> u64 {
                self.estimate(key)
            }
        }

        impl<K: ?Sized> Clone for $name<K> {
            fn clone(&self) -> Self {
                Self {
                    state: self.state.clone(),
                    keys: PhantomData,
                }
            }
        }

        /// Leaves out the seed, which may be a secret.
        impl<K: ?Sized> fmt::Debug for $name<K> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("width", &self.width())
                    .field("depth", &self.depth())
                    .field("total", &self.total())
                    .finish_non_exhaustive()
            }
        }
    };
}

sketch!(
    CountMin,
    "total",
    "`ln(1 / delta)` rows of `e / epsilon` counters"
);
sketch!(
    CountSketch,
    "norm",
    "rows of `8 / epsilon²` counters: 7 rows for a `delta` of 0.01, and 27 for one in a million"
);

impl<K: ?Sized> CountSketch<K> {
    /// Returns the unbiased estimate, which for a cold key may be negative.
    /// [`estimate`](Self::estimate) is the same with negatives raised to zero, at the same cost.
    pub fn signed_estimate<Q: Hash + ?Sized>(&self, key: &Q) -> i64
    where
        K: Borrow<Q>,
    {
        let hash = self.state.hasher.hash(key);
        self.state.counters.signed_estimate(hash)
    }
}
