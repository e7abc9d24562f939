//! The map's contents, a tree and its front, and every write to them.
//!
//! The front points to the tree's entries, so no entry may leave the tree without the front hearing of it.
//! Each write here notes its changes in the journal, and confirms them once the tree's edit has returned. An
//! edit that panics leaves the tree as it was, and its notes are never confirmed. Nothing outside this module
//! can change the tree or the front.

use std::any::Any;
use std::borrow::Borrow;
use std::hash::Hash;
use std::mem::{self, needs_drop};
use std::ops::Range;

use crate::Op;
use crate::engine::{
    Contents, Draft, DraftState, Editable, Move, RecompileRequest, Recompiled, RemovedSubjects,
    Version,
};
use crate::front::{Action, Answer, Front, FrontChange, FrontWriter, hash_of};
use crate::hash::KeyHasher;
use crate::oracle::subject::Subject;
use crate::reclaim::Garbage;
use crate::treap::kinds::{is_bytes, is_plain};
use crate::treap::{Editor, Entry, Path, Row, Summary, Tree, WriteClock, sort_and_dedup};

/// What a layer publishes together with the entries, but has no key for. A `RangeMap` keeps its
/// range with no start here.
pub(crate) type Attachment = Option<std::sync::Arc<dyn Any + Send + Sync>>;

pub(crate) struct MapTable<K, V, S> {
    front: Front<K, V>,
    tree: Tree<K, V, S>,
    pub(super) clock: WriteClock,
    pub(crate) attachment: Attachment,
}

impl<K, V, S> MapTable<K, V, S> {
    pub(crate) fn empty(trusts_hash: bool) -> Self {
        Self {
            front: Front::new(trusts_hash),
            tree: Tree::default(),
            clock: WriteClock::default(),
            attachment: None,
        }
    }

    #[inline(always)]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        &self.tree
    }

    #[inline(always)]
    pub(super) fn front(&self) -> &Front<K, V> {
        &self.front
    }
}

// SAFETY: the tree is changed only by an `Editor`, and the front by a `FrontWriter`.
unsafe impl<K, V, S> Contents for MapTable<K, V, S> {
    type Change = FrontChange;
    type FrontState = ();

    #[inline(always)]
    unsafe fn alias(&self) -> Self {
        // SAFETY: the caller's promise.
        let (front, tree) = unsafe { (self.front.alias(), self.tree.alias()) };
        Self {
            front,
            tree,
            clock: self.clock,
            attachment: self.attachment.clone(),
        }
    }

    unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise.
        unsafe { [self.tree.garbage(), self.front.garbage()] }
            .into_iter()
            .flatten()
            .for_each(list);
    }

    #[inline(always)]
    fn is_inert(&self) -> bool {
        self.attachment.is_none()
    }
}

impl<K, V, S> Version<MapTable<K, V, S>> {
    /// What the first way that matches in the front says of the key with this placement.
    #[inline(always)]
    pub(super) fn glance(
        &self,
        placement: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        // SAFETY: this version is borrowed, and has its own number, or zero if it is a draft.
        unsafe {
            self.table
                .front
                .get_likeliest(placement, self.number(), is_wanted)
        }
    }

    /// What the whole of the front says of it.
    #[inline(always)]
    pub(super) fn probe(&self, placement: u64, is_wanted: impl Fn(&K) -> bool) -> Answer<'_, K, V> {
        // SAFETY: as above.
        unsafe { self.table.front.get(placement, self.number(), is_wanted) }
    }
}

/// The hash that a new entry keeps. A plain key keeps none.
#[inline(always)]
fn hash_to_store<K: Hash>(hasher: &KeyHasher, key: &K) -> u64 {
    if is_plain::<K>() { 0 } else { hasher.hash(key) }
}

impl<K, V, S> DraftState<MapTable<K, V, S>>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// An editor of the tree. `revision` is zero if no entry is to change.
    #[inline(always)]
    fn editor(&mut self, revision: u64) -> Editor<'_, K, V, S> {
        // SAFETY: the tree and the ledger are parts of one draft, and the bounds allow any thread to drop
        // the entries.
        unsafe { Editor::new(&mut self.version.table.tree, &mut self.ledger, revision) }
    }

    /// # Safety
    ///
    /// As for [`Editable::rebuild_front`].
    #[inline(always)]
    unsafe fn front_writer(&mut self) -> (FrontWriter<'_, K, V>, &Tree<K, V, S>) {
        let Version { table, hasher, .. } = &mut self.version;
        // SAFETY: the caller's promise.
        let writer =
            unsafe { FrontWriter::new(&mut table.front, &mut self.ledger, hasher, self.capacity) };
        (writer, &table.tree)
    }
}

