//! Freed blocks, kept for the table's next writes.
//!
//! Garbage is freed in bursts that overflow the allocator's per-thread caches. From here, a write gets
//! memory in a few instructions, and likely from the processor's cache.

use std::alloc::Layout;
use std::ptr::NonNull;

use super::garbage::{Garbage, Kind, allocate, block_layout, deallocate};
use crate::hint::prefetch_to_write;

/// The free blocks of one size. Each begins with a pointer to the next.
#[derive(Clone, Copy, Default)]
struct FreeList {
    size: usize,
    first: Option<NonNull<u8>>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// One for each size that has been asked for. A table has only a few.
    lists: [FreeList; 6],
    bytes: usize,
    /// How many bytes the next writes are likely to need.
    wanted: usize,
}

impl FreeList {
    #[inline(always)]
    fn pop(&mut self) -> Option<NonNull<u8>> {
        let block = self.first?;
        set_poisoned(block, self.size, false);
        // SAFETY: `put` wrote the link.
        self.first = unsafe { block.cast().read() };
        Some(block)
    }
}

// SAFETY: the blocks hold nothing, and only the pool points to them.
unsafe impl Send for Pool {}

impl Pool {
    pub(super) const MOST_BYTES: usize = 8 << 20;
    /// It may always keep this much.
    const LEAST_BYTES: usize = 128 << 10;

    /// Sets how much it keeps, from what the latest writes have `replaced`. If it has more, it frees up to
    /// that many bytes. So a large write, or a reader that stalled, does not leave it large for good.
    pub(super) fn fit(&mut self, replaced: usize) {
        self.wanted = replaced.saturating_add(replaced / 2).min(Self::MOST_BYTES);
        let kept = self.wanted.max(Self::LEAST_BYTES);
        self.shrink_to(kept.max(self.bytes.saturating_sub(replaced)));
    }

    fn shrink_to(&mut self, bytes: usize) {
        for list in &mut self.lists {
            while self.bytes > bytes
                && let Some(block) = list.pop()
            {
                self.bytes -= list.size;
                // SAFETY: the pool owned it, and `put` took only blocks of this size.
                unsafe { deallocate(block, block_layout(list.size, 1)) }
            }
        }
    }

    /// Uninitialised memory of a [`block_layout`].
    #[inline]
    pub(super) fn take(&mut self, layout: Layout) -> NonNull<u8> {
        let size = layout.size();
        if layout.align() == block_layout(size, 1).align()
            && let Some(list) = self.lists.iter_mut().find(|list| list.size == size)
            && let Some(block) = list.pop()
        {
            // After a large write the blocks are cold, and the next call would wait for this link.
            list.first.inspect(|next| prefetch_to_write(next.as_ptr()));
            self.bytes -= size;
            return block;
        }
        self.allocate(layout)
    }

    #[inline(never)]
    fn allocate(&mut self, layout: Layout) -> NonNull<u8> {
        if let Some(list) = self
            .lists
            .iter_mut()
            .find(|list| list.size == layout.size() || list.size == 0)
        {
            list.size = layout.size();
        }
        allocate(layout)
    }

    /// Keeps `garbage` if it is a block that will be of use, and otherwise frees it.
    ///
    /// # Safety
    ///
    /// As for [`Garbage::free`].
    #[inline]
    pub(super) unsafe fn put(&mut self, garbage: Garbage) {
        let (block, size) = (garbage.address(), garbage.bytes());
        if matches!(garbage.kind, Kind::Block)
            && self.bytes < self.wanted.max(Self::LEAST_BYTES)
            && let Some(list) = self.lists.iter_mut().find(|list| list.size == size)
        {
            // SAFETY: the block is now ours, and has room for a pointer.
            unsafe { block.cast().write(list.first.replace(block)) };
            set_poisoned(block, size, true);
            self.bytes += size;
        } else {
            // SAFETY: the caller's promise.
            unsafe { garbage.free() }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Under AddressSanitizer, makes any use of a pooled block an error. The link is left readable, for
/// the leak checker to follow.
#[inline(always)]
fn set_poisoned(_block: NonNull<u8>, _size: usize, _is_poisoned: bool) {
    #[cfg(hotroot_asan)]
    {
        unsafe extern "C" {
            fn __asan_poison_memory_region(start: *const u8, size: usize);
            fn __asan_unpoison_memory_region(start: *const u8, size: usize);
        }
        let set = if _is_poisoned {
            __asan_poison_memory_region
        } else {
            __asan_unpoison_memory_region
        };
        // SAFETY: the region lies within a block that the pool owns.
        unsafe {
            set(
                _block.as_ptr().add(size_of::<usize>()),
                _size - size_of::<usize>(),
            )
        }
    }
}
