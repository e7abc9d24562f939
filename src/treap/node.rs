//! How a node lies in memory, and shared access to one.
//!
//! A node is one allocation, with each column at an offset that follows from the types alone:
//!
//! ```text
//! header | shared prefix | keys or heads | payloads | hashes | summary | children | counts | learned tiers
//! ```
//!
//! A leaf, which is a node of tier 0, ends before the children. A node in a tree has from 1 to [`WIDTH`]
//! rows, whose cells are filled as [`row`](super::row) says. Any child of an inner node may be absent.
//! All its counts are initialised, and each is the number of entries under that child.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ptr::NonNull;
use std::slice;

use super::WIDTH;
use super::heads::SharedPrefix;
use super::kinds::{fits_a_cell, is_bytes, is_plain};
use super::row::{Pair, Stored, holds_keys, is_inline};
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Kind, block_layout, deallocate};
use crate::unwind::contain;

#[repr(C)]
pub(super) struct Header {
    /// The version that made this node.
    pub(super) born: u64,
    /// No entry in the subtree was written after this revision. Learning does not raise it.
    pub(super) written: u64,
    pub(super) len: u8,
    pub(super) tier: u8,
    pub(super) has_summary: bool,
}

pub(super) type Link = Option<NonNull<Header>>;

/// Where a column begins, and the size of each of its cells.
#[derive(Clone, Copy)]
pub(super) struct Column {
    pub(super) start: usize,
    pub(super) cell: usize,
}

pub(super) struct Columns {
    pub(super) keys: Column,
    pub(super) payloads: Column,
    pub(super) hashes: Column,
    pub(super) summary: usize,
    pub(super) children: Column,
    pub(super) counts: Column,
    pub(super) learned: Column,
    pub(super) leaf: Layout,
    pub(super) inner: Layout,
}

impl Columns {
    /// An optimised build folds this to constants.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[cfg_attr(debug_assertions, inline)]
    pub(super) fn of<K, V, S>() -> Self {
        // Each of these takes a while in a build that is not optimised, so each is worked out once.
        let is_plain_key = is_plain::<K>();
        let has_heads = !is_plain_key && is_bytes::<K>();
        let holds_keys = is_plain_key || !has_heads && fits_a_cell::<K>();
        let is_inline = holds_keys && is_plain::<V>();
        match (is_plain_key, holds_keys, is_inline, has_heads) {
            (true, _, true, _) => const { Self::with::<K, V, (), S>(0) },
            (_, _, true, _) => const { Self::with::<K, V, u64, S>(0) },
            (_, true, ..) => const { Self::with::<K, *const (), (), S>(0) },
            (.., true) => const { Self::with::<u64, *const (), (), S>(size_of::<SharedPrefix>()) },
            _ => const { Self::with::<(), *const (), (), S>(0) },
        }
    }

    /// The columns for cells of these types, after a header and `prefix` more bytes.
    const fn with<Key, Payload, Hash, S>(prefix: usize) -> Self {
        const fn add<T>(end: &mut usize, cells: usize) -> Column {
            let (start, cell) = (end.next_multiple_of(align_of::<T>()), size_of::<T>());
            *end = start + cell * cells;
            Column { start, cell }
        }
        let end = &mut (size_of::<Header>() + prefix);
        Self {
            keys: add::<Key>(end, WIDTH),
            payloads: add::<Payload>(end, WIDTH),
            hashes: add::<Hash>(end, WIDTH),
            summary: add::<S>(end, 1).start,
            leaf: block_layout(*end, align_of::<S>()),
            children: add::<Link>(end, WIDTH + 1),
            counts: add::<usize>(end, WIDTH + 1),
            learned: add::<u8>(end, WIDTH + 1),
            inner: block_layout(*end, align_of::<S>()),
        }
    }

    #[inline(always)]
    pub(super) fn layout(&self, tier: u8) -> Layout {
        if tier == 0 { self.leaf } else { self.inner }
    }
}

/// A node that nothing changes or frees during `'a`, and so its whole subtree.
pub(crate) struct Node<'a, K, V, S> {
    header: NonNull<Header>,
    borrows: PhantomData<&'a (K, V, S)>,
}

