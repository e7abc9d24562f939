//! Making, copying and changing nodes, behind an interface that cannot share or free one twice.
//!
//! An [`Editor`] knows the tree's types, and makes the small changes in place. For any other change it
//! takes the root out of the tree, and lends a [`Shaper`], which is compiled once for all types.
//!
//! A [`Subtree`] and a [`NodeMut`] are each the only handle to their part of the draft, and neither can
//! be copied. Their lifetime `'s` stands for one change of one tree, so they cannot outlive that change
//! or enter another tree. The code on top can lose a node, but cannot use one that it has given up.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{self, NonNull};

use super::heads::SharedPrefix;
use super::kinds::{MAX_PLAIN, is_small};
use super::node::{Entry, Header, Link, Node, Outline, Pair, Stored, Tree, Trunk};
use super::schema::{Column, Schema, holds_keys, is_inline};
use super::search::Path;
use super::summary::Summary;
use super::{TIERS, WIDTH};
use crate::reclaim::{Ledger, Step};
use crate::unwind::contain;

/// Makes `'s` invariant, so that the lifetimes of two changes never unify.
type Brand<'s> = PhantomData<fn(&'s ()) -> &'s ()>;

/// Room for a plain or small type, or a pointer.
#[repr(C, align(16))]
struct Cell(UnsafeCell<MaybeUninit<[u8; MAX_PLAIN]>>);

impl Cell {
    #[inline(always)]
    const fn empty() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    #[inline(always)]
    fn get<T>(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// A new entry, on its way into a node. Making one runs all the user code that it needs.
pub(crate) struct Row<K, V> {
    /// The key, if nodes hold keys.
    key: Cell,
    /// The value if the entry is inline, and otherwise a pointer to its pair, which the row owns.
    payload: Cell,
    hash: u64,
    owns: PhantomData<(K, V)>,
}

impl<K, V> Row<K, V> {
    /// `hash` is zero if the key is plain. The ledger only supplies the memory.
    #[inline(always)]
    pub(crate) fn new(key: K, value: V, hash: u64, ledger: &mut Ledger) -> Self
    where
        K: Clone,
    {
        let (key_cell, payload) = (Cell::empty(), Cell::empty());
        // SAFETY: a cell fits a plain or small type, or a pointer.
        unsafe {
            if is_inline::<K, V>() {
                key_cell.get::<K>().write(key);
                payload.get::<V>().write(value);
            } else {
                if holds_keys::<K>() {
                    key_cell.get::<K>().write(key.clone());
                }
                let pair = Pair::allocate(key, value, hash, ledger);
                payload.get::<NonNull<Pair<K, V>>>().write(pair);
            }
        }
        Self {
            key: key_cell,
            payload,
            hash,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    fn pair(&self) -> Option<NonNull<Pair<K, V>>> {
        // SAFETY: unless the entry is inline, `new` wrote this pointer.
        (!is_inline::<K, V>()).then(|| unsafe { *self.payload.get() })
    }

    #[inline(always)]
    pub(crate) fn stored(&self) -> Stored<'_, K, V> {
        // SAFETY: the row owns its pair. Without one, `new` filled both cells.
        let (key, value) = unsafe {
            match self.pair() {
                Some(pair) => (&pair.as_ref().key, &pair.as_ref().value),
                None => (&*self.key.get(), &*self.payload.get()),
            }
        };
        Stored {
            key,
            value,
            hash: self.hash,
            pair: self.pair(),
        }
    }

    /// Moves the payload to `cell`, in a node of the draft that has this ledger.
    ///
    /// # Safety
    ///
    /// `cell` is that of a row in a node of these types, and has no payload that is still needed.
    #[inline(always)]
    unsafe fn move_payload(self, cell: *mut u8, ledger: &mut Ledger) {
        let row = ManuallyDrop::new(self);
        // SAFETY: the caller's promise, and the row is given up. Its pair is retired as `made` only if the
        // step is undone, and then no node has it.
        unsafe {
            let Some(pair) = row.pair() else {
                return cell
                    .cast::<V>()
                    .copy_from_nonoverlapping(row.payload.get(), 1);
            };
            (*pair.as_ptr()).born = ledger.now();
            cell.cast::<NonNull<Pair<K, V>>>().write(pair);
            ledger.note_made(|| Pair::garbage(pair));
        }
    }
}

impl<K, V> Drop for Row<K, V> {
    #[inline]
    fn drop(&mut self) {
        if let Some(pair) = self.pair() {
            // SAFETY: the row owns its pair, and no node has it.
            unsafe { Pair::<K, V>::destroy(pair.cast()) }
        }
    }
}

/// A subtree that has been taken out of the draft, or is yet to be put in. It may be empty.
#[must_use]
pub(super) struct Subtree<'s> {
    root: Link,
    count: usize,
    brand: Brand<'s>,
}

impl Subtree<'_> {
    pub(super) const EMPTY: Self = Self::new(None, 0);

    const fn new(root: Link, count: usize) -> Self {
        let brand = PhantomData;
        Self { root, count, brand }
    }

    fn header(&self) -> Option<&Header> {
        // SAFETY: only the holder of this handle can change or retire its nodes.
        self.root.map(|root| unsafe { root.as_ref() })
    }

    #[inline(always)]
    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn tier(&self) -> Option<u8> {
        self.header().map(|header| header.tier)
    }
}

/// A node that this write made, and that no reader has seen. It may have no rows.
#[must_use]
pub(super) struct NodeMut<'s> {
    header: NonNull<Header>,
    schema: &'static Schema,
    brand: Brand<'s>,
}

