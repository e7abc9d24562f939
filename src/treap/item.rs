//! How one key and value are stored.
//!
//! An entry has a key cell and a payload cell, whose meaning follows from the types:
//!
//! | key | value | key cell | payload cell |
//! |---|---|---|---|
//! | plain | plain | the key | the value |
//! | plain | other | the key | a counted pointer to the value |
//! | other | any | unused here | a counted pointer to a [`Pair`] |
//!
//! So copying an entry never calls a user's `Clone`, and what is not plain has one address for life.
//! A node may keep clones of small keys besides, and copies of their plain values.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;

use super::kinds::{MAX_PLAIN, is_plain, is_small};
use super::stamp::Stamp;
use crate::sync::{AtomicU32, Ordering, fence};
use crate::unwind::contain;

/// The count of owners of a node or a shared entry.
pub(super) struct RefCount(AtomicU32);

impl RefCount {
    pub(super) fn one() -> Self {
        Self(AtomicU32::new(1))
    }

    #[inline]
    pub(super) fn acquire(&self) {
        // Relaxed: the caller is an owner already, so nothing can be freed meanwhile.
        if self.0.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            // Only billions of leaked owners get here. As in `Arc`, to wrap would be unsound.
            std::process::abort();
        }
    }

    /// Gives up one ownership, and says whether it was the last.
    #[inline]
    pub(super) fn release(&self) -> bool {
        // Release pairs with the Acquire fence below, or the load in `is_unique`: every other
        // owner's reads end before the memory is freed or edited. Model: `snapshot_outlives_write`.
        let last = self.0.fetch_sub(1, Ordering::Release) == 1;
        if last {
            fence(Ordering::Acquire);
        }
        last
    }

    #[inline]
    pub(super) fn is_unique(&self) -> bool {
        // Acquire pairs with the Release in `release`.
        self.0.load(Ordering::Acquire) == 1
    }
}

/// The count comes first, so that it can be reached without knowing `T`.
#[repr(C)]
struct Shared<T> {
    refs: RefCount,
    data: T,
}

fn share<T>(data: T) -> NonNull<RefCount> {
    let refs = RefCount::one();
    NonNull::from(Box::leak(Box::new(Shared { refs, data }))).cast()
}

/// Gives up one ownership of what [`share`] made. If it was the last, `destroy` drops the data.
///
/// # Safety
///
/// `shared` came from `share::<T>`, and the caller owns one count, which it does not use again.
#[inline]
unsafe fn release<T>(shared: NonNull<RefCount>, destroy: unsafe fn(*mut T)) {
    // SAFETY: the caller's count keeps the allocation alive. After the last count it is ours, and
    // `share` made it from a `Box` with this layout.
    unsafe {
        if shared.as_ref().release() {
            let mut last = Box::from_raw(shared.cast::<Shared<ManuallyDrop<T>>>().as_ptr());
            destroy(&raw mut *last.data);
        }
    }
}

/// # Safety
///
/// As for `drop_in_place`.
#[inline]
pub(super) unsafe fn destroy<T>(value: *mut T) {
    // SAFETY: the caller's promise.
    contain(|| unsafe { value.drop_in_place() });
}

/// Drops the key and the value apart, since a panic in one while unwinding from the other would
/// abort.
///
/// # Safety
///
/// As for `drop_in_place`.
unsafe fn destroy_pair<K, V>(pair: *mut Pair<K, V>) {
    // SAFETY: the caller's promise, and these are all the fields that need dropping.
    unsafe {
        destroy(&raw mut (*pair).key);
        destroy(&raw mut (*pair).value);
    }
}

/// An entry whose key is not plain. It keeps the hash that it was inserted with, so whatever
/// indexes it by hash can find it again even if the key's `Hash` is faulty.
pub(crate) struct Pair<K, V> {
    pub(crate) hash: u64,
    pub(crate) key: K,
    pub(crate) value: V,
}

/// An entry, wherever it is kept. The value of one that is not plain has one address for life.
pub(crate) struct Stored<'a, K, V> {
    pub(crate) key: &'a K,
    pub(crate) value: &'a V,
    /// Absent if the key is plain.
    pub(crate) pair: Option<&'a Pair<K, V>>,
}

impl<K, V> Clone for Stored<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Stored<'_, K, V> {}

/// Operations on the payload cells of entries of `K` and `V`.
///
/// Each unsafe one requires a pointer to an initialised cell that lives as long as any reference
/// returned.
pub(super) struct Payload<K, V>(PhantomData<(K, V)>);

impl<K, V> Payload<K, V> {
    #[inline]
    pub(super) fn is_shared() -> bool {
        !(is_plain::<K>() && is_plain::<V>())
    }

    #[inline]
    pub(super) fn layout() -> Layout {
        if Self::is_shared() {
            Layout::new::<NonNull<RefCount>>()
        } else {
            Layout::new::<V>()
        }
    }

