//! Lookups in batches, whose cache misses overlap.

use std::borrow::Borrow;
use std::hash::Hash;

use super::table::MapTable;
use crate::engine::Version;
use crate::front::Answer;
use crate::treap::kinds::is_plain;

/// How many lookups overlap: one for each bit of the mask of misses.
const BATCH: usize = u64::BITS as usize;

impl<K: Hash, V, S> Version<MapTable<K, V, S>> {
    /// Looks up to [`BATCH`] keys in stages, each of which asks early for what the next will read.
    fn get_batch<'a, Q: Ord + Hash + ?Sized>(
        &'a self,
        keys: &[&Q],
        values: &mut [Option<&'a V>; BATCH],
    ) where
        K: Borrow<Q>,
    {
        let (front, mut placements) = (&self.front().keys, [0; BATCH]);
        let placements = &mut placements[..keys.len()];
        let can_place = keys.iter().zip(&mut *placements).all(|(key, placed)| {
            let placement = self
                .placement(*key)
                .inspect(|placement| front.prefetch_tags(*placement));
            placement.map(|placement| *placed = placement).is_some()
        });

        let mut missed = u64::MAX >> (BATCH - keys.len());
        if can_place {
            placements
                .iter()
                .for_each(|placement| front.prefetch_slot(*placement));
            if !is_plain::<K>() {
                placements
                    .iter()
                    .for_each(|placement| front.prefetch_entry(*placement));
            }
            missed = 0;
            for (position, (key, placement)) in keys.iter().zip(placements).enumerate() {
                values[position] = match self.probe(*key, *placement) {
                    Answer::Present { value, .. } => Some(value),
                    Answer::Absent => None,
                    Answer::Unknown => {
                        missed |= 1 << position;
                        None
                    }
                };
            }
        }
        if missed != 0 {
            self.get_batch_from_tree(keys, missed, values);
        }
    }

    /// Looks up the keys whose bits are set in `wanted`.
    #[inline(never)]
    fn get_batch_from_tree<'a, Q: Ord + Hash + ?Sized>(
        &'a self,
        keys: &[&Q],
        wanted: u64,
        values: &mut [Option<&'a V>; BATCH],
    ) where
        K: Borrow<Q>,
    {
        let mut absent = wanted;
        let wanted = set_bits(wanted).map(|position| (position, keys[position]));
        (self.table().tree()).find_many::<Q, BATCH>(wanted, |position, entry, path| {
            values[position] = Some(entry.value());
            absent &= !(1 << position);
            self.note_lookup(keys[position], false, Some((entry.key(), path)));
        });
        for position in set_bits(absent) {
            values[position] = None;
            self.note_lookup(keys[position], false, None);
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
