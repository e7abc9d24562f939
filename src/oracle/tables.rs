//! Oracles that answer from a table. Tables are ordered, so their iteration and ties repeat.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, btree_map};

use super::Oracle;

/// A fixed table of frequencies: the paper's perfect oracle, if they are the true ones.
///
/// Collect it from `(key, frequency)` pairs, where repeated keys add up, or
/// [`count`](Self::count) a trace. Any other key has frequency 0.
///
/// # Examples
///
/// ```
/// use hotroot::oracle::Frequencies;
///
/// let words = Frequencies::count("to be or not to be".split(' '));
/// assert_eq!(words.estimate("be"), 2);
/// assert_eq!(words.estimate("question"), 0);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frequencies<K> {
    estimates: BTreeMap<K, u64>,
}

/// A fixed order of the keys, with no counts.
///
/// Collect it from keys, hottest first; a repeated key keeps its first place. Estimates follow
/// Zipf's law, scaled so that no two are equal: `n² / rank` for `n` keys, and 0 for any other key.
///
/// # Examples
///
/// ```
/// use hotroot::oracle::Ranks;
///
/// let ports: Ranks<u16> = [443, 80, 22].into_iter().collect();
/// assert_eq!(ports.rank(&443), Some(1));
/// assert!(ports.estimate(&80) > ports.estimate(&22));
/// assert!(ports.estimate(&22) > ports.estimate(&23));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranks<K> {
    estimates: BTreeMap<K, u64>,
}

/// Knows only the hottest few keys, and estimates every other at 0.
///
/// A treap breaks ties at random, so it puts these keys above a random treap of the rest. If the
/// `k` keys take a share `p` of the reads, a read makes at most `2(p H(k) + (1 - p) H(n)) - 1`
/// comparisons on average, where `H` is the harmonic number.
///
/// # Examples
///
/// ```
/// use hotroot::oracle::TopK;
///
/// let counted = TopK::with_frequencies(2, [("a", 90), ("b", 3), ("c", 40)]);
/// assert_eq!(["a", "b", "c"].map(|key| counted.estimate(key)), [90, 0, 40]);
///
/// let named = TopK::from_keys(["a", "c"]);
/// assert_eq!(named.estimate("a"), named.estimate("c"));
/// assert_eq!(named.estimate("b"), 0);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopK<K> {
    estimates: BTreeMap<K, u64>,
}

impl<K: Ord> Frequencies<K> {
    /// Counts how often each key occurs in `trace`, in O(log n) an access.
    pub fn count(trace: impl IntoIterator<Item = K>) -> Self {
        trace.into_iter().map(|key| (key, 1)).collect()
    }
}

impl<K: Ord> Extend<(K, u64)> for Frequencies<K> {
    fn extend<I: IntoIterator<Item = (K, u64)>>(&mut self, frequencies: I) {
        for (key, frequency) in frequencies {
            let total = self.estimates.entry(key).or_default();
            *total = total.saturating_add(frequency);
        }
    }
}

impl<K: Ord> FromIterator<(K, u64)> for Frequencies<K> {
    fn from_iter<I: IntoIterator<Item = (K, u64)>>(frequencies: I) -> Self {
        let mut table = Self::default();
        table.extend(frequencies);
        table
    }
}

impl<K: Ord> Ranks<K> {
    /// Returns the key's place, where the hottest is 1, in O(log n).
    pub fn rank<Q: Ord + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        // Exact: an estimate is at least n, so rounding it down moves this quotient by under 1.
        let estimate = self.estimates.get(key)?;
        Some((Self::hottest(self.len()) / estimate) as usize)
    }

    fn hottest(len: usize) -> u64 {
        (len as u64).saturating_pow(2)
    }
}

impl<K: Ord> FromIterator<K> for Ranks<K> {
    fn from_iter<I: IntoIterator<Item = K>>(hottest_first: I) -> Self {
        let mut estimates = BTreeMap::new();
        for key in hottest_first {
            let rank = estimates.len() as u64 + 1;
            estimates.entry(key).or_insert(rank);
        }
        let hottest = Self::hottest(estimates.len());
        for estimate in estimates.values_mut() {
            *estimate = hottest / *estimate;
        }
        Self { estimates }
    }
}

impl<K: Ord> TopK<K> {
    /// What a key is worth when its frequency is not known: enough for a map to take it as hot.
    const UNCOUNTED: u64 = 1000;

    /// Keeps the `k` most frequent keys with their frequencies, in O(n log n).
    ///
    /// Repeated keys add up, the smaller key wins a tie, and a key of frequency 0 is never kept.
    pub fn with_frequencies(k: usize, frequencies: impl IntoIterator<Item = (K, u64)>) -> Self {
        let totals: Frequencies<K> = frequencies.into_iter().collect();
        let mut hottest: Vec<_> = totals.into_iter().filter(|&(_, n)| n > 0).collect();
        hottest.sort_by_key(|&(_, frequency)| Reverse(frequency));
        hottest.truncate(k);
        Self {
            estimates: hottest.into_iter().collect(),
        }
    }

    /// Takes `keys` to be the hottest, and gives them all one estimate. O(k log k).
    pub fn from_keys(keys: impl IntoIterator<Item = K>) -> Self {
        Self {
            estimates: keys.into_iter().map(|key| (key, Self::UNCOUNTED)).collect(),
        }
    }
}

macro_rules! table {
    ($($name:ident),*) => {$(
        impl<K> $name<K> {
            /// Returns the key's estimate, or 0 if it is not in the table, in O(log n).
            pub fn estimate<Q: Ord + ?Sized>(&self, key: &Q) -> u64
            where
                K: Borrow<Q> + Ord,
            {
                self.estimates.get(key).copied().unwrap_or(0)
            }

            /// Visits the keys in order, each with its estimate, in O(1) a key.
            pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, u64)> + ExactSizeIterator {
                self.estimates.iter().map(|(key, &estimate)| (key, estimate))
            }

            /// Returns the number of keys in the table, in O(1).
            pub fn len(&self) -> usize {
                self.estimates.len()
            }

            /// Returns whether the table has no keys, in O(1).
            pub fn is_empty(&self) -> bool {
                self.estimates.is_empty()
            }
        }

        impl<K: Ord> Oracle<K> for $name<K> {
            fn estimate(&self, key: &K) -> u64 {
                self.estimate(key)
            }
        }

        impl<K> Default for $name<K> {
            fn default() -> Self {
                Self { estimates: BTreeMap::new() }
            }
        }

        /// Yields each key with its estimate, so the table can go straight to a map's `warm`.
        impl<K> IntoIterator for $name<K> {
            type Item = (K, u64);
            type IntoIter = btree_map::IntoIter<K, u64>;

            fn into_iter(self) -> Self::IntoIter {
                self.estimates.into_iter()
            }
        }
    )*};
}

table!(Frequencies, Ranks, TopK);
