//! Shared access to nodes, whose memory is laid out as their [`Schema`] says.
//!
//! A node has at most [`WIDTH`] rows, and the cells of those rows are filled. An inner node has a child
//! before each row and one after the last, any of which may be absent. All its counts are initialised,
//! and each is the number of entries under that child.

use std::hint::assert_unchecked;
use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ptr::NonNull;
use std::slice;

use super::heads::SharedPrefix;
use super::kinds::{bytes_of, is_bytes, is_plain};
use super::schema::{Column, Schema, holds_keys};
use super::{WIDTH, probes};
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Kind, Ledger, deallocate, layout_of};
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

/// An entry in an allocation of its own, which versions share.
#[repr(C)]
pub(crate) struct Pair<K, V> {
    /// The version that made it. It comes first, so that it can be read without the types.
    pub(super) born: u64,
    /// The hash that the key was inserted with. The front finds the entry by this, even if the key's
    /// `Hash` is faulty. It is zero for a plain key, and in a pair that the front made for itself.
    pub(crate) hash: u64,
    pub(crate) key: K,
    pub(crate) value: V,
}

/// A pair whose types are not known.
pub(super) type AnyPair = NonNull<Pair<(), ()>>;

/// Finds the bytes of the key in a live pair.
pub(super) type BytesOfPair = unsafe fn(AnyPair) -> *const [u8];

impl<K, V> Pair<K, V> {
    pub(super) const KIND: Kind =
        Kind::of(layout_of::<Self>(), needs_drop::<Self>(), Self::destroy);

    #[inline]
    pub(crate) fn allocate(key: K, value: V, hash: u64, ledger: &mut Ledger) -> NonNull<Self> {
        let (pair, born) = (ledger.allocate(layout_of::<Self>()).cast(), ledger.now());
        let contents = Self {
            born,
            hash,
            key,
            value,
        };
        // SAFETY: the allocation is new, and fits a pair.
        unsafe { pair.write(contents) };
        pair
    }

    /// Drops the key and the value apart, since a panic in one while unwinding from the other would abort.
    ///
    /// # Safety
    ///
    /// The caller owns a pair that `allocate` made, and gives it up.
    pub(super) unsafe fn destroy(address: NonNull<u8>) {
        let pair = address.cast::<Self>().as_ptr();
        // SAFETY: the caller's promise.
        unsafe {
            contain(|| (&raw mut (*pair).key).drop_in_place());
            contain(|| (&raw mut (*pair).value).drop_in_place());
            deallocate(address, layout_of::<Self>());
        }
    }

    /// # Safety
    ///
    /// `pair` is a live pair of these types.
    pub(super) unsafe fn key_bytes(pair: AnyPair) -> *const [u8] {
        // SAFETY: the caller's promise.
        bytes_of(unsafe { &pair.cast::<Self>().as_ref().key }).unwrap_or_default()
    }

    /// # Safety
    ///
    /// `pair` is alive, and the result is used as [`Garbage::new`] requires.
    #[inline]
    pub(crate) unsafe fn garbage(pair: NonNull<Self>) -> Garbage {
        let (size, kind) = (layout_of::<Self>().size(), const { &Self::KIND });
        // SAFETY: the caller's promise.
        unsafe { Garbage::new(pair.cast(), pair.as_ref().born, size, kind) }
    }
}

/// An entry, wherever it is kept.
pub(crate) struct Stored<'a, K, V> {
    pub(crate) key: &'a K,
    pub(crate) value: &'a V,
    /// The hash that the key was inserted with, or zero if the key is plain.
    pub(crate) hash: u64,
    /// Absent if the entry [is inline](super::is_inline).
    pub(crate) pair: Option<NonNull<Pair<K, V>>>,
}

/// A node without its types: its rows can be counted and its children reached, but no entry can be read.
/// Nothing changes or frees it during `'a`.
#[derive(Clone, Copy)]
pub(super) struct Outline<'a> {
    header: NonNull<Header>,
    schema: &'static Schema,
    borrows: PhantomData<&'a Header>,
}

