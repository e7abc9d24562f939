//! Making, copying and changing nodes, behind an interface that cannot share or free one twice.
//!
//! A [`Subtree`] and a [`NodeMut`] are each the only handle to their part of the draft, and neither can
//! be copied. So the code on top can lose a node, but cannot use one that it has given up.

use std::marker::PhantomData;
use std::mem;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{self, NonNull};

use super::heads::SharedPrefix;
use super::kinds::{bytes_of, is_bytes, is_small};
use super::node::{Column, Columns, Entry, Header, Link, Node, Tree};
use super::row::{Cell, Pair, Row, holds_keys};
use super::search::Path;
use super::summary::Summary;
use super::{TIERS, WIDTH};
use crate::reclaim::{Ledger, Step};
use crate::unwind::contain;

/// A subtree that has been taken out of the draft, or is yet to be put in. It may be empty.
#[must_use]
pub(super) struct Subtree<K, V, S> {
    root: Link,
    count: usize,
    owns: PhantomData<(K, V, S)>,
}

impl<K, V, S> Subtree<K, V, S> {
    pub(super) const EMPTY: Self = Self {
        root: None,
        count: 0,
        owns: PhantomData,
    };

    #[inline(always)]
    pub(super) fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub(super) fn root(&self) -> Option<Node<'_, K, V, S>> {
        // SAFETY: only the holder of this handle can change or retire its nodes.
        self.root.map(|root| unsafe { Node::at(root) })
    }

    #[inline(always)]
    pub(super) fn tier(&self) -> Option<u8> {
        self.root().map(Node::tier)
    }
}

/// A node that this write made, and that no reader has seen. It may have no rows.
#[must_use]
pub(super) struct NodeMut<K, V, S> {
    header: NonNull<Header>,
    owns: PhantomData<(K, V, S)>,
}

