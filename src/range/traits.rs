//! The standard traits of the range map and its views.

use std::fmt;
use std::hash::Hash;
use std::ops::{Bound, RangeBounds};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{RangeBatch, RangeGuard, RangeIter, RangeMap, RangeSnapshot, RangeView};
use crate::engine::settings::Settings;

/// Another handle to the same map. O(1).
impl<K, V> Clone for RangeMap<K, V> {
    fn clone(&self) -> Self {
        Self {
            engine: self.engine.clone(),
        }
    }
}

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

// A write that panics is never published, so no half-made state can be seen afterwards.
impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for RangeMap<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for RangeMap<K, V> {}

impl<K: fmt::Debug + 'static, V: fmt::Debug + 'static> fmt::Debug for RangeMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Not a guard: the formatter may block.
        self.snapshot().fmt(f)
    }
}

/// Gives each type that shows a view the traits of a read-only map.
macro_rules! view_traits {
    ($($view:ty),+) => {$(
        impl<K: fmt::Debug + 'static, V: fmt::Debug + 'static> fmt::Debug for $view {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_map().entries(self).finish()
            }
        }

        impl<'v, K: 'static, V: 'static> IntoIterator for &'v $view {
            type Item = ((Bound<&'v K>, Bound<&'v K>), &'v V);
            type IntoIter = RangeIter<'v, K, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        /// Ranges are equal if their bounds are, so `0..5` is not `0..=4`. It compares every
        /// range, in O(n). [`diff`](RangeView::diff) is the quick way to find changes.
        impl<K: Ord + 'static, V: PartialEq + 'static> PartialEq for $view {
            fn eq(&self, other: &Self) -> bool {
                self.len() == other.len() && self.iter().eq(other)
            }
        }

        impl<K: Ord + 'static, V: Eq + 'static> Eq for $view {}
    )+};
}
view_traits!(RangeView<K, V>, RangeGuard<'_, K, V>, RangeSnapshot<K, V>, RangeBatch<'_, K, V>);
