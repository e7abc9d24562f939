//! The route table as the engine sees it: a tree for each family, with blocks of addresses as what
//! can be hot.

use ipnet::IpNet;

use super::matching::{RouteTree, gap_at};
use super::prefix::{Either, Prefix, V4, V6, as_key};
use crate::engine::record::Record;
use crate::engine::{Move, Parts, Reweighed, Table, Version};
use crate::front::NoFront;
use crate::hash::{Generator, KeyHasher};
use crate::oracle::subject::Subject;
use crate::oracle::tier::{Lift, MEAN_WIDTH, draw_luck};
use crate::treap::{Held, Item, Priority, Tree};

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

/// What a write has taken out.
pub(crate) enum Removed<V> {
    Value(Held<V>),
    Table(#[expect(dead_code, reason = "only dropped")] Routes<V>),
}

impl<V> Routes<V> {
    /// Of several routes for one prefix, the last wins.
    pub(super) fn load(
        routes: impl IntoIterator<Item = (IpNet, V)>,
        generator: &mut Generator,
    ) -> Self {
        fn tree<P: Prefix, V>(routes: Vec<(P, V)>, generator: &mut Generator) -> RouteTree<P, V> {
            Tree::from_pairs(routes, |prefix, value| {
                let luck = draw_luck(generator);
                (Item::new(prefix, value, 0, luck), Lift::NONE.priority(luck))
            })
        }
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (net, value) in routes {
            match Either::of(net) {
                Either::V4(prefix) => v4.push((prefix, value)),
                Either::V6(prefix) => v6.push((prefix, value)),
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

    pub(super) fn count(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    /// Traffic spreads over more blocks than a small table has routes.
    #[inline]
    pub(super) fn blocks(&self) -> usize {
        self.count()
            .saturating_mul(4)
            .clamp(2048, 1 << 16)
            .max(self.count())
    }

    /// The moves that a block's new lift means for the routes on both sides of it, between which
    /// its lookups end. A route may border several blocks, so a block lowers it only from a tier
    /// that the block's own old lift accounts for.
    fn moves<P: Family>(
        &self,
        block: P,
        from: Lift,
        to: Lift,
    ) -> impl Iterator<Item = (P, Priority)> + use<P, V> {
        let gap = gap_at(P::tree(self), block.first());
        let mut moves = gap.touched().filter_map(|(route, _)| {
            let (now, new) = (route.priority(), to.priority(route.luck()));
            (new > now || (new < now && now <= from.priority(route.luck())))
                .then_some((*route.key(), new))
        });
        [moves.next(), moves.next()].into_iter().flatten()
    }

    fn lift_block<P: Family>(&mut self, block: P, from: Lift, to: Lift) -> bool {
        let moves = self.moves(block, from, to);
        moves
            .filter(|(route, priority)| P::tree_mut(self).set_priority(route, |_| *priority))
            .count()
            > 0
    }
}

/// The block of this family that a record is about. The clue is its first address.
fn block_of<P: Prefix>(record: &Record, hasher: &KeyHasher) -> Option<IpNet> {
    let mut blocks = P::BLOCK_LENGTHS
        .iter()
        .map(|len| P::new(P::address(record.locator), *len));
    blocks
        .find(|block| hasher.hash(block) == record.hash())
        .map(P::to_net)
}

impl<V> Clone for Routes<V> {
    fn clone(&self) -> Self {
        Self {
            v4: self.v4.clone(),
            v6: self.v6.clone(),
        }
    }
}

impl<V> Parts for Routes<V> {
    type Front = ();
    type Compiler = NoFront<Self, IpNet>;
    /// A route that was announced, changed or withdrawn.
    type Change = IpNet;
    type Removed = Removed<V>;
}

impl<V: Send + Sync + 'static> Table for Routes<V> {
    type Source = Self;

    fn source(&self) -> &Self {
        self
    }

    fn len(&self) -> usize {
        self.count()
    }

    fn spread(&self) -> usize {
        self.blocks()
    }

    fn memory_bytes(&self) -> usize {
        self.v4.expected_bytes(MEAN_WIDTH) + self.v6.expected_bytes(MEAN_WIDTH)
    }

    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject> {
        block_of::<V4>(record, version.hasher())
            .or_else(|| block_of::<V6>(record, version.hasher()))
            .map(Subject::of_key)
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        let moves = |block: &IpNet| {
            as_key!(*block, |block| version
                .table()
                .moves(block, change.from, change.to)
                .next()
                .is_some())
        };
        if change.subject.key().is_some_and(moves) {
            Reweighed::Moves
        } else {
            Reweighed::Stays
        }
    }

    fn lift(&mut self, _: &Version<Self>, change: &Move) -> bool {
        let lift = |block: &IpNet| {
            as_key!(*block, |block| self.lift_block(
                block,
                change.from,
                change.to
            ))
        };
        change.subject.key().is_some_and(lift)
    }

    fn removed_by(_: &IpNet, _: &KeyHasher) -> Option<u64> {
        None
    }
}
