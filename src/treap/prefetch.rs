//! Asks early for the parts of a node that a walk will read, so that their cache misses overlap.

use std::ops::Range;

use super::Node;
use super::schema::Schema;
use crate::hint::prefetch;

impl<K, V, S> Node<'_, K, V, S> {
    #[inline(always)]
    fn prefetch_bytes(self, bytes: Range<usize>) {
        for line in 1..=bytes.len().div_ceil(64).min(8) {
            let offset = (bytes.start + 64 * line).min(bytes.end) - 1;
            prefetch(self.outline().address().wrapping_add(offset));
        }
    }

    /// Asks for all that a search reads. A node that is `below` a parent of tier 1 is a leaf, and so is
    /// shorter.
    #[inline(always)]
    pub(super) fn prefetch(self, below: u8) {
        let schema = Schema::of::<K, V, S>();
        self.prefetch_bytes(0..schema.hashes.start);
        if below > 1 {
            self.prefetch_bytes(schema.children.start..schema.counts.start);
        }
    }

    /// As [`prefetch`](Self::prefetch), but all of it, for a search that will also count or copy.
    #[inline(always)]
    pub(super) fn prefetch_whole(self, below: u8) {
        let schema = Schema::of::<K, V, S>();
        self.prefetch_bytes(0..schema.summary.start);
        if below > 1 {
            self.prefetch_bytes(schema.children.start..schema.inner.size());
        }
    }

    /// Asks for the header and the rows.
    #[inline(always)]
    pub(super) fn prefetch_rows(self) {
        prefetch(self.outline().address());
        self.prefetch_bytes(0..Schema::of::<K, V, S>().hashes.start);
    }

    /// Asks for the header and the summary.
    #[inline(always)]
    pub(super) fn prefetch_summary(self) {
        let address = self.outline().address();
        prefetch(address);
        prefetch(address.wrapping_add(Schema::of::<K, V, S>().summary.start));
    }
}
