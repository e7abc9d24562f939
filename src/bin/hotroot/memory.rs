//! Stops the command with a message, in place of an abort, when it needs too much memory.
//!
//! Memory goes to the trace, to copies of it and to the library's tables, so the one place that
//! sees it all is the allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indicatif::HumanBytes;
use parse_size::{Config, UnitSystem};

use crate::output;

// Plain counts, which order nothing.
static IN_USE: AtomicUsize = AtomicUsize::new(0);
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

#[global_allocator]
static ALLOCATOR: Limited = Limited;

pub fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

/// What `make` returns, and the bytes that it leaves allocated. Other threads must be idle.
pub fn measure<T>(make: impl FnOnce() -> T) -> (T, usize) {
    let before = IN_USE.load(Relaxed);
    let made = make();
    (made, IN_USE.load(Relaxed).saturating_sub(before))
}

/// Reads a flag's size. `K`, `M` and `G` are binary, and `kB`, `MB` and `GB` decimal.
pub fn size(text: &str) -> Result<usize, &'static str> {
    let units = match text.ends_with(['b', 'B']) {
        true => UnitSystem::Decimal,
        false => UnitSystem::Binary,
    };
    let size = Config::new().with_unit_system(units).parse_size(text);
    size.map(|size| size.try_into().unwrap_or(usize::MAX))
        .map_err(|_| "give bytes, or a number with KiB, MiB, GiB, kB, MB or GB")
}

struct Limited;

impl Limited {
    fn grow(more: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
        let (in_use, limit) = (IN_USE.fetch_add(more, Relaxed), LIMIT.load(Relaxed));
        if in_use.saturating_add(more) > limit {
            stop("the work needs more than the --memory-limit of", limit);
        }
        let block = allocate();
        if block.is_null() {
            stop("the system has no more memory to give, after", in_use);
        }
        block
    }
}

/// Ends the process with a message. It runs inside the allocator, so it must allocate nothing.
fn stop(cause: &str, size: usize) -> ! {
    let help = "--limit N reads only a file's first N rows";
    let size = HumanBytes(size as u64);
    output::remark("error", format_args!("{cause} {size}; {help}"));
    // SAFETY: `_exit` asks nothing of its caller. `process::exit` would run this thread's
    // destructors, which may allocate, or want a lock that the interrupted code holds.
    unsafe { libc::_exit(2) }
}

// SAFETY: each call goes to `System` unchanged, or ends the process without unwinding.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller keeps the contract that `System` asks for.
        Self::grow(layout.size(), || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        Self::grow(layout.size(), || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as in `alloc`, and `block` came from `System`.
        Self::grow(size, || unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}