impl<K, V, S> NodeMut<K, V, S> {
    #[inline(always)]
    pub(super) fn get(&self) -> Node<'_, K, V, S> {
        // SAFETY: only the holder of this handle can change or retire its nodes.
        unsafe { Node::at(self.header) }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.get().len()
    }

    #[inline(always)]
    pub(super) fn tier(&self) -> u8 {
        self.get().tier()
    }

    #[inline(always)]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: this is the only handle to the node.
        unsafe { self.header.as_mut() }
    }

    #[inline(always)]
    fn cell(&self, column: Column, index: usize) -> *mut u8 {
        self.get()
            .cells::<u8>(column)
            .wrapping_add(index * column.cell)
    }

    /// The link and the count of a child of an inner node.
    #[inline(always)]
    fn child_mut(&mut self, index: usize) -> (&mut Link, &mut usize) {
        assert!(self.tier() > 0 && index <= self.len());
        let columns = Columns::of::<K, V, S>();
        // SAFETY: an inner node has both cells, and this is the only handle to it.
        unsafe {
            (
                &mut *self.cell(columns.children, index).cast(),
                &mut *self.cell(columns.counts, index).cast(),
            )
        }
    }

    #[inline]
    pub(super) fn take_child(&mut self, index: usize) -> Subtree<K, V, S> {
        if self.tier() == 0 {
            return Subtree::EMPTY;
        }
        let (root, count) = self.child_mut(index);
        Subtree {
            root: root.take(),
            count: mem::take(count),
            owns: PhantomData,
        }
    }

    /// Puts `child`, which is of a lower tier, in an empty place.
    #[inline]
    pub(super) fn set_child(&mut self, index: usize, child: Subtree<K, V, S>) {
        let Some(node) = child.root() else { return };
        assert!(node.tier() < self.tier());
        self.note_written(node.header().written);
        let (root, count) = self.child_mut(index);
        debug_assert!(root.is_none());
        (*root, *count) = (child.root, child.count);
    }

    #[inline(always)]
    fn note_written(&mut self, revision: u64) {
        let header = self.header_mut();
        header.written = header.written.max(revision);
    }

    pub(super) fn set_learned_tier(&mut self, index: usize, tier: u8) {
        assert!(index < self.len() && tier <= self.tier());
        if self.tier() > 0 {
            // SAFETY: an inner node has this cell for each row.
            unsafe {
                self.cell(Columns::of::<K, V, S>().learned, index)
                    .write(tier)
            }
        }
    }

    /// Moves the rows from `from` on, with their children, so that they begin at `to`. The cells that
    /// this opens are left as they were.
    #[inline(always)]
    unsafe fn shift(&mut self, from: usize, to: usize) {
        let (columns, rows) = (Columns::of::<K, V, S>(), self.len() - from);
        // SAFETY: the caller keeps the rows within `WIDTH`, and the last three columns have one cell more.
        let shift = |column: Column, cells: usize| unsafe {
            if column.cell > 0 {
                ptr::copy(
                    self.cell(column, from),
                    self.cell(column, to),
                    cells * column.cell,
                );
            }
        };
        if rows > 0 {
            shift(columns.keys, rows);
            shift(columns.payloads, rows);
            shift(columns.hashes, rows);
        }
        if self.tier() > 0 {
            shift(columns.children, rows + 1);
            shift(columns.counts, rows + 1);
            shift(columns.learned, rows);
        }
        self.header_mut().len = (to + rows) as u8;
    }

    /// Fills the cells that only an inner node has, for rows that have no children and no learned tier.
    #[inline(always)]
    unsafe fn clear_inner_cells(&mut self, rows: Range<usize>) {
        let columns = Columns::of::<K, V, S>();
        if self.tier() > 0 {
            for column in [columns.children, columns.counts, columns.learned] {
                // SAFETY: the caller's rows are within the node, and zero is an absent link.
                unsafe {
                    self.cell(column, rows.start)
                        .write_bytes(0, rows.len() * column.cell)
                }
            }
        }
    }

    /// Moves `rows` out of `source`, each with the child before it, and in before the child at `at`.
    /// Rows that move into a leaf have no children.
    #[inline(never)]
    pub(super) fn take_rows(&mut self, at: usize, source: &mut Self, rows: Range<usize>) {
        let (columns, count) = (Columns::of::<K, V, S>(), rows.len());
        assert!(at <= self.len() && self.len() + count <= WIDTH && rows.end <= source.len());
        if count == 0 {
            return;
        }
        // Or a child might come to be no lower than its parent.
        assert!(
            source.tier() <= self.tier()
                || rows.clone().all(|row| source.get().child(row).is_none())
        );
        // SAFETY: the rows are within both nodes, which are two, since each has only one handle. Each row
        // ends up in exactly one of them, and all the cells that were opened are filled.
        unsafe {
            self.shift(at, at + count);
            let copy = |column: Column| {
                ptr::copy_nonoverlapping(
                    source.cell(column, rows.start),
                    self.cell(column, at),
                    count * column.cell,
                );
            };
            let copy = |columns: [Column; 3]| {
                columns
                    .into_iter()
                    .filter(|column| column.cell > 0)
                    .for_each(copy)
            };
            copy([columns.keys, columns.payloads, columns.hashes]);
            if self.tier() > 0 && source.tier() > 0 {
                copy([columns.children, columns.counts, columns.learned]);
            } else {
                self.clear_inner_cells(at..at + count);
            }
            source.shift(rows.end, rows.start);
        }
        self.note_written(source.get().header().written);
        if count == 1 {
            self.fit_head(at);
        } else {
            // The keys that are left may share a longer prefix.
            self.fit_heads();
            source.fit_heads();
        }
    }

    /// Opens a row at `index`, with no child before it, and fills its cells from these.
    #[inline(always)]
    unsafe fn write_row(&mut self, index: usize, key: *const u8, payload: *const u8, hash: u64) {
        assert!(index <= self.len() && self.len() < WIDTH);
        let columns = Columns::of::<K, V, S>();
        // SAFETY: there is room, and the caller gives cells of the right kinds, which it gives up.
        unsafe {
            self.shift(index, index + 1);
            self.clear_inner_cells(index..index + 1);
            if holds_keys::<K>() {
                ptr::copy_nonoverlapping(key, self.cell(columns.keys, index), columns.keys.cell);
            }
            ptr::copy_nonoverlapping(
                payload,
                self.cell(columns.payloads, index),
                columns.payloads.cell,
            );
            ptr::copy_nonoverlapping(
                (&raw const hash).cast(),
                self.cell(columns.hashes, index),
                columns.hashes.cell,
            );
        }
    }

    fn key_bytes(&self, index: usize) -> &[u8] {
        bytes_of(self.get().entry(index).key()).unwrap_or_default()
    }

    fn prefix_mut(&mut self) -> &mut SharedPrefix {
        assert!(is_bytes::<K>());
        // SAFETY: for such keys it follows the header, and this is the only handle to the node.
        unsafe { self.header.add(1).cast().as_mut() }
    }

    fn write_head(&mut self, index: usize, prefix: &SharedPrefix) {
        let head = prefix.head_of(self.key_bytes(index));
        // SAFETY: the callers have found that the column holds heads, and `key_bytes` that the row exists.
        unsafe {
            self.cell(Columns::of::<K, V, S>().keys, index)
                .cast::<u64>()
                .write(head)
        }
    }

    /// Gives a new row its head.
    #[inline(always)]
    fn fit_head(&mut self, index: usize) {
        if is_bytes::<K>() {
            let prefix = *self.prefix_mut();
            if self.len() > 1 && self.key_bytes(index).starts_with(prefix.bytes()) {
                self.write_head(index, &prefix);
            } else {
                self.fit_heads();
            }
        }
    }

    /// Works out the shared prefix and every head anew.
    #[inline]
    pub(super) fn fit_heads(&mut self) {
        if is_bytes::<K>() && self.len() > 0 {
            let prefix = SharedPrefix::between(self.key_bytes(0), self.key_bytes(self.len() - 1));
            *self.prefix_mut() = prefix;
            (0..self.len()).for_each(|index| self.write_head(index, &prefix));
        }
    }
}

