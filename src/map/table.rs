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
    Contents, Draft, DraftParts, Editable, Facade, Move, RecompileRequest, Recompiled,
    RemovedSubjects, Version,
};
use crate::front::{Action, Answer, Front, FrontWriter, Journal, hash_of};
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
    type Journal = Journal;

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
            self.table()
                .front
                .get_likeliest(placement, self.number(), is_wanted)
        }
    }

    /// What the whole of the front says of it.
    #[inline(always)]
    pub(super) fn probe(&self, placement: u64, is_wanted: impl Fn(&K) -> bool) -> Answer<'_, K, V> {
        // SAFETY: as above.
        unsafe { self.table().front.get(placement, self.number(), is_wanted) }
    }
}

/// The hash that a new entry keeps. A plain key keeps none.
#[inline(always)]
fn hash_to_store<K: Hash>(hasher: &KeyHasher, key: &K) -> u64 {
    if is_plain::<K>() { 0 } else { hasher.hash(key) }
}

impl<K, V, S> DraftParts<'_, MapTable<K, V, S>>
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
        unsafe { Editor::new(&mut self.table.tree, self.ledger, revision) }
    }

    /// # Safety
    ///
    /// As for [`Editable::update_front`].
    #[inline(always)]
    unsafe fn front_writer(&mut self) -> (FrontWriter<'_, K, V>, &Tree<K, V, S>, &mut Journal) {
        let MapTable { front, tree, .. } = self.table;
        // SAFETY: the caller's promise.
        let writer = unsafe { FrontWriter::new(front, self.ledger, self.hasher, self.capacity) };
        (writer, tree, self.journal)
    }

    /// Begins an edit of at least `count` entries, and says whether the journal is to be told of each.
    #[inline(always)]
    fn begin(&mut self, count: usize) -> bool {
        // Even an edit that panics may leave nodes that say that they were written now.
        self.table.clock.now = self.revision;
        let front = &self.table.front;
        self.journal.begin((front.coverage(), front.len()), count)
    }

    #[inline(always)]
    fn confirm(&mut self) {
        self.journal.confirm();
        *self.is_edited = true;
    }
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

