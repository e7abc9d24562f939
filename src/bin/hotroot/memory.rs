//! Stops the command with a message, in place of an abort, when it needs too much memory.
//!
//! Memory goes to the trace, to copies of it and to the library's tables, so the one place that
//! sees it all is the allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use cap::Cap;
use indicatif::HumanBytes;
use parse_size::{Config, UnitSystem};

use crate::output;

#[global_allocator]
static ALLOCATOR: Explained = Explained(Cap::new(System, usize::MAX));

pub fn set_limit(bytes: usize) {
    // With a limit below what is in use already, the next allocation stops the command.
    let _ = ALLOCATOR.0.set_limit(bytes.max(ALLOCATOR.0.allocated()));
}

/// What `make` returns, and the bytes that it leaves allocated. Other threads must be idle.
pub fn measure<T>(make: impl FnOnce() -> T) -> (T, usize) {
    let before = ALLOCATOR.0.allocated();
    (make(), ALLOCATOR.0.allocated().saturating_sub(before))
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

/// `Cap` counts the bytes and refuses an allocation past the limit. Rust would then abort, and has
/// no stable hook for a message, so this wrapper prints one and exits.
struct Explained(Cap<System>);

impl Explained {
    /// Returns `block`, or exits if it is null because `more` bytes were refused. This runs inside
    /// the allocator, so it must not allocate.
    fn granted(&self, block: *mut u8, more: usize) -> *mut u8 {
        if !block.is_null() {
            return block;
        }
        let (cause, size) = match more > self.0.remaining() {
            true => ("the work needs over the --memory-limit of", self.0.limit()),
            false => ("the system has no more memory, after", self.0.allocated()),
        };
        let (size, help) = (HumanBytes(size as u64), "--limit N reads only N rows");
        output::remark("error", format_args!("{cause} {size}; {help}"));
        // SAFETY: `_exit` asks nothing of its caller. `process::exit` would run this thread's
        // destructors, which may allocate, or want a lock that the interrupted code holds.
        unsafe { libc::_exit(2) }
    }
}

// SAFETY: each call goes to `Cap` unchanged, or ends the process without unwinding.
unsafe impl GlobalAlloc for Explained {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller keeps the contract that `Cap` asks for.
        self.granted(unsafe { self.0.alloc(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `alloc`, and `block` came from `Cap`.
        let moved = unsafe { self.0.realloc(block, layout, size) };
        self.granted(moved, size.saturating_sub(layout.size()))
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { self.0.dealloc(block, layout) }
    }
}
