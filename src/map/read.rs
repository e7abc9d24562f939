//! Reads of one version: the front, then the tree, and a note of each for the learner.

use std::borrow::Borrow;
use std::hash::Hash;

use equivalent::Comparable;
use smallvec::SmallVec;

use super::table::MapTable;
use crate::engine::Version;
use crate::engine::record::{Outcome, Record};
use crate::front::{Answer, Coverage, hash_of, placement};
use crate::hint::unlikely;
use crate::treap::kinds::{is_integer, is_known_form, to_bits};
use crate::treap::{Cursor, Entry, Found, Neighbour, Node, Tree};

/// A form of a key that a map can be searched by.
pub(super) trait Query<K>: Copy {
    type Form: ?Sized;

    fn form(&self) -> &Self::Form;
    fn is(self, key: &K) -> bool;
    fn search<V, S>(self, node: Node<'_, K, V, S>) -> Found;

    #[inline(never)]
    fn seek<V, S>(self, tree: &Tree<K, V, S>) -> Cursor<'_, K, V, S> {
        tree.seek_by(|node| self.search(node))
    }
}

/// A form that the key can be borrowed as.
pub(super) struct Borrowed<'q, Q: ?Sized>(pub(super) &'q Q);

/// A form that can be compared with the key.
pub(super) struct Compared<'q, Q: ?Sized>(pub(super) &'q Q);

macro_rules! copy_for_any {
    ($($query:ident),+) => {$(
        impl<Q: ?Sized> Clone for $query<'_, Q> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<Q: ?Sized> Copy for $query<'_, Q> {}
    )+};
}
copy_for_any!(Borrowed, Compared);

impl<K: Borrow<Q>, Q: Ord + ?Sized> Query<K> for Borrowed<'_, Q> {
    type Form = Q;

    #[inline(always)]
    fn form(&self) -> &Q {
        self.0
    }

    /// A `BTreeMap` goes by `Ord` alone, and a user's `Eq` may disagree with that.
    #[inline(always)]
    fn is(self, key: &K) -> bool {
        if is_known_form::<K, Q>() {
            key.borrow() == self.0
        } else {
            key.borrow().cmp(self.0).is_eq()
        }
    }

    #[inline(always)]
    fn search<V, S>(self, node: Node<'_, K, V, S>) -> Found {
        node.search(self.0)
    }

    /// The learner searches by this too, so a program needs only one copy of it.
    #[inline(always)]
    fn seek<V, S>(self, tree: &Tree<K, V, S>) -> Cursor<'_, K, V, S> {
        tree.seek(self.0)
    }
}

impl<K, Q: Comparable<K> + ?Sized> Query<K> for Compared<'_, Q> {
    type Form = Q;

    #[inline(always)]
    fn form(&self) -> &Q {
        self.0
    }

    #[inline(always)]
    fn is(self, key: &K) -> bool {
        self.0.compare(key).is_eq()
    }

    #[inline(always)]
    fn search<V, S>(self, node: Node<'_, K, V, S>) -> Found {
        node.search_by(|stored| self.0.compare(stored).reverse())
    }
}

impl<K: Hash, V, S> Version<MapTable<K, V, S>> {
    /// Counts a read, and says whether it is to be [sampled](Self::sample).
    #[inline(always)]
    fn count(&self, from_front: bool) -> bool {
        self.recorder()
            .is_some_and(|recorder| recorder.count(from_front))
    }

