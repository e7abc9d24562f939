//! The memory of the route table's front. A block is one allocation, which never changes once it is made:
//!
//! ```text
//! index | tag tag tag tag value value value value | tag tag tag tag value ...
//! ```
//!
//! A cell is a tag and a value. Cells lie in small groups, so that they need no padding and most are in one
//! cache line. A plain value is copied into the block. Any other value keeps one address for as long as it is
//! in the tree, and the block stores that address, so copying a block runs no user code. Only a
//! [`PublishedFront`] follows those addresses.
//!
//! Versions share blocks and branches as they share the tree's nodes, with no reference counts. A [`Block`]
//! or a [`BranchBox`] is the draft's only handle to its memory. It is given up to the [`Arena`] to be freed,
//! and leaks if it is dropped.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::ptr::{self, NonNull};
use std::slice;

use super::front::{Banded, RouteFront};
use super::trie::{BATCH, Branch, Trie};
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Kind, Ledger, allocate, block_layout, layout_of};
use crate::treap::kinds::is_plain;

/// A tag is one more than its route's length, or zero if there is no route. A mark adds these bits,
/// and only routes of up to 48 bits are marked.
const MARK: u8 = 0xc0;

/// The answer for a run of addresses: a route or none. A *mark* says that the trie of long routes may
/// have a better one.
pub(super) struct Cell<'a, V> {
    tag: u8,
    /// If there is a route, its value. A plain one lives for `'a`. Any other may have been freed.
    value: *const V,
    borrows: PhantomData<&'a V>,
}

impl<V> Clone for Cell<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Cell<'_, V> {}

impl<'a, V> Cell<'a, V> {
    pub(super) const NONE: Self = Self {
        tag: 0,
        value: ptr::null(),
        borrows: PhantomData,
    };

    pub(super) fn new(len: u8, value: &'a V) -> Self {
        Self {
            tag: len + 1,
            value,
            borrows: PhantomData,
        }
    }

    /// The length of the route's prefix, if there is a route.
    #[inline(always)]
    pub(super) fn len(self) -> Option<u8> {
        self.with_mark(false).tag.checked_sub(1)
    }

    #[inline(always)]
    pub(super) fn is_marked(self) -> bool {
        self.tag >= MARK
    }

    /// Whether a cell of the trie of short routes has a route and no mark.
    #[inline(always)]
    pub(super) fn is_final(self) -> bool {
        self.tag as i8 > 0
    }

    #[inline(always)]
    pub(super) fn with_mark(self, is_marked: bool) -> Self {
        let tag = match (self.is_marked(), is_marked) {
            (true, false) => self.tag - MARK,
            (false, true) => self.tag | MARK,
            _ => self.tag,
        };
        Self { tag, ..self }
    }
}

/// How a block's index says where its runs start: as a bitmap, or as a list of keys of this many bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::route) enum Form {
    Bitmap = 0,
    List32 = 4,
    List64 = 8,
    List128 = 16,
}

/// Makes and retires the memory of one draft's front.
pub(in crate::route) struct Arena<'a>(&'a mut Ledger);

impl<'a> Arena<'a> {
    /// # Safety
    ///
    /// Each trie that is edited with this is part of the draft that has `ledger`, which is outside any
    /// atomic step. Each that is made with it becomes part of that draft, or is leaked.
    pub(in crate::route) unsafe fn new(ledger: &'a mut Ledger) -> Self {
        Self(ledger)
    }

    /// Puts `new` in the place of a node, and retires that with all that is below it.
    pub(super) fn replace<V>(&mut self, node: &mut Trie<V>, new: Trie<V>) {
        match std::mem::replace(node, new) {
            Trie::Leaf(block) => block.into_iter().for_each(|block| self.retire(block)),
            // SAFETY: the handle is given up.
            Trie::Branch(branch) => self.0.retire(unsafe { branch.whole_garbage() }),
        }
    }

    pub(super) fn retire<V>(&mut self, block: Block<V>) {
        // SAFETY: the handle is given up, and no cell can still borrow it.
        unsafe { block.garbage().map(|garbage| self.0.recycle(garbage)) };
    }
}

/// A cell for each run of addresses, and an [index](super::index) of where the runs start.
pub(super) struct Block<V> {
    /// The first group of cells, which the index ends at. The index and the first `len` cells are
    /// initialised, but for the plain values of cells with no route.
    cells: NonNull<u8>,
    born: u64,
    len: u16,
    index_bytes: u16,
    /// How many of the cells are marked.
    pub(super) marks: u16,
    pub(super) form: Form,
    /// Set in a bitmap if the processor has `popcnt`, which a default build may not assume. A lookup
    /// tests this in place of `form`, and so learns both at once.
    has_popcnt: bool,
    /// The first word of a bitmap's index, which is kept here to save a cache miss.
    pub(super) summary: u64,
    values: PhantomData<V>,
}