impl<'s> NodeMut<'s> {
    #[inline(always)]
    pub(super) fn get(&self) -> Outline<'_> {
        // SAFETY: only the holder of this handle can change or retire its nodes.
        unsafe { Outline::at(self.header, self.schema) }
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
        self.get().cell(column, index)
    }

    /// The link and the count of a child of an inner node.
    #[inline(always)]
    fn child_mut(&mut self, index: usize) -> (&mut Link, &mut usize) {
        assert!(self.tier() > 0 && index <= self.len());
        let link = self.cell(self.schema.children, index);
        let count = self.cell(self.schema.counts, index);
        // SAFETY: an inner node has both cells, and this is the only handle to it.
        unsafe { (&mut *link.cast(), &mut *count.cast()) }
    }

    #[inline]
    pub(super) fn take_child(&mut self, index: usize) -> Subtree<'s> {
        if self.tier() == 0 {
            return Subtree::EMPTY;
        }
        let (root, count) = self.child_mut(index);
        Subtree::new(root.take(), mem::take(count))
    }

    /// Puts `child`, which is of a lower tier, in an empty place.
    #[inline]
    pub(super) fn set_child(&mut self, index: usize, child: Subtree<'s>) {
        let Some(header) = child.header() else { return };
        assert!(header.tier < self.tier());
        self.note_written(header.written);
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
            unsafe { self.cell(self.schema.learned, index).write(tier) }
        }
    }

    /// Moves the rows from `from` on, with their children, so that they begin at `to`.
    ///
    /// # Safety
    ///
    /// `from` is at most the length, and the rows stay within [`WIDTH`]. The caller fills any cells that
    /// this opens.
    #[inline(always)]
    unsafe fn shift(&mut self, from: usize, to: usize) {
        let (schema, rows) = (self.schema, self.len() - from);
        let shift = |column: Column, cells: usize| {
            if column.cell > 0 {
                let (from, to) = (self.cell(column, from), self.cell(column, to));
                // SAFETY: the caller's promise. There is one more child than there are rows, and the columns of
                // children and counts have room for it.
                unsafe { ptr::copy(from, to, cells * column.cell) }
            }
        };
        if rows > 0 {
            shift(schema.keys, rows);
            shift(schema.payloads, rows);
            shift(schema.hashes, rows);
        }
        if self.tier() > 0 {
            shift(schema.children, rows + 1);
            shift(schema.counts, rows + 1);
            shift(schema.learned, rows);
        }
        self.header_mut().len = (to + rows) as u8;
    }

    /// Fills the cells that only an inner node has, for rows that have no children and no learned tier.
    #[inline(always)]
    fn clear_inner_cells(&mut self, rows: Range<usize>) {
        if self.tier() > 0 {
            assert!(rows.start <= rows.end && rows.end <= WIDTH + 1);
            let schema = self.schema;
            for column in [schema.children, schema.counts, schema.learned] {
                let first = self.cell(column, rows.start);
                // SAFETY: the cells are within the node, and zero is an absent link.
                unsafe { first.write_bytes(0, rows.len() * column.cell) }
            }
        }
    }

    /// Moves `rows` out of `source`, each with the child before it, and in before the child at `at`.
    /// Rows that move into a leaf have no children.
    pub(super) fn take_rows(&mut self, at: usize, source: &mut Self, rows: Range<usize>) {
        let (schema, count) = (self.schema, rows.len());
        assert!(at <= self.len() && rows.end <= source.len() && self.len() + count <= WIDTH);
        if count == 0 {
            return;
        }
        // Otherwise a child might come to be no lower than its parent.
        let is_childless = |row| source.get().child(row).is_none();
        assert!(source.tier() <= self.tier() || rows.clone().all(is_childless));
        // SAFETY: the rows are within both nodes, which are two, since each has only one handle. Each row
        // ends up in exactly one of them, and all the cells that were opened are filled.
        unsafe {
            self.shift(at, at + count);
            let copy = |column: Column| {
                let (from, to) = (source.cell(column, rows.start), self.cell(column, at));
                if column.cell > 0 {
                    ptr::copy_nonoverlapping(from, to, count * column.cell);
                }
            };
            [schema.keys, schema.payloads, schema.hashes]
                .into_iter()
                .for_each(copy);
            if self.tier() > 0 && source.tier() > 0 {
                [schema.children, schema.counts, schema.learned]
                    .into_iter()
                    .for_each(copy);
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

    /// The bytes of the key in a row, if the node has heads.
    fn key_bytes(&self, row: usize) -> &[u8] {
        let pair = self.schema.bytes_of_pair.zip(self.get().pair(row));
        // SAFETY: the pair is of the schema's types, and lives as long as the row.
        pair.map_or(&[], |(bytes_of, pair)| unsafe { &*bytes_of(pair) })
    }

    /// Gives a new row its head, if the node has heads.
    #[inline(always)]
    fn fit_head(&mut self, row: usize) {
        if self.schema.bytes_of_pair.is_some() {
            self.write_heads(row..row + 1);
        }
    }

    /// Works out the shared prefix and every head anew, if the node has heads.
    pub(super) fn fit_heads(&mut self) {
        if self.schema.bytes_of_pair.is_some() {
            self.write_heads(0..self.len());
        }
    }

    /// Writes the heads of `rows`. If those are all the rows, or the first of them lacks the shared prefix,
    /// it finds a new prefix and writes every head.
    #[inline(never)]
    fn write_heads(&mut self, mut rows: Range<usize>) {
        assert!(self.schema.bytes_of_pair.is_some() && rows.end <= self.len());
        // SAFETY: in such a node the prefix follows the header, and is not borrowed by `key_bytes`.
        let prefix = unsafe { self.header.add(1).cast::<SharedPrefix>().as_mut() };
        if rows.len() == self.len() || !self.key_bytes(rows.start).starts_with(prefix.bytes()) {
            rows = 0..self.len();
            let last = self.key_bytes(rows.end.wrapping_sub(1));
            *prefix = SharedPrefix::between(self.key_bytes(0), last);
        }
        for row in rows {
            let head = prefix.head_of(self.key_bytes(row));
            // SAFETY: the row exists, and its cell in this column is a head.
            unsafe { self.cell(self.schema.keys, row).cast::<u64>().write(head) }
        }
    }
}

/// Clones the keys of a node to the start of an array of [`WIDTH`] cells.
type CloneKeys = unsafe fn(NonNull<Header>, *mut Cell);

/// Works out the summary of a node that may be changed, and stores it there.
type Summarise = unsafe fn(NonNull<Header>);

/// A change that is given the root of a tree, and returns the new one.
type Reshape<'f> = dyn for<'s> FnMut(&mut Shaper<'s>, Subtree<'s>) -> Subtree<'s> + 'f;

/// Makes, copies and retires the nodes of one tree, without knowing its types.
pub(super) struct Shaper<'s> {
    trunk: &'s mut Trunk,
    ledger: &'s mut Ledger,
    revision: u64,
    schema: &'static Schema,
    /// The only user code that can make a shaper panic. Each is absent if there is nothing for it to do.
    clone_keys: Option<CloneKeys>,
    summarise: Option<Summarise>,
    brand: Brand<'s>,
}

impl<'s> Shaper<'s> {
    #[inline(always)]
    fn handle(&self, header: NonNull<Header>) -> NodeMut<'s> {
        let (schema, brand) = (self.schema, PhantomData);
        NodeMut {
            header,
            schema,
            brand,
        }
    }

    /// Makes the root what `change` makes of it. If user code may panic there, this is an atomic step: it
    /// copies even the nodes that this write has made, so that it can put the tree back as it was.
    #[inline(never)]
    fn reshape(&mut self, runs_user_code: bool, change: &mut Reshape<'_>) {
        let before = *self.trunk;
        let mut run = |shaper: &mut Self| {
            let root = Subtree::new(shaper.trunk.root.take(), mem::take(&mut shaper.trunk.len));
            let root = change(shaper, root);
            (shaper.trunk.root, shaper.trunk.len) = (root.root, root.count);
        };
        if !runs_user_code && self.clone_keys.is_none() && self.summarise.is_none() {
            return run(self);
        }
        // SAFETY: the step ends below, whether or not it panics.
        let savepoint = unsafe { self.ledger.begin_step(Step::Listed) };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| run(self))) {
            // SAFETY: the step changed no node that was there before it, so the trunk is all that there is
            // to put back.
            unsafe { self.ledger.undo_step(savepoint) };
            *self.trunk = before;
            resume_unwind(panic);
        }
        // SAFETY: `before` is not used again.
        unsafe { self.ledger.keep_step(savepoint) };
    }

    /// A node with no rows, and an empty place for one child.
    #[inline]
    pub(super) fn new_node(&mut self, tier: u8) -> NodeMut<'s> {
        // Each tier fills only from many splits of the one below, so no process lives to see this.
        assert!(usize::from(tier) < TIERS);
        let layout = self.schema.layout(tier);
        let header = self.ledger.allocate(layout).cast::<Header>();
        let mut node = self.handle(header);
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
            if self.schema.bytes_of_pair.is_some() {
                header.add(1).cast().write(SharedPrefix::NONE);
            }
            node.clear_inner_cells(0..WIDTH + 1);
            self.ledger.note_made(|| node.get().garbage());
        }
        self.trunk.node_bytes += layout.size();
        node
    }

    /// The node at `old` if this write may change it, and otherwise a copy, which has no summary.
    ///
    /// # Safety
    ///
    /// `old` is a node of the draft, and the result takes its place there.
    #[inline(always)]
    unsafe fn make_editable(&mut self, old: NonNull<Header>) -> NodeMut<'s> {
        // SAFETY: the caller's promise.
        let header = unsafe {
            match self.ledger.may_edit(old.as_ref().born) {
                true => old,
                false => self.copy(Outline::at(old, self.schema)),
            }
        };
        let mut node = self.handle(header);
        node.note_written(self.revision);
        node
    }

    /// Copies and retires a node. If a key's `Clone` panics, nothing has changed.
    ///
    /// # Safety
    ///
    /// As for [`make_editable`](Self::make_editable).
    #[inline(always)]
    unsafe fn copy(&mut self, source: Outline<'_>) -> NonNull<Header> {
        let schema = self.schema;
        // To copy the bits of a user's key or summary would race with its interior mutability.
        let mut clones = [const { Cell::empty() }; WIDTH];
        if let Some(clone_keys) = self.clone_keys {
            // SAFETY: the function is for this tree's nodes.
            unsafe { clone_keys(source.link(), clones.as_mut_ptr()) };
        }
        let to = self.ledger.allocate(schema.layout(source.tier()));
        // SAFETY: the new node has the layout of the old, and gets all its cells but the summary. The
        // caller puts it in the old one's place, so that one can be retired.
        unsafe {
            let copy = |bytes: Range<usize>| {
                let (from, to) = (source.address().add(bytes.start), to.add(bytes.start));
                ptr::copy_nonoverlapping(from, to.as_ptr(), bytes.end - bytes.start);
            };
            let header = to.cast::<Header>();
            header.write(Header {
                born: self.ledger.now(),
                has_summary: false,
                ..*source.header()
            });
            (self.ledger).note_made(|| Outline::at(header, schema).garbage());
            // The parts are small enough for `memcpy` to need no loop, as a rule.
            if self.clone_keys.is_some() {
                let keys = to.add(schema.keys.start).as_ptr();
                keys.copy_from_nonoverlapping(
                    clones.as_ptr().cast(),
                    source.len() * schema.keys.cell,
                );
                copy(schema.payloads.start..schema.summary.start);
            } else {
                copy(size_of::<Header>()..schema.summary.start);
            }
            if source.tier() > 0 {
                copy(schema.children.start..schema.learned.start);
                copy(schema.learned.start..schema.inner.size());
            }
            self.ledger.recycle(source.garbage());
            header
        }
    }

    /// The root of a subtree that is not empty, ready to be changed.
    #[inline(never)]
    pub(super) fn open(&mut self, subtree: Subtree<'s>) -> NodeMut<'s> {
        let root = subtree.root.expect("an empty subtree has no node to open");
        // SAFETY: the handle is given up for the result.
        unsafe { self.make_editable(root) }
    }

    /// Counts and summarises a node that has been changed. One with no rows gives way to its child.
    pub(super) fn close(&mut self, mut node: NodeMut<'s>) -> Subtree<'s> {
        let len = node.len();
        if len == 0 {
            let (child, bytes) = (node.take_child(0), self.schema.layout(node.tier()).size());
            self.trunk.node_bytes = self.trunk.node_bytes.saturating_sub(bytes);
            // SAFETY: the handle is given up, and the node is in no tree.
            unsafe { self.ledger.recycle(node.get().garbage()) };
            return child;
        }
        if let Some(summarise) = self.summarise {
            // SAFETY: the function is for this tree's nodes, and this is the only handle to the node.
            unsafe { summarise(node.header) };
        }
        let counts = node.get().counts().map_or(&[][..], |all| &all[..=len]);
        Subtree::new(Some(node.header), len + counts.iter().sum::<usize>())
    }

    /// Makes the nodes on `path` editable, adds `growth` to their counts, and returns the last of them.
    ///
    /// # Safety
    ///
    /// The result is still part of the tree, so the caller changes only its rows.
    #[inline(always)]
    unsafe fn walk(&mut self, path: &Path, growth: isize) -> NonNull<Header> {
        let (mut link, mut turns) = (&raw mut self.trunk.root, path.turns());
        // SAFETY: each link is in the trunk or in an editable node, and gets its node's copy at once.
        unsafe {
            loop {
                let mut node = self.make_editable((*link).expect("a path leads to a node"));
                *link = Some(node.header);
                let Some(index) = turns.next() else {
                    return node.header;
                };
                let (child, count) = node.child_mut(index);
                (link, *count) = (child, count.wrapping_add_signed(growth));
            }
        }
    }

    /// Removes a row that has no child before it, and retires its pair.
    #[inline(always)]
    pub(super) fn remove_row(&mut self, node: &mut NodeMut<'s>, index: usize) {
        assert!(index < node.len());
        debug_assert!(node.get().child(index).is_none());
        // SAFETY: the row exists, and the shift takes it out of the node.
        unsafe {
            (node.get().garbage_of_pair(index)).map(|pair| self.ledger.retire(pair));
            node.shift(index + 1, index);
        }
    }

    /// Retires a subtree with all its entries, which were `share` of the tree. O(1).
    pub(super) fn remove_subtree(&mut self, subtree: Subtree<'s>, share: f64) {
        if let Some(root) = subtree.root {
            self.trunk.node_bytes = (self.trunk.node_bytes as f64 * (1.0 - share)) as usize;
            // SAFETY: the handle is given up, and its nodes are in no other part of the draft.
            let garbage = unsafe { Outline::at(root, self.schema).whole_garbage(subtree.count) };
            self.ledger.retire(garbage);
        }
    }

    pub(super) fn ledger(&mut self) -> &mut Ledger {
        self.ledger
    }
}

/// Shows that the nodes of the change `'s` have these types, so that entries can be put in them.
pub(super) struct Types<'s, K, V, S>(Brand<'s>, PhantomData<fn(K, V, S) -> (K, V, S)>);

