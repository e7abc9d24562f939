//! The route table as the engine sees it, with routes as what can be hot.

use ipnet::IpNet;

use super::blocks::{PublishedFront, RouteCompiler, RouteCoverage};
use super::matching::{Reach, key_after};
use super::prefix::as_key;
use super::subject::{hash_of, route_of};
use super::trees::{Family, Routes};
use crate::engine::record::Record;
use crate::engine::{
    Contents, DraftParts, Move, RecompileRequest, Recompiled, RemovedSubjects, Reweighed,
    SegmentInfo, Stats, Table, Version,
};
use crate::oracle::subject::Subject;
use crate::reclaim::Garbage;
use crate::treap::{Editor, Neighbour, Tree, WriteClock};

pub(crate) struct RouteContents<V> {
    /// It is empty in a draft, because the compiler follows a write only at its commit.
    pub(super) front: PublishedFront<V>,
    pub(super) routes: Routes<V>,
    pub(super) clock: WriteClock,
}

impl<V> Default for RouteContents<V> {
    fn default() -> Self {
        let routes = Routes {
            v4: Tree::default(),
            v6: Tree::default(),
        };
        Self {
            front: PublishedFront::default(),
            routes,
            clock: WriteClock::default(),
        }
    }
}

/// The routes that a write has announced, changed or withdrawn, and the compiler that will follow them.
pub(crate) struct RouteJournal<V> {
    changes: Vec<IpNet>,
    /// Set once there are so many changes that it is quicker to compile the front anew.
    has_given_up: bool,
    /// It has followed every write that was published. Whoever uses it takes it out, so that after a panic
    /// there is none, and the next commit compiles the front anew.
    compiler: Option<RouteCompiler<V>>,
}

impl<V> Default for RouteJournal<V> {
    fn default() -> Self {
        Self {
            changes: Vec::new(),
            has_given_up: false,
            compiler: None,
        }
    }
}

impl<V> RouteJournal<V> {
    /// Has the next commit compile the front anew.
    pub(super) fn give_up(&mut self) {
        (self.changes, self.has_given_up) = (Vec::new(), true);
    }
}

impl<V: Send + Sync + 'static> DraftParts<'_, RouteContents<V>> {
    /// An editor of one family's tree. `revision` is zero if no route is to change. Whoever changes routes
    /// must [`note`](Self::note) them, as the front borrows their values.
    pub(super) fn editor<P: Family>(
        &mut self,
        revision: u64,
    ) -> Editor<'_, P, V, Reach<P::Address>> {
        self.table.clock.now = self.table.clock.now.max(revision);
        // SAFETY: the tree and the ledger are parts of one draft, and the bounds allow any thread to drop
        // the routes.
        unsafe { Editor::new(P::tree_mut(&mut self.table.routes), self.ledger, revision) }
    }

    pub(super) fn note(&mut self, changed: impl ExactSizeIterator<Item = IpNet>) {
        *self.is_edited = true;
        // To patch the front for one route costs about as much as to compile this many.
        const ROUTES_PER_PATCH: usize = 32;
        if self.journal.changes.len() + changed.len()
            > 256 + self.table.routes.count() / ROUTES_PER_PATCH
        {
            self.journal.give_up();
        } else if !self.journal.has_given_up {
            self.journal.changes.extend(changed);
        }
    }
}

/// The ranks and new tiers of a hot route and of the route after it. A lookup of the hot route ends in
/// the gap between them, and a gap is shallow only if both its ends are high.
fn moves<P: Family, V>(routes: &Routes<V>, hot: P, change: &Move) -> [Option<(usize, u8)>; 2] {
    let (tree, [from, to]) = (P::tree(routes), [change.from.tier(), change.to.tier()]);
    let gap = tree.seek(&key_after(hot.first()));
    [Neighbour::Floor, Neighbour::Ceiling].map(|which| {
        // A route may be high for the sake of another, so it is lowered only from a tier that the old
        // weight accounts for.
        let now = tree.beside(&gap, which)?.learned_tier();
        (now < to || now > to && now <= from).then_some((gap.rank_of(which)?, to))
    })
}

impl<V> Contents for RouteContents<V> {
    type Journal = RouteJournal<V>;

