//! Allocations that have left their table, with their types erased, and how each is freed.

use std::alloc::{self, Layout};
use std::mem::{ManuallyDrop, needs_drop};
use std::ptr::NonNull;

use crate::hint::prefetch_to_write;
use crate::unwind::contain;

/// The alignment of a [`Kind::Block`]. The system's allocator gives this much at no extra cost.
const BLOCK_ALIGN: usize = 16;

/// A layout that is aligned at least as a block is, and has room for the link of a [`FreeList`].
#[inline]
pub(crate) const fn block_layout(size: usize, align: usize) -> Layout {
    const fn max(a: usize, b: usize) -> usize {
        if a < b { b } else { a }
    }
    match Layout::from_size_align(max(size, size_of::<usize>()), max(align, BLOCK_ALIGN)) {
        Ok(layout) => layout,
        Err(_) => panic!("no allocation comes near the size of the address space"),
    }
}

/// The [`block_layout`] of a `T`.
#[inline]
pub(crate) const fn layout_of<T>() -> Layout {
    block_layout(size_of::<T>(), align_of::<T>())
}

/// Uninitialised memory of a [`block_layout`].
#[inline]
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
    assert!(layout.size() > 0);
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc(layout) })
        .unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// Moves `value` to an allocation of its [`layout_of`].
pub(super) fn allocate_object<T>(value: T) -> NonNull<T> {
    let object = allocate(layout_of::<T>()).cast::<T>();
    // SAFETY: the allocation is new, and fits a `T`.
    unsafe { object.write(value) };
    object
}

/// # Safety
///
/// `address` was allocated with `layout`, and is not used again.
#[inline]
pub(crate) unsafe fn deallocate(address: NonNull<u8>, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe { alloc::dealloc(address.as_ptr(), layout) }
}

/// Runs the destructors of an allocation, and frees it. It does not unwind.
pub(crate) type Destroy = unsafe fn(NonNull<u8>);

/// How a piece of garbage is freed.
pub(crate) enum Kind {
    /// Memory of the least [`block_layout`] for its size, with no destructor.
    Block,
    Owner(Destroy),
    /// A subtree, or the like. The function lists its parts, the root's own memory among them. The
    /// parts are judged one by one, since they may be older than the root.
    Whole(unsafe fn(NonNull<u8>, &mut dyn FnMut(Garbage))),
}

impl Kind {
    /// A block if an allocation of `layout` can be freed as one, and otherwise an owner.
    pub(crate) const fn of(layout: Layout, has_destructor: bool, destroy: Destroy) -> Self {
        if !has_destructor && layout.align() == BLOCK_ALIGN && layout.size() < 1 << 30 {
            Self::Block
        } else {
            Self::Owner(destroy)
        }
    }
}

/// Who made a write. What upkeep replaces is counted apart, so that upkeep can pause.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
// It fills the padding of `Garbage`, which is then copied in whole words.
#[repr(u32)]
pub(crate) enum Author {
    #[default]
    Writer,
    /// A writer who has replaced the whole table with one that was built apart.
    Reload,
    Upkeep,
}

/// The right to free an allocation once no reader can see it. Dropping this leaks the allocation.
pub(crate) struct Garbage {
    address: NonNull<u8>,
    born: u64,
    /// The size of a block. For the other kinds it is an estimate.
    bytes: u32,
    kind: &'static Kind,
    replaced_by: Option<Author>,
}

// SAFETY: `new` requires that any thread may free it.
unsafe impl Send for Garbage {}

impl Garbage {
    /// The birth of something that only pinned readers can see, and no held version.
    pub(crate) const UNVERSIONED: u64 = u64::MAX;

    /// # Safety
    ///
    /// `kind` suits the allocation, and may be used on any thread at any later time. No version
    /// before `born` can reach the allocation. By the time that this is retired, no new reader can
    /// reach it either. It is retired only once, and only to the reclaimer of the table that had it.
    #[inline]
    pub(crate) unsafe fn new(
        address: NonNull<u8>,
        born: u64,
        bytes: usize,
        kind: &'static Kind,
    ) -> Self {
        let estimate = u32::try_from(bytes).unwrap_or(u32::MAX);
        assert!(estimate as usize == bytes || !matches!(kind, Kind::Block));
        Self {
            address,
            born,
            bytes: estimate,
            kind,
            replaced_by: None,
        }
    }

    /// As [`new`](Self::new), for a `T` in an allocation of its [`layout_of`]. If it `is_inert`, its
    /// destructor has nothing to do, and need not run.
    ///
    /// # Safety
    ///
    /// As for `new`.
    #[inline]
    pub(crate) unsafe fn of_object<T>(object: NonNull<T>, born: u64, is_inert: bool) -> Self {
        unsafe fn destroy<T>(address: NonNull<u8>) {
            // SAFETY: `of_object` was promised a `T` in an allocation of this layout.
            unsafe {
                contain(|| address.cast::<T>().drop_in_place());
                deallocate(address, layout_of::<T>());
            }
        }
        let kind = match is_inert {
            true => const { &Kind::of(layout_of::<T>(), false, destroy::<T>) },
            false => const { &Kind::of(layout_of::<T>(), needs_drop::<T>(), destroy::<T>) },
        };
        // SAFETY: the caller's promise.
        unsafe { Self::new(object.cast(), born, layout_of::<T>().size(), kind) }
    }

