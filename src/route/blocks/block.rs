//! A route block's one allocation, which never changes once it is made.
//!
//! ```text
//! index | tag tag tag tag value value value value | tag tag tag tag value ...
//! ```
//!
//! A cell is a tag and a value. They lie in fours, so that a cell of a `u32` takes five bytes and is
//! nearly always in one cache line. A plain value is copied into its cell. Any other has one address
//! for life, and the cell borrows it from the tree, which the compiler keeps it in step with, so that copying a
//! block touches no value and runs no user code.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::hint::prefetch;
use crate::reclaim::{Garbage, Kind, Ledger, allocate, block_layout};
use crate::treap::kinds::is_plain;
use crate::treap::{Entry, Tree};

const GROUP: usize = 4;

/// The answer for a run of addresses: a route or none, and whether longer routes may come first.
pub(super) struct Cell<'a, V> {
    /// The route's level, or zero if there is none; and [`Self::MARK`].
    tag: u8,
    /// With a route: a plain value that lives for `'a`, or another that a table holds or once held.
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
    const MARK: u8 = 0x80;

    pub(super) const NONE: Self = Self {
        tag: 0,
        value: ptr::null(),
        borrows: PhantomData,
    };

    /// `level` stands for the route's length, and is from 1 to 127.
    pub(super) fn of<K, S>(level: u8, route: Entry<'a, K, V, S>) -> Self {
        Self {
            tag: level & !Self::MARK,
            value: route.value(),
            borrows: PhantomData,
        }
    }

    /// Zero if there is no route.
    #[inline(always)]
    pub(super) fn level(self) -> u8 {
        self.tag & !Self::MARK
    }

    #[inline(always)]
    pub(super) fn is_marked(self) -> bool {
        self.tag & Self::MARK != 0
    }

    /// Whether it has a route and no mark.
    #[inline(always)]
    pub(super) fn is_final(self) -> bool {
        self.tag as i8 > 0
    }

    #[inline(always)]
    pub(super) fn with_mark(self, is_marked: bool) -> Self {
        let tag = self.level() | if is_marked { Self::MARK } else { 0 };
        Self { tag, ..self }
    }

    /// The route's value. `_owner` is the tree that this cell's front was published with.
    #[inline(always)]
    pub(super) fn value<K, S>(self, _owner: &'a Tree<K, V, S>) -> Option<&'a V> {
        // SAFETY: a cell with a level has a value. A plain one lies in the block or node that `'a`
        // borrows. Any other is in `_owner`, as the compiler follows every write. Model: `lookup_races_withdrawal`.
        (self.level() != 0).then(|| unsafe { &*self.value })
    }
}

/// Where a cell lies in a block, so that it can be fetched before it is read.
pub(super) struct CellAddress<'a, V> {
    tag: *const u8,
    /// What the block stores for the value.
    stored: *const u8,
    borrows: PhantomData<&'a Block<V>>,
}

impl<V> Clone for CellAddress<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for CellAddress<'_, V> {}

impl<'a, V> CellAddress<'a, V> {
    /// That of a cell with no route.
    pub(super) const NONE: Self = Self {
        tag: &0,
        stored: ptr::from_ref::<*const u8>(&ptr::null()).cast(),
        borrows: PhantomData,
    };

    #[inline(always)]
    pub(super) fn prefetch(self) {
        prefetch(self.tag);
        prefetch(self.stored);
    }

    #[inline(always)]
    pub(super) fn read(self) -> Cell<'a, V> {
        // SAFETY: it is `NONE`, which points to a constant tag and a constant pointer, or a position
        // of a block that `'a` borrows. `Block::new` wrote that one's tag, and its pointer if it has one.
        unsafe {
            Cell {
                tag: self.tag.read(),
                value: if is_plain::<V>() {
                    self.stored.cast()
                } else {
                    self.stored.cast::<*const V>().read()
                },
                borrows: PhantomData,
            }
        }
    }
}

/// How a block's index says where its runs start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    List,
    Bitmap,
}

/// A [`Form`], and how to count bits. A lookup must test the form anyway, so it learns at no cost
/// whether the processor has an instruction that a default build may not assume.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IndexKind {
    BitmapByPopcnt,
    Bitmap,
    List,
}

