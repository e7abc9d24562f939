//! The standard traits of the route table and its views.

use std::fmt;

use ipnet::IpNet;

use super::{RouteIter, RouteTable, RouteView};
use crate::engine::settings::Settings;
use crate::family::table_traits;

table_traits!(RouteTable, RouteView<V>);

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

impl<V: fmt::Debug> fmt::Debug for RouteView<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<'v, V> IntoIterator for &'v RouteView<V> {
    type Item = (IpNet, &'v V);
    type IntoIter = RouteIter<'v, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Compares every route, in O(n). [`diff`](RouteView::diff) is the quick way to find changes.
impl<V: PartialEq> PartialEq for RouteView<V> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl<V: Eq> Eq for RouteView<V> {}
