//! The constructors of nodes. Every edit is some entries of an old node, something new, and
//! some more entries of an old node.

use std::alloc;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;
use std::slice;

use super::layout::{Columns, CommonPrefix, Header, copies_values, key_cell, value_cell};
use super::loan::Loans;
use super::{Link, Node, count};
use crate::treap::item::{Item, KeyCloner, Payload, RefCount};
use crate::treap::kinds::{bytes_of, is_bytes, is_plain, is_small, same};
use crate::treap::search::head_of;
use crate::treap::{Priority, Stamp, Summary};

/// A node and the index of one of its children, at which it is cut. The child itself is left out.
pub(in crate::treap) type Run<'a, K, V, S> = Option<(&'a Node<K, V, S>, usize)>;

/// Entries to copy from an old node, with the children that go with them.
struct CopiedRun<'a, K, V, S> {
    node: &'a Node<K, V, S>,
    first_entry: usize,
    first_child: usize,
    len: usize,
}

impl<K, V, S> CopiedRun<'_, K, V, S> {
    fn counts(&self) -> &[usize] {
        self.node
            .counts()
            .get(self.first_child..self.first_child + self.len)
            .unwrap_or(&[])
    }
}

impl<K, V, S: Summary<K, V>> Node<K, V, S> {
    /// Makes the subtree of: what precedes the cut in `before`; then `children`, with `items`
    /// between them; then what follows the cut in `after`. With no entries, that is just the child.
    ///
    /// The runs are shared with their nodes. `children` and `items` are moved in.
    pub(in crate::treap) fn assemble(
        priority: Priority,
        before: Run<'_, K, V, S>,
        children: &mut [Link<K, V, S>],
        items: &mut dyn ExactSizeIterator<Item = Item<K, V>>,
        after: Run<'_, K, V, S>,
    ) -> Link<K, V, S> {
        let added = items.len();
        assert_eq!(children.len(), added + 1);
        assert!(
            [before, after]
                .iter()
                .flatten()
                .all(|(node, cut)| *cut <= node.len())
        );
        // Two runs of one node, which can then lend what they hold.
        let lender = (before.zip(after))
            .filter(|((a, start), (b, end))| a.start() == b.start() && start <= end)
            .map(|((node, start), (_, end))| (node, start..end));
        let before = before.map(|(node, cut)| CopiedRun {
            node,
            first_entry: 0,
            first_child: 0,
            len: cut,
        });
        let after = after.map(|(node, cut)| CopiedRun {
            node,
            first_entry: cut,
            first_child: cut + 1,
            len: node.len() - cut,
        });
        let middle = before.as_ref().map_or(0, |source| source.len);
        let len = middle + added + after.as_ref().map_or(0, |source| source.len);
        if len == 0 {
            return children[0].take();
        }
        let sources = [(before, 0, 0), (after, middle + added, middle + added + 1)];
        let (mut below, mut stamp, mut cloner) = (0, Stamp::default(), None);
        for (source, ..) in &sources {
            if let Some(source) = source {
                below += source.counts().iter().sum::<usize>();
                stamp = stamp.latest(source.node.stamp());
                cloner = cloner.or(source.node.key_cloner());
            }
        }
        for child in children.iter().flatten() {
            (below, stamp) = (below + child.count(), stamp.latest(child.stamp()));
        }
        // Until it is full the node must not be dropped, and no user code runs.
        let node = Self::allocate(priority, len, below, stamp);
        // SAFETY: the node is new, and these writes tile its entries `0..len` and its children
        // `0..=len`. The asserts above keep the sources within their nodes; the one below checks
        // that `items` was as long as it said. What the runs copied is then borrowed or counted.
        let mut node = unsafe {
            for (source, entry, child) in &sources {
                if let Some(source) = source {
                    node.write_run(source, *entry, *child);
                }
            }
            let mut written = 0;
            for item in items.take(added) {
                cloner = cloner.or(item.key_cloner);
                node.write_item(middle + written, item);
                written += 1;
            }
            assert_eq!(written, added);
            for (offset, child) in children.iter_mut().enumerate() {
                node.write_child(middle + offset, child.take());
            }
            let owned = middle..middle + added;
            if !lender.is_some_and(|(lender, kept)| node.borrow_from(lender, &kept, &owned)) {
                node.acquire_around(&owned);
            }
            if is_bytes::<K>() {
                node.write_heads(
                    sources
                        .iter()
                        .filter_map(|(source, entry, _)| Some((source.as_ref()?, *entry))),
                );
            }
            ManuallyDrop::into_inner(node)
        };
        if is_small::<K>()
            && let Some(cloner) = cloner
        {
            node.clone_keys(
                cloner,
                sources
                    .iter()
                    .filter_map(|(source, entry, _)| Some((source.as_ref()?, *entry))),
            );
        }
        if size_of::<S>() != 0 {
            node.summarise();
        }
        Some(node)
    }

