//! The map as the engine sees it: one tree, with its keys as what can be hot.

use std::any::Any;
use std::hash::Hash;

use super::front::{MapCompiler, MapFront};
use crate::engine::record::Record;
use crate::engine::{Move, Reweighed, Table, TableTypes, Version};
use crate::front::entry_hash;
use crate::hash::{Generator, KeyHasher};
use crate::oracle::subject::Subject;
use crate::oracle::tier::{LogWeight, MEAN_WIDTH, draw_level};
use crate::treap::kinds::{from_bits, is_plain, to_bits};
use crate::treap::{Entry, EntryChange, Item, PackedPath, Summary, Tree, WriteClock};
use crate::unwind::Contained;

/// What a layer publishes together with the entries, but has no key for. A `RangeMap` keeps its
/// range with no start here.
pub(crate) type Attachment = Option<std::sync::Arc<dyn Any + Send + Sync>>;

pub(crate) struct MapTable<K, V, S> {
    pub(super) tree: Tree<K, V, S>,
    pub(super) clock: WriteClock,
    pub(crate) attachment: Attachment,
}

/// What a write has taken out of the tree, or had no use for.
pub(crate) enum MapGarbage<K, V, S> {
    Entry(Item<K, V>),
    Entries(#[expect(dead_code, reason = "only dropped")] Tree<K, V, S>),
    Key(Contained<K>),
}

/// The hash that a new entry keeps. A plain key keeps none.
#[inline]
pub(super) fn hash_to_store<K: Hash>(hasher: &KeyHasher, key: &K) -> u64 {
    if is_plain::<K>() { 0 } else { hasher.hash(key) }
}

impl<K, V, S> MapTable<K, V, S> {
    #[inline]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        &self.tree
    }
}

impl<K: Ord + Hash + Clone, V, S: Summary<K, V>> MapTable<K, V, S> {
    /// Of several pairs with one key, the last wins.
    pub(crate) fn load(
        pairs: impl IntoIterator<Item = (K, V)>,
        hasher: &KeyHasher,
        generator: &mut Generator,
    ) -> Self {
        Self::from_vec(pairs.into_iter().collect(), hasher, generator)
    }

    /// The body of [`load`](Self::load). It takes a `Vec` so that it is not compiled again for each
    /// kind of iterator.
    fn from_vec(pairs: Vec<(K, V)>, hasher: &KeyHasher, generator: &mut Generator) -> Self {
        let place = |key, value| {
            let (hash, random_level) = (hash_to_store(hasher, &key), draw_level(generator));
            // All start in the lowest tier, and the cap on widths raises them evenly.
            (
                Item::with_cloned_key(key, value, hash, random_level),
                LogWeight::ZERO.priority(0),
            )
        };
        Self {
            tree: Tree::from_pairs(pairs, place),
            clock: WriteClock::start(),
            attachment: None,
        }
    }
}

impl<K, V, S> Clone for MapTable<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            tree: self.tree.clone(),
            clock: self.clock,
            attachment: self.attachment.clone(),
        }
    }
}

impl<K, V, S> TableTypes for MapTable<K, V, S> {
    type Front = MapFront<K, V>;
    type Compiler = MapCompiler<K, V, S>;
    type Change = EntryChange<K, V>;
    type Removed = MapGarbage<K, V, S>;
}

impl<K: Hash + Clone + Send + Sync + 'static, V, S> Version<MapTable<K, V, S>> {
    /// The learner keeps a clone of a key only if it has no other way to find it again.
    pub(super) fn subject_for(&self, hash: u64, key: &K) -> Subject {
        match to_bits(key) {
            Some(bits) => Subject::of_bits(bits),
            None if self.is_found_by_hash(hash) => Subject::of_bits(0),
            None => Subject::of_key(key.clone()),
        }
    }

    fn is_found_by_hash(&self, hash: u64) -> bool {
        self.front().keys.is_whole()
            && self
                .front()
                .keys
                .key_with_hash(self.hasher(), hash)
                .is_some()
    }

    /// Shows `look` the key that [`subject_for`](Self::subject_for) made a subject of, if it can.
    pub(super) fn with_key<R>(
        &self,
        hash: u64,
        subject: &Subject,
        look: impl FnOnce(&K) -> R,
    ) -> Option<R> {
        let from_bits = subject.bits().and_then(from_bits::<K>);
        let key = from_bits.as_ref().or(subject.key());
        key.or_else(|| self.front().keys.key_with_hash(self.hasher(), hash))
            .map(look)
    }
}

impl<K, V, S> Table for MapTable<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    type Source = Tree<K, V, S>;

    fn source(&self) -> &Tree<K, V, S> {
        &self.tree
    }

    fn len(&self) -> usize {
        self.tree.len()
    }

    fn cardinality(&self) -> usize {
        self.tree.len()
    }

    fn memory_bytes(&self) -> usize {
        self.tree.expected_bytes(MEAN_WIDTH)
    }

    fn identify(version: &Version<Self>, record: &Record) -> Option<Subject> {
        /// How far writes since the read may have shifted an entry, for it still to be found.
        const DRIFT: usize = 64;
        let (tree, hasher, hash) = (&version.table().tree, version.hasher(), record.hash());
        if let Some(key) = from_bits::<K>(record.locator) {
            return (hasher.hash(&key) == hash).then(|| Subject::of_bits(record.locator));
        }
        if let Some(key) = version.front().keys.key_with_hash(hasher, hash) {
            return Some(version.subject_for(hash, key));
        }
        let cursor = tree.follow(PackedPath(record.locator));
        let is_it = |entry: &Entry<'_, K, V, S>| entry_hash(entry.stored(), hasher) == hash;
        let nearby = || {
            let rank = cursor.rank();
            tree.iter_ranks(rank.saturating_sub(DRIFT)..rank + DRIFT)
                .entries()
                .find(is_it)
        };
        let entry = cursor.entry().filter(is_it).or_else(nearby)?;
        Some(Subject::of_key(entry.key().clone()))
    }

    fn reweigh(version: &Version<Self>, change: &Move) -> Reweighed {
        let find = |key: &K| version.table().tree.find(key);
        match version
            .with_key(change.hash, &change.subject, find)
            .flatten()
        {
            None => Reweighed::Absent,
            Some((entry, _)) if change.priority_for(entry) == entry.priority() => Reweighed::Stays,
            Some(_) => Reweighed::Moves,
        }
    }

    fn apply_move(&mut self, version: &Version<Self>, change: &Move) -> bool {
        let mut moved = false;
        version.with_key(change.hash, &change.subject, |key| {
            self.tree.set_priority(key, |entry| {
                let priority = change.priority_for(entry);
                moved = priority != entry.priority();
                priority
            })
        });
        moved
    }

    fn removed_by(change: &EntryChange<K, V>, hasher: &KeyHasher) -> Option<u64> {
        let removed = change.removed.as_ref().filter(|_| change.added.is_none())?;
        Some(entry_hash(removed.stored(), hasher))
    }
}
