//! The standard traits of the range map and its views.

use std::fmt;
use std::hash::Hash;
use std::ops::{Bound, RangeBounds};

use super::{RangeIter, RangeMap, RangeView};
use crate::engine::settings::Settings;
use crate::family::table_traits;

table_traits!(RangeMap, RangeView<K, V>);

impl<K, V> Default for RangeMap<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn default() -> Self {
        Self::new()
    }
}

/// Later ranges overwrite earlier ones. O(n log n).
impl<K, V, R> FromIterator<(R, V)> for RangeMap<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    R: RangeBounds<K>,
{
    fn from_iter<I: IntoIterator<Item = (R, V)>>(ranges: I) -> Self {
        Self::start(&Settings::default(), None, ranges)
    }
}

impl<K: fmt::Debug + 'static, V: fmt::Debug + 'static> fmt::Debug for RangeView<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<'v, K: 'static, V: 'static> IntoIterator for &'v RangeView<K, V> {
    type Item = ((Bound<&'v K>, Bound<&'v K>), &'v V);
    type IntoIter = RangeIter<'v, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Ranges are equal if their bounds are, so `0..5` is not `0..=4`. It compares every range, in O(n).
/// [`diff`](RangeView::diff) is the quick way to find changes.
impl<K: Ord + 'static, V: PartialEq + 'static> PartialEq for RangeView<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl<K: Ord + 'static, V: Eq + 'static> Eq for RangeView<K, V> {}
