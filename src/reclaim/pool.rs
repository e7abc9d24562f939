//! Freed blocks, kept for the table's next writes.
//!
//! Garbage is freed in bursts that overflow the allocator's per-thread caches. From here, a write gets
//! memory in a few instructions, and likely from the processor's cache.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::garbage::{FreeList, Unseen, allocate, block_layout};

pub(super) struct Pool {
    /// One for each size that has been asked for. A table has only a few.
    lists: [FreeList; 6],
    bytes: usize,
    /// How many bytes it may keep.
    limit: usize,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            lists: Default::default(),
            bytes: 0,
            limit: Self::LEAST_BYTES,
        }
    }
}

impl Pool {
    pub(super) const MOST_BYTES: usize = 8 << 20;
    /// It may always keep this much.
    const LEAST_BYTES: usize = 128 << 10;

    /// Sets how much it keeps, from what the latest writes have `replaced`. If it has more, it frees up to
    /// that many bytes. So a large write, or a reader that stalled, does not leave it large for good.
    pub(super) fn fit(&mut self, replaced: usize) {
        let wanted = replaced.saturating_add(replaced / 2);
        self.limit = wanted.clamp(Self::LEAST_BYTES, Self::MOST_BYTES);
        self.shrink_to(self.limit.max(self.bytes.saturating_sub(replaced)));
    }

    fn shrink_to(&mut self, bytes: usize) {
        for list in &mut self.lists {
            while self.bytes > bytes && list.free_one() {
                self.bytes -= list.size();
            }
        }
    }

    /// Uninitialised memory of a [`block_layout`].
    #[inline]
    pub(super) fn take(&mut self, layout: Layout) -> NonNull<u8> {
        let size = layout.size();
        if layout.align() == block_layout(size, 1).align()
            && let Some(list) = self.lists.iter_mut().find(|list| list.size() == size)
            && let Some(block) = list.pop()
        {
            self.bytes -= size;
            return block;
        }
        self.allocate(layout)
    }

    /// Allocates, and opens a list for this size if there is none.
    #[inline(never)]
    fn allocate(&mut self, layout: Layout) -> NonNull<u8> {
        let mut others = (self.lists.iter_mut()).take_while(|list| list.size() != layout.size());
        if let Some(unused) = others.find(|list| list.size() == 0) {
            *unused = FreeList::new(layout.size());
        }
        allocate(layout)
    }

    /// Keeps `garbage` if it is a block that will be of use, and otherwise frees it.
    #[inline]
    pub(super) fn put(&mut self, garbage: Unseen) {
        if let Some(size) = garbage.block_size()
            && self.bytes < self.limit
            && let Some(list) = self.lists.iter_mut().find(|list| list.size() == size)
        {
            list.push(garbage);
            self.bytes += size;
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
