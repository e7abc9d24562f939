//! What a front keeps of one entry, and where it puts it.
//!
//! | key | hash cell | key cell | value cell |
//! |---|---|---|---|
//! | plain | none | the key | the value if it is plain, else a pointer to it |
//! | small | its stored hash | a clone of the key | the same |
//! | any other | its stored hash | where its bytes are, only to prefetch them | a pointer to its [`Pair`] |
//!
//! The pointers own nothing: see [the invariant](super). A slot needs no drop.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::hash::Hash;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use crate::hash::KeyHasher;
use crate::hint::prefetch;
use crate::treap::kinds::{
    bytes_of, cast, from_bits, integer_of, is_bytes, is_integer, is_plain, is_small, to_bits,
};
use crate::treap::{Pair, Stored};

/// Integers that differ only in their lowest three bits go to neighbouring buckets, so that a run of
/// them shares cache lines.
#[inline(always)]
fn integer_placement(hasher: &KeyHasher, integer: u64) -> u64 {
    hasher.hash(&(integer >> 3)) | integer & 7
}

/// Where the entry for `key` goes, if that can be told: an integer must be asked for as itself.
#[inline(always)]
pub(crate) fn placement<K, Q: Hash + ?Sized>(hasher: &KeyHasher, key: &Q) -> Option<u64> {
    if is_integer::<K>() {
        let bits = to_bits(cast::<Q, K>(key)?)?;
        Some(placement_of_hashed::<K>(hasher, 0, bits))
    } else {
        Some(hasher.hash(key))
    }
}

/// The hash of a key that has this [`placement`].
#[inline]
pub(crate) fn hash_of_placed<K, Q: Hash + ?Sized>(
    hasher: &KeyHasher,
    key: &Q,
    placement: u64,
) -> u64 {
    if is_integer::<K>() {
        hasher.hash(key)
    } else {
        placement
    }
}

/// The placement of the key that has this hash or, if it is an integer, these bits.
#[inline(always)]
pub(super) fn placement_of_hashed<K>(hasher: &KeyHasher, hash: u64, bits: u128) -> u64 {
    match from_bits::<K>(bits).as_ref().and_then(integer_of) {
        Some(integer) => integer_placement(hasher, integer),
        None => hash,
    }
}

/// The hash of an entry's key. It runs no user code, so it is the same every time.
#[inline]
pub(crate) fn entry_hash<K: Hash, V>(entry: Stored<'_, K, V>, hasher: &KeyHasher) -> u64 {
    entry
        .pair
        .map_or_else(|| hasher.hash(entry.key), |pair| pair.hash)
}

/// The placement of an entry. It runs no user code.
#[inline]
pub(super) fn entry_placement<K: Hash, V>(entry: Stored<'_, K, V>, hasher: &KeyHasher) -> u64 {
    match entry.pair {
        Some(pair) => pair.hash,
        None => placement::<K, K>(hasher, entry.key).unwrap_or_default(),
    }
}

/// Room for a slot of any type, outside a segment. A key in it may have interior mutability.
#[repr(C, align(16))]
pub(super) struct SlotBuffer(UnsafeCell<MaybeUninit<[u8; 80]>>);

impl SlotBuffer {
    pub(super) fn as_ptr(&self) -> *const u8 {
        self.0.get().cast()
    }
}

/// What code that is compiled once needs to know of a [`Slot`] type.
#[derive(Clone, Copy)]
pub(super) struct SlotType {
    pub(super) size: usize,
    /// Whether a slot begins with its hash, which is then its placement too.
    pub(super) stores_hash: bool,
    /// These take a filled slot, and follow none of its pointers.
    pub(super) placement: unsafe fn(*const u8, &KeyHasher) -> u64,
    pub(super) hash: unsafe fn(*const u8, &KeyHasher) -> u64,
    /// Fills the second slot from the first, if that takes the user's `Clone`. To copy the bits of a
    /// user's key would race with its interior mutability, if it has any.
    pub(super) clone: Option<unsafe fn(*const u8, *mut u8)>,
}

/// Operations on the slots for entries of `K` and `V`. Each unsafe one requires a filled slot.
pub(super) struct Slot<K, V>(PhantomData<(K, V)>);