/// Changes one tree, as part of a write.
pub(crate) struct Editor<'a, K, V, S> {
    tree: &'a mut Tree<K, V, S>,
    ledger: &'a mut Ledger,
    /// The revision that the write will publish, or zero if it changes no entry.
    revision: u64,
}

impl<'a, K: Clone, V, S: Summary<K, V>> Editor<'a, K, V, S> {
    /// # Safety
    ///
    /// `tree` is part of the draft whose ledger this is, and has been edited with no other since it was
    /// last published. Any thread may drop its keys and values, at any later time.
    #[inline(always)]
    pub(crate) unsafe fn new(
        tree: &'a mut Tree<K, V, S>,
        ledger: &'a mut Ledger,
        revision: u64,
    ) -> Self {
        Self {
            tree,
            ledger,
            revision,
        }
    }

    #[inline(always)]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        self.tree
    }

    #[inline(always)]
    pub(crate) fn tree_and_ledger(&mut self) -> (&Tree<K, V, S>, &mut Ledger) {
        (self.tree, self.ledger)
    }

    /// Runs `step`. If that panics, the tree is as it was before.
    #[inline(never)]
    pub(super) fn atomically(&mut self, step: &mut dyn FnMut(&mut Self)) {
        // SAFETY: the step changes no node that was there before it, and frees none until it is kept.
        let before = unsafe { self.tree.alias() };
        let savepoint = self.ledger.begin_step(Step::Listed);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| step(self))) {
            // SAFETY: the root is all that there is to put back.
            unsafe { self.ledger.undo_step(savepoint) };
            *self.tree = before;
            resume_unwind(panic);
        }
        self.ledger.keep_step(savepoint);
    }

    pub(super) fn take_root(&mut self) -> Subtree<K, V, S> {
        Subtree {
            root: self.tree.root.take(),
            count: mem::take(&mut self.tree.len),
            owns: PhantomData,
        }
    }

    pub(super) fn set_root(&mut self, root: Subtree<K, V, S>) {
        debug_assert!(self.tree.root.is_none());
        (self.tree.root, self.tree.len) = (root.root, root.count);
    }

    /// A node with no rows, and an empty place for one child.
    #[inline(never)]
    pub(super) fn new_node(&mut self, tier: u8) -> NodeMut<K, V, S> {
        // Each tier fills only from many splits of the one below, so no process lives to see this.
        assert!(usize::from(tier) < TIERS);
        let layout = Columns::of::<K, V, S>().layout(tier);
        let header = self.ledger.allocate(layout).cast::<Header>();
        let mut node = NodeMut {
            header,
            owns: PhantomData,
        };
        // SAFETY: the allocation is new, and has the layout for this tier. The node is retired as `made`
        // only if the step is undone, and then the tree does not have it.
        unsafe {
            header.write(Header {
                born: self.ledger.now(),
                written: self.revision,
                len: 0,
                tier,
                has_summary: false,
            });
            if is_bytes::<K>() {
                header.add(1).cast().write(SharedPrefix::NONE);
            }
            node.clear_inner_cells(0..WIDTH + 1);
            self.ledger.note_made(|| node.get().garbage());
        }
        self.tree.node_bytes += layout.size();
        node
    }

    /// The node at `old` if this write may change it, and otherwise a copy, which has no summary.
    ///
    /// # Safety
    ///
    /// `old` is a node of the draft, and the result takes its place there.
    #[inline(always)]
    unsafe fn make_editable(&mut self, old: NonNull<Header>) -> NodeMut<K, V, S> {
        // SAFETY: the caller's promise.
        let source = unsafe { Node::<K, V, S>::at(old) };
        let header = if self.ledger.may_edit(source.header().born) {
            old
        } else {
            // SAFETY: the caller's promise.
            unsafe { self.copy(source) }
        };
        let mut node = NodeMut {
            header,
            owns: PhantomData,
        };
        node.note_written(self.revision);
        node
    }

    /// Copies and retires a node. If a key's `Clone` panics, nothing has changed.
    #[inline(always)]
    unsafe fn copy(&mut self, source: Node<'_, K, V, S>) -> NonNull<Header> {
        let columns = Columns::of::<K, V, S>();
        // To copy the bits of a user's key or summary would race with its interior mutability.
        let mut clones = [Cell::EMPTY; WIDTH];
        let clones = clones.as_mut_ptr().cast::<K>();
        for (index, key) in source
            .keys()
            .filter(|_| is_small::<K>())
            .unwrap_or_default()
            .iter()
            .enumerate()
        {
            // SAFETY: a cell fits a small key.
            unsafe { clones.add(index).write(key.clone()) };
        }
        let from = source.cells::<u8>(Column { start: 0, cell: 0 });
        // SAFETY: the new node has the layout of the old, and gets all its cells but the summary. The
        // caller puts it in the old one's place, so that one can be retired.
        unsafe {
            let to = self.ledger.allocate(columns.layout(source.tier()));
            let copy = |bytes: Range<usize>| {
                ptr::copy_nonoverlapping(
                    from.add(bytes.start),
                    to.as_ptr().add(bytes.start),
                    bytes.len(),
                )
            };
            let header = to.cast::<Header>();
            header.write(Header {
                born: self.ledger.now(),
                has_summary: false,
                ..*source.header()
            });
            self.ledger
                .note_made(|| Node::<K, V, S>::at(header).garbage());
            // The parts are small enough for `memcpy` to need no loop, as a rule.
            if is_small::<K>() {
                ptr::copy_nonoverlapping(
                    clones,
                    to.add(columns.keys.start).cast().as_ptr(),
                    source.len(),
                );
                copy(columns.payloads.start..columns.summary);
            } else {
                copy(size_of::<Header>()..columns.summary);
            }
            if !source.is_leaf() {
                copy(columns.children.start..columns.learned.start);
                copy(columns.learned.start..columns.inner.size());
            }
            self.ledger.recycle(source.garbage());
            header
        }
    }

    /// The root of a subtree that is not empty, ready to be changed.
    #[inline(never)]
    pub(super) fn open(&mut self, subtree: Subtree<K, V, S>) -> NodeMut<K, V, S> {
        // SAFETY: the handle is given up for the result.
        unsafe { self.make_editable(subtree.root.expect("an empty subtree has no node to open")) }
    }

    /// Counts and summarises a node that has been changed. One with no rows gives way to its child.
    #[inline(never)]
    pub(super) fn close(&mut self, mut node: NodeMut<K, V, S>) -> Subtree<K, V, S> {
        let len = node.len();
        if len == 0 {
            let (child, bytes) = (
                node.take_child(0),
                Columns::of::<K, V, S>().layout(node.tier()).size(),
            );
            self.tree.node_bytes = self.tree.node_bytes.saturating_sub(bytes);
            // SAFETY: the handle is given up, and the node is in no tree.
            unsafe { self.ledger.recycle(node.get().garbage()) };
            return child;
        }
        if size_of::<S>() > 0 {
            let summary = node.get().summarise();
            let cell = node
                .cell(
                    Column {
                        start: Columns::of::<K, V, S>().summary,
                        cell: 0,
                    },
                    0,
                )
                .cast::<S>();
            // SAFETY: this is the only handle to the node, and the flag says whether the cell is filled.
            unsafe {
                let old =
                    mem::replace(&mut node.header_mut().has_summary, true).then(|| cell.read());
                cell.write(summary);
                contain(|| drop(old));
            }
        }
        let below: usize = node
            .get()
            .counts()
            .map_or(0, |counts| counts[..=len].iter().sum());
        Subtree {
            root: Some(node.header),
            count: len + below,
            owns: PhantomData,
        }
    }

    /// Makes the nodes on `path` editable, adds `growth` to their counts, and lets `edit` change the
    /// last of them by as many rows. It runs no user code after the first change. The tree has no summary.
    #[inline(always)]
    pub(super) fn edit_in_place(
        &mut self,
        path: &Path,
        growth: isize,
        edit: impl FnOnce(&mut Self, &mut NodeMut<K, V, S>),
    ) {
        assert!(size_of::<S>() == 0);
        if is_small::<K>() && growth != 0 {
            // Copying clones keys, so it is done before any count changes.
            let _ = self.walk(path, 0);
        }
        let mut node = self.walk(path, growth);
        self.tree.len = self.tree.len.wrapping_add_signed(growth);
        edit(self, &mut node);
    }

    /// Its result is still part of the tree, so the caller must not take the root while it has that.
    #[inline(never)]
    fn walk(&mut self, path: &Path, growth: isize) -> NodeMut<K, V, S> {
        const LEADS_TO_A_NODE: &str = "a path leads to a node";
        // SAFETY: each result takes the old node's place at once.
        unsafe {
            let (mut link, mut turns): (*mut Link, _) = (&raw mut self.tree.root, path.turns());
            loop {
                let mut node = self.make_editable((*link).expect(LEADS_TO_A_NODE));
                *link = Some(node.header);
                let Some(index) = turns.next() else {
                    return node;
                };
                let (child, count) = node.child_mut(index);
                (link, *count) = (child, count.wrapping_add_signed(growth));
            }
        }
    }

    /// Adds `row` to a node that has room, with no child before it.
    #[inline(always)]
    pub(super) fn insert_row(&mut self, node: &mut NodeMut<K, V, S>, index: usize, row: Row<K, V>) {
        // SAFETY: the row has cells of the right kinds, and gives them up.
        unsafe { node.write_row(index, row.key_cell(), row.payload_cell(), row.hash) };
        row.hand_over(self.ledger);
        node.fit_head(index);
    }

    /// Gives a row the value of `row`, whose key is equal, and retires the old pair.
    #[inline(always)]
    pub(super) fn replace_row(
        &mut self,
        node: &mut NodeMut<K, V, S>,
        index: usize,
        row: Row<K, V>,
    ) {
        let payloads = Columns::of::<K, V, S>().payloads;
        // SAFETY: the old payload is overwritten by one of the same kind, which the row gives up.
        unsafe {
            self.retire_pair(node.get().entry(index));
            ptr::copy_nonoverlapping(
                row.payload_cell(),
                node.cell(payloads, index),
                payloads.cell,
            );
        }
        row.hand_over(self.ledger);
    }

    /// Removes a row that has no child before it, and retires its pair.
    #[inline(always)]
    pub(super) fn remove_row(&mut self, node: &mut NodeMut<K, V, S>, index: usize) {
        debug_assert!(node.get().child(index).is_none());
        // SAFETY: `entry` checks that the row exists, and the shift takes it out of the node.
        unsafe {
            self.retire_pair(node.get().entry(index));
            node.shift(index + 1, index);
        }
    }

    /// # Safety
    ///
    /// The entry is about to leave the draft.
    #[inline(always)]
    unsafe fn retire_pair(&mut self, entry: Entry<'_, K, V, S>) {
        if let Some(pair) = entry.pair() {
            // SAFETY: the caller's promise.
            self.ledger.retire(unsafe { Pair::garbage(pair) });
        }
    }

    /// Retires a subtree with all its entries, which were `share` of the tree. O(1).
    pub(super) fn remove_subtree(&mut self, subtree: Subtree<K, V, S>, share: f64) {
        if let Some(root) = subtree.root() {
            self.tree.node_bytes = (self.tree.node_bytes as f64 * (1.0 - share)) as usize;
            // SAFETY: the handle is given up, and its nodes are in no other part of the draft.
            self.ledger
                .retire(unsafe { root.whole_garbage(subtree.count) });
        }
    }
}
