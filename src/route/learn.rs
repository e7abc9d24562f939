//! The route table as the learner sees it: its routes are what can be hot.

use super::blocks::RouteCoverage;
use super::matching::key_after;
use super::prefix::as_key;
use super::subject::route_of;
use super::table::RouteContents;
use super::trees::{Family, Routes};
use crate::engine::record::Record;
use crate::engine::{Move, Reweighed, SegmentInfo, Stats, Table, Version};
use crate::oracle::subject::Subject;
use crate::treap::Neighbour;

/// The ranks and new tiers of a hot route and of the route after it. A lookup of the hot route ends in
/// the gap between them, and a gap is shallow only if both its ends are high.
pub(super) fn moves<P: Family, V>(
    routes: &Routes<V>,
    hot: P,
    change: &Move,
) -> [Option<(usize, u8)>; 2] {
    let (tree, [from, to]) = (P::tree(routes), [change.from.tier(), change.to.tier()]);
    let gap = tree.seek(&key_after(hot.first()));
    [Neighbour::Floor, Neighbour::Ceiling].map(|which| {
        // A route may be high for the sake of another, so it is lowered only from a tier that the old
        // weight accounts for.
        let now = tree.beside(&gap, which)?.learned_tier();
        (now < to || now > to && now <= from).then_some((gap.rank_of(which)?, to))
    })
}

impl<V: Send + Sync + 'static> Table for RouteContents<V> {
    fn len(&self) -> usize {
        self.routes.count()
    }

    fn cardinality(&self) -> usize {
        self.routes.tracked()
    }

    fn measure(&self, stats: &mut Stats) {
        stats.front_len = self.front.len;
        stats.memory_bytes += self.routes.v4.memory_bytes()
            + self.routes.v6.memory_bytes()
            + self.front.memory_bytes();
        stats.learned_share = match self.front.coverage {
            RouteCoverage::Nothing => stats.learned_share,
            RouteCoverage::Selected => stats.learned_share.max(stats.recent_hit_ratio),
            // No lookup reaches the treap, and the blocks have no order to learn.
            RouteCoverage::Everything => 0.0,
        };
    }

    fn identify(_: &Version<Self>, record: &Record) -> Option<Subject> {
        Some(Subject::of_bits(record.locator))
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        let Self { routes, front, .. } = &version.table;
        // No lookup would gain from a move, as none reaches the treap.
        if front.coverage == RouteCoverage::Everything {
            return Reweighed::Stays;
        }
        match route_of(&version.hasher, change.hash, &change.subject)
            .filter(|net| routes.get(*net).is_some())
        {
            None => Reweighed::Absent,
            Some(net) if as_key!(net, |hot| moves(routes, hot, change)) == [None; 2] => {
                Reweighed::Stays
            }
            Some(_) => Reweighed::Moves,
        }
    }

    fn segment_of(version: &Version<Self>, _: u64, _: u128) -> Option<SegmentInfo> {
        // The whole selection is one segment, and its price is that of admitting a few routes.
        let is_selective = version.table.front.coverage == RouteCoverage::Selected;
        is_selective.then_some(SegmentInfo {
            id: 0,
            cost: 128,
            is_selective,
        })
    }
}
