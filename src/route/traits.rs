//! The standard traits of the route table and its views.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use ipnet::IpNet;

use super::{RouteBatch, RouteGuard, RouteIter, RouteSnapshot, RouteTable, RouteView};
use crate::engine::settings::Settings;

/// Another handle to the same table. O(1).
impl<V> Clone for RouteTable<V> {
    fn clone(&self) -> Self {
        Self {
            engine: self.engine.clone(),
        }
    }
}

impl<V: Send + Sync + 'static> Default for RouteTable<V> {
    fn default() -> Self {
        Self::new()
    }
}

/// Of several routes for one prefix, the last wins. O(n) if they are sorted, otherwise O(n log n).
impl<V: Send + Sync + 'static> FromIterator<(IpNet, V)> for RouteTable<V> {
    fn from_iter<I: IntoIterator<Item = (IpNet, V)>>(routes: I) -> Self {
        Self::start(&Settings::default(), routes)
    }
}

impl<V: fmt::Debug> fmt::Debug for RouteTable<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot().fmt(f)
    }
}

// A write that panics is never published, so no half-made state can be seen afterwards.
impl<V: RefUnwindSafe> UnwindSafe for RouteTable<V> {}
impl<V: RefUnwindSafe> RefUnwindSafe for RouteTable<V> {}
impl<V: RefUnwindSafe> UnwindSafe for RouteView<V> {}
impl<V: RefUnwindSafe> RefUnwindSafe for RouteView<V> {}

/// Gives each type that shows a view the traits of a read-only map.
macro_rules! view_traits {
    ($($view:ty),+) => {$(
        impl<V: fmt::Debug> fmt::Debug for $view {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_map().entries(self).finish()
            }
        }

        impl<'v, V> IntoIterator for &'v $view {
            type Item = (IpNet, &'v V);
            type IntoIter = RouteIter<'v, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }
    )+};
}
view_traits!(
    RouteView<V>,
    RouteGuard<'_, V>,
    RouteSnapshot<V>,
    RouteBatch<'_, V>
);
