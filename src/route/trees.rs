//! All of a table's routes: a tree for each family.

use ipnet::IpNet;

use super::matching::{Reach, RouteTree};
use super::prefix::{AnyPrefix, Prefix, V4, V6, as_key};
use crate::hash::Generator;
use crate::oracle::tier::{LogWeight, draw_level};
use crate::treap::{Item, Iter, Tree};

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
    /// Of several routes for one prefix, the last wins.
    pub(super) fn load(
        routes: impl IntoIterator<Item = (IpNet, V)>,
        generator: &mut Generator,
    ) -> Self {
        fn tree<P: Prefix, V>(routes: Vec<(P, V)>, generator: &mut Generator) -> RouteTree<P, V> {
            Tree::from_pairs(routes, |prefix, value| {
                let random_level = draw_level(generator);
                (
                    Item::new(prefix, value, 0, random_level),
                    LogWeight::ZERO.priority(random_level),
                )
            })
        }
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (net, value) in routes {
            match AnyPrefix::of(net) {
                AnyPrefix::V4(prefix) => v4.push((prefix, value)),
                AnyPrefix::V6(prefix) => v6.push((prefix, value)),
            }
        }
        Self {
            v4: tree(v4, generator),
            v6: tree(v6, generator),
        }
    }

    #[inline]
    pub(super) fn tree_of<P: Family>(&self, _: P) -> &RouteTree<P, V> {
        P::tree(self)
    }

    /// The value of exactly this prefix.
    pub(super) fn get(&self, net: IpNet) -> Option<&V> {
        as_key!(net, |key| self
            .tree_of(key)
            .find(&key)
            .map(|(route, _)| route.value()))
    }

    /// How many routes the sketch is sized for. It need only tell the hot ones.
    #[inline]
    pub(super) fn tracked(&self) -> usize {
        self.count().min(1 << 16)
    }

    /// The routes that lie inside `prefix`, itself included.
    pub(super) fn within<P: Family>(&self, prefix: P) -> Iter<'_, P, V, Reach<P::Address>> {
        let tree = P::tree(self);
        tree.iter_ranks(tree.ranks(&(prefix..=P::new(prefix.last(), P::WIDTH))))
    }

    pub(super) fn count(&self) -> usize {
        self.v4.len() + self.v6.len()
    }
}

impl<V> Clone for Routes<V> {
    fn clone(&self) -> Self {
        Self {
            v4: self.v4.clone(),
            v6: self.v6.clone(),
        }
    }
}
