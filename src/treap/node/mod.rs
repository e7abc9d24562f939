//! A node: a counted pointer to a run of entries of one priority, and the subtrees around them.
//!
//! Only [`assemble`] makes one, and it fills every column that [`layout`] gives it. After
//! that a node changes only through `&mut` to its sole owner. Memory safety rests on `len` and
//! `inner` alone, never on key order or counts, so a faulty `Ord` cannot undermine it.

mod assemble;
mod entry;
mod layout;
mod loan;

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, needs_drop};
use std::ptr::NonNull;
use std::slice;

use smallvec::SmallVec;

use self::layout::{Columns, CommonPrefix, EXTENT_MASK, EXTENT_UNIT, Header, key_cell, value_cell};
use super::item::{KeyCloner, Payload, destroy};
use super::kinds::{bytes_of, is_bytes, is_plain, is_small};
use super::{Priority, Stamp};
use crate::hint;

pub(super) use assemble::Run;
pub(crate) use entry::Entry;
pub(super) use entry::EntrySlice;

/// A subtree, which may be empty.
pub(crate) type Link<K, V, S> = Option<Node<K, V, S>>;

#[inline]
pub(super) fn count<K, V, S>(link: &Link<K, V, S>) -> usize {
    link.as_ref().map_or(0, Node::count)
}

#[repr(transparent)]
pub(crate) struct Node<K, V, S> {
    /// The header's address, with the node's [`Columns::extent`] in the bits that alignment frees.
    tagged: NonNull<Header<S>>,
    owns: PhantomData<std::sync::Arc<(K, V, S)>>,
}

// SAFETY: a node is an `Arc` of keys, values and summaries: any owner may read them or drop them.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Send for Node<K, V, S> {}
// SAFETY: as above, since a reference can be cloned into an owner.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Sync for Node<K, V, S> {}

