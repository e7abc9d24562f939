//! Lookups in batches, whose cache misses overlap.

use std::borrow::Borrow;
use std::hash::Hash;

use super::read::Borrowed;
use super::table::MapTable;
use crate::engine::Version;
use crate::treap::is_inline;

/// How many lookups overlap.
const BATCH: usize = 64;

impl<K: Hash, V, S> Version<MapTable<K, V, S>> {
    /// Looks up to [`BATCH`] keys in stages, each of which asks early for what the next will read.
    fn get_batch<'a, Q: Ord + Hash + ?Sized>(
        &'a self,
        keys: &[&Q],
        values: &mut [Option<&'a V>; BATCH],
    ) where
        K: Borrow<Q>,
    {
        let (front, mut placements) = (self.table.front(), [None; BATCH]);
        let placements = &mut placements[..keys.len()];
        for (key, placement) in keys.iter().zip(&mut *placements) {
            *placement = self
                .placement(*key)
                .inspect(|placement| front.prefetch_tags(*placement));
        }
        placements
            .iter()
            .flatten()
            .for_each(|placement| front.prefetch_slot(*placement, false));
        if !is_inline::<K, V>() {
            placements
                .iter()
                .flatten()
                .for_each(|placement| front.prefetch_slot(*placement, true));
        }
        for ((key, placement), value) in keys.iter().zip(placements).zip(values) {
            *value = self
                .get_placed(Borrowed(*key), *placement)
                .map(|(_, value)| value);
        }
    }
}

/// The values of some keys, looked up a batch at a time.
pub(crate) struct GetMany<'a, I, K, V, S> {
    version: &'a Version<MapTable<K, V, S>>,
    keys: std::iter::Fuse<I>,
    values: [Option<&'a V>; BATCH],
    ready: std::ops::Range<usize>,
}

impl<'a, I: Iterator, K, V, S> GetMany<'a, I, K, V, S> {
    pub(crate) fn new(version: &'a Version<MapTable<K, V, S>>, keys: I) -> Self {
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
    K: Hash + Borrow<Q>,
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