impl<'s, K, V, S> Types<'s, K, V, S> {
    /// Adds `row` to a node that has room, with no child before it.
    #[inline(always)]
    pub(super) fn insert_row(
        &self,
        shaper: &mut Shaper<'s>,
        node: &mut NodeMut<'s>,
        index: usize,
        row: Row<K, V>,
    ) {
        // It is the node's own schema, but this one folds to constants.
        let schema = Schema::of::<K, V, S>();
        node.schema = schema;
        assert!(index <= node.len() && node.len() < WIDTH);
        // SAFETY: there is room, and the row has cells of the right kinds, which it gives up.
        unsafe {
            node.shift(index, index + 1);
            node.clear_inner_cells(index..index + 1);
            if holds_keys::<K>() {
                (node.cell(schema.keys, index).cast::<K>()).write(row.key.get::<K>().read());
            }
            if schema.hashes.cell > 0 {
                (node.cell(schema.hashes, index).cast::<u64>()).write(row.hash);
            }
            row.move_payload(node.cell(schema.payloads, index), shaper.ledger);
        }
        node.fit_head(index);
    }

    /// Gives a row the value of `row`, whose key is equal, and retires the old pair.
    #[inline(always)]
    pub(super) fn replace_row(
        &self,
        shaper: &mut Shaper<'s>,
        node: &mut NodeMut<'s>,
        index: usize,
        row: Row<K, V>,
    ) {
        node.schema = Schema::of::<K, V, S>();
        assert!(index < node.len());
        // SAFETY: the row exists, and its old pair leaves the tree as the new payload is written.
        unsafe {
            (node.get().garbage_of_pair(index)).map(|pair| shaper.ledger.retire(pair));
            row.move_payload(node.cell(node.schema.payloads, index), shaper.ledger);
        }
    }

