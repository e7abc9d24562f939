//! The system's allocator, counted. The soak benchmark uses it too.

#![allow(unsafe_code)]
#![allow(dead_code, reason = "the soak benchmark needs only `live_bytes`")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

#[global_allocator]
static ALLOCATOR: Counted = Counted;

static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);
static PEAK_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static BYTES_ALLOCATED: Cell<isize> = const { Cell::new(0) };
}

/// What the process has asked for and not given back.
pub fn live_bytes() -> isize {
    LIVE_BYTES.load(Relaxed)
}

/// How many times this thread allocates during `work`.
pub fn allocations_in(work: impl FnOnce()) -> u64 {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

/// How many bytes this thread allocates during `work`, whether or not it frees them again.
pub fn bytes_allocated_in(work: impl FnOnce()) -> isize {
    let before = BYTES_ALLOCATED.get();
    work();
    BYTES_ALLOCATED.get().wrapping_sub(before)
}

/// The most that [`live_bytes`] comes to during `work`.
pub fn peak_bytes_in(work: impl FnOnce()) -> isize {
    PEAK_BYTES.store(live_bytes(), Relaxed);
    work();
    PEAK_BYTES.load(Relaxed)
}

/// Counts an allocation of `size` bytes, in place of one of `old_size`.
fn count(old_size: usize, size: usize) {
    let growth = size as isize - old_size as isize;
    ALLOCATIONS.set(ALLOCATIONS.get().wrapping_add(1));
    BYTES_ALLOCATED.set(BYTES_ALLOCATED.get().wrapping_add(growth.max(0)));
    let live = LIVE_BYTES.fetch_add(growth, Relaxed) + growth;
    if live > PEAK_BYTES.load(Relaxed) {
        PEAK_BYTES.fetch_max(live, Relaxed);
    }
}

struct Counted;

// SAFETY: `System` does the work. The counters have no destructors, and neither allocate nor panic.
unsafe impl GlobalAlloc for Counted {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(0, layout.size());
        // SAFETY: our caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(layout.size(), size);
        // SAFETY: as above.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size() as isize, Relaxed);
        // SAFETY: `alloc` got this block from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}