    /// The size of the allocation that a cell points to.
    pub(super) fn shared_bytes() -> usize {
        match (is_plain::<K>(), is_plain::<V>()) {
            (true, true) => 0,
            (true, false) => size_of::<Shared<V>>(),
            (false, _) => size_of::<Shared<Pair<K, V>>>(),
        }
    }

    /// The cell must be shared.
    #[inline]
    pub(super) unsafe fn target(cell: *const u8) -> NonNull<RefCount> {
        // SAFETY: a shared cell holds a pointer.
        unsafe { cell.cast::<NonNull<RefCount>>().read() }
    }

    #[inline]
    pub(super) unsafe fn pair<'a>(cell: *const u8) -> Option<&'a Pair<K, V>> {
        // SAFETY: with a key that is not plain, `Item::new` made the cell a pointer to a
        // `Shared<Pair>`. The caller promises that the cell lives for `'a`, and its count keeps the
        // pair alive.
        (!is_plain::<K>()).then(|| unsafe {
            &Self::target(cell)
                .cast::<Shared<Pair<K, V>>>()
                .as_ref()
                .data
        })
    }

    #[inline]
    pub(super) unsafe fn value<'a>(cell: *const u8) -> &'a V
    where
        K: 'a,
    {
        // SAFETY: each arm reads the cell as `Item::new` wrote it for these types, and the caller
        // promises that it lives for `'a`.
        unsafe {
            match Self::pair(cell) {
                Some(pair) => &pair.value,
                None if is_plain::<V>() => &*cell.cast::<V>(),
                None => &Self::target(cell).cast::<Shared<V>>().as_ref().data,
            }
        }
    }

    /// Makes a bitwise copy of the cell an owner too.
    #[inline]
    pub(super) unsafe fn acquire(cell: *const u8) {
        if Self::is_shared() {
            // SAFETY: the cell is shared, and its count keeps the target alive.
            unsafe { Self::target(cell).as_ref() }.acquire();
        }
    }

    /// Drops the cell, which must not be used again.
    #[inline]
    pub(super) unsafe fn release(cell: *const u8) {
        // SAFETY: each arm names the type that `Item::new` shared, and the cell owns one count.
        unsafe {
            if !is_plain::<K>() {
                release(Self::target(cell), destroy_pair::<K, V>);
            } else if !is_plain::<V>() {
                release(Self::target(cell), destroy::<V>);
            }
        }
    }
}

/// Room for any plain value or a pointer.
#[repr(C, align(16))]
struct InlineCell(MaybeUninit<[u8; MAX_PLAIN]>);

/// Fills empty cells with clones of these keys.
pub(super) type KeyCloner<K> = fn(&[K], &mut [MaybeUninit<K>]);

/// An entry outside any node. It owns its key and value, or a share in them.
pub(crate) struct Item<K, V> {
    key: InlineCell,
    payload: InlineCell,
    /// The random part of the entry's priority. The tree only stores it, for whoever gives out
    /// priorities.
    pub(crate) random_level: u8,
    /// No earlier than the write that made the entry.
    pub(super) stamp: Stamp,
    /// Set if the key is small, and nodes are to keep clones of it to search among.
    pub(super) key_cloner: Option<KeyCloner<K>>,
    owns: PhantomData<std::sync::Arc<(K, V)>>,
}

impl<K, V> Item<K, V> {
    #[inline]
    fn blank(random_level: u8) -> ManuallyDrop<Self> {
        let (key, payload) = (
            InlineCell(MaybeUninit::uninit()),
            InlineCell(MaybeUninit::uninit()),
        );
        ManuallyDrop::new(Self {
            key,
            payload,
            random_level,
            stamp: Stamp::default(),
            key_cloner: None,
            owns: PhantomData,
        })
    }

    /// `hash` is kept only beside a key that is not plain.
    #[inline]
    pub(crate) fn new(key: K, value: V, hash: u64, random_level: u8) -> Self {
        let mut item = Self::blank(random_level);
        let key_cell = item.key.0.as_mut_ptr().cast::<K>();
        let payload = item.payload.0.as_mut_ptr();
        // SAFETY: a `InlineCell` is large and aligned enough for a pointer or a plain type, and these
        // writes are the rows of the table.
        unsafe {
            if !is_plain::<K>() {
                payload
                    .cast::<NonNull<RefCount>>()
                    .write(share(Pair { hash, key, value }));
            } else {
                key_cell.write(key);
                if is_plain::<V>() {
                    payload.cast::<V>().write(value);
                } else {
                    payload.cast::<NonNull<RefCount>>().write(share(value));
                }
            }
        }
        ManuallyDrop::into_inner(item)
    }

