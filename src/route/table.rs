//! The route table's contents, two trees and their front, and every write to them.
//!
//! The front points to the trees' values, so each write notes its prefixes for the commit to patch into the
//! front. Nothing outside this module can change a draft's trees.

use ipnet::IpNet;

use super::blocks::{Arena, FrontEdit, PublishedFront, RouteFront, Selection};
use super::learn::moves;
use super::matching::Reach;
use super::prefix::as_key;
use super::subject::{hash_of, route_of};
use super::trees::{Family, Routes};
use crate::engine::{
    Contents, Draft, DraftState, Editable, Move, RecompileRequest, Recompiled, Version,
};
use crate::reclaim::Garbage;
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

impl<V: Send + Sync + 'static> DraftState<RouteContents<V>> {
    /// An editor of one family's tree. `revision` is zero if no route is to change.
    fn editor<P: Family>(&mut self, revision: u64) -> Editor<'_, P, V, Reach<P::Address>> {
        let table = &mut self.version.table;
        table.clock.now = table.clock.now.max(revision);
        // SAFETY: the tree and the ledger are parts of one draft, and the bounds allow any thread to drop
        // the routes.
        unsafe { Editor::new(P::tree_mut(&mut table.routes), &mut self.ledger, revision) }
    }

    /// # Safety
    ///
    /// The draft is outside any atomic step.
    unsafe fn front_edit(&mut self) -> FrontEdit<'_, V> {
        let RouteContents { routes, blocks, .. } = &mut self.version.table;
        FrontEdit {
            routes,
            changes: self.journal.changes(),
            capacity: self.capacity,
            front: blocks,
            // SAFETY: the caller's promise, and the blocks and the ledger are parts of one draft.
            arena: unsafe { Arena::new(&mut self.ledger) },
        }
    }
}

impl<V: Send + Sync + 'static> Draft<'_, RouteContents<V>> {
    /// Begins an edit of the routes.
    fn begin(&mut self) -> &mut DraftState<RouteContents<V>> {
        /// To patch the front for one route costs about as much as to compile this many.
        const ROUTES_PER_PATCH: usize = 32;
        // SAFETY: each caller notes the routes that it changes, or has the journal give up.
        let draft = unsafe { self.state() };
        (draft.journal).begin(256 + draft.version.table.routes.count() / ROUTES_PER_PATCH);
        draft
    }

    /// Sets or removes the route for `prefix`. `read` is given the value that it had before anything
    /// changes, so that a panic there changes nothing.
    pub(super) fn set<P: Family, R>(
        &mut self,
        prefix: P,
        value: Option<V>,
        read: fn(&V) -> R,
    ) -> Option<R> {
        let (tree, mut path) = (P::tree(&self.version().table.routes), Path::START);
        let result = tree.trace(&prefix, &mut path).map(|old| read(old.value()));
        if result.is_none() && value.is_none() {
            return None;
        }
        let draft = self.begin();
        let row = value.map(|value| Row::new(prefix, value, 0, &mut draft.ledger));
        draft.journal.note(|| prefix.to_net());
        let mut editor = draft.editor::<P>(draft.next_revision());
        match row {
            Some(row) if result.is_some() => editor.replace(&path, row),
            Some(row) => editor.insert(&path, row),
            None => editor.remove(&path),
        }
        draft.journal.confirm();
        result
    }

    /// Fills one family's empty tree. Of several routes for one prefix, the last wins.
    pub(super) fn load_family<P: Family>(&mut self, mut routes: Vec<(P, V)>) {
        sort_and_dedup(&mut routes);
        let draft = self.begin();
        draft.journal.give_up();
        draft.editor(0).load(routes, |_| 0);
    }

    /// Withdraws the routes of one family that have these ranks, which ascend.
    pub(super) fn withdraw<P: Family>(&mut self, ranks: &[usize]) {
        if ranks.is_empty() {
            return;
        }
        let draft = self.begin();
        let tree = P::tree(&draft.version.table.routes);
        // Otherwise a route could leave the tree without being noted.
        assert!(ranks.is_sorted_by(|a, b| a < b) && ranks.last() < Some(&tree.len()));
        if draft.journal.takes(ranks.len()) {
            for route in ranks.iter().filter_map(|rank| tree.select(*rank)) {
                draft.journal.note(|| route.key().to_net());
            }
        }
        draft.editor::<P>(draft.next_revision()).remove_all(ranks);
        draft.journal.confirm();
    }

    /// Withdraws every route of one family.
    pub(super) fn withdraw_all<P: Family>(&mut self) {
        let draft = self.begin();
        let len = P::tree(&draft.version.table.routes).len();
        draft.journal.give_up();
        draft
            .editor::<P>(draft.next_revision())
            .remove_ranks(0..len);
        draft.journal.confirm();
    }
}

// SAFETY: the trees are changed only by an `Editor`, and the blocks through an `Arena`.
unsafe impl<V> Contents for RouteContents<V> {
    type Change = IpNet;
    /// It has followed every write that was published. Whoever uses it takes it out, so that after a panic
    /// there is none, and the next commit compiles the front anew.
    type FrontState = Option<Selection>;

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
        // SAFETY: the caller's promise. A draft is published only after its blocks have followed
        // its changes, and a version keeps the values of its trees alive.
        unsafe {
            Self {
                front: PublishedFront::new(self.blocks.alias()),
                ..self.alias()
            }
        }
    }

    unsafe fn follow_journal(draft: &mut DraftState<Self>) -> bool {
        let Some(mut selection) = draft.front_state.take() else {
            return false;
        };
        // SAFETY: the caller's promise.
        let has_followed = unsafe { draft.front_edit() }.follow(&mut selection);
        draft.front_state = has_followed.then_some(selection);
        has_followed
    }

    unsafe fn rebuild_front(draft: &mut DraftState<Self>) {
        draft.front_state = None;
        // SAFETY: the caller's promise.
        unsafe { draft.front_edit() }.compile();
        draft.front_state = Some(Selection::default());
    }

    unsafe fn recompile(
        draft: &mut DraftState<Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let Some(mut selection) = draft.front_state.take() else {
            return Recompiled::default();
        };
        let (nominees, hasher) = (request.nominees.iter(), &current.hasher);
        let nominees = nominees.filter_map(|(hash, subject)| route_of(hasher, *hash, subject));
        let heat = |net| (request.estimate)(hash_of(hasher, net));
        // SAFETY: the caller's promise.
        let result = unsafe { draft.front_edit() }.admit(&mut selection, nominees.collect(), &heat);
        draft.front_state = Some(selection);
        result
    }

    fn apply_move(draft: &mut DraftState<Self>, current: &Version<Self>, change: &Move) -> bool {
        fn apply<P: Family, V: Send + Sync + 'static>(
            draft: &mut DraftState<RouteContents<V>>,
            hot: P,
            change: &Move,
        ) -> bool {
            let moves = moves(&draft.version.table.routes, hot, change);
            for (rank, tier) in moves.into_iter().flatten() {
                draft.editor::<P>(0).set_learned_tier(rank, tier);
            }
            moves != [None; 2]
        }
        route_of(&current.hasher, change.hash, &change.subject)
            .is_some_and(|net| as_key!(net, |hot| apply(draft, hot, change)))
    }
}