// SAFETY: it stands for shared references to values, and for memory that never changes.
unsafe impl<V: Sync> Send for Block<V> {}
// SAFETY: as above.
unsafe impl<V: Sync> Sync for Block<V> {}

impl<V> Block<V> {
    /// A block with no cells, to [`splice`](Self::splice) some into.
    pub(super) fn empty(form: Form) -> Self {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        let has_popcnt = form == Form::Bitmap && is_x86_feature_detected!("popcnt");
        #[cfg(not(all(target_arch = "x86_64", not(miri))))]
        let has_popcnt = false;
        Self {
            cells: NonNull::dangling(),
            born: 0,
            len: 0,
            index_bytes: 0,
            marks: 0,
            form,
            has_popcnt,
            summary: 0,
            values: PhantomData,
        }
    }

    /// What a cell keeps of its value.
    #[inline(always)]
    fn value_layout() -> Layout {
        if is_plain::<V>() {
            Layout::new::<V>()
        } else {
            Layout::new::<*const V>()
        }
    }

    /// How many cells a group has. Their tags fill the room up to an aligned value.
    #[inline(always)]
    fn group_len() -> usize {
        Self::value_layout().align()
    }

    /// The bytes of the groups that `len` cells need.
    #[inline(always)]
    fn cell_bytes(len: usize) -> usize {
        len.next_multiple_of(Self::group_len()) * (1 + Self::value_layout().size())
    }

    /// Where a cell's tag and value would be, whether or not there is such a cell.
    #[inline(always)]
    fn addresses(&self, position: usize) -> (*mut u8, *mut u8) {
        let (size, within) = (Self::value_layout().size(), position % Self::group_len());
        let tag = (self.cells.as_ptr()).wrapping_add(position + (position - within) * size);
        let to_value = Self::group_len() - within + within * size;
        (tag, tag.wrapping_add(to_value))
    }