impl<'a> Outline<'a> {
    /// # Safety
    ///
    /// `header` begins a node of this schema, whose subtree is neither changed nor freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(header: NonNull<Header>, schema: &'static Schema) -> Self {
        Self {
            header,
            schema,
            borrows: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn header(self) -> &'a Header {
        // SAFETY: `at` was promised a node.
        unsafe { self.header.as_ref() }
    }

    #[inline(always)]
    pub(super) fn link(self) -> NonNull<Header> {
        self.header
    }

    #[inline(always)]
    pub(super) fn address(self) -> *mut u8 {
        self.header.as_ptr().cast()
    }

    /// Where the cell at `index` would be, whether or not there is one.
    #[inline(always)]
    pub(super) fn cell<T>(self, column: Column, index: usize) -> *mut T {
        let offset = column.start + index * column.cell;
        self.address().wrapping_add(offset).cast()
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        let len = self.header().len.into();
        // SAFETY: no node has more rows.
        unsafe { assert_unchecked(len <= WIDTH) };
        len
    }

    #[inline(always)]
    pub(super) fn tier(self) -> u8 {
        self.header().tier
    }

    /// The child before the row at `index`, or with `len` the last child.
    #[inline(always)]
    pub(super) fn child(self, index: usize) -> Option<Self> {
        if self.tier() == 0 || index > self.len() {
            return None;
        }
        // SAFETY: an inner node has this link, and it leads to a node of its subtree.
        let header = unsafe { self.cell::<Link>(self.schema.children, index).read()? };
        Some(Self { header, ..self })
    }

    /// The number of entries under each child. A leaf has none. Those past the last child mean nothing.
    #[inline(always)]
    pub(super) fn counts(self) -> Option<&'a [usize; WIDTH + 1]> {
        // SAFETY: an inner node has this column, and all of it is initialised.
        (self.tier() > 0).then(|| unsafe { &*self.cell(self.schema.counts, 0) })
    }

    /// The tier that the key in a row has earned by its reads, if there is such a row. The key may sit
    /// higher, where a split has put it.
    #[inline]
    pub(super) fn learned_tier(self, row: usize) -> Option<u8> {
        (row < self.len()).then(|| match self.tier() {
            0 => 0,
            // SAFETY: an inner node has this cell for each row.
            _ => unsafe { *self.cell(self.schema.learned, row) },
        })
    }

    /// The pair of a row, if there is such a row and it is not inline.
    #[inline(always)]
    pub(super) fn pair(self, row: usize) -> Option<AnyPair> {
        // SAFETY: the payload of such a row is this pointer.
        (self.schema.pair.is_some() && row < self.len())
            .then(|| unsafe { *self.cell(self.schema.payloads, row) })
    }

    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires. The same goes for the next two methods.
    #[inline(always)]
    pub(super) unsafe fn garbage_of_pair(self, row: usize) -> Option<Garbage> {
        let (pair, (size, kind)) = self.pair(row).zip(self.schema.pair.as_ref())?;
        // SAFETY: the caller's promise, and the pair is part of the subtree that `'a` borrows.
        Some(unsafe { Garbage::new(pair.cast(), (*pair.as_ptr()).born, *size, kind) })
    }

    /// This node's own memory, without its children or its pairs.
    #[inline(always)]
    pub(super) unsafe fn garbage(self) -> Garbage {
        let (born, size) = (self.header().born, self.schema.layout(self.tier()).size());
        // SAFETY: the caller's promise.
        unsafe { Garbage::new(self.header.cast(), born, size, &self.schema.node) }
    }

    /// This subtree of `count` entries, with its pairs.
    pub(super) unsafe fn whole_garbage(self, count: usize) -> Garbage {
        let Self { header, schema, .. } = self;
        let bytes = count * (schema.inner.size() / (2 * WIDTH) + schema.pair_bytes());
        // SAFETY: the caller's promise. A node is no older than anything under it.
        unsafe { Garbage::new(header.cast(), self.header().born, bytes, &schema.subtree) }
    }

    /// Lists what [`whole_garbage`](Self::whole_garbage) stands for, one level down.
    #[inline(never)]
    unsafe fn list_parts(self, part: &mut dyn FnMut(Garbage)) {
        let children = (0..=self.len()).filter_map(|index| Some((self.child(index)?, index)));
        (children.clone()).for_each(|(child, _)| prefetch(child.address()));
        let pairs = (0..self.len()).map_while(|row| self.pair(row));
        pairs.for_each(|pair| prefetch(pair.as_ptr()));
        // SAFETY: the caller owns the subtree, and each of its parts is listed once.
        unsafe {
            children.for_each(|(child, index)| part(child.whole_garbage(self.count_under(index))));
            ((0..self.len()).map_while(|row| self.garbage_of_pair(row))).for_each(&mut *part);
            part(self.garbage());
        }
    }
}

