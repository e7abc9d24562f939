//! What a file may cost. Each limit is far above real use, and `docs/cli.md` states it.

/// Bytes in a line, or in a quoted row that spans lines.
pub const LINE_BYTES: usize = 1 << 20;

/// Lines that one quoted row may span.
pub const ROW_LINES: usize = 100;

/// Accesses in a trace. Each takes four bytes.
pub const ACCESSES: usize = 250_000_000;

/// Bytes for a trace's distinct keys, counting [`KEY_OVERHEAD`] for each.
pub const KEY_BYTES: usize = 2 << 30;
pub const KEY_OVERHEAD: usize = 64;

/// Prefixes in a route file: about 50 full BGP tables.
pub const PREFIXES: usize = 50_000_000;

/// A compressed file may grow to this many times its size, plus [`FREE_EXPANSION`] bytes.
pub const EXPANSION: u64 = 500;
pub const FREE_EXPANSION: u64 = 32 << 20;

/// An ARC trace may name this many blocks a line on average, plus [`FREE_ARC_BLOCKS`].
pub const ARC_BLOCKS_PER_LINE: u64 = 1 << 10;
pub const FREE_ARC_BLOCKS: u64 = 1 << 20;