    /// As [`new`](Self::new). If the key is small, nodes will keep a clone of it, so that a search
    /// follows no pointer. To copy its bits would race with its interior mutability, if it has any.
    #[inline]
    pub(crate) fn with_cloned_key(key: K, value: V, hash: u64, random_level: u8) -> Self
    where
        K: Clone,
    {
        let mut item = Self::new(key, value, hash, random_level);
        item.key_cloner = is_small::<K>().then_some(|keys, cells| {
            for (key, cell) in keys.iter().zip(cells) {
                cell.write(key.clone());
            }
        });
        item
    }

    #[inline]
    pub(crate) fn stamped(mut self, stamp: Stamp) -> Self {
        self.stamp = stamp;
        self
    }

    /// Another owner of a stored entry.
    ///
    /// # Safety
    ///
    /// `payload` is the live payload cell of the entry whose key is `key`.
    #[inline]
    pub(super) unsafe fn copy_of(
        key: &K,
        payload: *const u8,
        random_level: u8,
        key_cloner: Option<KeyCloner<K>>,
    ) -> Self {
        let mut item = Self::blank(random_level);
        item.key_cloner = key_cloner;
        // SAFETY: the cells fit, a plain key may be copied, and `acquire` pays for the payload's copy.
        unsafe {
            if is_plain::<K>() {
                item.key
                    .0
                    .as_mut_ptr()
                    .cast::<K>()
                    .copy_from_nonoverlapping(key, 1);
            }
            let size = Payload::<K, V>::layout().size();
            item.payload
                .0
                .as_mut_ptr()
                .cast::<u8>()
                .copy_from_nonoverlapping(payload, size);
            Payload::<K, V>::acquire(payload);
        }
        ManuallyDrop::into_inner(item)
    }

    #[inline]
    pub(super) fn payload(&self) -> *const u8 {
        self.payload.0.as_ptr().cast()
    }

    #[inline]
    pub(crate) fn key(&self) -> &K {
        // SAFETY: both constructors fill the payload, and the key cell when there is no pair.
        unsafe {
            match Payload::<K, V>::pair(self.payload()) {
                Some(pair) => &pair.key,
                None => &*self.key.0.as_ptr().cast::<K>(),
            }
        }
    }

    #[inline]
    pub(crate) fn value(&self) -> &V {
        // SAFETY: the payload is filled, and lives as long as `self`.
        unsafe { Payload::<K, V>::value(self.payload()) }
    }
}

impl<K, V> Item<K, V> {
    #[inline]
    pub(crate) fn stored(&self) -> Stored<'_, K, V> {
        Stored {
            key: self.key(),
            value: self.value(),
            // SAFETY: the payload is filled, and lives as long as `self`.
            pair: unsafe { Payload::pair(self.payload()) },
        }
    }
}

/// Another owner of the same entry. No user code runs.
impl<K, V> Clone for Item<K, V> {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: the key and the live cell are this item's.
        unsafe {
            Self::copy_of(
                self.key(),
                self.payload(),
                self.random_level,
                self.key_cloner,
            )
        }
        .stamped(self.stamp)
    }
}

impl<K, V> Drop for Item<K, V> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the payload is filled, and this is its last use.
        unsafe { Payload::<K, V>::release(self.payload()) }
    }
}

/// A stored value, kept alive in eight bytes: a copy if it is small and plain, otherwise a share.
pub(crate) struct HeldValue<V> {
    cell: MaybeUninit<u64>,
    owns: PhantomData<std::sync::Arc<V>>,
}

impl<V> HeldValue<V> {
    #[inline]
    fn is_inline() -> bool {
        size_of::<V>() <= size_of::<u64>() && is_plain::<V>()
    }

    /// # Safety
    ///
    /// `K` is plain, and `payload` is a live payload cell of an entry of `K` and `V`.
    pub(super) unsafe fn of<K>(payload: *const u8) -> Self {
        let mut cell = MaybeUninit::<u64>::uninit();
        let pointer = cell.as_mut_ptr().cast::<NonNull<RefCount>>();
        // SAFETY: with a plain key the payload is the value, which may then be copied, or points to
        // a `Shared<V>`. What goes into `cell` fits it.
        unsafe {
            if Self::is_inline() {
                cell.as_mut_ptr()
                    .cast::<V>()
                    .copy_from_nonoverlapping(payload.cast(), 1);
            } else if is_plain::<V>() {
                pointer.write(share(payload.cast::<V>().read()));
            } else {
                Payload::<K, V>::acquire(payload);
                pointer.write(Payload::<K, V>::target(payload));
            }
        }
        Self {
            cell,
            owns: PhantomData,
        }
    }

    #[inline]
    fn shared(&self) -> Option<NonNull<RefCount>> {
        // SAFETY: `of` stores a pointer unless the value is inline.
        (!Self::is_inline())
            .then(|| unsafe { self.cell.as_ptr().cast::<NonNull<RefCount>>().read() })
    }
}

impl<V> Drop for HeldValue<V> {
    fn drop(&mut self) {
        if let Some(shared) = self.shared() {
            // SAFETY: we own one count on a `Shared<V>`.
            unsafe { release(shared, destroy::<V>) }
        }
    }
}
