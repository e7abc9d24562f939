//! Reads of the map's table: the front, then the tree, and a note of each for the learner.

use std::borrow::Borrow;
use std::hash::Hash;

use super::front::Probe;
use super::{Keyed, entry_hash};
use crate::engine::Version;
use crate::engine::record::{Outcome, Record};
use crate::treap::kinds::to_bits;
use crate::treap::{Cursor, Entry, Trail};

/// What lets the learner find an entry's key again: the key itself if it fits, else the way to it.
#[inline(always)]
fn clue<K>(key: &K, trail: Trail) -> u128 {
    to_bits(key).unwrap_or(trail.0)
}

impl<K, V, S> Version<Keyed<K, V, S>> {
    #[inline(always)]
    fn note(&self, hash: u64, outcome: Outcome, clue: impl FnOnce() -> u128) {
        if let Some(recorder) = self.recorder()
            && recorder.count(outcome == Outcome::Front)
        {
            recorder.sample_one(self.table.tree.len(), Record::new(hash, outcome, clue()));
        }
    }

    #[inline(always)]
    fn note_found(&self, hash: u64, found: Option<(Entry<'_, K, V, S>, Trail)>) {
        match found {
            Some((entry, trail)) => self.note(hash, Outcome::Tree, || clue(entry.key(), trail)),
            None => self.note(hash, Outcome::Absent, || 0),
        }
    }

    #[inline(always)]
    pub(crate) fn get<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash(key);
        match Probe::new(self, hash).and_then(|probe| probe.get(key)) {
            Some((stored, value)) => {
                self.note(hash, Outcome::Front, || clue(stored, Trail::ROOT));
                Some(value)
            }
            None => self.get_from_tree(key, hash),
        }
    }

    #[inline(never)]
    fn get_from_tree<Q: Ord + ?Sized>(&self, key: &Q, hash: u64) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let found = self.table.tree.find(key);
        self.note_found(hash, found);
        found.map(|(entry, _)| entry.value())
    }

    /// Counts an ordered search for the entry that it ended on, or for both that it ended between:
    /// a gap is shallow only if both its neighbours are high.
    #[inline]
    pub(crate) fn credit(&self, cursor: &Cursor<'_, K, V, S>)
    where
        K: Hash,
    {
        if let Some(recorder) = self.recorder()
            && recorder.count(false)
        {
            let record = |(entry, trail): (Entry<'_, K, V, S>, Trail)| {
                Record::new(
                    entry_hash(entry, &self.hasher),
                    Outcome::Ordered,
                    clue(entry.key(), trail),
                )
            };
            recorder.sample(self.table.tree.len(), false, cursor.touched().map(record));
        }
    }

    /// Looks up to [`BATCH`] keys in stages, each of which asks early for what the next will read.
    fn get_batch<'a, Q: Ord + Hash + ?Sized>(
        &'a self,
        keys: &[&Q],
        values: &mut [Option<&'a V>; BATCH],
    ) where
        K: Borrow<Q>,
    {
        let (mut hashes, mut probes) = ([0; BATCH], [None; BATCH]);
        for (key, hash) in keys.iter().zip(&mut hashes) {
            *hash = self.hasher.hash(*key);
            self.front().inspect(|front| front.tags.prefetch(*hash));
        }
        for (probe, hash) in probes.iter_mut().zip(&hashes[..keys.len()]) {
            *probe = Probe::new(self, *hash);
        }
        probes[..keys.len()]
            .iter()
            .flatten()
            .for_each(|probe| probe.prefetch());
        let mut missed = 0u64;
        for (position, key) in keys.iter().enumerate() {
            let found = probes[position].and_then(|probe| probe.get(*key));
            values[position] = found.map(|(_, value)| value);
            match found {
                Some((stored, _)) => self.note(hashes[position], Outcome::Front, || {
                    clue(stored, Trail::ROOT)
                }),
                None => missed |= 1 << position,
            }
        }
        let misses = || set_bits(missed).map(|position| (position, keys[position]));
        self.table
            .tree
            .find_many::<Q, BATCH>(misses(), |position, entry, trail| {
                values[position] = Some(entry.value());
                self.note_found(hashes[position], Some((entry, trail)));
            });
        for (position, _) in misses().filter(|(position, _)| values[*position].is_none()) {
            self.note_found(hashes[position], None);
        }
    }
}

fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(position as usize)
    })
}

/// How many lookups overlap: one for each bit of the mask of misses.
const BATCH: usize = u64::BITS as usize;

/// The values of some keys, looked up a batch at a time.
pub(crate) struct GetMany<'a, I, K, V, S> {
    version: &'a Version<Keyed<K, V, S>>,
    keys: std::iter::Fuse<I>,
    values: [Option<&'a V>; BATCH],
    ready: std::ops::Range<usize>,
}

impl<'a, I: Iterator, K, V, S> GetMany<'a, I, K, V, S> {
    pub(crate) fn new(version: &'a Version<Keyed<K, V, S>>, keys: I) -> Self {
        Self {
            version,
            keys: keys.fuse(),
            values: [None; BATCH],
            ready: 0..0,
        }
    }
}

impl<'a, 'q, I, Q, K, V, S> Iterator for GetMany<'a, I, K, V, S>
where
    I: Iterator<Item = &'q Q>,
    Q: Ord + Hash + ?Sized + 'q,
    K: Borrow<Q>,
{
    type Item = Option<&'a V>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.ready.is_empty() {
            let mut batch = [self.keys.next()?; BATCH];
            let len = 1 + batch[1..]
                .iter_mut()
                .zip(&mut self.keys)
                .map(|(place, key)| *place = key)
                .count();
            self.version.get_batch(&batch[..len], &mut self.values);
            self.ready = 0..len;
        }
        self.ready.next().map(|position| self.values[position])
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (least, most) = self.keys.size_hint();
        (
            least.saturating_add(self.ready.len()),
            most.and_then(|most| most.checked_add(self.ready.len())),
        )
    }
}