// SAFETY: it stands for shared references to keys, values and summaries.
unsafe impl<K: Sync, V: Sync, S: Sync> Send for Node<'_, K, V, S> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync, S: Sync> Sync for Node<'_, K, V, S> {}

impl<K, V, S> Clone for Node<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Node<'_, K, V, S> {}

impl<'a, K, V, S> Node<'a, K, V, S> {
    /// # Safety
    ///
    /// `header` begins a node of these types, whose subtree is neither changed nor freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(header: NonNull<Header>) -> Self {
        Self {
            header,
            borrows: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn header(self) -> &'a Header {
        // SAFETY: `at` was promised a node.
        unsafe { self.header.as_ref() }
    }

    #[inline(always)]
    pub(super) fn cells<T>(self, column: Column) -> *mut T {
        self.header.as_ptr().wrapping_byte_add(column.start).cast()
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        let len = self.header().len.into();
        // SAFETY: no node has more rows.
        unsafe { std::hint::assert_unchecked(len <= WIDTH) };
        len
    }

    #[inline(always)]
    pub(crate) fn tier(self) -> u8 {
        self.header().tier
    }

    #[inline(always)]
    pub(super) fn is_leaf(self) -> bool {
        self.tier() == 0
    }

    #[inline(always)]
    pub(super) fn is_same(self, other: Self) -> bool {
        self.header == other.header
    }