    fn sample(&self, from_front: bool, records: &[Record]) {
        if let Some(recorder) = self.recorder() {
            recorder.sample(self.table.tree().len(), from_front, records);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_hit(&self, key: &K, placement: u64, is_prompt: bool) {
        let hash = if is_integer::<K>() {
            self.hasher.hash(key)
        } else {
            placement
        };
        let outcome = if is_prompt {
            Outcome::Hit
        } else {
            Outcome::SlowHit
        };
        self.sample(
            true,
            &[Record::new(hash, outcome, to_bits(key).unwrap_or(0))],
        );
    }

    #[cold]
    #[inline(never)]
    fn sample_absent<Q: Hash + ?Sized>(&self, key: &Q) {
        self.sample(
            true,
            &[Record::new(self.hasher.hash(key), Outcome::Absent, 0)],
        );
    }

    /// Where the front would have `key`, if that can be told.
    #[inline(always)]
    pub(super) fn placement<Q: Hash + ?Sized>(&self, key: &Q) -> Option<u64> {
        placement::<K, Q>(&self.hasher, key)
    }

    /// The entry that the front has answered with, or `Some(None)` if it has shown that there is none.
    /// It counts the read, unless the front could not say.
    #[inline(always)]
    fn accept<'a, Q>(
        &self,
        answer: Answer<'a, K, V>,
        query: Q,
        placement: u64,
    ) -> Option<Option<(&'a K, &'a V)>>
    where
        Q: Query<K, Form: Hash>,
    {
        match answer {
            Answer::Present {
                key,
                value,
                is_prompt,
            } => {
                if self.count(true) {
                    self.sample_hit(
                        key,
                        if is_integer::<K>() { 0 } else { placement },
                        is_prompt,
                    );
                }
                Some(Some((key, value)))
            }
            Answer::Missing if is_known_form::<K, Q::Form>() || self.table.front().trusts_hash => {
                if self.count(true) {
                    self.sample_absent(query.form());
                }
                Some(None)
            }
            Answer::Missing | Answer::Unknown => None,
        }
    }

    #[inline(always)]
    pub(super) fn get_key_value<Q: Query<K, Form: Hash>>(&self, query: Q) -> Option<(&K, &V)> {
        self.get_placed(query, self.placement(query.form()))
    }

    #[inline(always)]
    pub(super) fn get_placed<Q: Query<K, Form: Hash>>(
        &self,
        query: Q,
        placement: Option<u64>,
    ) -> Option<(&K, &V)> {
        let Some(placement) = placement else {
            return self.get_from_tree(query);
        };
        let answer = self.glance(placement, |key| query.is(key));
        self.accept(answer, query, placement).unwrap_or_else(|| {
            unlikely();
            // An integer's placement is worked out again, which frees a register in every lookup.
            self.get_after_probing(query, if is_integer::<K>() { 0 } else { placement })
        })
    }

    #[inline(never)]
    fn get_after_probing<Q: Query<K, Form: Hash>>(
        &self,
        query: Q,
        placement: u64,
    ) -> Option<(&K, &V)> {
        let again = is_integer::<K>().then(|| self.placement(query.form()));
        let placement = again.flatten().unwrap_or(placement);
        let answer = self.probe(placement, |key| query.is(key));
        (self.accept(answer, query, placement)).unwrap_or_else(|| self.get_from_tree(query))
    }

    #[inline(never)]
    fn get_from_tree<Q: Query<K, Form: Hash>>(&self, query: Q) -> Option<(&K, &V)> {
        let tree = self.table.tree();
        if !self.count(false) {
            return tree
                .find_by(|node| query.search(node))
                .map(Entry::key_value);
        }
        let cursor = query.seek(self.table.tree());
        let absent = (!cursor.is_on_entry).then(|| self.hasher.hash(query.form()));
        // Only a limited front can do better for having been missed.
        let is_limited = self.table.front().coverage() == Coverage::Hottest;
        self.sample_search(
            &cursor,
            if is_limited && absent.is_none() {
                Outcome::Miss
            } else {
                Outcome::Ordered
            },
            absent,
        );
        cursor.entry().map(Entry::key_value)
    }

    #[inline(always)]
    pub(super) fn neighbour(&self, query: impl Query<K>, which: Neighbour) -> Option<(&K, &V)> {
        let entry = if self.count(false) {
            self.find_and_sample(query, which)
        } else {
            self.table
                .tree()
                .neighbour_by(|node| query.search(node), which)
        };
        entry.map(Entry::key_value)
    }

    #[cold]
    #[inline(never)]
    fn find_and_sample(
        &self,
        query: impl Query<K>,
        which: Neighbour,
    ) -> Option<Entry<'_, K, V, S>> {
        let cursor = query.seek(self.table.tree());
        self.sample_search(&cursor, Outcome::Ordered, None);
        self.table.tree().beside(&cursor, which)
    }

    /// Counts an ordered search that has ended at `cursor`.
    #[inline(always)]
    pub(crate) fn credit(&self, cursor: &Cursor<'_, K, V, S>) {
        if self.count(false) {
            self.sample_search(cursor, Outcome::Ordered, None);
        }
    }

    /// Credits the entry that a search ended on, or both that it ended between: a gap is shallow only if
    /// both its neighbours are high. `absent` is the hash of the key that a lookup did not find.
    #[cold]
    #[inline(never)]
    fn sample_search(&self, cursor: &Cursor<'_, K, V, S>, outcome: Outcome, absent: Option<u64>) {
        let mut records = SmallVec::<[Record; 3]>::new();
        records.extend(absent.map(|hash| Record::new(hash, Outcome::Absent, 0)));
        for which in [Neighbour::Floor, Neighbour::Ceiling]
            .into_iter()
            .take(2 - usize::from(cursor.is_on_entry))
        {
            if let Some((entry, rank)) = self
                .table
                .tree()
                .beside(cursor, which)
                .zip(cursor.rank_of(which))
            {
                // The learner finds the key again by its bits, or else by its rank.
                let locator = to_bits(entry.key()).unwrap_or(rank as u128);
                let outcome = if records.is_empty() {
                    outcome
                } else {
                    Outcome::Beside
                };
                records.push(Record::new(
                    hash_of(&entry.stored(), &self.hasher),
                    outcome,
                    locator,
                ));
            }
        }
        self.sample(false, &records);
    }
}
