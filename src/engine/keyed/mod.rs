//! The map's table: one tree, with a front that is hashed by key.
//!
//! The front borrows from the tree, so only this module may change the tree.

mod edit;
#[allow(unsafe_code)]
mod front;
mod read;

use std::any::Any;
use std::hash::Hash;

use self::front::{KeyedFront, Probe};
use super::front::{Tags, Wanted};
use super::record::Record;
use super::{Parts, Reweighed, Table, Version};
use crate::hash::{Generator, KeyHasher};
use crate::oracle::tier::{Lift, MEAN_WIDTH, draw_luck};
use crate::treap::kinds::from_bits;
use crate::treap::{Entry, Item, Summary, Trail, Tree};
use crate::unwind::Contained;

pub(crate) use read::GetMany;

/// What a layer publishes together with the entries, but has no key for. A `RangeMap` keeps its
/// range with no start here.
pub(crate) type Attachment = Option<std::sync::Arc<dyn Any + Send + Sync>>;

pub(crate) struct Keyed<K, V, S> {
    tree: Tree<K, V, S>,
    pub(crate) attachment: Attachment,
}

/// What a write has taken out of the tree, or had no use for.
pub(crate) enum Removed<K, V, S> {
    Entry(Item<K, V>),
    Entries(#[expect(dead_code, reason = "only dropped")] Tree<K, V, S>),
    Key(Contained<K>),
}

/// The hash under which fronts file an entry. It runs no user code, so it is the same every time.
#[inline]
fn entry_hash<K: Hash, V, S>(entry: Entry<'_, K, V, S>, hasher: &KeyHasher) -> u64 {
    entry
        .pair()
        .map_or_else(|| hasher.hash(entry.key()), |pair| pair.hash)
}

impl<K, V, S> Keyed<K, V, S> {
    #[inline]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        &self.tree
    }
}

impl<K: Ord + Hash, V, S: Summary<K, V>> Keyed<K, V, S> {
    /// Of several pairs with one key, the last wins.
    pub(crate) fn load(
        pairs: impl IntoIterator<Item = (K, V)>,
        hasher: &KeyHasher,
        generator: &mut Generator,
    ) -> Self {
        let place = |key, value| {
            let (hash, luck) = (hasher.hash(&key), draw_luck(generator));
            (Item::new(key, value, hash, luck), Lift::NONE.priority(luck))
        };
        Self {
            tree: Tree::from_pairs(pairs, place),
            attachment: None,
        }
    }
}

impl<K, V, S> Clone for Keyed<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            tree: self.tree.clone(),
            attachment: self.attachment.clone(),
        }
    }
}

impl<K, V, S> Parts for Keyed<K, V, S> {
    type Subject = K;
    type Front = KeyedFront<K, V>;
    /// The hash of an entry that was replaced or removed.
    type Change = u64;
    type Removed = Removed<K, V, S>;
}

impl<K, V, S> Table for Keyed<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn len(&self) -> usize {
        self.tree.len()
    }

    fn spread(&self) -> usize {
        self.tree.len()
    }

    fn memory_bytes(&self) -> usize {
        self.tree.expected_bytes(MEAN_WIDTH)
    }

    fn identify(version: &Version<Self>, record: &Record) -> Option<K> {
        /// How far writes since the read may have shifted an entry, for it still to be found.
        const DRIFT: usize = 64;
        let (tree, hasher, hash) = (&version.table.tree, &version.hasher, record.hash());
        if let Some(key) = from_bits::<K>(record.clue) {
            return (hasher.hash(&key) == hash).then_some(key);
        }
        if let Some((key, _)) =
            Probe::new(version, hash).and_then(|probe| probe.find(|key| hasher.hash(key) == hash))
        {
            return Some(key.clone());
        }
        let cursor = tree.follow(Trail(record.clue));
        let is_it = |entry: &Entry<'_, K, V, S>| entry_hash(*entry, hasher) == hash;
        let nearby = || {
            let rank = cursor.rank();
            tree.iter_ranks(rank.saturating_sub(DRIFT)..rank + DRIFT)
                .entries()
                .find(is_it)
        };
        cursor
            .entry()
            .filter(is_it)
            .or_else(nearby)
            .map(|entry| entry.key().clone())
    }

    fn reweigh(&self, key: &K, _: Lift, to: Lift) -> Reweighed {
        match self.tree.find(key) {
            None => Reweighed::Absent,
            Some((entry, _)) if entry.priority() == to.priority(entry.luck()) => Reweighed::Stays,
            Some(_) => Reweighed::Moves,
        }
    }

    fn lift(&mut self, key: &K, _: Lift, to: Lift) -> bool {
        let mut moved = false;
        self.tree.set_priority(key, |entry| {
            let priority = to.priority(entry.luck());
            moved = priority != entry.priority();
            priority
        });
        moved
    }

    fn build_front<'a>(
        version: &Version<Self>,
        buckets: usize,
        wanted: impl Iterator<Item = Wanted<'a, K>>,
    ) -> Self::Front {
        KeyedFront::build(version, buckets, wanted)
    }

    fn tags(front: &Self::Front) -> &Tags {
        &front.tags
    }

    fn front_has(front: &Self::Front, hasher: &KeyHasher, _: &K, hash: u64) -> bool {
        front.filed_under(hash, hasher).next().is_some()
    }

    fn front_bytes(front: &Self::Front) -> usize {
        front.memory_bytes()
    }

    fn forget(front: &Self::Front, hasher: &KeyHasher, changes: &[u64]) {
        changes.iter().for_each(|hash| front.forget(*hash, hasher));
    }

    fn subject_of(change: u64) -> Option<u64> {
        Some(change)
    }

    fn front_owns_values() -> bool {
        false
    }
}
