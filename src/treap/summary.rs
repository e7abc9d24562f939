//! Folds of a range of entries, kept in the nodes so that a query takes logarithmic time.

use super::cursor::Frame;
use super::{Cursor, Node};

/// An associative fold of a map's entries, for `range_summary`.
///
/// `combine` must be associative, with `empty` as its identity. It need not be commutative or have
/// an inverse. Each write recomputes the summaries on its path, a few hundred calls in a large map,
/// so keep them cheap. The default, `()`, costs nothing.
///
/// # Examples
///
/// ```
/// use hotroot::{AdaptiveMap, Summary};
///
/// #[derive(Clone)]
/// struct Peak(Option<u32>);
///
/// impl Summary<u64, u32> for Peak {
///     fn empty() -> Self {
///         Peak(None)
///     }
///     fn of(_second: &u64, load: &u32) -> Self {
///         Peak(Some(*load))
///     }
///     fn combine(&self, later: &Self) -> Self {
///         Peak(self.0.max(later.0))
///     }
/// }
///
/// let load = AdaptiveMap::builder().summary::<Peak>().build()?;
/// load.extend([(1, 70), (2, 95), (3, 40), (4, 55)]);
/// assert_eq!(load.view().range_summary(3..).0, Some(55));
/// # Ok::<(), hotroot::BuildError>(())
/// ```
pub trait Summary<K, V>: Clone + Send + Sync + 'static {
    /// The summary of no entries.
    fn empty() -> Self;
    /// The summary of one entry.
    fn of(key: &K, value: &V) -> Self;
    /// The summary of the entries of `self`, followed by those of `later`.
    #[must_use]
    fn combine(&self, later: &Self) -> Self;
}

impl<K, V> Summary<K, V> for () {
    fn empty() {}
    fn of(_: &K, _: &V) {}
    fn combine(&self, _: &()) {}
}

/// Adds integer values into a `T`, wrapping. Each value is converted as by `as`.
///
/// **A value that does not fit in `T` is cut, with no warning**: in a `Sum<u8>`, 300 counts as 44,
/// and in a `Sum<u64>`, -1 counts as `u64::MAX`. To avoid that, choose a `T` that is wider than the
/// values, and signed if they are, so that it holds their total too. For 64-bit values, that is
/// `u128` or `i128`. To saturate or to detect overflow, write a [`Summary`] of your own.
///
/// # Examples
///
/// ```
/// use hotroot::{AdaptiveMap, Sum};
///
/// let bytes: AdaptiveMap<u64, u32, Sum<u64>> = AdaptiveMap::builder().summary().build()?;
/// bytes.extend([(10, u32::MAX), (15, 1), (20, 7)]);
/// assert_eq!(bytes.view().range_summary(10..20), Sum(1 << 32));
///
/// let too_narrow: AdaptiveMap<u64, u32, Sum<u8>> = AdaptiveMap::builder().summary().build()?;
/// too_narrow.insert(10, 300);
/// assert_eq!(too_narrow.view().range_summary(..), Sum(44));
/// # Ok::<(), hotroot::BuildError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sum<T>(pub T);

macro_rules! sums {
    ($($int:ty),+) => { sums!(@each [$($int),+] $($int),+); };
    (@each $values:tt $($total:ty),+) => { $(sums!(@into $total $values);)+ };
    (@into $total:ty [$($value:ty),+]) => {$(
        #[doc(hidden)]
        impl<K> Summary<K, $value> for Sum<$total> {
            fn empty() -> Self {
                Self(0)
            }
            fn of(_: &K, value: &$value) -> Self {
                Self(*value as $total)
            }
            fn combine(&self, later: &Self) -> Self {
                Self(self.0.wrapping_add(later.0))
            }
        }
    )+};
}
sums!(
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
);

/// Adds to `total` what lies strictly between two children of a node.
fn fold_between<K, V, S: Summary<K, V>>(
    mut total: S,
    node: &Node<K, V, S>,
    from: usize,
    to: usize,
) -> S {
    for index in from..to {
        if let Some(child) = node.child(index).filter(|_| index > from) {
            total = total.combine(child.summary());
        }
        let (key, value) = node.entry(index).key_value();
        total = total.combine(&S::of(key, value));
    }
    total
}

impl<K, V, S: Summary<K, V>> Cursor<'_, K, V, S> {
    /// The summary of the entries from this gap to the gap `end`; empty if that comes first.
    pub(crate) fn summary_until(&self, end: &Self) -> S {
        let (start, end) = (self.frames(), end.frames());
        let fork = start.iter().zip(end).position(|(a, b)| a.1 != b.1);
        let Some(fork) = fork.filter(|&fork| start[fork].1 < end[fork].1) else {
            return S::empty();
        };
        let rest_of = |total: S, &(node, index): &Frame<'_, K, V, S>| {
            let total = fold_between(total, node, index, node.len());
            match node.child(node.len()).filter(|_| index < node.len()) {
                Some(last) => total.combine(last.summary()),
                None => total,
            }
        };
        let start_of = |total: S, &(node, index): &Frame<'_, K, V, S>| match node
            .summaries_before()
            .get(index)
        {
            Some(before) => total.combine(before),
            None => fold_between(total, node, 0, index),
        };
        let total = start[fork + 1..].iter().rev().fold(S::empty(), rest_of);
        let total = fold_between(total, start[fork].0, start[fork].1, end[fork].1);
        end[fork + 1..].iter().fold(total, start_of)
    }
}