impl<F, K, V, S> Draft<'_, F>
where
    F: Facade<Table = MapTable<K, V, S>>,
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// The entries so far.
    #[inline(always)]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        self.view().version().table().tree()
    }

    #[inline(always)]
    fn map_parts(&mut self) -> DraftParts<'_, MapTable<K, V, S>> {
        // SAFETY: each caller keeps the rule at the top of this module.
        unsafe { self.parts() }
    }

    /// Fills an empty draft, whose front is then built anew. Of several pairs with one key, the last wins.
    pub(crate) fn load(&mut self, mut pairs: Vec<(K, V)>) {
        sort_and_dedup(&mut pairs);
        let mut parts = self.map_parts();
        let hasher = parts.hasher;
        parts.journal.give_up();
        parts
            .editor(0)
            .load(pairs, |key| hash_to_store(hasher, key));
    }

    /// Replaces the attachment. That counts as a change of the entries.
    pub(crate) fn attach(&mut self, attachment: Attachment) {
        let parts = self.map_parts();
        if let Some(old) = mem::replace(&mut parts.table.attachment, attachment) {
            parts.ledger.drop_later(old);
        }
        *parts.is_edited = true;
    }

    /// Stores `value`, and returns what `read` makes of the one that it replaces. The key keeps what was
    /// learned of it.
    #[inline(never)]
    pub(crate) fn put<R>(&mut self, key: K, value: V, read: fn(&V) -> R) -> Option<R> {
        let mut parts = self.map_parts();
        parts.begin(0);
        let mut path = Path::START;
        let old = parts.table.tree.trace(&key, &mut path);
        let result = old.map(|old| read(old.value()));
        let row = match old.map(Entry::stored) {
            None => {
                let hash = hash_to_store(parts.hasher, &key);
                Row::new(key, value, hash, parts.ledger)
            }
            // For these types, equal keys cannot be told apart.
            Some(old) if is_plain::<K>() || is_bytes::<K>() => {
                Row::new(key, value, old.hash, parts.ledger)
            }
            // As in `BTreeMap`, the old key stays.
            Some(old) => {
                parts.ledger.drop_later(key);
                Row::new(old.key.clone(), value, old.hash, parts.ledger)
            }
        };
        let action = if result.is_some() {
            Action::Overwrite
        } else {
            Action::Insert
        };
        if let Some(placement) = parts.journal.note(action, &row.stored(), parts.hasher) {
            parts.table.front.prefetch_for_write(placement);
        }
        let mut editor = parts.editor(parts.revision);
        match result {
            Some(_) => editor.replace(&path, row),
            None => editor.insert(&path, row),
        }
        parts.confirm();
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
        let mut parts = self.map_parts();
        parts.begin(0);
        let entry = parts
            .table
            .tree
            .follow(path)
            .expect("the path leads to an entry");
        if let Some(placement) = (parts.journal).note(Action::Remove, &entry.stored(), parts.hasher)
        {
            parts.table.front.prefetch_for_write(placement);
        }
        forget(entry, parts.removed, parts.hasher);
        parts.editor(parts.revision).remove(path);
        parts.confirm();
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
        let mut parts = self.map_parts();
        let is_noted = parts.begin(len);
        if len > MOST_FORGOTTEN {
            *parts.removed = RemovedSubjects::Any;
        }
        if is_noted || len <= MOST_FORGOTTEN {
            for entry in parts.table.tree.iter_ranks(ranks.clone()).entries() {
                parts
                    .journal
                    .note(Action::Remove, &entry.stored(), parts.hasher);
                forget(entry, parts.removed, parts.hasher);
            }
        }
        parts.editor(parts.revision).remove_ranks(ranks);
        parts.confirm();
        len
    }

    /// Does with each entry what `decide` says. It sees each once, in key order.
    pub(crate) fn update_all(&mut self, mut decide: impl FnMut(&K, &V) -> Op<V>) {
        let mut parts = self.map_parts();
        parts.begin(0);
        let (hasher, journal, mut has_put, mut has_removed) =
            (parts.hasher, &mut *parts.journal, false, false);
        // SAFETY: as in `editor`, which would borrow the journal too.
        let mut editor =
            unsafe { Editor::new(&mut parts.table.tree, parts.ledger, parts.revision) };
        editor.update_all(|entry, ledger| match decide(entry.key(), entry.value()) {
            Op::Put(value) => {
                let row = Row::new(entry.key().clone(), value, entry.stored().hash, ledger);
                journal.note(Action::Overwrite, &row.stored(), hasher);
                has_put = true;
                Op::Put(row)
            }
            Op::Remove => {
                journal.note(Action::Remove, &entry.stored(), hasher);
                has_removed = true;
                Op::Remove
            }
            Op::Keep => Op::Keep,
        });
        if has_removed {
            *parts.removed = RemovedSubjects::Any;
        }
        if has_put || has_removed {
            parts.confirm();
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
    fn journal_len(journal: &Journal) -> usize {
        journal.len()
    }

    fn truncate_journal(journal: &mut Journal, len: usize) {
        journal.truncate(len);
    }

    fn clear_journal(journal: &mut Journal) {
        *journal = Journal::default();
    }

    #[inline(always)]
    unsafe fn update_front(mut draft: DraftParts<'_, Self>) {
        // SAFETY: the caller's promise, and every edit of the entries has noted its changes.
        unsafe {
            let (mut writer, tree, journal) = draft.front_writer();
            if !writer.follow(tree.len(), journal) {
                Self::rebuild_front(draft);
            }
        }
    }

    #[inline(never)]
    unsafe fn rebuild_front(mut draft: DraftParts<'_, Self>) {
        (*draft.journal, *draft.removed) = (Journal::default(), RemovedSubjects::Any);
        // SAFETY: the caller's promise.
        unsafe {
            let (mut writer, tree, _) = draft.front_writer();
            writer.build(tree);
        }
    }

    unsafe fn recompile(
        mut draft: DraftParts<'_, Self>,
        current: &Version<Self>,
        request: &RecompileRequest<'_>,
    ) -> Recompiled {
        let find = |(hash, subject): &(u64, Subject)| {
            current.with_key(*hash, subject, |key| current.table().tree.seek(key).entry())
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

    fn apply_move(mut draft: DraftParts<'_, Self>, current: &Version<Self>, change: &Move) -> bool {
        let rank = current.with_key(change.hash, &change.subject, |key| {
            let cursor = draft.table.tree.seek(key);
            (cursor.entry()?.learned_tier() != change.to.tier()).then_some(cursor.rank)
        });
        rank.inspect(|rank| draft.editor(0).set_learned_tier(*rank, change.to.tier()))
            .is_some()
    }
}
