//! The route table's contents, two trees and their front, and every write to them.
//!
//! The front points to the trees' values, so each write notes its prefixes for the commit to patch into the
//! front. Nothing outside this module can change a draft's trees.

use ipnet::IpNet;

use super::blocks::{Arena, FrontEdit, PublishedFront, RouteCompiler, RouteFront};
use super::learn::moves;
use super::matching::Reach;
use super::prefix::{V4, V6, as_key};
use super::subject::{hash_of, route_of};
use super::trees::{Family, Routes};
use super::view::RouteView;
use crate::engine::{
    Contents, Draft, DraftParts, Editable, Facade, Move, RecompileRequest, Recompiled,
    RemovedSubjects, Version,
};
use crate::reclaim::{Garbage, Ledger};
use crate::treap::{Editor, Path, Row, Tree, WriteClock, sort_and_dedup};

pub(crate) struct RouteContents<V> {
    /// What lookups read. Once it is published it is the same as `blocks`, and in a draft it is empty.
    pub(super) front: PublishedFront<V>,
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
            front: PublishedFront::default(),
            blocks: RouteFront::default(),
            routes,
            clock: WriteClock::default(),
        }
    }
}

impl<V> RouteContents<V> {
    /// # Safety
    ///
    /// These are the contents of the draft that has `ledger`, which is outside any atomic step.
    unsafe fn front_edit<'a>(&'a mut self, ledger: &'a mut Ledger) -> FrontEdit<'a, V> {
        FrontEdit {
            routes: &self.routes,
            front: &mut self.blocks,
            // SAFETY: the caller's promise, and the compiler keeps no trie of its own.
            arena: unsafe { Arena::new(ledger) },
        }
    }
}

/// The routes that a write has announced, changed or withdrawn, and the compiler that will follow them.
#[derive(Default)]
pub(crate) struct RouteJournal {
    changes: Vec<IpNet>,
    /// Set once there are so many changes that it is quicker to compile the front anew.
    has_given_up: bool,
    /// It has followed every write that was published. Whoever uses it takes it out, so that after a panic
    /// there is none, and the next commit compiles the front anew.
    compiler: Option<RouteCompiler>,
}

impl RouteJournal {
    /// Has the next commit compile the front anew.
    fn give_up(&mut self) {
        (self.changes, self.has_given_up) = (Vec::new(), true);
    }
}

impl<V: Send + Sync + 'static> DraftParts<'_, RouteContents<V>> {
    /// An editor of one family's tree. `revision` is zero if no route is to change. Whoever changes routes
    /// must [`note`](Self::note) them, as the front borrows their values.
    fn editor<P: Family>(&mut self, revision: u64) -> Editor<'_, P, V, Reach<P::Address>> {
        self.table.clock.now = self.table.clock.now.max(revision);
        // SAFETY: the tree and the ledger are parts of one draft, and the bounds allow any thread to drop
        // the routes.
        unsafe { Editor::new(P::tree_mut(&mut self.table.routes), self.ledger, revision) }
    }

    fn note(&mut self, changed: impl ExactSizeIterator<Item = IpNet>) {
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

    /// Withdraws the routes of one family that have these ranks, which ascend.
    fn withdraw<P: Family>(&mut self, ranks: &[usize]) {
        let tree = P::tree(&self.table.routes);
        // Otherwise a route could leave the tree without being noted.
        assert!(ranks.is_sorted_by(|a, b| a < b) && ranks.last() < Some(&tree.len()));
        let gone = ranks.iter().filter_map(|rank| tree.select(*rank));
        let gone = Vec::from_iter(gone.map(|route| route.key().to_net()));
        self.note(gone.into_iter());
        self.editor::<P>(self.revision).remove_all(ranks);
    }
}

impl<V: Send + Sync + 'static> Draft<'_, RouteView<V>> {
    fn route_parts(&mut self) -> DraftParts<'_, RouteContents<V>> {
        // SAFETY: each caller notes the routes that it changes.
        unsafe { self.parts() }
    }

    /// Sets or removes the route for `prefix`. `read` is given the value that it had before anything
    /// changes, so that a panic there changes nothing.
    pub(super) fn set<P: Family, R>(
        &mut self,
        prefix: P,
        value: Option<V>,
        read: fn(&V) -> R,
    ) -> Option<R> {
        let (tree, mut path) = (P::tree(&self.view().version().table().routes), Path::START);
        let result = tree.trace(&prefix, &mut path).map(|old| read(old.value()));
        if result.is_none() && value.is_none() {
            return None;
        }
        let mut parts = self.route_parts();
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

    /// Fills one family's empty tree. Of several routes for one prefix, the last wins.
    pub(super) fn load_family<P: Family>(&mut self, mut routes: Vec<(P, V)>) {
        sort_and_dedup(&mut routes);
        let mut parts = self.route_parts();
        parts.journal.give_up();
        parts.editor(0).load(routes, |_| 0);
    }

    /// Withdraws the routes with these ranks, which ascend. IPv6 routes are ranked after IPv4 ones.
    pub(super) fn withdraw_ranks(&mut self, mut ranks: Vec<usize>) {
        let mut parts = self.route_parts();
        let first_v6 = parts.table.routes.v4.len();
        let v6 = Vec::from_iter(
            ranks
                .extract_if(.., |rank| *rank >= first_v6)
                .map(|rank| rank - first_v6),
        );
        parts.withdraw::<V4>(&ranks);
        parts.withdraw::<V6>(&v6);
    }

    pub(super) fn withdraw_all(&mut self) {
        let mut parts = self.route_parts();
        let (v4, v6) = (parts.table.routes.v4.len(), parts.table.routes.v6.len());
        parts.journal.give_up();
        parts.editor::<V4>(parts.revision).remove_ranks(0..v4);
        parts.editor::<V6>(parts.revision).remove_ranks(0..v6);
        *parts.is_edited = true;
    }
}

// SAFETY: the trees are changed only by an `Editor`, and the blocks through an `Arena`.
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
            front: PublishedFront::default(),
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

// SAFETY: these leave the trees and the front in their draft, and change no route.
unsafe impl<V: Send + Sync + 'static> Editable for RouteContents<V> {
    unsafe fn to_publish(&self) -> Self {
        // SAFETY: the caller's promise. A draft is published only after `update_front` has had the compiler
        // follow its changes, and a version keeps the values of its trees alive.
        unsafe {
            Self {
                front: PublishedFront::new(self.blocks.alias()),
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

    unsafe fn update_front(draft: DraftParts<'_, Self>) {
        // SAFETY: the caller's promise.
        let edit = &mut unsafe { draft.table.front_edit(draft.ledger) };
        let journal = std::mem::take(draft.journal);
        let compiler = journal.compiler.filter(|_| !journal.has_given_up);
        let followed = compiler.and_then(|compiler| compiler.follow(edit, &journal.changes));
        draft.journal.compiler = Some(followed.unwrap_or_else(|| {
            *draft.removed = RemovedSubjects::Any;
            RouteCompiler::new(edit, draft.capacity)
        }));
    }

    unsafe fn rebuild_front(draft: DraftParts<'_, Self>) {
        draft.journal.give_up();
        // SAFETY: the caller's promise.
        unsafe { Self::update_front(draft) }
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
        // SAFETY: the caller's promise.
        let edit = &mut unsafe { draft.table.front_edit(draft.ledger) };
        let result = compiler.admit(edit, nominees.collect(), &heat);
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
}
