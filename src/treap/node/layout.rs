//! Where things lie in a node's one allocation.
//!
//! ```text
//! header | prefix | cloner | keys | children | values | payloads | counts | summaries | loans | random levels
//! ```
//!
//! What a search reads comes first. The key column holds plain keys themselves, clones of small
//! keys, eight bytes of each byte-string key, and nothing for other keys. Only byte-string keys
//! have a common prefix, and only small keys a cloner; while that is `None`, their column is empty.
//! The column of values is empty unless [`copies_values`]. A leaf has no children, counts or summaries;
//! an inner node has one more of each than it has entries. Only a node with counted cells to lend has
//! [`Loans`].

use std::alloc::Layout;

use super::loan::Loans;
use crate::treap::item::{KeyCloner, Payload, RefCount};
use crate::treap::kinds::{is_bytes, is_plain, is_small};
use crate::treap::stamp::Stamp;

/// The bits of a node's address that are always zero. The usual allocators align that far anyway.
pub(super) const EXTENT_MASK: usize = 15;
/// The bytes that one step of [`Columns::extent`] stands for.
pub(super) const EXTENT_UNIT: usize = 64;

#[repr(C)]
pub(super) struct Header<S> {
    pub(super) refs: RefCount,
    /// The entries in this node: at least one.
    pub(super) len: u16,
    pub(super) inner: bool,
    /// No earlier than the stamp of any entry in this subtree.
    pub(super) stamp: Stamp,
    pub(super) tie: u32,
    pub(super) level: u64,
    /// The entries in this subtree.
    pub(super) count: usize,
    pub(super) summary: S,
}

/// The bytes that all of a node's keys begin with.
#[repr(C)]
pub(super) struct CommonPrefix {
    pub(super) len: usize,
    /// As many of them as fit.
    pub(super) bytes: [u8; 56],
}

/// Byte offsets from the header.
pub(super) struct Columns {
    pub(super) common_prefix: usize,
    pub(super) cloner: usize,
    pub(super) keys: usize,
    pub(super) children: usize,
    pub(super) values: usize,
    pub(super) payloads: usize,
    pub(super) counts: usize,
    pub(super) summaries: usize,
    pub(super) loans: usize,
    pub(super) random_level: usize,
    size: usize,
    align: usize,
}

#[inline]
pub(super) fn key_cell<K>() -> Layout {
    if is_plain::<K>() || is_small::<K>() {
        Layout::new::<K>()
    } else if is_bytes::<K>() {
        Layout::new::<u64>()
    } else {
        Layout::new::<()>()
    }
}

/// Whether nodes keep copies of their values. With those and the clones of small keys, a read of a
/// user's key type need not visit the entry's own allocation.
#[inline]
pub(super) fn copies_values<K, V>() -> bool {
    is_small::<K>() && is_plain::<V>()
}

#[inline]
pub(super) fn value_cell<K, V>() -> Layout {
    if copies_values::<K, V>() {
        Layout::new::<V>()
    } else {
        Layout::new::<()>()
    }
}

impl Columns {
    /// The most entries that a header can count, and for which the arithmetic below cannot overflow.
    pub(super) fn max_len<S>() -> usize {
        (isize::MAX as usize / 2 / (128 + size_of::<S>()))
            .saturating_sub(4)
            .min(u16::MAX.into())
    }

    #[inline]
    pub(super) fn of<K, V, S>(len: usize, inner: bool) -> Self {
        let links = if inner { len + 1 } else { 0 };
        let (mut size, mut align) = (
            size_of::<Header<S>>(),
            align_of::<Header<S>>().max(EXTENT_MASK + 1),
        );
        let mut column = |cell: Layout, cells: usize| {
            let start = (size + cell.align() - 1) & !(cell.align() - 1);
            size = start + cell.size() * cells;
            align = align.max(cell.align());
            start
        };
        Self {
            common_prefix: column(Layout::new::<CommonPrefix>(), usize::from(is_bytes::<K>())),
            cloner: column(
                Layout::new::<Option<KeyCloner<K>>>(),
                usize::from(is_small::<K>()),
            ),
            keys: column(key_cell::<K>(), len),
            children: column(Layout::new::<*const ()>(), links),
            values: column(value_cell::<K, V>(), len),
            payloads: column(Payload::<K, V>::layout(), len),
            counts: column(Layout::new::<usize>(), links),
            summaries: column(Layout::new::<S>(), links),
            loans: column(
                Layout::new::<Loans>(),
                usize::from(Loans::suit::<K, V>(len, inner)),
            ),
            random_level: column(Layout::new::<u8>(), len),
            size,
            align,
        }
    }

    /// How many whole units a search reads, as far as the mask allows: up to the children of an inner
    /// node, and the values or payloads of a leaf.
    #[inline]
    pub(super) fn extent<K, V>(&self, inner: bool) -> usize {
        let end = match (inner, copies_values::<K, V>()) {
            (true, _) => self.values,
            (false, true) => self.payloads,
            (false, false) => self.counts,
        };
        ((end - 1) / EXTENT_UNIT).min(EXTENT_MASK)
    }

    /// Sizes come in steps, so that a node with one entry more usually fits where the last was freed.
    /// Otherwise the allocator's splitting and merging of blocks is over a third of an insert.
    #[inline]
    pub(super) fn allocation(&self) -> Layout {
        let step = if self.size > 128 { 64 } else { 16 };
        Layout::from_size_align(self.size.next_multiple_of(step), self.align)
            .expect("`max_len` bounds a node's size")
    }
}