    /// Shows `rewrite` each entry of a subtree, in order, and gives it the value of any row that comes back.
    /// It copies only the nodes that change.
    pub(super) fn rewrite(
        &self,
        shaper: &mut Shaper<'s>,
        subtree: Subtree<'s>,
        rewrite: &mut impl FnMut(Entry<'_, K, V, S>, &mut Ledger) -> Option<Row<K, V>>,
    ) -> Subtree<'s> {
        // SAFETY: the handle is given up for the result.
        let copy =
            (subtree.root).and_then(|root| unsafe { self.rewrite_node(shaper, root, rewrite) });
        Subtree::new(copy.or(subtree.root), subtree.count)
    }

    /// # Safety
    ///
    /// `header` is a node of the draft. The result, if there is one, takes its place there.
    unsafe fn rewrite_node(
        &self,
        shaper: &mut Shaper<'s>,
        mut header: NonNull<Header>,
        rewrite: &mut impl FnMut(Entry<'_, K, V, S>, &mut Ledger) -> Option<Row<K, V>>,
    ) -> Link {
        let mut is_open = false;
        let mut open = |shaper: &mut Shaper<'s>, header: &mut NonNull<Header>| {
            if !mem::replace(&mut is_open, true) {
                *header = shaper.open(Subtree::new(Some(*header), 0)).header;
            }
            shaper.handle(*header)
        };
        // SAFETY: `header` follows the node to its copy, and no result is kept across a change.
        let node = |header| unsafe { Node::<K, V, S>::at(header) };
        for index in 0..=node(header).len() {
            if let Some(child) = node(header).child(index) {
                let next = node(header).child(index + 1);
                next.inspect(|next| next.prefetch_rows());
                // SAFETY: the result takes the child's place.
                if let Some(copy) =
                    unsafe { self.rewrite_node(shaper, child.outline().link(), rewrite) }
                {
                    *open(shaper, &mut header).child_mut(index).0 = Some(copy);
                }
            }
            if let Some(row) = (node(header).get(index)).and_then(|old| rewrite(old, shaper.ledger))
            {
                let changed = &mut open(shaper, &mut header);
                self.replace_row(shaper, changed, index, row);
            }
        }
        is_open.then(|| shaper.close(shaper.handle(header)).root)?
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
    pub(super) const HAS_SUMMARY: bool = size_of::<S>() > 0;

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
    fn shaper(&mut self) -> (Shaper<'_>, Types<'_, K, V, S>) {
        unsafe fn clone_keys<K: Clone, V, S>(header: NonNull<Header>, cells: *mut Cell) {
            // SAFETY: the caller has a node of these types, and a cell for each of its small keys.
            unsafe {
                let keys = Node::<K, V, S>::at(header).keys().unwrap_or_default();
                for (index, key) in keys.iter().enumerate() {
                    cells.cast::<K>().add(index).write(key.clone());
                }
            }
        }

        unsafe fn summarise<K, V, S: Summary<K, V>>(header: NonNull<Header>) {
            // SAFETY: the caller has the only handle to a node of these types, whose flag says whether the
            // cell is filled.
            unsafe {
                let node = Node::<K, V, S>::at(header);
                let summary = node.summarise();
                let cell = node.outline().cell::<S>(Schema::of::<K, V, S>().summary, 0);
                let had_one = mem::replace(&mut (*header.as_ptr()).has_summary, true);
                let old = had_one.then(|| cell.read());
                cell.write(summary);
                contain(|| drop(old));
            }
        }

        let shaper = Shaper {
            // SAFETY: a shaper makes the root only from nodes of its schema.
            trunk: unsafe { self.tree.trunk_mut() },
            ledger: self.ledger,
            revision: self.revision,
            schema: Schema::of::<K, V, S>(),
            clone_keys: is_small::<K>().then_some(clone_keys::<K, V, S>),
            summarise: Self::HAS_SUMMARY.then_some(summarise::<K, V, S>),
            brand: PhantomData,
        };
        (shaper, Types(PhantomData, PhantomData))
    }

    /// Makes the root what `change` makes of it. If `change` itself `runs_user_code`, say so: a panic then
    /// leaves the tree as it was, as one in a key's `Clone` or in a summary always does.
    #[inline(always)]
    pub(super) fn reshape(
        &mut self,
        runs_user_code: bool,
        change: impl for<'s> FnOnce(&mut Shaper<'s>, Subtree<'s>, Types<'s, K, V, S>) -> Subtree<'s>,
    ) {
        let mut change = Some(change);
        (self.shaper().0).reshape(runs_user_code, &mut |shaper, root| match change.take() {
            Some(change) => change(shaper, root, Types(PhantomData, PhantomData)),
            None => root,
        });
    }

