//! An allocator that overwrites what is freed, so that a stale pointer reads a wrong value.

#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

/// What any eight bytes of freed memory hold.
pub const POISON: u64 = u64::from_ne_bytes([0xDD; 8]);

struct Poisoning;

#[global_allocator]
static ALLOCATOR: Poisoning = Poisoning;

// SAFETY: each block comes from `System`, and goes back to it with the same layout.
unsafe impl GlobalAlloc for Poisoning {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller hands over a live block of this layout. Without `black_box`, the
        // compiler would remove a write to memory that is about to be freed.
        unsafe {
            block.write_bytes(POISON as u8, layout.size());
            System.dealloc(black_box(block), layout);
        }
    }
}
