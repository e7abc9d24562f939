//! The route table as the engine sees it, with routes as what can be hot.

use ipnet::IpNet;

use super::blocks::{FrontEdit, RouteCompiler, RouteCoverage, RouteFront};
use super::matching::{Reach, key_after};
use super::prefix::as_key;
use super::subject::route_of;
use super::trees::{Family, Routes};
use crate::engine::record::Record;
use crate::engine::{
    Contents, DraftParts, Editable, Move, RecompileRequest, Recompiled, RemovedSubjects, Reweighed,
    SegmentInfo, Stats, Table, Version,
};
use crate::oracle::subject::Subject;
use crate::reclaim::{Garbage, Ledger};
use crate::treap::{Editor, Neighbour, Tree, WriteClock};

pub(crate) struct RouteContents<V> {
    /// What lookups read: the same as `blocks` once it is published, but nothing in a draft.
    pub(super) front: RouteFront<V>,
    /// The front that this version owns. A draft's follows its routes only at the commit.
    blocks: RouteFront<V>,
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
            front: RouteFront::default(),
            blocks: RouteFront::default(),
            routes,
            clock: WriteClock::default(),
        }
    }
}

impl<V> RouteContents<V> {
    fn front_edit<'a>(&'a mut self, ledger: &'a mut Ledger) -> FrontEdit<'a, V> {
        FrontEdit {
            routes: &self.routes,
            front: &mut self.blocks,
            ledger,
        }
    }
}

/// The routes that a write has announced, changed or withdrawn, and the compiler that will follow them.
#[derive(Default)]
pub(crate) struct RouteJournal {
    changes: Vec<IpNet>,
    /// Set once there are so many that it is quicker to compile the front anew.
    has_given_up: bool,
    /// It has followed every write that was published. Without one, the front is compiled anew. Whoever
    /// uses it takes it out, so that a panic leaves none.
    compiler: Option<RouteCompiler>,
}

impl RouteJournal {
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

unsafe impl<V> Contents for RouteContents<V> {
    type Journal = RouteJournal;

    unsafe fn alias(&self) -> Self {
        // SAFETY: the caller's promise.
        let routes = unsafe {
            Routes {
                v4: self.routes.v4.alias(),
                v6: self.routes.v6.alias(),
            }
        };
        Self {
            front: RouteFront::default(),
            // SAFETY: the caller's promise.
            blocks: unsafe { self.blocks.alias() },
            routes,
            clock: self.clock,
        }
    }

    unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise.
        unsafe { [self.routes.v4.garbage(), self.routes.v6.garbage()] }
            .into_iter()
            .flatten()
            .for_each(&mut *list);
        // SAFETY: the caller's promise.
        unsafe { self.blocks.list_garbage(list) };
    }

    fn is_inert(&self) -> bool {
        true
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
        stats.memory_bytes +=
            self.routes.v4.memory_bytes() + self.routes.v6.memory_bytes() + self.front.bytes();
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

unsafe impl<V: Send + Sync + 'static> Editable for RouteContents<V> {
    unsafe fn to_publish(&self) -> Self {
        // SAFETY: the caller's promise. Only `blocks` is ever changed or retired.
        unsafe {
            Self {
                front: self.blocks.alias(),
                ..self.alias()
            }
        }
    }

    fn journal_len(journal: &RouteJournal) -> usize {
        journal.changes.len()
    }

    fn truncate_journal(journal: &mut RouteJournal, len: usize) {
        journal.changes.truncate(len);
    }

    fn clear_journal(journal: &mut RouteJournal) {
        (journal.changes, journal.has_given_up) = Default::default();
    }

    unsafe fn update_front(draft: DraftParts<'_, Self>, anew: bool) {
        let edit = &mut draft.table.front_edit(draft.ledger);
        let mut compiler =
            (draft.journal.compiler.take()).filter(|_| !anew && !draft.journal.has_given_up);
        compiler.take_if(|compiler| !compiler.follow(edit, &draft.journal.changes));
        let compiler = compiler.unwrap_or_else(|| {
            *draft.removed = RemovedSubjects::Any;
            RouteCompiler::start(edit, draft.hasher, draft.capacity)
        });
        *draft.journal = RouteJournal {
            compiler: Some(compiler),
            ..RouteJournal::default()
        };
    }

    unsafe fn recompile(
        draft: DraftParts<'_, Self>,
        _: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let Some(mut compiler) = draft.journal.compiler.take() else {
            return Recompiled::default();
        };
        let result = compiler.recompile(&mut draft.table.front_edit(draft.ledger), request);
        draft.journal.compiler = Some(compiler);
        result
    }

    fn apply_move(mut draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool {
        fn apply<P: Family, V: Send + Sync + 'static>(
            draft: &mut DraftParts<'_, RouteContents<V>>,
            hot: P,
            change: &Move,
        ) -> bool {
            let moves = moves(&draft.table.routes, hot, change)
                .into_iter()
                .flatten();
            moves
                .map(|(rank, tier)| draft.editor::<P>(0).set_learned_tier(rank, tier))
                .count()
                > 0
        }
        route_of(current.hasher(), change.hash, &change.subject)
            .is_some_and(|net| as_key!(net, |hot| apply(&mut draft, hot, change)))
    }
}
