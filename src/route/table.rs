//! The route table as the engine sees it, with routes as what can be hot.

use ipnet::IpNet;

use super::blocks::{RouteCompiler, RouteCoverage, RouteFront};
use super::matching::gap_at;
use super::prefix::as_key;
use super::subject::route_of;
use super::trees::{Family, Routes};
use crate::engine::record::Record;
use crate::engine::{Move, Reweighed, Table, TableTypes, Version};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;
use crate::oracle::tier::MEAN_WIDTH;
use crate::treap::{HeldValue, Priority};

/// What a write has taken out.
#[expect(dead_code, reason = "only dropped")]
pub(crate) enum RouteGarbage<V> {
    Value(HeldValue<V>),
    Table(Routes<V>),
}

/// The new priorities of a hot route and of the route after it. A lookup of the hot route ends in
/// the gap between them, and a gap is shallow only if both its ends are high.
fn moves<P: Family, V>(
    routes: &Routes<V>,
    hot: P,
    change: &Move,
) -> impl Iterator<Item = (P, Priority)> + use<P, V> {
    let gap = gap_at(P::tree(routes), hot.first());
    let mut moves = gap.touched().filter_map(|(route, _)| {
        let new = change.priority_for(route);
        (new != route.priority()).then_some((*route.key(), new))
    });
    [moves.next(), moves.next()].into_iter().flatten()
}

impl<V> TableTypes for Routes<V> {
    type Front = RouteFront<V>;
    type Compiler = RouteCompiler<V>;
    /// A route that was announced, changed or withdrawn.
    type Change = IpNet;
    type Removed = RouteGarbage<V>;
}

impl<V: Send + Sync + 'static> Table for Routes<V> {
    type Source = Self;

    fn source(&self) -> &Self {
        self
    }

    fn len(&self) -> usize {
        self.count()
    }

    fn cardinality(&self) -> usize {
        self.tracked()
    }

    fn memory_bytes(&self) -> usize {
        self.v4.expected_bytes(MEAN_WIDTH) + self.v6.expected_bytes(MEAN_WIDTH)
    }

    fn identify(_: &Version<Self>, record: &Record) -> Option<Subject> {
        Some(Subject::of_bits(record.locator))
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        // No lookup would gain from a move, as none reaches the treap.
        if version.front().coverage == RouteCoverage::Everything {
            return Reweighed::Stays;
        }
        let route = route_of(version.hasher(), change.hash, &change.subject);
        match route.filter(|net| version.table().get(*net).is_some()) {
            None => Reweighed::Absent,
            Some(net)
                if as_key!(net, |hot| moves(version.table(), hot, change)
                    .next()
                    .is_some()) =>
            {
                Reweighed::Moves
            }
            Some(_) => Reweighed::Stays,
        }
    }

    fn apply_move(&mut self, version: &Version<Self>, change: &Move) -> bool {
        fn apply_move<P: Family, V>(routes: &mut Routes<V>, hot: P, change: &Move) -> bool {
            let moves = moves(routes, hot, change);
            let made =
                moves.filter(|(route, new)| P::tree_mut(routes).set_priority(route, |_| *new));
            made.count() > 0
        }
        route_of(version.hasher(), change.hash, &change.subject)
            .is_some_and(|net| as_key!(net, |hot| apply_move(self, hot, change)))
    }

    /// A route that flaps keeps its count.
    fn removed_by(_: &IpNet, _: &KeyHasher) -> Option<u64> {
        None
    }
}