    /// The keys, if nodes hold them.
    #[inline(always)]
    pub(super) fn keys(self) -> Option<&'a [K]> {
        // SAFETY: the column then has a key for each row.
        holds_keys::<K>().then(|| unsafe {
            let keys = self.header.byte_add(Columns::of::<K, V, S>().keys.start);
            slice::from_raw_parts(keys.cast().as_ptr(), self.len())
        })
    }

    /// The shared prefix and the heads, if the keys are bytes.
    #[inline(always)]
    pub(super) fn heads(self) -> Option<(&'a SharedPrefix, &'a [u64])> {
        // SAFETY: the prefix then follows the header, and the column has a head for each row.
        is_bytes::<K>().then(|| unsafe {
            let heads = self.cells(Columns::of::<K, V, S>().keys);
            (
                self.header.add(1).cast().as_ref(),
                slice::from_raw_parts(heads, self.len()),
            )
        })
    }

    /// The child before the row at `index`, or with `len` the last child.
    #[inline(always)]
    pub(crate) fn child(self, index: usize) -> Option<Self> {
        if self.is_leaf() || index > self.len() {
            return None;
        }
        // SAFETY: an inner node has a link before each row and after the last, to a node of its subtree.
        unsafe {
            Some(Self::at(
                self.cells::<Link>(Columns::of::<K, V, S>().children)
                    .add(index)
                    .read()?,
            ))
        }
    }

    /// The number of entries under each child. A leaf has none. Those past the last child mean nothing.
    #[inline(always)]
    pub(super) fn counts(self) -> Option<&'a [usize; WIDTH + 1]> {
        // SAFETY: an inner node has this column, and all of it is initialised.
        (!self.is_leaf()).then(|| unsafe { &*self.cells(Columns::of::<K, V, S>().counts) })
    }

    /// The summary of the subtree. A summary of no size is not kept.
    #[inline]
    pub(crate) fn summary(self) -> Option<&'a S> {
        // SAFETY: the flag says that the cell is filled.
        (self.header().has_summary).then(|| unsafe {
            self.header
                .byte_add(Columns::of::<K, V, S>().summary)
                .cast()
                .as_ref()
        })
    }

    #[inline(always)]
    pub(crate) fn get(self, index: usize) -> Option<Entry<'a, K, V, S>> {
        (index < self.len()).then_some(Entry { node: self, index })
    }

    /// # Panics
    ///
    /// If `index` is not below `len`.
    #[inline(always)]
    pub(crate) fn entry(self, index: usize) -> Entry<'a, K, V, S> {
        assert!(index < self.len());
        Entry { node: self, index }
    }

    #[inline(always)]
    fn prefetch_bytes(self, bytes: std::ops::Range<usize>) {
        for line in 1..=bytes.len().div_ceil(64).min(8) {
            let offset = (bytes.start + 64 * line).min(bytes.end) - 1;
            prefetch(self.header.as_ptr().wrapping_byte_add(offset));
        }
    }

    /// Asks for all that a search reads, so that its cache lines come together and not in turn. A node
    /// that is `below` a parent of tier 1 is a leaf, and so is shorter.
    #[inline(always)]
    pub(super) fn prefetch(self, below: u8) {
        let columns = Columns::of::<K, V, S>();
        self.prefetch_bytes(0..columns.hashes.start);
        if below > 1 {
            self.prefetch_bytes(columns.children.start..columns.counts.start);
        }
    }

    /// As [`prefetch`](Self::prefetch), but all of it, for a search that will also count or copy.
    #[inline(always)]
    pub(super) fn prefetch_whole(self, below: u8) {
        let columns = Columns::of::<K, V, S>();
        self.prefetch_bytes(0..columns.summary);
        if below > 1 {
            self.prefetch_bytes(columns.children.start..columns.inner.size());
        }
    }

    /// Asks for the header and the rows.
    #[inline(always)]
    pub(super) fn prefetch_rows(self) {
        self.prefetch_header();
        self.prefetch_bytes(0..Columns::of::<K, V, S>().hashes.start);
    }

    #[inline(always)]
    pub(super) fn prefetch_header(self) {
        prefetch(self.header.as_ptr());
    }

    #[inline(always)]
    pub(super) fn prefetch_summary(self) {
        self.prefetch_header();
        prefetch(
            self.header
                .as_ptr()
                .wrapping_byte_add(Columns::of::<K, V, S>().summary),
        );
    }

    /// This node's own memory, without its children or its pairs.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    #[inline(always)]
    pub(super) unsafe fn garbage(self) -> Garbage {
        unsafe fn destroy<K, V, S>(address: NonNull<u8>) {
            let columns = Columns::of::<K, V, S>();
            // SAFETY: the caller owns a node. Its keys need no drop, and its flag says if it has a summary.
            unsafe {
                let &Header {
                    tier, has_summary, ..
                } = address.cast().as_ref();
                if has_summary {
                    contain(|| address.add(columns.summary).cast::<S>().drop_in_place());
                }
                deallocate(address, columns.layout(tier));
            }
        }
        let (layout, owner) = (
            Columns::of::<K, V, S>().layout(self.tier()),
            const { &Kind::Owner(destroy::<K, V, S>) },
        );
        // SAFETY: the caller's promise.
        unsafe {
            Garbage::of_layout(
                self.header.cast(),
                self.header().born,
                layout,
                needs_drop::<S>(),
                owner,
            )
        }
    }

    /// This subtree of `count` entries, with its pairs.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    pub(super) unsafe fn whole_garbage(self, count: usize) -> Garbage {
        unsafe fn list_parts<K, V, S>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            // SAFETY: the caller owns a subtree, and each of its parts is listed once.
            unsafe {
                let node = Node::<K, V, S>::at(address.cast());
                let children = (0..=node.len())
                    .filter_map(|index| Some((node.child(index)?, node.counts()?[index])));
                let pairs = (0..node.len()).filter_map(|index| node.entry(index).pair());
                children
                    .clone()
                    .for_each(|(child, _)| child.prefetch_header());
                pairs.clone().for_each(|pair| prefetch(pair.as_ptr()));
                children.for_each(|(child, count)| part(child.whole_garbage(count)));
                pairs.for_each(|pair| part(Pair::garbage(pair)));
                part(node.garbage());
            }
        }
        let bytes = count
            * (Columns::of::<K, V, S>().inner.size() / (2 * WIDTH) + Tree::<K, V, S>::pair_bytes());
        // SAFETY: the caller's promise. A node is no older than anything under it.
        unsafe {
            Garbage::new(
                self.header.cast(),
                self.header().born,
                bytes,
                const { &Kind::Whole(list_parts::<K, V, S>) },
            )
        }
    }
}

/// A row of a node. `index` is below the node's `len`.
pub(crate) struct Entry<'a, K, V, S> {
    node: Node<'a, K, V, S>,
    index: usize,
}

