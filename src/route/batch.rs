//! Several changes of routes that become visible together.

use ipnet::IpNet;

use super::RouteBatch;
use super::prefix::{AnyPrefix, V4, V6, as_key};

impl<V: Send + Sync + 'static> RouteBatch<'_, V> {
    /// Fills an empty draft, whose front is then built anew. Of several routes for one prefix, the last wins.
    pub(super) fn load(&mut self, routes: impl IntoIterator<Item = (IpNet, V)>) {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (net, value) in routes {
            match AnyPrefix::of(net) {
                AnyPrefix::V4(prefix) => v4.push((prefix, value)),
                AnyPrefix::V6(prefix) => v6.push((prefix, value)),
            }
        }
        self.0.load_family(v4);
        self.0.load_family(v6);
    }

    /// Announces a route, and returns a clone of the value that its prefix had. O(log n).
    pub fn insert(&mut self, net: IpNet, value: V) -> Option<V>
    where
        V: Clone,
    {
        as_key!(net, |prefix| self.0.set(prefix, Some(value), V::clone))
    }

    /// Withdraws exactly this prefix, and returns a clone of its value. O(log n).
    pub fn remove(&mut self, net: IpNet) -> Option<V>
    where
        V: Clone,
    {
        as_key!(net, |prefix| self.0.set(prefix, None, V::clone))
    }

    /// Announces a route, and says whether its prefix had one. It clones no value. O(log n).
    pub fn put(&mut self, net: IpNet, value: V) -> bool {
        as_key!(net, |prefix| self.0.set(prefix, Some(value), |_| ())).is_some()
    }

    /// Withdraws exactly this prefix, and says whether it had a route. It clones no value. O(log n).
    pub fn delete(&mut self, net: IpNet) -> bool {
        as_key!(net, |prefix| self.0.set(prefix, None, |_| ())).is_some()
    }

    /// Withdraws the routes for which `keep` is false. It is called once for each, in order. O(n).
    pub fn retain(&mut self, mut keep: impl FnMut(&IpNet, &V) -> bool) {
        let unwanted = self
            .iter()
            .enumerate()
            .filter(|(_, (net, value))| !keep(net, value));
        let ranks = Vec::from_iter(unwanted.map(|(rank, _)| rank));
        let first_v6 = self.0.version().table.routes.v4.len();
        let (v4, v6) = ranks.split_at(ranks.partition_point(|rank| *rank < first_v6));
        self.0.withdraw::<V4>(v4);
        self.0
            .withdraw::<V6>(&Vec::from_iter(v6.iter().map(|rank| rank - first_v6)));
    }

    /// Withdraws every route. O(1), apart from dropping them later.
    pub fn clear(&mut self) {
        if !self.is_empty() {
            self.0.withdraw_all::<V4>();
            self.0.withdraw_all::<V6>();
        }
    }
}

/// Announces each route, and clones no value. O(log n) for each.
impl<V: Send + Sync + 'static> Extend<(IpNet, V)> for RouteBatch<'_, V> {
    fn extend<I: IntoIterator<Item = (IpNet, V)>>(&mut self, routes: I) {
        // The iterator is user code, so it ends before anything changes.
        for (net, value) in Vec::from_iter(routes) {
            self.put(net, value);
        }
    }
}