    /// A copy of this node with another child at `index`. Most of a write is these, and where no user
    /// code has to run, the columns can be copied as one block.
    #[inline]
    pub(in crate::treap) fn with_child(&self, index: usize, child: Link<K, V, S>) -> Link<K, V, S> {
        let is_quick = same::<S, ()>() && !is_small::<K>() && child.is_some();
        let Some(old_count) = self.counts().get(index).filter(|_| is_quick) else {
            let cut = Some((self, index));
            return Self::assemble(
                self.priority(),
                cut,
                &mut [child],
                &mut std::iter::empty(),
                cut,
            );
        };
        let below = self.count() - self.len() - old_count + count(&child);
        let stamp = child
            .iter()
            .map(Self::stamp)
            .fold(self.stamp(), Stamp::latest);
        let (node, columns) = (
            Self::allocate(self.priority(), self.len(), below, stamp),
            self.columns(),
        );
        // SAFETY: both nodes are inner and as long, so they have the same columns, and `index` is one of
        // their children. All but that child is then borrowed or counted, as in `assemble`.
        unsafe {
            let copy = |start: usize, len| {
                node.at::<u8>(start)
                    .copy_from_nonoverlapping(self.at(start), len)
            };
            copy(
                columns.common_prefix,
                columns.summaries - columns.common_prefix,
            );
            copy(columns.random_level, self.len());
            node.write_child(index, child);
            if !node.borrow_from(self, &(index..index), &(index..index)) {
                node.acquire_around(&(index..index));
            }
        }
        Some(ManuallyDrop::into_inner(node))
    }

