//! An allocation that has left its table, with its types erased.

use std::alloc::{self, Layout};
use std::mem::needs_drop;
use std::ptr::NonNull;

use crate::unwind::contain;

/// The alignment of a [`Kind::Block`]. The system's allocator gives this much at no extra cost.
const BLOCK_ALIGN: usize = 16;

/// A layout that is aligned at least as a block is, and has room for the pool's link.
#[inline]
pub(crate) const fn block_layout(size: usize, align: usize) -> Layout {
    let size = if size < size_of::<usize>() {
        size_of::<usize>()
    } else {
        size
    };
    match Layout::from_size_align(
        size,
        if align < BLOCK_ALIGN {
            BLOCK_ALIGN
        } else {
            align
        },
    ) {
        Ok(layout) => layout,
        Err(_) => panic!("no allocation comes near the size of the address space"),
    }
}

/// Uninitialised memory of a [`block_layout`].
#[inline]
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
    assert!(layout.size() > 0);
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc(layout) })
        .unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// # Safety
///
/// `address` was allocated with `layout`, and is not used again.
#[inline]
pub(crate) unsafe fn deallocate(address: NonNull<u8>, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe { alloc::dealloc(address.as_ptr(), layout) }
}

/// How a piece of garbage is freed.
pub(crate) enum Kind {
    /// Memory of the least [`block_layout`] for its size, with no destructor.
    Block,
    /// The function runs the destructors and frees the memory.
    Owner(unsafe fn(NonNull<u8>)),
    /// A subtree, or the like. The function lists its parts, the root's own memory among them. The
    /// parts are judged one by one, since they may be older than the root.
    Whole(unsafe fn(NonNull<u8>, &mut dyn FnMut(Garbage))),
}

/// Who made a write. What upkeep replaces is counted apart, so that it can pause.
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

/// The right to free an allocation. Dropping it leaks the allocation.
pub(crate) struct Garbage {
    address: NonNull<u8>,
    /// The first version that it can be part of.
    pub(super) born: u64,
    /// The size of a block. For the other kinds it is an estimate.
    bytes: u32,
    pub(super) kind: &'static Kind,
    /// Set if it is a version, and so begins with a `VersionHeader`, to who replaced it.
    pub(super) replaced_by: Option<Author>,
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
    /// reach it either, and it is retired only once.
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

    /// As [`new`](Self::new), for an allocation of `layout`. `owner` frees it if it has a destructor,
    /// or is too finely aligned to be a block.
    ///
    /// # Safety
    ///
    /// As for `new`.
    #[inline]
    pub(crate) unsafe fn of_layout(
        address: NonNull<u8>,
        born: u64,
        layout: Layout,
        has_destructor: bool,
        owner: &'static Kind,
    ) -> Self {
        let is_block = !has_destructor && layout.align() == BLOCK_ALIGN && layout.size() < 1 << 30;
        let kind = if is_block { &Kind::Block } else { owner };
        // SAFETY: the caller's promise.
        unsafe { Self::new(address, born, layout.size(), kind) }
    }

    /// As [`new`](Self::new), for a `T` in an allocation of its [`block_layout`]. If it `is_inert`, its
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
                deallocate(address, block_layout(size_of::<T>(), align_of::<T>()));
            }
        }
        let layout = block_layout(size_of::<T>(), align_of::<T>());
        let owner = const { &Kind::Owner(destroy::<T>) };
        // SAFETY: the caller's promise.
        unsafe {
            Self::of_layout(
                object.cast(),
                born,
                layout,
                needs_drop::<T>() && !is_inert,
                owner,
            )
        }
    }

    /// A value that is only waiting to be dropped.
    pub(crate) fn of_value<T: Send + 'static>(value: T) -> Self {
        let object = allocate(block_layout(size_of::<T>(), align_of::<T>())).cast::<T>();
        // SAFETY: the allocation is new and fits a `T`, and nothing else can reach it.
        unsafe {
            object.write(value);
            Self::of_object(object, Self::UNVERSIONED, false)
        }
    }

    /// Counts it as this many bytes, for a value that owns much more than its own size.
    pub(crate) fn weighing(mut self, bytes: usize) -> Self {
        if !matches!(self.kind, Kind::Block) {
            self.bytes = bytes.try_into().unwrap_or(u32::MAX);
        }
        self
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> usize {
        self.bytes as usize
    }

    #[inline(always)]
    pub(super) fn address(&self) -> NonNull<u8> {
        self.address
    }

    /// Lists the parts of a [`Kind::Whole`]. Any other kind is its own one part.
    pub(super) fn take_apart(self, part: &mut dyn FnMut(Garbage)) {
        match self.kind {
            // SAFETY: `new` was promised that the function suits the allocation, which lives until
            // one of the parts is freed.
            Kind::Whole(list_parts) => unsafe { list_parts(self.address, part) },
            _ => part(self),
        }
    }

    /// # Safety
    ///
    /// No reader can still see it, and it is not a [`Kind::Whole`].
    pub(super) unsafe fn free(self) {
        // SAFETY: the caller's promise, and that made to `new`.
        unsafe {
            match self.kind {
                Kind::Block => deallocate(self.address, block_layout(self.bytes(), 1)),
                Kind::Owner(destroy) => destroy(self.address),
                Kind::Whole(_) => unreachable!("a whole is taken apart before it is freed"),
            }
        }
    }
}