impl<K, V, S> Clone for Entry<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Entry<'_, K, V, S> {}

impl<'a, K, V, S> Entry<'a, K, V, S> {
    #[inline(always)]
    fn cell<T>(self, column: Column) -> *const T {
        self.node.cells::<T>(column).wrapping_add(self.index)
    }

    #[inline(always)]
    pub(super) fn pair(self) -> Option<NonNull<Pair<K, V>>> {
        // SAFETY: unless the entry is inline, its payload is this pointer.
        (!is_inline::<K, V>()).then(|| unsafe {
            self.cell::<NonNull<Pair<K, V>>>(Columns::of::<K, V, S>().payloads)
                .read()
        })
    }

    #[inline(always)]
    pub(crate) fn key(self) -> &'a K {
        // SAFETY: the pair, or the cell, is part of the subtree that `'a` borrows.
        unsafe {
            match self.pair() {
                Some(pair) if !holds_keys::<K>() => &pair.as_ref().key,
                _ => &*self.cell(Columns::of::<K, V, S>().keys),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn value(self) -> &'a V {
        // SAFETY: as in `key`.
        unsafe {
            match self.pair() {
                Some(pair) => &pair.as_ref().value,
                None => &*self.cell(Columns::of::<K, V, S>().payloads),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn key_value(self) -> (&'a K, &'a V) {
        (self.key(), self.value())
    }

    #[inline(always)]
    pub(crate) fn stored(self) -> Stored<'a, K, V> {
        // SAFETY: as in `key`. A key that is not plain has its hash in its pair, or else in the node.
        let hash = unsafe {
            match self.pair() {
                _ if is_plain::<K>() => 0,
                Some(pair) => pair.as_ref().hash,
                None => self.cell::<u64>(Columns::of::<K, V, S>().hashes).read(),
            }
        };
        Stored {
            key: self.key(),
            value: self.value(),
            hash,
            pair: self.pair(),
        }
    }

    /// The tier that the key's reads have earned. It may sit higher, where a split has put it.
    #[inline]
    pub(crate) fn learned_tier(self) -> u8 {
        if self.node.is_leaf() {
            return 0;
        }
        // SAFETY: an inner node has this cell for each row.
        unsafe { self.cell::<u8>(Columns::of::<K, V, S>().learned).read() }
    }
}

/// One version of a treap. It does not free its nodes: its table's reclaimer does.
pub(crate) struct Tree<K, V, S = ()> {
    pub(super) root: Link,
    pub(super) len: usize,
    pub(super) node_bytes: usize,
    owns: PhantomData<std::sync::Arc<(K, V, S)>>,
}

// SAFETY: it stands for an `Arc` of its keys, values and summaries.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Send for Tree<K, V, S> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Sync for Tree<K, V, S> {}

impl<K, V, S> Default for Tree<K, V, S> {
    fn default() -> Self {
        Self {
            root: None,
            len: 0,
            node_bytes: 0,
            owns: PhantomData,
        }
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn root(&self) -> Option<Node<'_, K, V, S>> {
        // SAFETY: an editor changes only a tree that it has borrowed, and only nodes that no other has.
        // Whoever made an alias promised that its nodes outlive it.
        self.root.map(|root| unsafe { Node::at(root) })
    }

    fn pair_bytes() -> usize {
        if is_inline::<K, V>() {
            0
        } else {
            Pair::<K, V>::layout().size()
        }
    }

    /// The bytes of its nodes and pairs, without what keys and values own on the heap.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.node_bytes + self.len * Self::pair_bytes()
    }

    /// The same tree, with the same nodes.
    ///
    /// # Safety
    ///
    /// Neither is read after the nodes have been freed, or changed in place through the other.
    #[inline]
    pub(crate) unsafe fn alias(&self) -> Self {
        Self { ..*self }
    }

    /// All its nodes and pairs.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    pub(crate) unsafe fn garbage(&self) -> Option<Garbage> {
        // SAFETY: the caller's promise.
        Some(unsafe { self.root()?.whole_garbage(self.len) }.weighing(self.memory_bytes()))
    }
}
