//! Writes to the map's table. Each hands the journal what the tree says that it changed.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Range;

use super::table::{MapGarbage, MapTable, hash_to_store};
use crate::engine::{Draft, Facade};
use crate::oracle::tier::{LogWeight, draw_level};
use crate::treap::kinds::{is_bytes, is_plain};
use crate::treap::{EntryChange, Item, Summary, Tree, TreeEdit, WriteClock};
use crate::unwind::Contained;

impl<F, K, V, S> Draft<F>
where
    F: Facade<Table = MapTable<K, V, S>>,
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// The entries so far.
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        self.view().version().table().tree()
    }

    fn clock(&self) -> WriteClock {
        self.view().version().table().clock
    }

    /// `clock` has stamped what `edit` adds.
    fn apply(&mut self, edit: TreeEdit<K, V, S>, clock: WriteClock) {
        self.edit(|table| {
            table.clock = clock;
            [table.tree.apply(edit)]
        });
    }

    fn discard(&mut self, removed: MapGarbage<K, V, S>) -> Option<&V> {
        match self.keep(removed, is_plain::<K>() && is_plain::<V>()) {
            MapGarbage::Entry(item) => Some(item.value()),
            _ => None,
        }
    }

    /// Stores `value`, and returns the one that it replaces. The key keeps what was learned of it.
    pub(crate) fn put(&mut self, key: K, value: V) -> Option<&V> {
        let random_level = draw_level(self.generator());
        let mut clock = self.clock();
        let stamp = clock.tick();
        let hasher = self.view().version().hasher();
        let cursor = self.tree().seek_to_edit(&key);
        let Some(old) = cursor.entry() else {
            let hash = hash_to_store(hasher, &key);
            let edit = cursor.insert(
                Item::with_cloned_key(key, value, hash, random_level).stamped(stamp),
                LogWeight::ZERO.priority(random_level),
            );
            drop(cursor);
            self.apply(edit, clock);
            return None;
        };
        // As in `BTreeMap`, the old key stays. For known types, equal keys cannot be told apart.
        let (key, spare) = if is_plain::<K>() || is_bytes::<K>() {
            (key, None)
        } else {
            (old.key().clone(), Some(key))
        };
        let (hash, old) = (old.pair().map_or(0, |pair| pair.hash), old.to_item());
        let edit = cursor
            .replace(Item::with_cloned_key(key, value, hash, old.random_level).stamped(stamp));
        drop(cursor);
        if let Some(key) = spare {
            self.discard(MapGarbage::Key(Contained::new(key)));
        }
        self.apply(edit, clock);
        self.discard(MapGarbage::Entry(old))
    }

    /// Removes an entry, and returns its value.
    pub(crate) fn delete<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let cursor = self.tree().seek_to_edit(key);
        let (old, edit) = (cursor.entry()?.to_item(), cursor.remove());
        drop(cursor);
        self.apply(edit, self.clock());
        self.discard(MapGarbage::Entry(old))
    }

    /// Removes the entries with these ranks, and says how many. It takes logarithmic time, and a
    /// step for each entry only while they are few enough for the journal to list.
    pub(crate) fn delete_ranks(&mut self, ranks: Range<usize>) -> usize {
        let len = ranks.len();
        if len == 0 {
            return 0;
        }
        let mut kept = self.tree().clone();
        let removed = kept.remove_ranks(ranks);
        self.edit(|table| {
            table.tree = kept;
            removed.iter().entries().map(EntryChange::removal)
        });
        self.discard(MapGarbage::Entries(removed));
        len
    }

    pub(crate) fn delete_all(&mut self) {
        if self.tree().len() > 0 {
            let old = self.replace(MapTable {
                tree: Tree::new(),
                clock: WriteClock::start(),
                attachment: None,
            });
            self.discard(MapGarbage::Entries(old.tree));
        }
    }

    /// Removes the entries that `keep` rejects. It sees each once, in key order.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        let old = self.tree().clone();
        let (kept, removed) =
            old.filtered(|entry| (!keep(entry.key(), entry.value())).then_some(entry));
        if !removed.is_empty() {
            self.edit(|table| {
                table.tree = kept;
                removed.into_iter().map(EntryChange::removal)
            });
            self.note_pass(old.len());
            self.discard(MapGarbage::Entries(old));
        }
    }
}
