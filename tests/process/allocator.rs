//! The system's allocator, counted. The soak benchmark uses it too.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

#[global_allocator]
static ALLOCATOR: Counted = Counted;

static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! { static ALLOCATIONS: Cell<u64> = const { Cell::new(0) }; }

/// What the process has asked for and not given back.
pub fn live_bytes() -> isize {
    LIVE_BYTES.load(Relaxed)
}

/// How many times this thread allocates during `work`.
#[allow(dead_code, reason = "the soak benchmark has no use for it")]
pub fn allocations_in(work: impl FnOnce()) -> u64 {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

struct Counted;

// SAFETY: `System` does the work. The counters have no destructors, and neither allocate nor panic.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get().wrapping_add(1));
        LIVE_BYTES.fetch_add(layout.size() as isize, Relaxed);
        // SAFETY: our caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size() as isize, Relaxed);
        // SAFETY: `alloc` got this block from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}