/// An index, whose bytes mean nothing here, and cells. It is freed as a [node](super::node) is.
pub(super) struct Block<V> {
    /// Initialised: the index, each cell's tag, and what stands for its value unless that is plain
    /// and the cell has no route.
    bytes: NonNull<u8>,
    born: u64,
    index_bytes: u16,
    len: u16,
    /// How many of the cells are marked.
    marks: u16,
    index_kind: IndexKind,
    /// The first word of the index, which is kept here to save a cache miss.
    pub(super) summary: u64,
    /// Shared and sent as the table's own values are.
    values: PhantomData<Arc<V>>,
}

// SAFETY: its bytes never change, and hold only copies of plain values or pointers to others.
unsafe impl<V: Send + Sync> Send for Block<V> {}
// SAFETY: as above.
unsafe impl<V: Send + Sync> Sync for Block<V> {}

impl<V> Block<V> {
    /// What a cell keeps of its value.
    #[inline(always)]
    fn stored() -> Layout {
        if is_plain::<V>() {
            Layout::new::<V>()
        } else {
            Layout::new::<*const V>()
        }
    }

    /// The offsets of a cell's tag and value.
    #[inline(always)]
    fn offsets(index_bytes: u16, position: usize) -> (usize, usize) {
        let (size, align) = (Self::stored().size(), Self::stored().align());
        let tags = GROUP.next_multiple_of(align);
        let first = (usize::from(index_bytes) + align - 1) & !(align - 1);
        let group = first + position / GROUP * (tags + GROUP * size);
        let lane = position % GROUP;
        (group + lane, group + tags + lane * size)
    }

    /// The allocation of a block of `len` cells.
    fn layout(index_bytes: u16, len: u16) -> Layout {
        let (end, _) = Self::offsets(index_bytes, usize::from(len).next_multiple_of(GROUP));
        block_layout(end, 1)
    }

    /// Copies the cells at `positions` to another block, whose own index has `index_bytes`, from its
    /// position `first` on.
    ///
    /// # Safety
    ///
    /// `positions` are below `len`, and the other block's allocation, `new`, has room for them.
    unsafe fn copy_cells(
        &self,
        mut positions: Range<usize>,
        (new, index_bytes): (*mut u8, u16),
        mut first: usize,
    ) {
        let from = |position| Self::offsets(self.index_bytes, position);
        let to = |position| Self::offsets(index_bytes, position);
        let (old, stride) = (self.bytes.as_ptr(), to(GROUP).0 - to(0).0);
        // SAFETY: each pair of offsets is that of a cell in `positions`, and of its new place.
        let copy = |from: (usize, usize), to: (usize, usize), skip: usize| unsafe {
            let (old, new) = (old.add(skip), new.add(skip));
            new.add(to.0).write(old.add(from.0).read());
            (new.add(to.1)).copy_from_nonoverlapping(old.add(from.1), Self::stored().size());
        };
        while let Some(position) = positions.clone().next() {
            // Whole groups all have their cells at the same offsets, which are worked out once.
            let groups = positions.len() / GROUP * usize::from(first.is_multiple_of(GROUP));
            if groups == 0 {
                copy(from(position), to(first), 0);
            } else if position.is_multiple_of(GROUP) {
                // SAFETY: these are whole groups of both blocks.
                unsafe {
                    (new.add(to(first).0))
                        .copy_from_nonoverlapping(old.add(from(position).0), groups * stride)
                };
            } else {
                let lanes: [_; GROUP] =
                    std::array::from_fn(|lane| (from(position + lane), to(first + lane)));
                for group in 0..groups {
                    (lanes.iter()).for_each(|&(from, to)| copy(from, to, group * stride));
                }
            }
            let copied = (groups * GROUP).max(1);
            (positions.start, first) = (position + copied, first + copied);
        }
    }

