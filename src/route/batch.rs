//! Changes to routes. Each notes its prefix, so that the front can follow it.

use std::ops::Deref;

use ipnet::IpNet;

use super::RouteView;
use super::matching::RouteTree;
use super::prefix::{Prefix, as_key};
use super::table::RouteGarbage;
use super::trees::{Family, Routes};
use crate::engine::{Draft, Facade};
use crate::oracle::tier::{LogWeight, draw_level};
use crate::treap::Item;
use crate::treap::kinds::is_plain;

/// The changes of one [`RouteTable::batch`](super::RouteTable::batch).
///
/// It dereferences to a [`RouteView`] that shows the changes so far. Nobody else sees them until the
/// batch ends.
pub struct RouteBatch<'a, V>(pub(super) &'a mut Draft<RouteView<V>>);

impl<V> Deref for RouteBatch<'_, V> {
    type Target = RouteView<V>;

    fn deref(&self) -> &Self::Target {
        self.0.view()
    }
}

impl<V: Send + Sync + 'static> RouteBatch<'_, V> {
    /// Sets or removes the route for `prefix`. `read` is given the value that it had before anything
    /// changes, so that a panic there changes nothing.
    fn set<P: Family, R>(&mut self, prefix: P, value: Option<V>, read: fn(&V) -> R) -> Option<R> {
        let random_level = draw_level(self.0.generator());
        let cursor = P::tree(self.version().table()).seek_to_edit(&prefix);
        let old = cursor.entry();
        let result = old.map(|old| read(old.value()));
        let edit = match (old, value) {
            (Some(old), Some(value)) => {
                cursor.replace(Item::new(prefix, value, 0, old.random_level()))
            }
            (None, Some(value)) => cursor.insert(
                Item::new(prefix, value, 0, random_level),
                LogWeight::ZERO.priority(random_level),
            ),
            (Some(_), None) => cursor.remove(),
            (None, None) => return None,
        };
        let old = old.map(|old| old.hold_value());
        drop(cursor);
        self.0.edit(|routes| {
            P::tree_mut(routes).apply(edit);
            [prefix.to_net()]
        });
        self.0.keep(RouteGarbage::Value(old?), is_plain::<V>());
        result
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

    /// Withdraws the routes for which `keep` is false. It is called once for each, in order. O(n).
    pub fn retain(&mut self, mut keep: impl FnMut(&IpNet, &V) -> bool) {
        fn filter<P: Prefix, V>(
            tree: &RouteTree<P, V>,
            mut keep: impl FnMut(&IpNet, &V) -> bool,
        ) -> (RouteTree<P, V>, Vec<IpNet>) {
            tree.filtered(|route| {
                Some(route.key().to_net()).filter(|net| !keep(net, route.value()))
            })
        }
        let old = self.version().table();
        let ((v4, mut gone), (v6, gone_v6)) =
            (filter(&old.v4, &mut keep), filter(&old.v6, &mut keep));
        gone.extend(gone_v6);
        if !gone.is_empty() {
            let old = old.clone();
            self.0.edit(|routes| {
                *routes = Routes { v4, v6 };
                gone
            });
            self.0.keep(RouteGarbage::Table(old), is_plain::<V>());
        }
    }

    /// Withdraws every route. O(1), apart from dropping them later.
    pub fn clear(&mut self) {
        if self.is_empty() {
            return;
        }
        let old = self.0.replace(Routes {
            v4: RouteTree::new(),
            v6: RouteTree::new(),
        });
        self.0.keep(RouteGarbage::Table(old), is_plain::<V>());
    }
}

/// Announces each route, and clones no value. O(log n) for each.
impl<V: Send + Sync + 'static> Extend<(IpNet, V)> for RouteBatch<'_, V> {
    fn extend<I: IntoIterator<Item = (IpNet, V)>>(&mut self, routes: I) {
        // The iterator is user code, so it ends before anything changes.
        for (net, value) in Vec::from_iter(routes) {
            as_key!(net, |prefix| self.set(prefix, Some(value), |_| ()));
        }
    }
}
