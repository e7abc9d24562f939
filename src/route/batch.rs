//! Changes to routes. Each notes its prefix, so that the front can follow it.

#![allow(unsafe_code)]
use ipnet::IpNet;

use super::RouteBatch;
use super::prefix::{AnyPrefix, V4, V6, as_key};
use super::trees::Family;
use crate::engine::Facade;
use crate::treap::{Row, sort_and_dedup};

impl<V: Send + Sync + 'static> RouteBatch<'_, V> {
    /// Sets or removes the route for `prefix`. `read` is given the value that it had before anything
    /// changes, so that a panic there changes nothing.
    fn set<P: Family, R>(&mut self, prefix: P, value: Option<V>, read: fn(&V) -> R) -> Option<R> {
        let place = P::tree(&self.version().table().routes).place_of(&prefix);
        let (path, result) = (place.path, place.entry.map(|old| read(old.value())));
        if result.is_none() && value.is_none() {
            return None;
        }
        let mut parts = unsafe { self.0.parts() };
        let row = value.map(|value| Row::new(prefix, value, 0, parts.ledger));
        let mut editor = parts.editor::<P>(parts.revision);
        match row {
            Some(row) if result.is_some() => editor.replace(&path, row),
            Some(row) => editor.insert(&path, row),
            None => editor.remove(&path),
        }
        parts.note([prefix.to_net()].into_iter());
        result
    }

    /// Fills an empty draft, whose front is then built anew. Of several routes for one prefix, the last wins.
    pub(super) fn load(&mut self, routes: impl IntoIterator<Item = (IpNet, V)>) {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (net, value) in routes {
            match AnyPrefix::of(net) {
                AnyPrefix::V4(prefix) => v4.push((prefix, value)),
                AnyPrefix::V6(prefix) => v6.push((prefix, value)),
            }
        }
        self.load_family(v4);
        self.load_family(v6);
    }

    fn load_family<P: Family>(&mut self, mut routes: Vec<(P, V)>) {
        sort_and_dedup(&mut routes);
        unsafe { self.0.parts() }.editor(0).load(routes, |_| 0);
    }

    /// Announces a route, and returns a clone of the value that its prefix had. O(log n).
    pub fn insert(&mut self, net: IpNet, value: V) -> Option<V>
    where
        V: Clone,
    {
        as_key!(net, |prefix| self.set(prefix, Some(value), V::clone))
    }

    /// Withdraws exactly this prefix, and returns a clone of its value. O(log n).
    pub fn remove(&mut self, net: IpNet) -> Option<V>
    where
        V: Clone,
    {
        as_key!(net, |prefix| self.set(prefix, None, V::clone))
    }

    /// Announces a route, and says whether its prefix had one. It clones no value. O(log n).
    pub fn put(&mut self, net: IpNet, value: V) -> bool {
        as_key!(net, |prefix| self.set(prefix, Some(value), |_| ())).is_some()
    }

    /// Withdraws exactly this prefix, and says whether it had a route. It clones no value. O(log n).
    pub fn delete(&mut self, net: IpNet) -> bool {
        as_key!(net, |prefix| self.set(prefix, None, |_| ())).is_some()
    }

    /// Withdraws the routes for which `keep` is false. It is called once for each, in order. O(n).
    pub fn retain(&mut self, mut keep: impl FnMut(&IpNet, &V) -> bool) {
        let unwanted = self
            .iter()
            .enumerate()
            .filter(|(_, (net, value))| !keep(net, value));
        let (mut v4, gone): (Vec<usize>, Vec<IpNet>) =
            unwanted.map(|(rank, (net, _))| (rank, net)).unzip();
        if gone.is_empty() {
            return;
        }
        let mut parts = unsafe { self.0.parts() };
        let first_v6 = parts.table.routes.v4.len();
        let v6 = Vec::from_iter(
            v4.extract_if(.., |rank| *rank >= first_v6)
                .map(|rank| rank - first_v6),
        );
        parts.editor::<V4>(parts.revision).remove_all(&v4);
        parts.editor::<V6>(parts.revision).remove_all(&v6);
        parts.note(gone.into_iter());
    }

    /// Withdraws every route. O(1), apart from dropping them later.
    pub fn clear(&mut self) {
        if self.is_empty() {
            return;
        }
        let mut parts = unsafe { self.0.parts() };
        let (v4, v6) = (parts.table.routes.v4.len(), parts.table.routes.v6.len());
        parts.editor::<V4>(parts.revision).remove_ranks(0..v4);
        parts.editor::<V6>(parts.revision).remove_ranks(0..v6);
        parts.journal.give_up();
        parts.note(std::iter::empty());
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