    unsafe fn alias(&self) -> Self {
        // SAFETY: the caller's promise.
        let routes = unsafe {
            Routes {
                v4: self.routes.v4.alias(),
                v6: self.routes.v6.alias(),
            }
        };
        Self {
            front: PublishedFront::default(),
            routes,
            clock: self.clock,
        }
    }

    unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise.
        unsafe { [self.routes.v4.garbage(), self.routes.v6.garbage()] }
            .into_iter()
            .flatten()
            .for_each(list);
    }

    fn is_inert(&self) -> bool {
        self.front.coverage == RouteCoverage::Nothing
    }
}

impl<V: Send + Sync + 'static> Table for RouteContents<V> {
    fn len(&self) -> usize {
        self.routes.count()
    }

    fn cardinality(&self) -> usize {
        self.routes.tracked()
    }

    fn measure(&self, stats: &mut Stats) {
        (stats.len, stats.front_len) = (self.routes.count(), self.front.len);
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

    unsafe fn to_publish(&self, journal: &mut RouteJournal<V>) -> Self {
        let front = (journal.compiler.as_ref()).map(|compiler| compiler.front().clone());
        // SAFETY: the caller's promise. A draft is published only after `update_front` has had the compiler
        // follow its changes, and a version keeps the values of its trees alive.
        unsafe {
            Self {
                front: PublishedFront::new(front.unwrap_or_default()),
                ..self.alias()
            }
        }
    }

    fn journal_len(journal: &RouteJournal<V>) -> usize {
        journal.changes.len()
    }

    fn truncate_journal(journal: &mut RouteJournal<V>, len: usize) {
        journal.changes.truncate(len);
    }

    fn clear_journal(journal: &mut RouteJournal<V>) {
        (journal.changes, journal.has_given_up) = Default::default();
    }

    unsafe fn update_front(draft: DraftParts<'_, Self>, anew: bool) {
        let (routes, journal) = (&draft.table.routes, std::mem::take(draft.journal));
        let compiler = journal.compiler.filter(|_| !anew && !journal.has_given_up);
        let followed = compiler.and_then(|compiler| compiler.follow(routes, &journal.changes));
        draft.journal.compiler = Some(followed.unwrap_or_else(|| {
            *draft.removed = RemovedSubjects::Any;
            RouteCompiler::new(routes, draft.capacity)
        }));
    }

    unsafe fn recompile(
        draft: DraftParts<'_, Self>,
        _: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let Some(mut compiler) = draft.journal.compiler.take() else {
            return Recompiled::default();
        };
        let nominees = request.nominees.iter();
        let nominees =
            nominees.filter_map(|(hash, subject)| route_of(draft.hasher, *hash, subject));
        let heat = |net| (request.estimate)(hash_of(draft.hasher, net));
        let result = compiler.admit(&draft.table.routes, nominees.collect(), &heat);
        draft.journal.compiler = Some(compiler);
        result
    }

    fn apply_move(mut draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool {
        fn apply<P: Family, V: Send + Sync + 'static>(
            draft: &mut DraftParts<'_, RouteContents<V>>,
            hot: P,
            change: &Move,
        ) -> bool {
            let moves = moves(&draft.table.routes, hot, change);
            for (rank, tier) in moves.into_iter().flatten() {
                draft.editor::<P>(0).set_learned_tier(rank, tier);
            }
            moves != [None; 2]
        }
        route_of(current.hasher(), change.hash, &change.subject)
            .is_some_and(|net| as_key!(net, |hot| apply(&mut draft, hot, change)))
    }

    fn identify(_: &Version<Self>, record: &Record) -> Option<Subject> {
        Some(Subject::of_bits(record.locator))
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        let Self { routes, front, .. } = version.table();
        // No lookup would gain from a move, as none reaches the treap.
        if front.coverage == RouteCoverage::Everything {
            return Reweighed::Stays;
        }
        match route_of(version.hasher(), change.hash, &change.subject)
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
        let is_selective = version.table().front.coverage == RouteCoverage::Selected;
        is_selective.then_some(SegmentInfo {
            id: 0,
            cost: 128,
            is_selective,
        })
    }
}