    /// # Safety
    ///
    /// As for [`Shaper::walk`].
    #[inline(never)]
    unsafe fn walk(&mut self, path: &Path, growth: isize) -> NonNull<Header> {
        // SAFETY: the caller's promise.
        unsafe { self.shaper().0.walk(path, growth) }
    }

    /// Changes one row of the node that `path` leads to, in a tree that has no summary. No user code runs
    /// after the first change.
    #[inline(always)]
    pub(super) fn edit_in_place(&mut self, path: &Path, index: usize, edit: RowEdit<K, V>) {
        assert!(!Self::HAS_SUMMARY);
        let growth = match edit {
            RowEdit::Insert(_) => 1,
            RowEdit::Replace(_) => 0,
            RowEdit::Remove => -1,
        };
        // SAFETY: only the node's rows are changed.
        let header = unsafe {
            if is_small::<K>() && growth != 0 {
                // Copying clones keys, so it is done before any count changes.
                self.walk(path, 0);
            }
            self.walk(path, growth)
        };
        let (mut shaper, types) = self.shaper();
        shaper.trunk.len = shaper.trunk.len.wrapping_add_signed(growth);
        let node = &mut shaper.handle(header);
        match edit {
            RowEdit::Insert(row) => types.insert_row(&mut shaper, node, index, row),
            RowEdit::Replace(row) => types.replace_row(&mut shaper, node, index, row),
            RowEdit::Remove => shaper.remove_row(node, index),
        }
    }
}

/// A change that leaves a tree's shape alone.
pub(super) enum RowEdit<K, V> {
    Insert(Row<K, V>),
    Replace(Row<K, V>),
    Remove,
}