    /// A block with `index` and `cells`. With `around`, it is a copy of that block in which they
    /// take the place of that range.
    pub(super) fn new<'a>(
        (form, summary, index): (Form, u64, &[u8]),
        cells: impl ExactSizeIterator<Item = Cell<'a, V>>,
        around: Option<(&Self, Range<usize>)>,
        born: u64,
    ) -> Self
    where
        V: 'a,
    {
        let (before, after) = match &around {
            Some((old, gap)) => {
                assert!(gap.start <= gap.end && gap.end <= old.len());
                (gap.start, gap.end..old.len())
            }
            None => (0, 0..0),
        };
        let added = before..before + cells.len();
        let narrow = |count: usize| u16::try_from(count).expect("a block has 4,096 runs at most");
        let (index_bytes, len) = (narrow(index.len()), narrow(added.end + after.len()));
        let layout = Self::layout(index_bytes, len);
        assert!(Self::stored().align() <= layout.align());
        let bytes = allocate(layout);
        let (new, mut marks) = (bytes.as_ptr(), 0);

        let mut cells = cells.fuse();
        // SAFETY: the allocation has room for the index and for whole groups up to `len`, and each
        // value's offset is aligned. Every position below `len` is written, from a cell whose plain
        // value is alive or from a position below the old block's `len`.
        unsafe {
            new.copy_from_nonoverlapping(index.as_ptr(), index.len());
            if let Some((old, gap)) = around {
                old.copy_cells(0..before, (new, index_bytes), 0);
                old.copy_cells(after, (new, index_bytes), added.end);
                marks = old.marks - gap.filter(|at| old.cell(*at).is_marked()).count() as u16;
            }
            for position in added {
                let cell = cells.next().unwrap_or(Cell::NONE);
                let (tag, value) = Self::offsets(index_bytes, position);
                new.add(tag).write(cell.tag);
                marks += u16::from(cell.is_marked());
                if !is_plain::<V>() {
                    new.add(value).cast::<*const V>().write(cell.value);
                } else if cell.level() != 0 {
                    (new.add(value).cast::<V>()).copy_from_nonoverlapping(cell.value, 1);
                }
            }
        }
        Self {
            bytes,
            born,
            index_bytes,
            len,
            marks,
            index_kind: match form {
                Form::List => IndexKind::List,
                #[cfg(all(target_arch = "x86_64", not(miri)))]
                Form::Bitmap if is_x86_feature_detected!("popcnt") => IndexKind::BitmapByPopcnt,
                Form::Bitmap => IndexKind::Bitmap,
            },
            summary,
            values: PhantomData,
        }
    }

    /// The number of cells.
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline(always)]
    pub(super) fn form(&self) -> Form {
        match self.index_kind {
            IndexKind::List => Form::List,
            IndexKind::Bitmap | IndexKind::BitmapByPopcnt => Form::Bitmap,
        }
    }

    /// Whether it is a bitmap, and [`count_ones`](Self::count_ones) is one instruction.
    #[inline(always)]
    pub(super) fn has_popcnt(&self) -> bool {
        self.index_kind == IndexKind::BitmapByPopcnt
    }

    /// Whether it is a bitmap, unless it needs a test for `popcnt` and has failed that.
    #[inline(always)]
    pub(super) fn is_quick_bitmap(&self) -> bool {
        if cfg!(all(target_arch = "x86_64", not(miri))) {
            self.has_popcnt()
        } else {
            self.form() == Form::Bitmap
        }
    }

    #[inline(always)]
    pub(super) fn count_ones(&self, bits: u64) -> usize {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        if self.has_popcnt() {
            let mut count = bits;
            // SAFETY: `new` saw that the processor has it. It is not `pure`, so it stays behind the
            // test. The intrinsic could not be inlined into a default build.
            unsafe {
                std::arch::asm!("popcnt {0}, {0}", inout(reg) count, options(nomem, nostack))
            };
            return count as usize;
        }
        bits.count_ones() as usize
    }

    pub(super) fn marks(&self) -> usize {
        self.marks.into()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        Self::layout(self.index_bytes, self.len).size()
    }

    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    pub(super) unsafe fn garbage(&self) -> Garbage {
        // SAFETY: the caller's promise, and `new` made an allocation of this size.
        unsafe { Garbage::new(self.bytes, self.born, self.memory_bytes(), &Kind::Block) }
    }

    /// Puts `new` in its place. `ledger` is that of the draft that has this block.
    pub(super) fn replace(&mut self, new: Self, ledger: &mut Ledger) {
        // SAFETY: the draft had only this way to reach the old block, and no cell of it is borrowed.
        unsafe { ledger.recycle(std::mem::replace(self, new).garbage()) }
    }

    #[inline(always)]
    pub(super) fn index(&self) -> &[u8] {
        // SAFETY: `new` wrote this many bytes at the start.
        unsafe { std::slice::from_raw_parts(self.bytes.as_ptr(), self.index_bytes.into()) }
    }

    /// # Panics
    ///
    /// If `position` is not below `len`.
    #[inline(always)]
    pub(super) fn cell_address(&self, position: usize) -> CellAddress<'_, V> {
        assert!(position < self.len());
        let (tag, value) = Self::offsets(self.index_bytes, position);
        let start = self.bytes.as_ptr().cast_const();
        CellAddress {
            tag: start.wrapping_add(tag),
            stored: start.wrapping_add(value),
            borrows: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn cell(&self, position: usize) -> Cell<'_, V> {
        self.cell_address(position).read()
    }
}
