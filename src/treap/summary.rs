//! Folds of a range of entries, kept in the nodes so that a query takes logarithmic time.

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
#[diagnostic::on_unimplemented(
    note = "in `Sum<T>`, `T` must hold every value: it must be wide enough, and signed if they are"
)]
pub trait Summary<K, V>: Clone + Send + Sync + 'static {
    /// The summary of no entries.
    fn empty() -> Self;
    /// The summary of one entry.
    fn of(key: &K, value: &V) -> Self;
    /// The summary of the entries of `self`, followed by those of `later`.
    #[must_use]
    fn combine(&self, later: &Self) -> Self;
    /// A query's last step, given the values that `self` was combined from. A signed [`Sum`] needs
    /// it, as the only associative addition within one integer type is the one that wraps.
    #[doc(hidden)]
    #[must_use]
    fn settle<'a>(self, _values: impl Iterator<Item = &'a V>) -> Self
    where
        V: 'a,
    {
        self
    }
}

impl<K, V> Summary<K, V> for () {
    fn empty() {}
    fn of(_: &K, _: &V) {}
    fn combine(&self, _: &()) {}
}

/// Adds integer values into a `T`, which must be able to hold each of them.
///
/// A range's total is exact if it fits in `T`, and is otherwise the nearer of `T::MIN` and
/// `T::MAX`. Values outside the range have no effect on it.
///
/// With signed values, a query takes a step for each entry of its range if a part of that range
/// adds up to one of those limits or beyond. A `T` twice as wide as the values avoids that. Called
/// directly, [`combine`](Summary::combine) then gives one of the limits.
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
/// let changes: AdaptiveMap<u64, i8, Sum<i8>> = AdaptiveMap::builder().summary().build()?;
/// changes.extend([(1, 100), (2, 100), (3, -90)]);
/// assert_eq!(changes.view().range_summary(..3), Sum(i8::MAX));
/// assert_eq!(changes.view().range_summary(..), Sum(110));
/// # Ok::<(), hotroot::BuildError>(())
/// ```
///
/// A total that is narrower than the values does not compile:
///
/// ```compile_fail,E0277
/// hotroot::AdaptiveMap::<u64, u32>::builder().summary::<hotroot::Sum<u8>>().build();
/// ```
///
/// Nor does an unsigned total of signed values:
///
/// ```compile_fail,E0277
/// hotroot::AdaptiveMap::<u64, i32>::builder().summary::<hotroot::Sum<u64>>().build();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sum<T>(pub T);

/// Each row is a type of value, and the types of total that hold all of it.
macro_rules! sums {
    ($($value:ty => $($total:ty),+;)+) => {$($(
        const _: () = assert!(
            <$total>::MIN as i128 <= <$value>::MIN as i128
                && <$value>::MAX as u128 <= <$total>::MAX as u128
        );

        #[doc(hidden)]
        impl<K> Summary<K, $value> for Sum<$total> {
            fn empty() -> Self {
                Self(0)
            }

            fn of(_: &K, value: &$value) -> Self {
                Self(*value as $total)
            }

            fn combine(&self, later: &Self) -> Self {
                // A limit stays, or a value of the other sign would make it look exact.
                match (self.0, later.0) {
                    (limit @ (<$total>::MIN | <$total>::MAX), _)
                    | (_, limit @ (<$total>::MIN | <$total>::MAX))
                        if <$value>::MIN != 0 => Self(limit),
                    (earlier, later) => Self(earlier.saturating_add(later)),
                }
            }

            fn settle<'a>(self, values: impl Iterator<Item = &'a $value>) -> Self {
                if <$value>::MIN == 0 || !matches!(self.0, <$total>::MIN | <$total>::MAX) {
                    return self;
                }
                // The true total is `wrapped`, plus the whole span of the type `laps` times.
                let (wrapped, laps) = values.fold((0, 0_isize), |(total, laps), &value| {
                    let (sum, has_wrapped) = <$total>::overflowing_add(total, value as $total);
                    let direction = if value > 0 { 1 } else { -1 };
                    (sum, laps + direction * isize::from(has_wrapped))
                });
                Self(match laps {
                    ..0 => <$total>::MIN,
                    0 => wrapped,
                    _ => <$total>::MAX,
                })
            }
        }
    )+)+};
}
sums! {
    u8 => u8, u16, u32, u64, u128, usize, i16, i32, i64, i128, isize;
    u16 => u16, u32, u64, u128, usize, i32, i64, i128, isize;
    u32 => u32, u64, u128, usize, i64, i128;
    u64 => u64, u128, i128;
    u128 => u128;
    usize => usize, u64, u128, i128;
    i8 => i8, i16, i32, i64, i128, isize;
    i16 => i16, i32, i64, i128, isize;
    i32 => i32, i64, i128, isize;
    i64 => i64, i128;
    i128 => i128;
    isize => isize, i64, i128;
}
#[cfg(target_pointer_width = "64")]
sums! {
    u32 => isize;
    u64 => usize;
    i64 => isize;
}