    /// A copy with another index, in which the cells of `runs` take the place of those at `gap`.
    pub(super) fn splice(
        &self,
        gap: Range<usize>,
        runs: &[(u128, Cell<'_, V>)],
        (summary, index): (u64, &[u8]),
        arena: &Arena<'_>,
    ) -> Self {
        assert!(gap.start <= gap.end && gap.end <= self.len());
        let narrow = |count: usize| u16::try_from(count).expect("a block has 4,096 runs at most");
        let marks_added = runs.iter().filter(|run| run.1.is_marked()).count();
        let marks_removed = gap.clone().filter(|at| self.cell(*at).is_marked()).count();
        let mut new = Self {
            born: arena.0.now(),
            len: narrow(self.len() - gap.len() + runs.len()),
            index_bytes: narrow(index.len()),
            marks: narrow(usize::from(self.marks) + marks_added - marks_removed),
            summary,
            ..*self
        };
        assert!(new.len > 0);
        // SAFETY: the allocation has room for the index and for `len` cells, and is aligned for any plain
        // value. The cells that are written are those before `gap`, the runs, and those after it.
        unsafe {
            new.cells = allocate(block_layout(new.memory_bytes(), 1)).add(new.index_room());
            let start = new.cells.as_ptr().sub(index.len());
            start.copy_from_nonoverlapping(index.as_ptr(), index.len());
            (new.cells).copy_from_nonoverlapping(self.cells, Self::cell_bytes(gap.start));
            let size = Self::value_layout().size();
            for (position, (_, cell)) in (gap.start..).zip(runs) {
                let (tag, value) = new.addresses(position);
                tag.write(cell.tag);
                match is_plain::<V>() {
                    false => value.cast::<*const V>().write(cell.value),
                    true if cell.value.is_null() => {}
                    true => value.copy_from_nonoverlapping(cell.value.cast(), size),
                }
            }
            // Cells that have one place in their groups are evenly spaced, so each such lane is a quick loop.
            for first in (gap.end..self.len()).take(Self::group_len()) {
                let from = self.addresses(first);
                let to = new.addresses(first - gap.len() + runs.len());
                for group in 0..(self.len() - first).div_ceil(Self::group_len()) {
                    let offset = group * Self::cell_bytes(1);
                    to.0.add(offset).write(from.0.add(offset).read());
                    (to.1.add(offset)).copy_from_nonoverlapping(from.1.add(offset), size);
                }
            }
        }
        new
    }

    /// The number of cells.
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    /// The bytes of the index, and of the padding before it that aligns the cells.
    fn index_room(&self) -> usize {
        usize::from(self.index_bytes).next_multiple_of(Self::group_len())
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.index_room() + Self::cell_bytes(self.len())
    }

    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    unsafe fn garbage(&self) -> Option<Garbage> {
        let bytes = block_layout(self.memory_bytes(), 1).size();
        // SAFETY: the caller's promise, and unless it is `empty`, `splice` made a block of this size.
        (self.len > 0).then(|| unsafe {
            Garbage::new(
                self.cells.sub(self.index_room()),
                self.born,
                bytes,
                &Kind::Block,
            )
        })
    }

    #[inline(always)]
    pub(super) fn index(&self) -> &[u8] {
        let len = self.index_bytes.into();
        // SAFETY: `splice` wrote this many bytes before the cells.
        unsafe { slice::from_raw_parts(self.cells.as_ptr().sub(len), len) }
    }

    /// # Panics
    ///
    /// If `position` is not below `len`.
    #[inline(always)]
    pub(super) fn cell(&self, position: usize) -> Cell<'_, V> {
        assert!(position < self.len());
        let (tag, stored) = self.addresses(position);
        // SAFETY: `splice` wrote this cell's tag, and an aligned pointer unless the value is plain.
        unsafe {
            Cell {
                tag: tag.read(),
                value: match is_plain::<V>() {
                    true => stored.cast_const().cast(),
                    false => stored.cast::<*const V>().read(),
                },
                borrows: PhantomData,
            }
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_cell(&self, position: usize) {
        let (tag, value) = self.addresses(position);
        prefetch(tag);
        prefetch(value);
    }

    /// Whether it is a bitmap whose bits are counted in the quickest way that the target has.
    #[inline(always)]
    pub(super) fn is_quick_bitmap(&self) -> bool {
        self.has_popcnt || !cfg!(target_arch = "x86_64") && self.form == Form::Bitmap
    }

    #[inline(always)]
    pub(super) fn count_ones(&self, bits: u64) -> usize {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        if self.has_popcnt {
            let mut count = bits;
            // SAFETY: `empty` saw that the processor has the instruction. The assembly is not `pure`, so it
            // stays behind the test. The intrinsic could not be inlined into a default build.
            unsafe {
                std::arch::asm!("popcnt {0}, {0}", inout(reg) count, options(nomem, nostack))
            };
            return count as usize;
        }
        bits.count_ones() as usize
    }
}

/// A branch and the version that made it. Nothing below it is younger.
struct BornBranch<V> {
    branch: Branch<V>,
    born: u64,
}

/// A branch in an allocation of its own.
pub(super) struct BranchBox<V>(NonNull<BornBranch<V>>);

// SAFETY: it stands for a branch, which has only blocks and more branches.
unsafe impl<V: Sync> Send for BranchBox<V> {}
// SAFETY: as above.
unsafe impl<V: Sync> Sync for BranchBox<V> {}

impl<V> Deref for BranchBox<V> {
    type Target = Branch<V>;

    #[inline(always)]
    fn deref(&self) -> &Branch<V> {
        // SAFETY: it is freed only after this handle is given up, and after every alias.
        unsafe { &self.0.as_ref().branch }
    }
}

impl<V> BranchBox<V> {
    pub(super) fn new(branch: Branch<V>, arena: &mut Arena<'_>) -> Self {
        // SAFETY: `branch` is not used again, and has no destructor.
        unsafe { Self::move_from(&branch, arena) }
    }

    /// # Safety
    ///
    /// From here on, the draft reaches the parts of `source` only through the result.
    unsafe fn move_from(source: &Branch<V>, Arena(ledger): &mut Arena<'_>) -> Self {
        let new = ledger
            .allocate(layout_of::<BornBranch<V>>())
            .cast::<BornBranch<V>>();
        // SAFETY: the allocation is new, and has this layout.
        unsafe {
            (&raw mut (*new.as_ptr()).branch).copy_from_nonoverlapping(source, 1);
            (*new.as_ptr()).born = ledger.now();
        }
        Self(new)
    }

    /// The branch, copied first unless this write made it. A copy touches none of the children.
    pub(super) fn make_mut(&mut self, arena: &mut Arena<'_>) -> &mut Branch<V> {
        // SAFETY: the copy takes over the old branch's parts, and the old one leaves the draft alone. No
        // reader has seen a branch that the ledger may edit.
        unsafe {
            if !arena.0.may_edit(self.0.as_ref().born) {
                let old = std::mem::replace(self, Self::move_from(&self.0.as_ref().branch, arena));
                arena.0.recycle(old.garbage());
            }
            &mut self.0.as_mut().branch
        }
    }

    /// The branch's own memory, without its parts.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires. The same goes for the next method.
    unsafe fn garbage(&self) -> Garbage {
        // SAFETY: the caller's promise. A branch has no destructor.
        unsafe { Garbage::of_object(self.0, self.0.as_ref().born, true) }
    }

    unsafe fn whole_garbage(&self) -> Garbage {
        unsafe fn list_parts<V>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            let branch = BranchBox::<V>(address.cast());
            // SAFETY: the caller owns the branch with all that is below it, and each part is listed once.
            unsafe {
                (branch.children.iter().filter_map(|child| garbage_of(child))).for_each(&mut *part);
                branch.own.garbage().map(&mut *part);
                part(branch.garbage());
            }
        }
        let whole = const { &Kind::Whole(list_parts::<V>) };
        // SAFETY: the caller's promise.
        unsafe { Garbage::new(self.0.cast(), self.0.as_ref().born, self.bytes, whole) }
    }
}

/// # Safety
///
/// The result is used as [`Garbage::new`] requires.
unsafe fn garbage_of<V>(node: &Trie<V>) -> Option<Garbage> {
    // SAFETY: the caller's promise.
    unsafe {
        match node {
            Trie::Leaf(block) => block.as_ref()?.garbage(),
            Trie::Branch(branch) => Some(branch.whole_garbage()),
        }
    }
}

impl<V> RouteFront<V> {
    /// The same front, with the same blocks.
    ///
    /// # Safety
    ///
    /// It is read only while they are allocated, and of the two only one is edited or retired.
    pub(in crate::route) unsafe fn alias(&self) -> Self {
        // SAFETY: nothing in a front has a destructor.
        unsafe { ptr::read(self) }
    }

    /// # Safety
    ///
    /// What is listed is used as [`Garbage::new`] requires.
    pub(in crate::route) unsafe fn list_garbage(&self, list: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise.
        (self.tries().filter_map(|trie| unsafe { garbage_of(trie) })).for_each(list);
    }
}

/// For each address of a batch, the length and the value of its match.
pub(in crate::route) type Matches<'a, V> = [Option<(u8, &'a V)>; BATCH];

