//! Estimates of how often each key is read.
//!
//! An [`Oracle`] predicts a key's frequency. It may set the priorities of a
//! [`LearnedTreap`](crate::LearnedTreap) or [`warm`](crate::AdaptiveMap::warm) a map. A wrong
//! prediction makes a lookup slower and never changes its answer.
//!
//! | oracle | knows |
//! |---|---|
//! | [`CountMin`], [`CountSketch`] | a stream's counts, roughly, in fixed memory |
//! | [`Frequencies`] | a fixed table of counts |
//! | [`Ranks`] | only the order of the keys, hottest first |
//! | [`TopK`] | only the hottest few keys, with or without their counts |
//! | any `Fn(&K) -> u64` | whatever your own model does |
//!
//! # Examples
//!
//! ```
//! use hotroot::oracle::{CountMin, Oracle};
//! use hotroot::{AdaptiveMap, LearnedTreap};
//!
//! let mut reads = CountMin::<u16>::new(1024, 4)?;
//! reads.add(&443, 9000);
//! reads.add(&80, 300);
//! let ports = (0..1024).map(|port| (port, "open"));
//!
//! let treap = LearnedTreap::from_oracle(ports.clone(), &reads);
//! assert_eq!(treap.depth(&443), Some(1));
//!
//! let map: AdaptiveMap<_, _> = ports.collect();
//! map.warm(reads.weights(map.snapshot().keys().copied()));
//! assert_eq!(map.hot_keys(1)[0].0, 443);
//! # Ok::<(), hotroot::oracle::SketchError>(())
//! ```

pub(crate) mod counters;
mod shape;
mod sketch;
pub(crate) mod subject;
mod tables;
pub(crate) mod tier;

pub use shape::SketchError;
pub use sketch::{CountMin, CountSketch};
pub use tables::{Frequencies, Ranks, TopK};

/// Predicts how often each key is read.
///
/// Only the order of the estimates matters to a treap. A map also uses their proportions.
///
/// # Examples
///
/// A closure is an oracle too.
///
/// ```
/// use hotroot::oracle::Oracle;
///
/// struct ShortIsHot;
///
/// impl Oracle<String> for ShortIsHot {
///     fn estimate(&self, word: &String) -> u64 {
///         1000 / (1 + word.len() as u64)
///     }
/// }
///
/// assert!(ShortIsHot.estimate(&"the".into()) > ShortIsHot.estimate(&"treap".into()));
/// ```
pub trait Oracle<K: ?Sized> {
    /// Returns the key's predicted frequency: higher is hotter.
    fn estimate(&self, key: &K) -> u64;

    /// Pairs each key with its estimate, which is the form that a map's `warm` takes.
    ///
    /// Makes one estimate a key, as the iterator is read.
    fn weights<I>(&self, keys: I) -> impl Iterator<Item = (K, u64)>
    where
        Self: Sized,
        K: Sized,
        I: IntoIterator<Item = K>,
    {
        keys.into_iter().map(|key| {
            let estimate = self.estimate(&key);
            (key, estimate)
        })
    }
}

impl<K: ?Sized, F: Fn(&K) -> u64> Oracle<K> for F {
    fn estimate(&self, key: &K) -> u64 {
        self(key)
    }
}

/// Lets an oracle that is chosen at run time use [`Oracle::weights`].
impl<K: ?Sized> Oracle<K> for Box<dyn Oracle<K> + '_> {
    fn estimate(&self, key: &K) -> u64 {
        (**self).estimate(key)
    }
}