#[inline(always)]
fn removal<K: Hash + Clone, V, S>(entry: Entry<'_, K, V, S>, hasher: &KeyHasher) -> FrontChange {
    FrontChange::new(Action::Remove, &entry.stored(), hasher)
}

/// Tells the learner of a removal, if it may have raised the key or may have a clone of it to drop.
#[inline(always)]
fn forget<K: Hash, V, S>(
    entry: Entry<'_, K, V, S>,
    removed: &mut RemovedSubjects,
    hasher: &KeyHasher,
) {
    if needs_drop::<K>() || entry.learned_tier() > 0 {
        removed.extend([hash_of(&entry.stored(), hasher)].into_iter());
    }
}

impl<K, V, S> Draft<'_, MapTable<K, V, S>>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// The entries so far.
    #[inline(always)]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        &self.version().table.tree
    }

    /// Begins an edit of the entries.
    #[inline(always)]
    fn begin(&mut self) -> &mut DraftState<MapTable<K, V, S>> {
        // SAFETY: each caller keeps the rule at the top of this module.
        let draft = unsafe { self.state() };
        // Even an edit that panics may leave nodes that say that they were written now.
        draft.version.table.clock.now = draft.next_revision();
        (draft.journal).begin(draft.version.table.front.most_changes());
        draft
    }

    /// Fills an empty draft, whose front is then built anew. Of several pairs with one key, the last wins.
    pub(crate) fn load(&mut self, mut pairs: Vec<(K, V)>) {
        sort_and_dedup(&mut pairs);
        // SAFETY: the journal gives up, in place of noting each entry.
        let draft = unsafe { self.state() };
        let hasher = draft.version.hasher.clone();
        draft.journal.give_up();
        draft
            .editor(0)
            .load(pairs, |key| hash_to_store(&hasher, key));
    }

    /// Replaces the attachment. That counts as a change of the entries.
    pub(crate) fn attach(&mut self, attachment: Attachment) {
        // SAFETY: no entry changes, and the journal is left with only the notes that were confirmed.
        let draft = unsafe { self.state() };
        if let Some(old) = mem::replace(&mut draft.version.table.attachment, attachment) {
            draft.ledger.drop_later(old);
        }
        draft.journal.begin(0);
        draft.journal.confirm();
    }

    /// Stores `value`, and returns what `read` makes of the one that it replaces. The key keeps what was
    /// learned of it.
    #[inline(never)]
    pub(crate) fn put<R>(&mut self, key: K, value: V, read: fn(&V) -> R) -> Option<R> {
        let draft = self.begin();
        let (Version { table, hasher, .. }, ledger) = (&draft.version, &mut draft.ledger);
        let mut path = Path::START;
        let old = table.tree.trace(&key, &mut path);
        let result = old.map(|old| read(old.value()));
        let (key, hash, action) = match old.map(Entry::stored) {
            None => {
                let hash = hash_to_store(hasher, &key);
                (key, hash, Action::Insert)
            }
            // For these types, equal keys cannot be told apart.
            Some(old) if is_plain::<K>() || is_bytes::<K>() => (key, old.hash, Action::Overwrite),
            // As in `BTreeMap`, the old key stays.
            Some(old) => {
                ledger.drop_later(key);
                (old.key.clone(), old.hash, Action::Overwrite)
            }
        };
        let row = Row::new(key, value, hash, ledger);
        let noted = (draft.journal).note(|| FrontChange::new(action, &row.stored(), hasher));
        noted.inspect(|change| table.front.prefetch_for(change));
        let mut editor = draft.editor(draft.next_revision());
        match result {
            Some(_) => editor.replace(&path, row),
            None => editor.insert(&path, row),
        }
        draft.journal.confirm();
        result
    }

    /// Removes an entry, and returns what `read` makes of its value.
    #[inline]
    pub(crate) fn delete<Q: Ord + ?Sized, R>(&mut self, key: &Q, read: fn(&V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
    {
        // A search that finds nothing leaves the draft untouched, so that there is nothing to abandon.
        let mut path = Path::START;
        let result = read(self.tree().trace(key, &mut path)?.value());
        self.delete_at(&path);
        Some(result)
    }

    #[inline(never)]
    fn delete_at(&mut self, path: &Path) {
        let draft = self.begin();
        let Version { table, hasher, .. } = &draft.version;
        let entry = table.tree.follow(path).expect("the path leads to an entry");
        let noted = (draft.journal).note(|| removal(entry, hasher));
        noted.inspect(|change| table.front.prefetch_for(change));
        forget(entry, &mut draft.removed, hasher);
        draft.editor(draft.next_revision()).remove(path);
        draft.journal.confirm();
    }

    /// Removes the entries with these ranks, and says how many. The tree lets go of them in logarithmic
    /// time. The front takes a step for each, or is built anew if that is quicker.
    pub(crate) fn delete_ranks(&mut self, ranks: Range<usize>) -> usize {
        /// Beyond this many, the learner looks over all that it tracks.
        const MOST_FORGOTTEN: usize = 1024;
        let len = ranks.len();
        if len == 0 {
            return 0;
        }
        let draft = self.begin();
        if len > MOST_FORGOTTEN {
            draft.removed = RemovedSubjects::Any;
        }
        if draft.journal.takes(len) || len <= MOST_FORGOTTEN {
            let Version { table, hasher, .. } = &draft.version;
            for entry in table.tree.iter_ranks(ranks.clone()).entries() {
                draft.journal.note(|| removal(entry, hasher));
                forget(entry, &mut draft.removed, hasher);
            }
        }
        draft.editor(draft.next_revision()).remove_ranks(ranks);
        draft.journal.confirm();
        len
    }

    /// Does with each entry what `decide` says. It sees each once, in key order.
    pub(crate) fn update_all(&mut self, mut decide: impl FnMut(&K, &V) -> Op<V>) {
        let draft = self.begin();
        let (revision, mut has_put, mut has_removed) = (draft.next_revision(), false, false);
        let (Version { table, hasher, .. }, journal) = (&mut draft.version, &mut draft.journal);
        // SAFETY: as in `editor`, which would borrow the journal too.
        let mut editor = unsafe { Editor::new(&mut table.tree, &mut draft.ledger, revision) };
        editor.update_all(|entry, ledger| match decide(entry.key(), entry.value()) {
            Op::Put(value) => {
                let row = Row::new(entry.key().clone(), value, entry.stored().hash, ledger);
                journal.note(|| FrontChange::new(Action::Overwrite, &row.stored(), hasher));
                has_put = true;
                Op::Put(row)
            }
            Op::Remove => {
                journal.note(|| removal(entry, hasher));
                has_removed = true;
                Op::Remove
            }
            Op::Keep => Op::Keep,
        });
        if has_removed {
            draft.removed = RemovedSubjects::Any;
        }
        if has_put || has_removed {
            draft.journal.confirm();
        }
    }
}

// SAFETY: these leave the tree and the front in their draft, and change no entry.
unsafe impl<K, V, S> Editable for MapTable<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    #[inline(always)]
    unsafe fn follow_journal(draft: &mut DraftState<Self>) -> bool {
        let (Version { table, hasher, .. }, changes) =
            (&mut draft.version, draft.journal.changes());
        // SAFETY: the caller's promise, and every edit of the entries has noted its changes.
        unsafe {
            FrontWriter::new(&mut table.front, &mut draft.ledger, hasher, draft.capacity)
                .follow(table.tree.len(), changes)
        }
    }

    unsafe fn rebuild_front(draft: &mut DraftState<Self>) {
        // SAFETY: the caller's promise.
        unsafe {
            let (mut writer, tree) = draft.front_writer();
            writer.build(tree);
        }
    }

    unsafe fn recompile(
        draft: &mut DraftState<Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let find = |(hash, subject): &(u64, Subject)| {
            current.with_key(*hash, subject, |key| current.table.tree.seek(key).entry())
        };
        let nominees = request.nominees.iter().filter_map(find).map(Entry::stored);
        // SAFETY: the caller's promise, by which the entries of `current` are the draft's.
        let reordered = unsafe {
            (draft.front_writer().0).reorder(request.segment, nominees, request.estimate)
        };
        reordered.map_or_else(Recompiled::default, |reordered| Recompiled {
            is_changed: true,
            was_worthwhile: reordered.was_worthwhile,
            threshold: reordered.threshold,
        })
    }

    fn apply_move(draft: &mut DraftState<Self>, current: &Version<Self>, change: &Move) -> bool {
        let rank = current.with_key(change.hash, &change.subject, |key| {
            let cursor = draft.version.table.tree.seek(key);
            (cursor.entry()?.learned_tier() != change.to.tier()).then_some(cursor.rank)
        });
        rank.inspect(|rank| draft.editor(0).set_learned_tier(*rank, change.to.tier()))
            .is_some()
    }
}