/// A front whose values are all alive, so that its lookups can lend them.
pub(in crate::route) struct PublishedFront<V>(RouteFront<V>);

impl<V> Default for PublishedFront<V> {
    fn default() -> Self {
        Self(RouteFront::default())
    }
}

impl<V> Deref for PublishedFront<V> {
    type Target = RouteFront<V>;

    #[inline(always)]
    fn deref(&self) -> &RouteFront<V> {
        &self.0
    }
}

impl<V> PublishedFront<V> {
    /// # Safety
    ///
    /// `front` has followed every change to some trees, and the result is read only while their values
    /// are alive.
    pub(in crate::route) unsafe fn new(front: RouteFront<V>) -> Self {
        Self(front)
    }

    /// # Safety
    ///
    /// `cell` is from a published front.
    #[inline(always)]
    unsafe fn route_in(cell: Cell<'_, V>) -> Option<(u8, &V)> {
        // SAFETY: a plain value lies in the block that the cell borrows. `new` was promised that any
        // other is alive. Model: `lookup_races_withdrawal`.
        cell.len().map(|len| (len, unsafe { &*cell.value }))
    }

    /// The length and value of the longest match among the routes that the front has.
    #[inline(always)]
    pub(in crate::route) fn lookup<P: Banded>(&self, address: P::Address) -> Option<(u8, &V)> {
        // SAFETY: the cell is from this front.
        unsafe { Self::route_in(self.0.find::<P>(address)) }
    }

    /// As [`lookup`](Self::lookup) for each of `addresses` that has a bit in `wanted`.
    #[inline(always)]
    pub(in crate::route) fn lookup_many<'a, P: Banded>(
        &'a self,
        (addresses, wanted): (&[P::Address; BATCH], u64),
        matches: &mut Matches<'a, V>,
    ) {
        // SAFETY: the cell is from this front.
        let found = |at: usize, cell| matches[at] = unsafe { Self::route_in(cell) };
        self.0.find_many::<P>((addresses, wanted), found);
    }
}
