//! Reads of the map's table: the front, then the tree, and a note of each for the learner.

use std::borrow::Borrow;
use std::hash::Hash;

use smallvec::SmallVec;

use super::table::MapTable;
use crate::engine::Version;
use crate::engine::record::{Outcome, Record};
use crate::front::{Answer, entry_hash, hash_of_placed, placement};
use crate::hint::unlikely;
use crate::treap::kinds::{is_plain, to_bits};
use crate::treap::{Cursor, PackedPath};

/// What lets the learner find an entry's key again: the key itself if it fits, else the way to it.
#[inline(always)]
fn locator<K>(key: &K, path: PackedPath) -> u128 {
    to_bits(key).unwrap_or(path.0)
}

impl<K: Hash, V, S> Version<MapTable<K, V, S>> {
    /// Counts a read, and says whether it is to be [sampled](Self::sample).
    #[inline(always)]
    pub(super) fn count(&self, from_front: bool) -> bool {
        self.recorder()
            .is_some_and(|recorder| recorder.count(from_front))
    }

    pub(super) fn sample(&self, from_front: bool, records: &[Record]) {
        if let Some(recorder) = self.recorder() {
            recorder.sample(self.table().tree().len(), from_front, records);
        }
    }

    #[inline(always)]
    pub(super) fn note_hit(&self, key: &K, placement: u64, is_first: bool) {
        if self.count(true) {
            self.sample_hit(key, placement, is_first);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_hit(&self, key: &K, placement: u64, is_first: bool) {
        let hash = hash_of_placed::<K, K>(self.hasher(), key, placement);
        let outcome = if is_first {
            Outcome::Hit
        } else {
            Outcome::SlowHit
        };
        self.sample(
            true,
            &[Record::new(hash, outcome, locator(key, PackedPath::ROOT))],
        );
    }

    /// Counts a lookup that found `stored` in the tree, or found nothing anywhere.
    #[inline(always)]
    pub(super) fn note_lookup<Q: Hash + ?Sized>(
        &self,
        key: &Q,
        from_front: bool,
        stored: Option<(&K, PackedPath)>,
    ) {
        if self.count(from_front) {
            self.sample_lookup(key, from_front, stored);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_lookup<Q: Hash + ?Sized>(
        &self,
        key: &Q,
        from_front: bool,
        stored: Option<(&K, PackedPath)>,
    ) {
        let hash = self.hasher().hash(key);
        let record = match stored {
            Some((stored, path)) => Record::new(hash, Outcome::Miss, locator(stored, path)),
            None => Record::new(hash, Outcome::Absent, 0),
        };
        self.sample(from_front, &[record]);
    }

    /// Where the front would have `key`, if there is a front and that can be told.
    #[inline(always)]
    pub(super) fn placement<Q: Hash + ?Sized>(&self, key: &Q) -> Option<u64> {
        self.front()
            .keys
            .is_present()
            .then(|| placement::<K, Q>(self.hasher(), key))?
    }

    /// Prefetches the parts of the front that a write of `key` will change, so that they arrive
    /// while it searches the tree. Only a plain key is cheap enough to hash twice for this.
    #[inline]
    pub(super) fn prefetch_for_write(&self, key: &K) {
        if is_plain::<K>()
            && let Some(placement) = self.placement(key)
        {
            self.front().keys.prefetch_for_write(placement);
        }
    }

    #[inline(always)]
    pub(crate) fn get_key_value<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let Some(placement) = self.placement(key) else {
            unlikely();
            return self.get_from_tree(key);
        };
        match self.front().keys.get_likeliest(placement, key) {
            Some((stored, value, is_first)) => {
                self.note_hit(stored, placement, is_first);
                Some((stored, value))
            }
            None => {
                unlikely();
                self.get_after_probing(key, placement)
            }
        }
    }

    /// What the whole of the front says of `key`. It counts the read, unless it cannot say.
    #[inline(always)]
    pub(super) fn probe<Q: Ord + Hash + ?Sized>(&self, key: &Q, placement: u64) -> Answer<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let answer = self.front().keys.get(placement, key);
        match answer {
            Answer::Present { key, is_first, .. } => self.note_hit(key, placement, is_first),
            Answer::Absent => self.note_lookup(key, true, None),
            Answer::Unknown => {}
        }
        answer
    }

    #[inline(never)]
    fn get_after_probing<Q: Ord + Hash + ?Sized>(&self, key: &Q, placement: u64) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        match self.probe(key, placement) {
            Answer::Present { key, value, .. } => Some((key, value)),
            Answer::Absent => None,
            Answer::Unknown => self.get_from_tree(key),
        }
    }

    #[inline(never)]
    fn get_from_tree<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let found = self.table().tree().find(key);
        self.note_lookup(key, false, found.map(|(entry, path)| (entry.key(), path)));
        found.map(|(entry, _)| entry.key_value())
    }

    /// Counts an ordered search for the entry that it ended on, or for both that it ended between:
    /// a gap is shallow only if both its neighbours are high.
    #[inline]
    pub(crate) fn credit(&self, cursor: &Cursor<'_, K, V, S>) {
        if self.count(false) {
            self.sample_search(cursor);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_search(&self, cursor: &Cursor<'_, K, V, S>) {
        let records: SmallVec<[_; 3]> = self.records_of_search(cursor).collect();
        self.sample(false, &records);
    }

    pub(super) fn records_of_search(
        &self,
        cursor: &Cursor<'_, K, V, S>,
    ) -> impl Iterator<Item = Record> {
        cursor.touched().map(|(entry, path)| {
            let hash = entry_hash(entry.stored(), self.hasher());
            Record::new(hash, Outcome::Ordered, locator(entry.key(), path))
        })
    }
}