/// # Safety
///
/// The caller owns a subtree of these types, and gives it up.
pub(super) unsafe fn list_subtree<K, V, S>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
    // SAFETY: the caller's promise.
    unsafe { Outline::at(address.cast(), Schema::of::<K, V, S>()).list_parts(part) }
}

/// # Safety
///
/// The caller owns a node of these types, and gives it up.
pub(super) unsafe fn destroy_node<K, V, S>(address: NonNull<u8>) {
    let schema = Schema::of::<K, V, S>();
    // SAFETY: the caller's promise. Keys in a node need no drop, and the flag says if it has a summary.
    unsafe {
        let node = Outline::at(address.cast(), schema);
        if node.header().has_summary {
            contain(|| node.cell::<S>(schema.summary, 0).drop_in_place());
        }
        deallocate(address, schema.layout(node.tier()));
    }
}

/// For how many of a node's `cells` the condition `holds`, given that those come first. Whatever `holds`
/// says, the result is at most the number of cells.
#[inline(always)]
pub(super) fn count_where<T>(cells: &[T], holds: impl Fn(&T) -> bool) -> usize {
    // SAFETY: `probes::count` asks only about indices below the length, and returns at most the length. The
    // last line spares a caller the bounds check on the last cell that was counted.
    unsafe {
        let count = probes::count::<T>(cells.len(), |index| holds(cells.get_unchecked(index)));
        assert_unchecked(count <= cells.len());
        assert_unchecked(cells.is_empty() || count.saturating_sub(1) < cells.len());
        count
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
    pub(super) fn outline(self) -> Outline<'a> {
        // SAFETY: `at` was promised a node of these types.
        unsafe { Outline::at(self.header, Schema::of::<K, V, S>()) }
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        self.outline().len()
    }

    #[inline(always)]
    pub(crate) fn tier(self) -> u8 {
        self.outline().tier()
    }

    #[inline(always)]
    pub(super) fn is_leaf(self) -> bool {
        self.tier() == 0
    }

    #[inline(always)]
    pub(super) fn is_same(self, other: Self) -> bool {
        self.header == other.header
    }

    /// The child before the row at `index`, or with `len` the last child.
    #[inline(always)]
    pub(crate) fn child(self, index: usize) -> Option<Self> {
        let header = self.outline().child(index)?.header;
        Some(Self { header, ..self })
    }

    /// The first cell of a column.
    ///
    /// # Safety
    ///
    /// The column lies within this node.
    #[inline(always)]
    unsafe fn cells<T>(self, column: impl Fn(&Schema) -> Column) -> NonNull<T> {
        let start = column(Schema::of::<K, V, S>()).start;
        // SAFETY: the caller's promise.
        unsafe { self.header.byte_add(start).cast() }
    }

    /// The keys, if nodes hold them.
    #[inline(always)]
    pub(super) fn keys(self) -> Option<&'a [K]> {
        // SAFETY: the column then has a key for each row.
        holds_keys::<K>().then(|| unsafe {
            slice::from_raw_parts(self.cells(|schema| schema.keys).as_ptr(), self.len())
        })
    }

    /// The shared prefix and the heads, if the keys are bytes.
    #[inline(always)]
    pub(super) fn heads(self) -> Option<(&'a SharedPrefix, &'a [u64])> {
        // SAFETY: the prefix then follows the header, and the column has a head for each row.
        is_bytes::<K>().then(|| unsafe {
            let heads =
                slice::from_raw_parts(self.cells(|schema| schema.keys).as_ptr(), self.len());
            (self.header.add(1).cast().as_ref(), heads)
        })
    }

    /// The summary of the subtree. A summary of no size is not kept.
    #[inline]
    pub(crate) fn summary(self) -> Option<&'a S> {
        // SAFETY: the flag says that the cell is filled.
        (self.outline().header().has_summary)
            .then(|| unsafe { self.cells(|schema| schema.summary).as_ref() })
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
    /// # Safety
    ///
    /// Each row has a `T` in that column.
    #[inline(always)]
    unsafe fn cell<T>(self, column: impl Fn(&Schema) -> Column) -> &'a T {
        // SAFETY: the caller's promise, and the cell is part of the subtree that `'a` borrows.
        unsafe { self.node.cells(column).add(self.index).as_ref() }
    }

    #[inline(always)]
    fn pair(self) -> Option<NonNull<Pair<K, V>>> {
        // SAFETY: unless the entry is inline, its payload is this pointer.
        (Schema::of::<K, V, S>().pair.is_some())
            .then(|| unsafe { *self.cell(|schema| schema.payloads) })
    }

    #[inline(always)]
    pub(crate) fn key(self) -> &'a K {
        // SAFETY: the key is in its column or else in the pair, which is part of the subtree.
        unsafe {
            match self.pair() {
                Some(pair) if !holds_keys::<K>() => &pair.as_ref().key,
                _ => self.cell(|schema| schema.keys),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn value(self) -> &'a V {
        // SAFETY: the value is in the pair, which is part of the subtree, or else is the payload.
        unsafe {
            match self.pair() {
                Some(pair) => &pair.as_ref().value,
                None => self.cell(|schema| schema.payloads),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn key_value(self) -> (&'a K, &'a V) {
        (self.key(), self.value())
    }

    #[inline(always)]
    pub(crate) fn stored(self) -> Stored<'a, K, V> {
        // SAFETY: a key that is not plain has its hash in its pair, or else in the node.
        let hash = unsafe {
            match self.pair() {
                _ if is_plain::<K>() => 0,
                Some(pair) => pair.as_ref().hash,
                None => *self.cell(|schema| schema.hashes),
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
        self.node.outline().learned_tier(self.index).unwrap_or(0)
    }
}

/// The part of a [`Tree`] that is the same for all types.
#[derive(Clone, Copy, Default)]
pub(super) struct Trunk {
    pub(super) root: Link,
    pub(super) len: usize,
    pub(super) node_bytes: usize,
}

/// One version of a treap. It does not free its nodes: its table's reclaimer does.
pub(crate) struct Tree<K, V, S = ()> {
    trunk: Trunk,
    owns: PhantomData<std::sync::Arc<(K, V, S)>>,
}

// SAFETY: it stands for an `Arc` of its keys, values and summaries.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Send for Tree<K, V, S> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Sync for Tree<K, V, S> {}

impl<K, V, S> Default for Tree<K, V, S> {
    fn default() -> Self {
        Self {
            trunk: Trunk::default(),
            owns: PhantomData,
        }
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.trunk.len
    }

    #[inline(always)]
    pub(crate) fn root(&self) -> Option<Node<'_, K, V, S>> {
        // SAFETY: an editor changes only a tree that it has borrowed, and only nodes that no other has.
        // Whoever made an alias promised that its nodes outlive it.
        self.trunk.root.map(|root| unsafe { Node::at(root) })
    }

    /// The bytes of its nodes and pairs, without what keys and values own on the heap.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.trunk.node_bytes + self.len() * Schema::of::<K, V, S>().pair_bytes()
    }

    /// # Safety
    ///
    /// When the borrow ends, the root is absent or is a live node of these types.
    #[inline(always)]
    pub(super) unsafe fn trunk_mut(&mut self) -> &mut Trunk {
        &mut self.trunk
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
        let garbage = unsafe { self.root()?.outline().whole_garbage(self.len()) };
        Some(garbage.weighing(self.memory_bytes()))
    }
}
