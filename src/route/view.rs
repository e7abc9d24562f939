//! One instant of a route table, and the ways to hold one.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::net::IpAddr;

use ipnet::IpNet;

use super::lookup::{Lookups, lookup};
use super::matching::{Reach, covering};
use super::prefix::{AnyPrefix, Prefix, V4, V6, as_key};
use super::table::RouteContents;
use crate::family::view_types;
use crate::treap::Iter;

view_types! {
    table: RouteTable,
    contents: RouteContents<V>,
    /// A route table at one instant. Later changes never show in it, and no method waits.
    ///
    /// [`RouteGuard`], [`RouteSnapshot`] and [`RouteBatch`](super::RouteBatch) dereference to this.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{IpNet, RouteTable};
    ///
    /// let net = |text: &str| text.parse::<IpNet>().unwrap();
    /// let routes: RouteTable<char> = [(net("10.0.0.0/8"), 'a'), (net("10.1.0.0/16"), 'b')].into_iter().collect();
    /// let view = routes.view();
    /// assert_eq!(view.covering(net("10.1.2.0/24")).count(), 2);
    /// assert!(view.covered_by(net("10.0.0.0/12")).eq([(net("10.1.0.0/16"), &'b')]));
    /// ```
    view: RouteView<V>,
    /// A [`RouteView`] to hold on one thread. It keeps its own version alive and nothing later.
    guard: RouteGuard,
    /// A [`RouteView`] to keep, and to send to other threads. It keeps its own version alive and
    /// nothing later. A clone is O(1).
    snapshot: RouteSnapshot,

    /// The changes of one [`RouteTable::batch`](super::RouteTable::batch).
    ///
    /// It dereferences to a [`RouteView`] that shows the changes so far. Nobody else sees them until the
    /// batch ends.
    batch: RouteBatch,
}

impl<V> RouteView<V> {
    /// The longest prefix that holds `address`, and its value. O(1), or O(log n) for a route that a
    /// limited front leaves out.
    #[inline]
    pub fn lookup(&self, address: IpAddr) -> Option<(IpNet, &V)> {
        lookup(&self.0, address)
    }

    /// The [`lookup`](Self::lookup) of each address, in their order and all at this instant.
    ///
    /// It takes up to 64 addresses at a time, and overlaps their cache misses.
    pub fn lookup_many<I>(&self, addresses: I) -> impl Iterator<Item = Option<(IpNet, &V)>>
    where
        I: IntoIterator<Item: Borrow<IpAddr>>,
    {
        Lookups::new(&self.0, addresses.into_iter())
    }

    /// The value of exactly this prefix. O(log n).
    pub fn get(&self, net: IpNet) -> Option<&V> {
        self.0.table.routes.get(net)
    }

    /// The number of routes. O(1).
    pub fn len(&self) -> usize {
        self.0.table.routes.count()
    }

    /// Whether there are no routes. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All routes: IPv4 before IPv6, by first address, and then shortest first. O(log n) to start.
    pub fn iter(&self) -> RouteIter<'_, V> {
        RouteIter {
            v4: self.0.table.routes.v4.iter(),
            v6: self.0.table.routes.v6.iter(),
        }
    }

    /// The routes that hold all of `net`, itself included, shortest first. O(log n) for each.
    pub fn covering(&self, net: IpNet) -> impl DoubleEndedIterator<Item = (IpNet, &V)> {
        let routes = &self.0.table.routes;
        let longest_first: Vec<_> = as_key!(net, |key| {
            let entries = covering(routes.tree_of(key), key);
            entries.map(|route| as_route(route.key_value())).collect()
        });
        longest_first.into_iter().rev()
    }

    /// The routes that lie inside `net`, itself included, in the order of [`iter`](Self::iter).
    /// O(log n) to start.
    pub fn covered_by(&self, net: IpNet) -> RouteIter<'_, V> {
        let routes = &self.0.table.routes;
        let (mut v4, mut v6) = (routes.v4.iter_ranks(0..0), routes.v6.iter_ranks(0..0));
        match AnyPrefix::of(net) {
            AnyPrefix::V4(prefix) => v4 = routes.within(prefix),
            AnyPrefix::V6(prefix) => v6 = routes.within(prefix),
        }
        RouteIter { v4, v6 }
    }
}

fn as_route<'a, P: Prefix, V>((prefix, value): (&P, &'a V)) -> (IpNet, &'a V) {
    (prefix.to_net(), value)
}

/// Routes in order, from either end. Each step takes amortised constant time, and a skip O(log n).
#[must_use = "iterators are lazy"]
pub struct RouteIter<'a, V> {
    v4: Iter<'a, V4, V, Reach<u32>>,
    v6: Iter<'a, V6, V, Reach<u128>>,
}

impl<'a, V> Iterator for RouteIter<'a, V> {
    type Item = (IpNet, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        let v4 = self.v4.next().map(as_route);
        v4.or_else(|| self.v6.next().map(as_route))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.v4.len() + self.v6.len();
        (len, Some(len))
    }

    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        let past_v4 = n.saturating_sub(self.v4.len());
        let v4 = self.v4.nth(n).map(as_route);
        v4.or_else(|| self.v6.nth(past_v4).map(as_route))
    }

    fn count(self) -> usize {
        self.len()
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }

    // The routes are in the order of `IpNet`, and no two have one prefix.
    fn min(mut self) -> Option<Self::Item> {
        self.next()
    }

    fn max(self) -> Option<Self::Item> {
        self.last()
    }
}

impl<V> DoubleEndedIterator for RouteIter<'_, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let v6 = self.v6.next_back().map(as_route);
        v6.or_else(|| self.v4.next_back().map(as_route))
    }

    fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
        let past_v6 = n.saturating_sub(self.v6.len());
        let v6 = self.v6.nth_back(n).map(as_route);
        v6.or_else(|| self.v4.nth_back(past_v6).map(as_route))
    }
}

impl<V> ExactSizeIterator for RouteIter<'_, V> {}
impl<V> FusedIterator for RouteIter<'_, V> {}

impl<V> Clone for RouteIter<'_, V> {
    fn clone(&self) -> Self {
        Self {
            v4: self.v4.clone(),
            v6: self.v6.clone(),
        }
    }
}

impl<V: fmt::Debug> fmt::Debug for RouteIter<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