    /// A node of which only the header, the summaries and the loans are filled.
    fn allocate(priority: Priority, len: usize, below: usize, stamp: Stamp) -> ManuallyDrop<Self> {
        assert!(
            len <= Columns::max_len::<S>(),
            "too many keys share one priority"
        );
        // Made before the allocation, which a panic in `S::empty` would leak.
        let links = if below > 0 { len + 1 } else { 0 };
        let summaries: Vec<S> = (0..links).map(|_| S::empty()).collect();
        let header = Header {
            refs: RefCount::one(),
            len: len as u16,
            inner: below > 0,
            stamp,
            tie: priority.tie,
            level: priority.level,
            count: len + below,
            summary: S::empty(),
        };
        let columns = Columns::of::<K, V, S>(len, header.inner);
        let layout = columns.allocation();
        // SAFETY: the layout starts with a header, so it is not empty, and has these columns.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout).cast::<Header<S>>()) else {
                alloc::handle_alloc_error(layout)
            };
            start.write(header);
            let node = ManuallyDrop::new(Self {
                tagged: start.map_addr(|address| address | columns.extent::<K, V>(below > 0)),
                owns: PhantomData,
            });
            if is_small::<K>() {
                node.at::<Option<KeyCloner<K>>>(columns.cloner).write(None);
            }
            if let Some(loans) = node.loans() {
                loans.write(Loans::none());
            }
            for (index, empty) in summaries.into_iter().enumerate() {
                node.at::<S>(columns.summaries).add(index).write(empty);
            }
            node
        }
    }

    /// Copies cells bit for bit, and leaves their counts to the caller.
    ///
    /// # Safety
    ///
    /// This node is being filled, and has `source.len` empty entries from `entry` and, if it is
    /// inner, as many empty children from `child`. The source lies within its node.
    unsafe fn write_run(&self, source: &CopiedRun<'_, K, V, S>, entry: usize, child: usize) {
        let (to, from) = (self.columns(), source.node.columns());
        // SAFETY: the caller vouches for the ranges.
        unsafe {
            let copy = |to: usize, from: usize, cell: usize| {
                let from = source.node.at::<u8>(from + source.first_entry * cell);
                self.at::<u8>(to + entry * cell)
                    .copy_from_nonoverlapping(from, source.len * cell);
            };
            if !is_small::<K>() {
                copy(to.keys, from.keys, key_cell::<K>().size());
            }
            copy(to.values, from.values, value_cell::<K, V>().size());
            copy(to.payloads, from.payloads, Payload::<K, V>::layout().size());
            copy(to.random_level, from.random_level, size_of::<u8>());
            if !self.is_inner() {
                return;
            }
            let counts = self.at::<usize>(to.counts).add(child);
            let links = self.at::<Link<K, V, S>>(to.children).add(child);
            if source.node.is_inner() {
                let first = source.node.children().as_ptr().add(source.first_child);
                links.copy_from_nonoverlapping(first, source.len);
                counts.copy_from_nonoverlapping(source.counts().as_ptr(), source.len);
            } else {
                counts.write_bytes(0, source.len);
                (0..source.len).for_each(|offset| links.add(offset).write(None));
            }
        }
    }

    /// # Safety
    ///
    /// This node is being filled, and its entry `index` is empty.
    unsafe fn write_item(&self, index: usize, item: Item<K, V>) {
        let columns = self.columns();
        let size = Payload::<K, V>::layout().size();
        // SAFETY: the cells exist. The item's count passes to the node, as the item is forgotten.
        unsafe {
            if is_plain::<K>() {
                self.at::<K>(columns.keys)
                    .add(index)
                    .copy_from_nonoverlapping(item.key(), 1);
            }
            if copies_values::<K, V>() {
                self.at::<V>(columns.values)
                    .add(index)
                    .copy_from_nonoverlapping(item.value(), 1);
            }
            self.at::<u8>(columns.payloads + index * size)
                .copy_from_nonoverlapping(item.payload(), size);
            self.at::<u8>(columns.random_level)
                .add(index)
                .write(item.random_level);
            (*self.start()).stamp = self.stamp().latest(item.stamp);
        }
        mem::forget(item);
    }

    /// # Safety
    ///
    /// This node is being filled, and its child `index` is empty, if it has children at all.
    unsafe fn write_child(&self, index: usize, child: Link<K, V, S>) {
        if self.is_inner() {
            let columns = self.columns();
            // SAFETY: the cells exist.
            unsafe {
                self.at::<usize>(columns.counts)
                    .add(index)
                    .write(count(&child));
                self.at::<Link<K, V, S>>(columns.children)
                    .add(index)
                    .write(child);
            }
        }
    }

    /// Finds the keys' common prefix, and the heads that follow it. Heads copied from a node whose
    /// prefix is as long are right already, which saves a visit to each of those keys.
    ///
    /// # Safety
    ///
    /// Keys are byte strings, and this node is being filled but has all its payloads.
    unsafe fn write_heads<'a>(
        &self,
        copied: impl Iterator<Item = (&'a CopiedRun<'a, K, V, S>, usize)>,
    ) where
        Self: 'a,
    {
        let bytes = |index| bytes_of(self.entry(index).key()).unwrap_or_default();
        let (first, last) = (bytes(0), bytes(self.len() - 1));
        let len = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let mut common_prefix = CommonPrefix {
            len,
            bytes: [0; 56],
        };
        let kept = len.min(common_prefix.bytes.len());
        common_prefix.bytes[..kept].copy_from_slice(&first[..kept]);

        let mut stale = 0..self.len();
        for (source, entry) in copied {
            if source
                .node
                .prefix_and_heads()
                .is_some_and(|(old, _)| old.len() == len)
            {
                if entry == stale.start {
                    stale.start += source.len;
                } else {
                    stale.end = entry;
                }
            }
        }
        let columns = self.columns();
        // SAFETY: the node has a common prefix, and a head for each entry. Those outside `stale`
        // were copied.
        unsafe {
            self.at::<CommonPrefix>(columns.common_prefix)
                .write(common_prefix);
            for index in stale {
                let head = head_of(bytes(index).get(len..).unwrap_or_default());
                self.at::<u64>(columns.keys).add(index).write(head);
            }
        }
    }

    /// Fills the key column of a new node of small keys: from the nodes that it `copied` where it can,
    /// which saves a visit to each of those keys.
    fn clone_keys<'a>(
        &mut self,
        cloner: KeyCloner<K>,
        copied: impl Iterator<Item = (&'a CopiedRun<'a, K, V, S>, usize)>,
    ) where
        Self: 'a,
    {
        let columns = self.columns();
        // SAFETY: the column has `len` cells, which nothing reads until the cloner is set.
        let cells = unsafe { slice::from_raw_parts_mut(self.at(columns.keys), self.len()) };
        let mut filled = 0;
        let mut fill = |start: usize, keys: &[K]| {
            for index in filled..start {
                cloner(
                    slice::from_ref(self.entry(index).key()),
                    &mut cells[index..=index],
                );
            }
            filled = start + keys.len();
            cloner(keys, &mut cells[start..filled]);
        };
        for (source, entry) in copied {
            if let Some(keys) = source.node.inline_keys() {
                fill(entry, &keys[source.first_entry..][..source.len]);
            }
        }
        fill(self.len(), &[]);
        // SAFETY: the cell exists, every key is filled, and nobody else has seen this node yet.
        unsafe {
            self.at::<Option<KeyCloner<K>>>(columns.cloner)
                .write(Some(cloner))
        };
    }

    /// Replaces the empty summaries of a new node with the true ones.
    fn summarise(&mut self) {
        let summaries = self.at::<S>(self.columns().summaries);
        let mut total = S::empty();
        for index in 0..=self.len() {
            if self.is_inner() {
                // SAFETY: the cell exists and is filled, and nobody else has seen this node yet.
                unsafe { *summaries.add(index) = total.clone() };
            }
            if let Some(child) = self.child(index) {
                total = total.combine(child.summary());
            }
            if index < self.len() {
                let (key, value) = self.entry(index).key_value();
                total = total.combine(&S::of(key, value));
            }
        }
        // SAFETY: nobody else has seen this node yet.
        unsafe { &mut *self.start() }.summary = total;
    }
}
