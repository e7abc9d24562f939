//! Borrowed entries of a node: one by index, or a slice of them in turn.

use std::marker::PhantomData;
use std::ops::Range;

use super::Node;
use super::layout::copies_values;
use crate::treap::item::{HeldValue, Item, Pair, Payload, Stored};
use crate::treap::kinds::is_plain;
use crate::treap::{Priority, Side};

impl<K, V, S> Node<K, V, S> {
    /// # Panics
    ///
    /// If `index` is not below `len`.
    #[inline]
    pub(crate) fn entry(&self, index: usize) -> Entry<'_, K, V, S> {
        assert!(index < self.len());
        Entry { node: self, index }
    }

    /// The keys and values of some entries.
    ///
    /// # Panics
    ///
    /// If `range` goes past `len`.
    #[inline]
    pub(in crate::treap) fn entry_slice(&self, range: Range<usize>) -> EntrySlice<'_, K, V> {
        assert!(range.start <= range.end && range.end <= self.len());
        let columns = self.columns();
        EntrySlice {
            keys: self.at(columns.keys),
            values: self.at(columns.values),
            payloads: self.at(columns.payloads),
            range,
            borrows: PhantomData,
        }
    }
}

/// Some entries of one node. The columns are found once, so that a step is an increment.
pub(in crate::treap) struct EntrySlice<'a, K, V> {
    keys: *const K,
    values: *const V,
    payloads: *const u8,
    range: Range<usize>,
    borrows: PhantomData<&'a (K, V)>,
}

// SAFETY: it stands for shared references to keys and values.
unsafe impl<K: Sync, V: Sync> Send for EntrySlice<'_, K, V> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync> Sync for EntrySlice<'_, K, V> {}

impl<'a, K, V> EntrySlice<'a, K, V> {
    pub(in crate::treap) fn empty() -> Self {
        Self {
            keys: std::ptr::null(),
            values: std::ptr::null(),
            payloads: std::ptr::null(),
            range: 0..0,
            borrows: PhantomData,
        }
    }

    pub(in crate::treap) fn len(&self) -> usize {
        self.range.len()
    }

    /// Passes the first `most` entries at most, and says how many that is.
    #[inline]
    pub(in crate::treap) fn skip(&mut self, most: usize) -> usize {
        let skipped = self.range.len().min(most);
        self.range.start += skipped;
        skipped
    }

    /// Keeps the first `most` entries at most, and says how many that is.
    #[inline]
    pub(in crate::treap) fn truncate(&mut self, most: usize) -> usize {
        self.range.end = self.range.start + self.range.len().min(most);
        self.range.len()
    }

    #[inline]
    pub(in crate::treap) fn fold<B>(
        mut self,
        mut total: B,
        mut step: impl FnMut(B, (&'a K, &'a V)) -> B,
    ) -> B {
        while let Some(entry) = self.take(Side::After) {
            total = step(total, entry);
        }
        total
    }

    /// Takes the next entry on the way towards `side`.
    #[inline]
    pub(in crate::treap) fn take(&mut self, side: Side) -> Option<(&'a K, &'a V)> {
        let index = if side == Side::After {
            self.range.next()
        } else {
            self.range.next_back()
        }?;
        // SAFETY: `range` lies within the node, which outlives `'a`. Without a pair the key is plain,
        // so it is in the key column. The column of values is filled if it is in use.
        unsafe {
            let payload = self.payloads.add(index * Payload::<K, V>::layout().size());
            Some(match Payload::<K, V>::pair(payload) {
                Some(pair) if copies_values::<K, V>() => (&pair.key, &*self.values.add(index)),
                Some(pair) => (&pair.key, &pair.value),
                None => (&*self.keys.add(index), Payload::<K, V>::value(payload)),
            })
        }
    }
}

impl<K, V> Clone for EntrySlice<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            range: self.range.clone(),
            ..*self
        }
    }
}

/// A key and value in a node. `index` is below the node's `len`.
pub(crate) struct Entry<'a, K, V, S> {
    node: &'a Node<K, V, S>,
    index: usize,
}

impl<K, V, S> Clone for Entry<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Entry<'_, K, V, S> {}

impl<'a, K, V, S> Entry<'a, K, V, S> {
    #[inline]
    pub(super) fn payload(self) -> *const u8 {
        let offset = self.node.columns().payloads + self.index * Payload::<K, V>::layout().size();
        self.node.at(offset)
    }

    /// The shared key and value, unless the key is plain.
    #[inline]
    pub(crate) fn pair(self) -> Option<&'a Pair<K, V>> {
        // SAFETY: the cell is filled, and the node outlives `'a`.
        unsafe { Payload::pair(self.payload()) }
    }

    #[inline]
    pub(crate) fn key(self) -> &'a K {
        match self.pair() {
            Some(pair) => &pair.key,
            // SAFETY: without a pair the key is plain, so it is in the key column.
            None => unsafe { &*self.node.at::<K>(self.node.columns().keys).add(self.index) },
        }
    }

    #[inline]
    pub(crate) fn value(self) -> &'a V {
        // SAFETY: both cells are filled, and the node outlives `'a`.
        unsafe {
            if copies_values::<K, V>() {
                &*(self.node.at::<V>(self.node.columns().values)).add(self.index)
            } else {
                Payload::<K, V>::value(self.payload())
            }
        }
    }

    #[inline]
    pub(crate) fn key_value(self) -> (&'a K, &'a V) {
        let clone = self.node.inline_keys().filter(|_| copies_values::<K, V>());
        let key = clone.map_or_else(|| self.key(), |keys| &keys[self.index]);
        (key, self.value())
    }

    #[inline]
    pub(crate) fn stored(self) -> Stored<'a, K, V> {
        let (key, value, pair) = (self.key(), self.value(), self.pair());
        Stored { key, value, pair }
    }

    #[inline]
    pub(crate) fn random_level(self) -> u8 {
        // SAFETY: the column has `len` cells.
        unsafe {
            self.node
                .at::<u8>(self.node.columns().random_level)
                .add(self.index)
                .read()
        }
    }

    #[inline]
    pub(crate) fn priority(self) -> Priority {
        self.node.priority()
    }

    /// Another owner of this entry. No user code runs.
    #[inline]
    pub(crate) fn to_item(self) -> Item<K, V> {
        // SAFETY: the key and the live cell are this entry's.
        unsafe {
            Item::copy_of(
                self.key(),
                self.payload(),
                self.random_level(),
                self.node.key_cloner(),
            )
        }
        .stamped(self.node.stamp())
    }

    /// Another owner of the value alone.
    ///
    /// # Panics
    ///
    /// If the key is not plain: the value then cannot outlive it.
    pub(crate) fn hold_value(self) -> HeldValue<V> {
        assert!(is_plain::<K>());
        // SAFETY: the key is plain and the cell is live.
        unsafe { HeldValue::of::<K>(self.payload()) }
    }
}
