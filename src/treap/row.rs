//! How one key and value are stored. That follows from their types:
//!
//! | key | value | in the node | elsewhere |
//! |---|---|---|---|
//! | plain or small | plain | the key and the value, and the hash of a small key | |
//! | plain or small | any other | a clone of the key, and a pointer | a [`Pair`] |
//! | bytes | any | the key's [head](super::heads), and a pointer | a [`Pair`] |
//! | any other | any | a pointer | a [`Pair`] |
//!
//! So copying a node never clones a value, and a value that is not plain has one address for life.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use std::ptr::NonNull;

use super::kinds::{MAX_PLAIN, fits_a_cell, is_bytes, is_plain};
use crate::reclaim::{Garbage, Kind, Ledger, block_layout, deallocate};
use crate::unwind::contain;

/// Whether nodes have a column of keys, as they do if the key is plain or small.
#[inline]
pub(crate) fn holds_keys<K>() -> bool {
    (const { fits_a_cell::<K>() }) && !is_bytes::<K>()
}

/// Whether an entry lies wholly in its node, and has no [`Pair`].
#[inline]
pub(crate) fn is_inline<K, V>() -> bool {
    holds_keys::<K>() && is_plain::<V>()
}

/// An entry in an allocation of its own, which versions share.
pub(crate) struct Pair<K, V> {
    born: u64,
    /// The hash that the key was inserted with. The front finds the entry by this, even if the key's
    /// `Hash` is faulty.
    pub(crate) hash: u64,
    pub(crate) key: K,
    pub(crate) value: V,
}

impl<K, V> Pair<K, V> {
    #[inline]
    pub(super) fn layout() -> Layout {
        block_layout(size_of::<Self>(), align_of::<Self>())
    }

    #[inline]
    pub(crate) fn allocate(key: K, value: V, hash: u64, ledger: &mut Ledger) -> NonNull<Self> {
        let (pair, born) = (ledger.allocate(Self::layout()).cast::<Self>(), ledger.now());
        // SAFETY: the allocation is new, and fits a pair.
        unsafe {
            pair.write(Self {
                born,
                hash,
                key,
                value,
            })
        };
        pair
    }

    /// Drops the key and the value apart, since a panic in one while unwinding from the other would abort.
    unsafe fn destroy(address: NonNull<u8>) {
        let pair = address.cast::<Self>().as_ptr();
        // SAFETY: the caller owns a pair that `allocate` made.
        unsafe {
            contain(|| (&raw mut (*pair).key).drop_in_place());
            contain(|| (&raw mut (*pair).value).drop_in_place());
            deallocate(address, Self::layout());
        }
    }

    /// # Safety
    ///
    /// `pair` is alive, and the result is used as [`Garbage::new`] requires.
    #[inline]
    pub(crate) unsafe fn garbage(pair: NonNull<Self>) -> Garbage {
        let owner = const { &Kind::Owner(Self::destroy) };
        // SAFETY: the caller's promise.
        unsafe {
            Garbage::of_layout(
                pair.cast(),
                pair.as_ref().born,
                Self::layout(),
                needs_drop::<Self>(),
                owner,
            )
        }
    }
}

/// An entry, wherever it is kept.
pub(crate) struct Stored<'a, K, V> {
    pub(crate) key: &'a K,
    pub(crate) value: &'a V,
    /// The hash that the key was inserted with, or zero if the key is plain.
    pub(crate) hash: u64,
    /// Absent if the entry [is inline](is_inline).
    pub(crate) pair: Option<NonNull<Pair<K, V>>>,
}

/// Room for a plain or small type, or a pointer.
#[repr(C, align(16))]
pub(super) struct Cell(MaybeUninit<[u8; MAX_PLAIN]>);

impl Cell {
    pub(super) const EMPTY: Self = Self(MaybeUninit::uninit());
}

/// A new entry, on its way into a node. Making one runs all the user code that it needs.
pub(crate) struct Row<K, V> {
    /// The key, if nodes hold keys.
    key: std::cell::UnsafeCell<Cell>,
    /// The value if the entry is inline, and otherwise a pointer to its pair, which the row owns.
    payload: Cell,
    pub(super) hash: u64,
    owns: PhantomData<(K, V)>,
}

impl<K, V> Row<K, V> {
    /// `hash` is zero if the key is plain.
    #[inline(always)]
    pub(crate) fn new(key: K, value: V, hash: u64, ledger: &mut Ledger) -> Self
    where
        K: Clone,
    {
        let (mut key_cell, mut payload) = (Cell::EMPTY, Cell::EMPTY);
        let (key_at, payload_at) = ((&raw mut key_cell).cast::<K>(), &raw mut payload);
        // SAFETY: a cell fits a plain or small type, or a pointer, and these are the rows of the table.
        unsafe {
            if is_inline::<K, V>() {
                key_at.write(key);
                payload_at.cast::<V>().write(value);
            } else {
                if holds_keys::<K>() {
                    key_at.write(key.clone());
                }
                payload_at
                    .cast::<NonNull<Pair<K, V>>>()
                    .write(Pair::allocate(key, value, hash, ledger));
            }
        }
        Self {
            key: key_cell.into(),
            payload,
            hash,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn key_cell(&self) -> *const u8 {
        self.key.get().cast()
    }

    #[inline(always)]
    pub(super) fn payload_cell(&self) -> *const u8 {
        (&raw const self.payload).cast()
    }

    #[inline(always)]
    fn pair(&self) -> Option<NonNull<Pair<K, V>>> {
        // SAFETY: unless the entry is inline, `new` wrote this pointer.
        (!is_inline::<K, V>())
            .then(|| unsafe { self.payload_cell().cast::<NonNull<Pair<K, V>>>().read() })
    }

    #[inline(always)]
    pub(crate) fn stored(&self) -> Stored<'_, K, V> {
        // SAFETY: the row owns its pair. Without one, `new` filled both cells.
        let (key, value) = unsafe {
            match self.pair() {
                Some(pair) => (&pair.as_ref().key, &pair.as_ref().value),
                None => (&*self.key_cell().cast(), &*self.payload_cell().cast()),
            }
        };
        Stored {
            key,
            value,
            hash: self.hash,
            pair: self.pair(),
        }
    }

    /// Gives up the row, once its cells have been copied to a node.
    #[inline(always)]
    pub(super) fn hand_over(self, ledger: &mut Ledger) {
        if let Some(pair) = ManuallyDrop::new(self).pair() {
            // SAFETY: it is retired only if the step is undone, and then no node has it.
            ledger.note_made(|| unsafe { Pair::garbage(pair) });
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
