//! Writes to the map's draft.
//!
//! Each runs its user code and notes its changes in the journal first, then edits the tree, and then
//! confirms them. The front's pointers are sound only because no entry leaves the tree in any other way.

use std::borrow::Borrow;
use std::hash::Hash;
use std::mem::needs_drop;
use std::ops::Range;

use super::table::MapTable;
use crate::Op;
use crate::engine::{Draft, DraftParts, Facade, RemovedSubjects};
use crate::front::hash_of;
use crate::hash::KeyHasher;
use crate::reclaim::Ledger;
use crate::treap::kinds::{is_bytes, is_plain};
use crate::treap::{Entry, Row, Summary, Tree, sort_and_dedup};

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
    /// Begins an edit of `count` entries, and says whether the journal is to be told of each.
    #[inline(always)]
    fn begin(&mut self, count: usize) -> bool {
        // Even an edit that panics may leave nodes that say that they were written now.
        self.table.clock.now = self.revision;
        self.journal.begin(&self.table.front, count)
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

impl<F, K, V, S> Draft<F>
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

    /// Fills an empty draft, whose front is then built anew. Of several pairs with one key, the last wins.
    pub(crate) fn load(&mut self, mut pairs: Vec<(K, V)>) {
        sort_and_dedup(&mut pairs);
        let mut parts = self.parts();
        let hasher = parts.hasher;
        parts
            .editor(0)
            .load(pairs, |key| hash_to_store(hasher, key));
    }

    /// Keeps `value` until the write lock is released, as its destructor may use the map.
    pub(crate) fn drop_later<T: Send + 'static>(&mut self, value: T) {
        self.parts().ledger.drop_later(value);
    }

    /// Stores `value`, and returns what `read` makes of the one that it replaces. The key keeps what was
    /// learned of it.
    #[inline(never)]
    pub(crate) fn put<R>(&mut self, key: K, value: V, read: fn(&V) -> R) -> Option<R> {
        let mut parts = self.parts();
        let is_noted = parts.begin(1);
        let place = parts.table.tree.place_of(&key);
        let (path, result) = (place.path, place.entry.map(|old| read(old.value())));
        let row = match place.entry.map(Entry::stored) {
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
        if is_noted {
            let placement = parts
                .journal
                .note_put(&row.stored(), result.is_none(), parts.hasher);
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
        let place = self.tree().place_of(key);
        let (path, result) = (place.path, read(place.entry?.value()));
        self.delete_at(&path);
        Some(result)
    }

    #[inline(never)]
    fn delete_at(&mut self, path: &crate::treap::Path) {
        let mut parts = self.parts();
        let is_noted = parts.begin(1);
        let entry = parts
            .table
            .tree
            .follow(path)
            .expect("the path leads to an entry");
        if is_noted {
            let placement = parts.journal.note_removal(&entry.stored(), parts.hasher);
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
        let mut parts = self.parts();
        let is_noted = parts.begin(len);
        if len > MOST_FORGOTTEN {
            *parts.removed = RemovedSubjects::Any;
        }
        if is_noted || len <= MOST_FORGOTTEN {
            for entry in parts.table.tree.iter_ranks(ranks.clone()).entries() {
                is_noted.then(|| parts.journal.note_removal(&entry.stored(), parts.hasher));
                forget(entry, parts.removed, parts.hasher);
            }
        }
        parts.editor(parts.revision).remove_ranks(ranks);
        parts.confirm();
        len
    }

    /// Does with each entry what `decide` says. It sees each once, in key order, before any is changed.
    pub(crate) fn update_all(&mut self, mut decide: impl FnMut(&K, &V) -> Op<V>) {
        let (mut values, mut removed) = (Vec::new(), Vec::new());
        self.tree()
            .iter()
            .enumerate()
            .for_each(|(rank, (key, value))| match decide(key, value) {
                Op::Put(value) => values.push((rank, value)),
                Op::Remove => removed.push(rank),
                Op::Keep => {}
            });
        if !values.is_empty() || !removed.is_empty() {
            self.update_ranks(values, &removed);
        }
    }

    fn update_ranks(&mut self, values: Vec<(usize, V)>, removed: &[usize]) {
        let mut parts = self.parts();
        let is_noted = parts.begin(values.len() + removed.len());
        if !removed.is_empty() {
            *parts.removed = RemovedSubjects::Any;
        }
        for entry in removed
            .iter()
            .take_while(|_| is_noted)
            .filter_map(|rank| parts.table.tree.select(*rank))
        {
            parts.journal.note_removal(&entry.stored(), parts.hasher);
        }
        let (hasher, mut journal) = (parts.hasher, std::mem::take(parts.journal));
        let rewrite = &mut |old: Entry<'_, K, V, S>, value, ledger: &mut Ledger| {
            let row = Row::new(old.key().clone(), value, old.stored().hash, ledger);
            is_noted.then(|| journal.note_put(&row.stored(), false, hasher));
            row
        };
        // If the edit panics, the changes before it are lost with `journal`.
        parts.journal.give_up();
        parts
            .editor(parts.revision)
            .update(values, rewrite, removed);
        *parts.journal = journal;
        parts.confirm();
    }
}
