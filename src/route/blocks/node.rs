//! The nodes of a trie, and who frees them.
//!
//! Versions share nodes as they share the treap's, with no reference counts. Each is stamped with the
//! version that made it, and a write hands those that it replaces to its [`Ledger`]. So copying a branch
//! touches none of its children. Dropping a node frees nothing.
//!
//! Every `ledger` here is that of the draft that has the node.

use std::alloc::Layout;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use super::block::Block;
use crate::reclaim::{Garbage, Kind, Ledger, block_layout};

pub(super) const BRANCH_BITS: u8 = 6;

/// With two variants rather than three, one comparison tells a branch.
pub(super) enum TrieNode<V> {
    Leaf(Option<Block<V>>),
    Branch(BranchBox<V>),
}

/// What lookups do not read comes first.
#[repr(C)]
pub(super) struct Branch<V> {
    /// Totals, with all that is below.
    pub(super) load: usize,
    pub(super) bytes: usize,
    pub(super) own: Block<V>,
    /// A bit for each child that a route in `own` holds.
    pub(super) covered: u64,
    pub(super) children: [TrieNode<V>; 1 << BRANCH_BITS],
}

pub(super) struct BranchBox<V> {
    branch: NonNull<Branch<V>>,
    /// Nothing below it is younger.
    born: u64,
}

// SAFETY: it stands for a branch that versions share, and that holds only blocks and more branches.
unsafe impl<V: Send + Sync> Send for BranchBox<V> {}
// SAFETY: as above.
unsafe impl<V: Send + Sync> Sync for BranchBox<V> {}

impl<V> Deref for BranchBox<V> {
    type Target = Branch<V>;

    #[inline(always)]
    fn deref(&self) -> &Branch<V> {
        // SAFETY: a branch is freed only once no version that has it can be read.
        unsafe { self.branch.as_ref() }
    }
}

/// A branch's allocation. It has the birth again, since a whole is taken apart by its address alone.
#[repr(C)]
struct Allocation<V> {
    branch: Branch<V>,
    born: u64,
}

impl<V> BranchBox<V> {
    const LAYOUT: Layout = block_layout(size_of::<Allocation<V>>(), align_of::<Allocation<V>>());

    /// # Safety
    ///
    /// `source` is a branch. From here on the draft reaches its parts only through the copy.
    #[inline]
    unsafe fn copy_of(source: *const Branch<V>, ledger: &mut Ledger) -> Self {
        let (new, born) = (ledger.allocate(Self::LAYOUT), ledger.now());
        let (branch, allocation) = (new.cast::<Branch<V>>(), new.cast::<Allocation<V>>());
        // SAFETY: the allocation is new, has this layout, and begins with the branch.
        unsafe {
            branch.as_ptr().copy_from_nonoverlapping(source, 1);
            (&raw mut (*allocation.as_ptr()).born).write(born);
        }
        Self { branch, born }
    }

    pub(super) fn new(branch: Branch<V>, ledger: &mut Ledger) -> Self {
        // SAFETY: we own `branch`, and do not use it again.
        unsafe { Self::copy_of(&branch, ledger) }
    }

    /// The branch, copied first unless this write made it.
    pub(super) fn make_mut(&mut self, ledger: &mut Ledger) -> &mut Branch<V> {
        // SAFETY: the copy takes over the old branch's parts, and the old one leaves the draft alone.
        // No reader has seen a branch that the ledger may edit.
        unsafe {
            if !ledger.may_edit(self.born) {
                let (old, born) = (self.branch, self.born);
                *self = Self::copy_of(old.as_ptr(), ledger);
                ledger.recycle(Self::alone(old.cast(), born));
            }
            self.branch.as_mut()
        }
    }

    /// A branch's own memory, without its parts.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    unsafe fn alone(address: NonNull<u8>, born: u64) -> Garbage {
        // SAFETY: the caller's promise. A branch needs no more alignment than a block has.
        unsafe { Garbage::new(address, born, Self::LAYOUT.size(), &Kind::Block) }
    }

    /// # Safety
    ///
    /// The caller owns the branch at `address`, with all that is below it.
    unsafe fn list_parts(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
        // SAFETY: the caller's promise, and each part is listed once.
        unsafe {
            let Allocation { branch, born } = address.cast::<Allocation<V>>().as_ref();
            let children = branch.children.iter().filter_map(|child| child.garbage());
            children.for_each(&mut *part);
            part(branch.own.garbage());
            part(Self::alone(address, *born));
        }
    }
}

impl<V> TrieNode<V> {
    /// Another handle to the same blocks.
    ///
    /// # Safety
    ///
    /// It is read only while they are allocated, and of the two only one is edited or retired.
    pub(super) unsafe fn alias(&self) -> Self {
        // SAFETY: a node has no destructor.
        unsafe { ptr::read(self) }
    }

    /// The node, with all that is below it.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    pub(super) unsafe fn garbage(&self) -> Option<Garbage> {
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Leaf(block) => block.as_ref().map(|block| block.garbage()),
                Self::Branch(boxed) => Some(Garbage::new(
                    boxed.branch.cast(),
                    boxed.born,
                    boxed.bytes,
                    const { &Kind::Whole(BranchBox::<V>::list_parts) },
                )),
            }
        }
    }

    /// Puts `new` in its place, which shares nothing with it.
    pub(super) fn replace(&mut self, new: Self, ledger: &mut Ledger) {
        // SAFETY: the draft had only this way to reach the old node.
        if let Some(old) = unsafe { std::mem::replace(self, new).garbage() } {
            ledger.retire(old);
        }
    }
}