impl<K, V, S> Node<K, V, S> {
    /// The same pointer, without a count of its own.
    #[inline]
    fn alias(&self) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self {
            tagged: self.tagged,
            owns: PhantomData,
        })
    }

    #[inline]
    fn start(&self) -> *mut Header<S> {
        (self.tagged.as_ptr()).map_addr(|address| address & !EXTENT_MASK)
    }

    #[inline]
    fn header(&self) -> &Header<S> {
        // SAFETY: our count keeps the allocation alive.
        unsafe { &*self.start() }
    }

    #[inline]
    fn columns(&self) -> Columns {
        Columns::of::<K, V, S>(self.len(), self.is_inner())
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.start().wrapping_byte_add(offset).cast()
    }

    /// Whether both point to one node, so that their subtrees are the same. It reads neither.
    #[inline]
    pub(super) fn ptr_eq(&self, other: &Self) -> bool {
        self.tagged == other.tagged
    }

    /// The entries in this node alone.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.header().len.into()
    }

    /// The entries in this subtree.
    #[inline]
    pub(super) fn count(&self) -> usize {
        self.header().count
    }

    /// No entry in this subtree was written after this.
    #[inline]
    pub(super) fn stamp(&self) -> Stamp {
        self.header().stamp
    }

    #[inline]
    pub(super) fn is_inner(&self) -> bool {
        self.header().inner
    }

    #[inline]
    fn links(&self) -> usize {
        if self.is_inner() { self.len() + 1 } else { 0 }
    }

    #[inline]
    pub(super) fn priority(&self) -> Priority {
        Priority {
            level: self.header().level,
            tie: self.header().tie,
        }
    }

    /// The summary of this subtree.
    #[inline]
    pub(crate) fn summary(&self) -> &S {
        &self.header().summary
    }

    #[inline]
    pub(super) fn children(&self) -> &[Link<K, V, S>] {
        // SAFETY: the column has `links` cells.
        unsafe { slice::from_raw_parts(self.at(self.columns().children), self.links()) }
    }

    /// The subtree just before entry `index`, or after the last entry for `len`.
    #[inline]
    pub(crate) fn child(&self, index: usize) -> Option<&Self> {
        self.children().get(index)?.as_ref()
    }

    /// The size of each child, so that ranks need not visit the children. Empty in a leaf.
    #[inline]
    pub(super) fn counts(&self) -> &[usize] {
        // SAFETY: the column has `links` cells.
        unsafe { slice::from_raw_parts(self.at(self.columns().counts), self.links()) }
    }

    /// For each child, the summary of all that precedes it in this subtree. Empty in a leaf.
    #[inline]
    pub(crate) fn summaries_before(&self) -> &[S] {
        // SAFETY: the column has `links` cells.
        unsafe { slice::from_raw_parts(self.at(self.columns().summaries), self.links()) }
    }

    #[inline]
    fn key_cloner(&self) -> Option<KeyCloner<K>> {
        is_small::<K>()
            // SAFETY: a node of small keys has this cell.
            .then(|| unsafe { *self.at::<Option<KeyCloner<K>>>(self.columns().cloner) })?
    }

    /// The keys or clones of them, if they lie in the node.
    #[inline]
    pub(super) fn inline_keys(&self) -> Option<&[K]> {
        // SAFETY: the column has `len` keys if they are plain, or once the cloner is set.
        (is_plain::<K>() || self.key_cloner().is_some())
            .then(|| unsafe { slice::from_raw_parts(self.at(self.columns().keys), self.len()) })
    }

    /// For byte-string keys: the bytes that they all begin with, and the next eight of each.
    #[inline]
    pub(super) fn prefix_and_heads(&self) -> Option<(&[u8], &[u64])> {
        if !is_bytes::<K>() {
            return None;
        }
        let columns = self.columns();
        // SAFETY: a node of byte-string keys has a common prefix and `len` heads.
        let (common_prefix, heads) = unsafe {
            (
                &*self.at::<CommonPrefix>(columns.common_prefix),
                slice::from_raw_parts(self.at(columns.keys), self.len()),
            )
        };
        match common_prefix.bytes.get(..common_prefix.len) {
            Some(bytes) => Some((bytes, heads)),
            None => Some((&bytes_of(self.entry(0).key())?[..common_prefix.len], heads)),
        }
    }

    /// Asks for all that a search of this node reads, without waiting for its header. The steps
    /// shrink for a narrow node, as a branch on their number would be mispredicted.
    #[inline]
    pub(super) fn prefetch(&self) {
        const STEPS: usize = 8;
        let stride = (self.extent() + 1) * (EXTENT_UNIT / STEPS);
        for step in 0..STEPS + 1 {
            hint::prefetch(self.at::<u8>(step * stride));
        }
    }

    /// Asks for what [`prefetch`](Self::prefetch) leaves out, which a copy of the node reads too.
    #[inline]
    pub(super) fn prefetch_rest(&self) {
        let searched = (self.extent() + 1) * EXTENT_UNIT;
        for offset in (searched..self.columns().allocation().size() + 63).step_by(64) {
            hint::prefetch(self.at::<u8>(offset));
        }
    }

    #[inline]
    fn extent(&self) -> usize {
        self.tagged.addr().get() & EXTENT_MASK
    }

    #[inline]
    pub(super) fn prefetch_header(&self) {
        hint::prefetch(self.start());
    }

    /// Whether [`resize_child`](Self::resize_child) may be called.
    #[inline]
    pub(super) fn is_editable(&self) -> bool {
        size_of::<S>() == 0 && self.is_inner() && self.header().refs.is_unique() && !self.has_lent()
    }

    /// Adds `growth` to the counts on the way to a child, admits entries as late as `stamp`, and
    /// lends the child out to be changed to match.
    #[inline]
    pub(super) fn resize_child(
        &mut self,
        index: usize,
        growth: isize,
        stamp: Stamp,
    ) -> &mut Link<K, V, S> {
        assert!(self.is_editable() && index <= self.len());
        let columns = self.columns();
        // SAFETY: we are the only owner and are borrowed mutably, and both columns reach `index`.
        // With no loan left, a child whose count is one is ours alone.
        unsafe {
            self.repay();
            (*self.start()).stamp = self.stamp().latest(stamp);
            let child_count = self.at::<usize>(columns.counts).add(index);
            for count in [child_count, &raw mut (*self.start()).count] {
                *count = (*count).wrapping_add_signed(growth);
            }
            &mut *self.at::<Link<K, V, S>>(columns.children).add(index)
        }
    }

    pub(super) fn bytes_per_entry() -> usize {
        let cells = key_cell::<K>().size() + Payload::<K, V>::layout().size() + size_of::<u8>();
        cells + value_cell::<K, V>().size() + Payload::<K, V>::shared_bytes()
    }

    /// A node's own overhead, and its place in its parent.
    pub(super) fn bytes_per_node() -> usize {
        Columns::of::<K, V, S>(0, true).allocation().size()
    }

    /// Frees a node whose last owner has gone, and whatever only it kept alive.
    ///
    /// # Safety
    ///
    /// The node's count has reached zero, and `self` is not used again.
    unsafe fn destroy(&self) {
        let mut doomed = SmallVec::<[_; 16]>::new();
        doomed.push(self.alias());
        while let Some(node) = doomed.pop() {
            let (header, columns) = (node.start(), node.columns());
            // SAFETY: nobody else can reach `node`. Each cell that it still owns is released once
            // here, and the layout is the one that it was made with.
            unsafe {
                node.repay();
                let owned = node.leave_borrower();
                let children = node.children().get(owned.start..owned.end + 1);
                let children = || children.unwrap_or_default().iter().flatten();
                children().for_each(Self::prefetch_header);
                for child in children() {
                    if child.header().refs.release() {
                        doomed.push(child.alias());
                    }
                }
                if Payload::<K, V>::is_shared() {
                    for index in owned {
                        Payload::<K, V>::release(node.entry(index).payload());
                    }
                }
                if needs_drop::<S>() {
                    (0..node.links())
                        .for_each(|index| destroy(node.at::<S>(columns.summaries).add(index)));
                }
                destroy(header);
                std::alloc::dealloc(header.cast(), columns.allocation());
            }
        }
    }
}

impl<K, V, S> Clone for Node<K, V, S> {
    #[inline]
    fn clone(&self) -> Self {
        self.header().refs.acquire();
        ManuallyDrop::into_inner(self.alias())
    }
}

impl<K, V, S> Drop for Node<K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if self.header().refs.release() {
            // SAFETY: that was the last count.
            unsafe { self.destroy() }
        }
    }
}