impl<K, V> Slot<K, V> {
    #[inline(always)]
    fn holds_key() -> bool {
        is_plain::<K>() || is_small::<K>()
    }

    #[inline(always)]
    fn holds_value() -> bool {
        Self::holds_key() && is_plain::<V>()
    }

    /// The offsets of the key and value cells, and the slot's size.
    #[inline(always)]
    fn layout() -> (usize, usize, usize) {
        let pointer = Layout::new::<*const ()>();
        let key = if Self::holds_key() {
            Layout::new::<K>()
        } else {
            pointer
        };
        let value = if Self::holds_value() {
            Layout::new::<V>()
        } else {
            pointer
        };
        let hash_size = if is_plain::<K>() { 0 } else { size_of::<u64>() };
        let key_at = hash_size.next_multiple_of(key.align());
        let value_at = (key_at + key.size()).next_multiple_of(value.align());
        let align = Self::align();
        (
            key_at,
            value_at,
            (value_at + value.size()).max(1).next_multiple_of(align),
        )
    }

    #[inline(always)]
    pub(super) fn size() -> usize {
        Self::layout().2
    }

    /// An alignment that suits every cell.
    #[inline(always)]
    pub(super) fn align() -> usize {
        let key = if Self::holds_key() {
            align_of::<K>()
        } else {
            1
        };
        let value = if Self::holds_value() {
            align_of::<V>()
        } else {
            1
        };
        key.max(value).max(size_of::<u64>())
    }

    #[inline(always)]
    fn key_cell<T>(slot: *const u8) -> *mut T {
        slot.wrapping_add(Self::layout().0).cast_mut().cast()
    }

    #[inline(always)]
    fn value_cell<T>(slot: *const u8) -> *mut T {
        slot.wrapping_add(Self::layout().1).cast_mut().cast()
    }

    /// The hash that the slot begins with, unless the key is plain.
    #[inline(always)]
    unsafe fn stored_hash(slot: *const u8) -> Option<u64> {
        // SAFETY: the caller promises a filled slot, and `of` begins one with the hash unless the
        // key is plain.
        (!is_plain::<K>()).then(|| unsafe { slot.cast::<u64>().read() })
    }

    /// The key and value, unless a stored hash shows that this is not the slot for `placement`.
    ///
    /// # Safety
    ///
    /// The slot, and the entry that it was filled from, live for `'a`.
    #[inline(always)]
    pub(super) unsafe fn read_if_placed<'a>(
        slot: *const u8,
        placement: u64,
    ) -> Option<(&'a K, &'a V)> {
        // SAFETY: the caller's promise.
        unsafe {
            let is_other = Self::stored_hash(slot).is_some_and(|hash| hash != placement);
            (!is_other).then(|| Self::read(slot))
        }
    }

    /// # Safety
    ///
    /// The slot, and the entry that it was filled from, live for `'a`.
    #[inline(always)]
    pub(super) unsafe fn read<'a>(slot: *const u8) -> (&'a K, &'a V) {
        // SAFETY: each arm reads the cells as `of` wrote them for these types, and the caller
        // promises that the slot and what it points to live for `'a`.
        unsafe {
            if Self::holds_value() {
                (&*Self::key_cell(slot), &*Self::value_cell(slot))
            } else if Self::holds_key() {
                (
                    &*Self::key_cell(slot),
                    &**Self::value_cell::<*const V>(slot),
                )
            } else {
                Self::prefetch_entry(slot);
                let pair = &**Self::value_cell::<*const Pair<K, V>>(slot);
                (&pair.key, &pair.value)
            }
        }
    }

    /// Asks for what a slot points to, so that a key's bytes come with its pair and not after it.
    #[inline(always)]
    pub(super) unsafe fn prefetch_entry(slot: *const u8) {
        if Self::holds_key() {
            return;
        }
        // SAFETY: the caller promises a filled slot, and without the key both its cells are
        // pointers. They are not followed.
        unsafe {
            let pair = *Self::value_cell::<*const Pair<K, V>>(slot);
            prefetch(pair.wrapping_byte_add(std::mem::offset_of!(Pair<K, V>, value)));
            if is_bytes::<K>() {
                let bytes = *Self::key_cell::<*const u8>(slot);
                prefetch(bytes);
                prefetch(bytes.wrapping_add(63));
            }
        }
    }
}

