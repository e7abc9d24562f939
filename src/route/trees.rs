//! All of a table's routes: a tree for each family.

use ipnet::IpNet;

use super::matching::{Reach, RouteTree};
use super::prefix::{Prefix, V4, V6, as_key};
use crate::treap::Iter;

pub(crate) struct Routes<V> {
    pub(super) v4: RouteTree<V4, V>,
    pub(super) v6: RouteTree<V6, V>,
}

/// Picks the tree that a key belongs in.
pub(super) trait Family: Prefix {
    fn tree<V>(routes: &Routes<V>) -> &RouteTree<Self, V>;
    fn tree_mut<V>(routes: &mut Routes<V>) -> &mut RouteTree<Self, V>;
}

macro_rules! family {
    ($key:ty, $field:ident) => {
        impl Family for $key {
            #[inline]
            fn tree<V>(routes: &Routes<V>) -> &RouteTree<Self, V> {
                &routes.$field
            }
            fn tree_mut<V>(routes: &mut Routes<V>) -> &mut RouteTree<Self, V> {
                &mut routes.$field
            }
        }
    };
}
family!(V4, v4);
family!(V6, v6);

impl<V> Routes<V> {
    #[inline]
    pub(super) fn tree_of<P: Family>(&self, _: P) -> &RouteTree<P, V> {
        P::tree(self)
    }

    /// The value of exactly this prefix.
    pub(super) fn get(&self, net: IpNet) -> Option<&V> {
        as_key!(net, |key| self
            .tree_of(key)
            .find(&key)
            .map(|route| route.value()))
    }

    /// How many routes the sketch is sized for. It need only tell the hot ones.
    #[inline]
    pub(super) fn tracked(&self) -> usize {
        self.count().min(1 << 16)
    }

    /// The routes that lie inside `prefix`, itself included.
    pub(super) fn within<P: Family>(&self, prefix: P) -> Iter<'_, P, V, Reach<P::Address>> {
        P::tree(self).range(&(prefix..=P::new(prefix.last(), P::WIDTH)), |_| ())
    }

    pub(super) fn count(&self) -> usize {
        self.v4.len() + self.v6.len()
    }
}
