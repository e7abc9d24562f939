//! The two sketches as public types: [`Counters`] with a key type, a hasher and a running total.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU64;

use rand::Rng;

use super::Oracle;
use super::counters::{Counters, SketchKind};
use super::shape::{SketchError, check_shape, shape_for_error};
use crate::hash::{KeyHasher, generator};

/// Fixed, so that sketches made apart from each other can be merged.
const DEFAULT_SEED: u64 = 0;

/// `$name` is both the type and its [`SketchKind`]. The other two arguments complete its docs.
macro_rules! sketch {
    ($(#[$doc:meta])* $name:ident, error_is_share_of: $scale:literal, size: $size:literal,) => {
        $(#[$doc])*
        pub struct $name<K: ?Sized> {
            counters: Counters<AtomicU64>,
            hasher: KeyHasher,
            total: u64,
            keys: PhantomData<fn(&K)>,
        }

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
                check_shape(width, depth)?;
                let mut generator = generator(Some(seed));
                Ok(Self {
                    hasher: KeyHasher::new(&mut generator),
                    counters: Counters::new(SketchKind::$name, width, depth, generator.next_u64()),
                    total: 0,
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
                let (width, depth) = shape_for_error(SketchKind::$name, epsilon, delta)?;
                Self::with_seed(width, depth, seed)
            }

            /// Counts `key` another `count` times, in O(depth).
            pub fn add<Q: Hash + ?Sized>(&mut self, key: &Q, count: u64)
            where
                K: Borrow<Q>,
            {
                self.counters.add(self.hasher.hash(key), count);
                self.total = self.total.saturating_add(count);
            }

            /// Estimates how often `key` was counted, from one counter a row.
            pub fn estimate<Q: Hash + ?Sized>(&self, key: &Q) -> u64
            where
                K: Borrow<Q>,
            {
                self.counters.estimate(self.hasher.hash(key))
            }

            /// Halves every count, towards zero, so that later ones weigh more. O(width × depth).
            pub fn halve(&mut self) {
                self.counters.age(1, false);
                self.total /= 2;
            }

            /// Forgets every count, in O(width × depth).
            pub fn clear(&mut self) {
                self.counters.age(u64::BITS, false);
                self.total = 0;
            }

            /// Adds the counts of `other`, as if its stream had been counted here too.
            /// O(width × depth).
            ///
            /// # Errors
            ///
            /// If the two differ in width, depth or seed. Nothing is then changed.
            pub fn merge(&mut self, other: &Self) -> Result<(), SketchError> {
                let [ours, theirs] = [&*self, other].map(|sketch| (sketch.width(), sketch.depth()));
                if ours != theirs {
                    return Err(SketchError(format!(
                        "cannot merge a sketch of width {} and depth {} into one of width {} and \
                         depth {}; give both the same shape",
                        theirs.0, theirs.1, ours.0, ours.1
                    )));
                }
                if !self.counters.can_absorb(&other.counters) {
                    let problem = "cannot merge sketches with different seeds; give both the same seed";
                    return Err(SketchError(problem.into()));
                }
                self.counters.absorb(&other.counters, false);
                self.total = self.total.saturating_add(other.total);
                Ok(())
            }

            /// Returns the sum of all counts, in O(1). Halving halves it too.
            pub fn total(&self) -> u64 {
                self.total
            }

            /// Returns the number of counters in a row, in O(1).
            pub fn width(&self) -> usize {
                self.counters.width()
            }

            /// Returns the number of rows, in O(1).
            pub fn depth(&self) -> usize {
                self.counters.depth()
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
                    counters: self.counters.clone(),
                    hasher: self.hasher.clone(),
                    ..*self
                }
            }
        }

        /// Leaves out the hash functions, which may be a secret.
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

sketch! {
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
    CountMin,
    error_is_share_of: "total",
    size: "`ln(1 / delta)` rows of `e / epsilon` counters",
}

sketch! {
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
    CountSketch,
    error_is_share_of: "norm",
    size: "rows of `8 / epsilon²` counters: 7 rows for a `delta` of 0.01, and 27 for one in a million",
}

impl<K: ?Sized> CountSketch<K> {
    /// Returns the unbiased estimate, which for a cold key may be negative.
    /// [`estimate`](Self::estimate) is the same with negatives raised to zero, at the same cost.
    pub fn signed_estimate<Q: Hash + ?Sized>(&self, key: &Q) -> i64
    where
        K: Borrow<Q>,
    {
        self.counters.signed_estimate(self.hasher.hash(key))
    }
}