    /// A value that is only waiting to be dropped. It counts as `born` in that version.
    pub(crate) fn of_value<T: Send + 'static>(value: T, born: u64) -> Self {
        // SAFETY: nothing else can reach the allocation.
        unsafe { Self::of_object(allocate_object(value), born, false) }
    }

    /// Counts it as this many bytes, for a value that owns much more than its own size.
    pub(crate) fn weighing(mut self, bytes: usize) -> Self {
        if !self.is_block() {
            self.bytes = bytes.try_into().unwrap_or(u32::MAX);
        }
        self
    }

    /// Marks it as a version that `author` has replaced.
    ///
    /// # Safety
    ///
    /// The allocation begins with a [`VersionHeader`](super::published::VersionHeader).
    #[inline(always)]
    pub(super) unsafe fn into_version(self, author: Author) -> Self {
        Self {
            replaced_by: Some(author),
            ..self
        }
    }

    /// Who replaced it, if it is a version.
    #[inline(always)]
    pub(super) fn replaced_by(&self) -> Option<Author> {
        self.replaced_by
    }

    /// The first version that it can be part of.
    #[inline(always)]
    pub(super) fn born(&self) -> u64 {
        self.born
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> usize {
        self.bytes as usize
    }

    #[inline(always)]
    pub(super) fn address(&self) -> NonNull<u8> {
        self.address
    }

    #[inline(always)]
    pub(super) fn is_block(&self) -> bool {
        matches!(self.kind, Kind::Block)
    }

    #[inline(always)]
    pub(super) fn is_whole(&self) -> bool {
        matches!(self.kind, Kind::Whole(_))
    }

    /// Lists the parts of a [`Kind::Whole`]. Any other kind is its own one part.
    ///
    /// # Safety
    ///
    /// None of its parts has been freed, and no write can still change one.
    pub(super) unsafe fn take_apart(self, part: &mut dyn FnMut(Garbage)) {
        match self.kind {
            // SAFETY: the caller's promise, and `new` was promised that the function suits the allocation.
            Kind::Whole(list_parts) => unsafe { list_parts(self.address, part) },
            _ => part(self),
        }
    }

    /// # Safety
    ///
    /// No reader or writer can still see it.
    #[inline(always)]
    pub(super) unsafe fn into_unseen(self) -> Unseen {
        Unseen(self)
    }
}

/// Garbage that nobody can see any more. Dropping this frees it and runs its destructors. If it may have a
/// key or a value, do that outside every lock.
pub(crate) struct Unseen(Garbage);

impl Unseen {
    /// Its size, if it is a [`Kind::Block`].
    #[inline(always)]
    pub(super) fn block_size(&self) -> Option<usize> {
        self.0.is_block().then_some(self.0.bytes())
    }
}

impl Drop for Unseen {
    fn drop(&mut self) {
        let Self(garbage) = self;
        // SAFETY: nobody can see it, and `Garbage::new` was promised that its kind suits it.
        unsafe {
            match garbage.kind {
                Kind::Block => deallocate(garbage.address, block_layout(garbage.bytes(), 1)),
                Kind::Owner(destroy) => destroy(garbage.address),
                Kind::Whole(_) => unreachable!("a whole is taken apart before it is freed"),
            }
        }
    }
}

/// Free blocks of one size. Each begins with a pointer to the next. Dropping the list leaks them.
#[derive(Default)]
pub(super) struct FreeList {
    size: usize,
    first: Option<NonNull<u8>>,
}

// SAFETY: the blocks hold nothing, and only the list points to them.
unsafe impl Send for FreeList {}

impl FreeList {
    pub(super) fn new(size: usize) -> Self {
        Self { size, first: None }
    }

    #[inline(always)]
    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// # Panics
    ///
    /// If it is not a block of the list's size.
    #[inline(always)]
    pub(super) fn push(&mut self, block: Unseen) {
        assert!(block.block_size() == Some(self.size));
        let block = ManuallyDrop::new(block).0.address;
        // SAFETY: the block is now ours, and every block has room for a pointer.
        unsafe { block.cast().write(self.first.replace(block)) };
        self.set_poisoned(block, true);
    }

    /// Uninitialised memory of the least [`block_layout`] for the list's size.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let block = self.first?;
        self.set_poisoned(block, false);
        // SAFETY: `push` wrote the link.
        self.first = unsafe { block.cast().read() };
        // After a large write the blocks are cold, and the next call would wait for its link.
        prefetch_to_write(self.first.unwrap_or(block).as_ptr());
        Some(block)
    }

    /// Frees a block, and says whether there was one.
    pub(super) fn free_one(&mut self) -> bool {
        let layout = block_layout(self.size, 1);
        // SAFETY: the list owned the block, which has this layout.
        (self.pop().map(|block| unsafe { deallocate(block, layout) })).is_some()
    }

    /// Under AddressSanitizer, makes any use of a listed block an error. The link is left readable, for
    /// the leak checker to follow.
    #[inline(always)]
    fn set_poisoned(&self, _block: NonNull<u8>, _is_poisoned: bool) {
        #[cfg(hotroot_asan)]
        {
            unsafe extern "C" {
                fn __asan_poison_memory_region(start: *const u8, size: usize);
                fn __asan_unpoison_memory_region(start: *const u8, size: usize);
            }
            let set = match _is_poisoned {
                true => __asan_poison_memory_region,
                false => __asan_unpoison_memory_region,
            };
            const LINK: usize = size_of::<usize>();
            // SAFETY: the region lies within a block that the list owns.
            unsafe { set(_block.as_ptr().add(LINK), self.size - LINK) }
        }
    }
}
