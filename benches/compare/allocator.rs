//! Counts heap bytes on request. Otherwise an allocation pays one load of a flag that
//! nobody writes, so timed rows see the system allocator as it is.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// Relaxed: these publish nothing, and the work handed to other threads orders them.
static COUNTING: AtomicBool = AtomicBool::new(false);
static LIVE_BYTES: AtomicIsize = AtomicIsize::new(0);

/// Returns what `build` made, and the bytes that all threads asked for meanwhile and still hold.
///
/// `build` must not free anything older than itself.
pub fn retained_by<T>(build: impl FnOnce() -> T) -> (T, f64) {
    collect_epoch_garbage();
    LIVE_BYTES.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
    let built = build();
    collect_epoch_garbage();
    COUNTING.store(false, Relaxed);
    (built, LIVE_BYTES.load(Relaxed) as f64)
}

/// Several peers share crossbeam's global collector, so one's garbage would be charged to it
/// and then credited to the next. Each flush frees up to 512 objects.
fn collect_epoch_garbage() {
    for _ in 0..10_000 {
        crossbeam_epoch::pin().flush();
    }
}

struct Counting;

#[inline]
fn count(allocated: usize, freed: usize) {
    if COUNTING.load(Relaxed) {
        LIVE_BYTES.fetch_add(allocated as isize - freed as isize, Relaxed);
    }
}

// SAFETY: every method hands its arguments to `System` and returns its result unchanged.
// Counting neither allocates nor unwinds: a layout's size fits in an `isize`.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the caller promises a layout of non-zero size.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the caller promises a layout of non-zero size.
        unsafe { System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: the caller got `block` from us with `layout`, and we got it from `System`.
        unsafe { System.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(new_size, layout.size());
        // SAFETY: as for `dealloc`, and the caller promises a valid new size.
        unsafe { System.realloc(block, layout, new_size) }
    }
}