impl<K: Hash + Eq + Clone, V> Slot<K, V> {
    #[inline]
    pub(super) fn of(entry: Stored<'_, K, V>) -> SlotBuffer {
        let mut buffer = SlotBuffer(UnsafeCell::new(MaybeUninit::uninit()));
        assert!(Self::size() <= size_of::<SlotBuffer>());
        let slot = buffer.0.get_mut().as_mut_ptr().cast::<u8>();
        // SAFETY: the cells lie within the buffer, which is aligned for a plain or small type. These
        // writes are the rows of the table, and only a plain value is copied.
        unsafe {
            if let Some(pair) = entry.pair {
                slot.cast::<u64>().write(pair.hash);
            }
            match entry.pair.filter(|_| !Self::holds_key()) {
                Some(pair) => {
                    let bytes = bytes_of(entry.key).unwrap_or_default();
                    Self::key_cell::<*const u8>(slot).write(bytes.as_ptr());
                    Self::value_cell::<*const Pair<K, V>>(slot).write(pair);
                }
                None if Self::holds_value() => {
                    Self::key_cell::<K>(slot).write(entry.key.clone());
                    Self::value_cell::<V>(slot).copy_from_nonoverlapping(entry.value, 1);
                }
                None => {
                    Self::key_cell::<K>(slot).write(entry.key.clone());
                    Self::value_cell::<*const V>(slot).write(entry.value);
                }
            }
        }
        buffer
    }

    /// Whether the slot may have been filled from `entry`. It is never false if it was. It runs no
    /// user code, and follows no pointer of the slot.
    #[inline]
    pub(super) unsafe fn may_be_of(slot: *const u8, entry: Stored<'_, K, V>) -> bool {
        // SAFETY: the caller promises a filled slot, and each arm reads a cell that `of` wrote for
        // these types. The pair's address is only compared.
        unsafe {
            match entry.pair {
                None => *Self::key_cell::<K>(slot) == *entry.key,
                Some(pair) if Self::holds_key() => Self::stored_hash(slot) == Some(pair.hash),
                Some(pair) => std::ptr::eq(*Self::value_cell::<*const Pair<K, V>>(slot), pair),
            }
        }
    }

    #[inline]
    pub(super) unsafe fn hash(slot: *const u8, hasher: &KeyHasher) -> u64 {
        // SAFETY: without a stored hash the key is plain, and in its cell.
        unsafe {
            Self::stored_hash(slot).unwrap_or_else(|| hasher.hash(&*Self::key_cell::<K>(slot)))
        }
    }

    #[inline]
    pub(super) unsafe fn placement(slot: *const u8, hasher: &KeyHasher) -> u64 {
        // SAFETY: as in `hash`.
        unsafe {
            Self::stored_hash(slot)
                .or_else(|| placement::<K, K>(hasher, &*Self::key_cell::<K>(slot)))
                .unwrap_or_default()
        }
    }

    /// The key is small, and `to` is an empty slot.
    unsafe fn clone_into(from: *const u8, to: *mut u8) {
        let (_, value_at, size) = Self::layout();
        // SAFETY: `from` is filled and `to` is as large, with a hash, a key and a value cell. Only
        // the key may have interior mutability, so the other two can be copied bit for bit.
        unsafe {
            to.cast::<u64>().copy_from_nonoverlapping(from.cast(), 1);
            Self::key_cell::<K>(to).write((*Self::key_cell::<K>(from)).clone());
            to.add(value_at)
                .copy_from_nonoverlapping(from.add(value_at), size - value_at);
        }
    }

    pub(super) fn erased() -> SlotType {
        SlotType {
            size: Self::size(),
            stores_hash: !is_plain::<K>(),
            placement: Self::placement,
            hash: Self::hash,
            clone: is_small::<K>().then_some(Self::clone_into),
        }
    }
}
