//! What the front keeps of one entry, and where it puts it.
//!
//! A slot begins with the key's *identity*: the key itself if it is plain, and otherwise the hash that
//! it was inserted with. No two live slots have one identity, so a commit finds a slot with no user code.
//! What follows has one of two forms, which a bit in the bucket's [`Head`] tells apart:
//!
//! - A *direct* slot has the value, and a clone of the key if that is small. Only an entry that
//!   [is inline](is_inline) has this form, and only until it is first overwritten.
//! - An *indirect* slot has an atomic pointer to a [`Pair`]. That is the tree's own pair, or for an inline
//!   entry one that the front owns. For a byte string it also says where the bytes are, to prefetch them.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::hash::Hash;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::segment::{Segment, WAYS};
use crate::hash::KeyHasher;
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Ledger};
use crate::sync::{AtomicPtr, AtomicU32, AtomicU64, Ordering};
use crate::treap::kinds::{bytes_of, from_bits, integer_of, is_bytes, is_integer, is_plain, same};
use crate::treap::{Pair, Stored, is_inline};

/// Integers that differ only in their lowest three bits go to neighbouring buckets.
#[inline(always)]
fn integer_placement(hasher: &KeyHasher, integer: u64) -> u64 {
    hasher.hash(&(integer >> 3)) | integer & 7
}

/// Where the entry for `key` goes, if that can be told: an integer must be asked for as itself.
#[inline(always)]
pub(crate) fn placement<K, Q: Hash + ?Sized>(hasher: &KeyHasher, key: &Q) -> Option<u64> {
    if !is_integer::<K>() {
        return Some(hasher.hash(key));
    }
    integer_of(key)
        .filter(|_| same::<K, Q>())
        .map(|integer| integer_placement(hasher, integer))
}

/// The placement of the key that has this hash or, if it is an integer, these bits.
#[inline]
pub(crate) fn placement_of_subject<K>(hasher: &KeyHasher, hash: u64, bits: u128) -> u64 {
    let integer = from_bits::<K>(bits).as_ref().and_then(integer_of);
    integer.map_or(hash, |integer| integer_placement(hasher, integer))
}

/// The hash of an entry's key. It runs no user code, so it is the same every time.
#[inline]
pub(crate) fn hash_of<K: Hash, V>(entry: &Stored<'_, K, V>, hasher: &KeyHasher) -> u64 {
    if is_plain::<K>() {
        hasher.hash(entry.key)
    } else {
        entry.hash
    }
}

/// The placement of an entry. It runs no user code.
#[inline(always)]
pub(super) fn placement_of<K: Hash, V>(entry: &Stored<'_, K, V>, hasher: &KeyHasher) -> u64 {
    if is_plain::<K>() {
        placement::<K, K>(hasher, entry.key).unwrap_or_default()
    } else {
        entry.hash
    }
}

/// The start of a bucket's slots. All access to it is Relaxed: a writer's Release store of a tag or a
/// pointer comes after it, and a reader's Acquire load comes before.
pub(super) struct Head {
    /// The last version that wrote to the bucket, and at least 1.
    stamp: AtomicU64,
    /// A bit for each way that is indirect, and from bit 16 how many ways have ever been filled.
    ways: AtomicU32,
}

impl Head {
    pub(super) fn new() -> Self {
        Self {
            stamp: AtomicU64::new(1),
            ways: AtomicU32::new(0),
        }
    }

    /// # Safety
    ///
    /// `index` is that of a bucket, in a segment with slots of this size whose heads have been written.
    #[inline(always)]
    pub(super) unsafe fn of(segment: &Segment, index: usize, slot_size: usize) -> &Self {
        // SAFETY: the caller's promise. A slot is as large and as aligned as a head.
        unsafe { &*segment.head(index, slot_size).cast() }
    }

    #[inline(always)]
    pub(super) fn stamp(&self) -> u64 {
        self.stamp.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub(super) fn set_stamp(&self, version: u64) {
        self.stamp.store(version, Ordering::Relaxed);
    }

    /// A bit for each way that is indirect.
    #[inline(always)]
    pub(super) fn indirect_ways(&self) -> u32 {
        self.ways.load(Ordering::Relaxed) & 0xffff
    }

    #[inline(always)]
    pub(super) fn is_indirect(&self, way: usize) -> bool {
        self.ways.load(Ordering::Relaxed) & 1 << way != 0
    }

    /// Takes the first way that has never been filled, if there is one.
    #[inline(always)]
    pub(super) fn claim(&self, is_indirect: bool) -> Option<usize> {
        let ways = self.ways.load(Ordering::Relaxed);
        let way = Some((ways >> 16) as usize).filter(|way| *way < WAYS)?;
        self.ways.store(
            ways + (1 << 16) + (u32::from(is_indirect) << way),
            Ordering::Relaxed,
        );
        Some(way)
    }
}

/// The address of a slot. Each unsafe method needs the parts that it reads to be filled.
pub(super) struct Slot<K, V>(*mut u8, PhantomData<(K, V)>);

impl<K, V> Clone for Slot<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Slot<K, V> {}

/// The offsets of a slot's parts.
struct Offsets {
    key: usize,
    value: usize,
    pointer: usize,
    size: usize,
}

impl<K, V> Slot<K, V> {
    /// An optimised build folds this to constants.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[cfg_attr(debug_assertions, inline)]
    fn offsets() -> Offsets {
        let (word, pointer) = (Layout::new::<u64>(), Layout::new::<AtomicPtr<u8>>());
        let identity = if is_plain::<K>() {
            Layout::new::<K>()
        } else {
            word
        };
        let after = |end: usize, next: Layout| (end + next.align() - 1) & !(next.align() - 1);
        let pointer_at = after(identity.size(), pointer);
        let mut end = pointer_at + pointer.size() * (1 + usize::from(is_bytes::<K>()));
        let (mut key, mut value, mut align) = (0, 0, identity.align().max(align_of::<Head>()));
        if is_inline::<K, V>() {
            key = if is_plain::<K>() {
                0
            } else {
                after(word.size(), Layout::new::<K>())
            };
            value = after(key + size_of::<K>(), Layout::new::<V>());
            (end, align) = (
                end.max(value + size_of::<V>()),
                align.max(align_of::<(K, V)>()),
            );
        }
        Offsets {
            key,
            value,
            pointer: pointer_at,
            size: (end.max(size_of::<Head>()) + align - 1) & !(align - 1),
        }
    }

    #[inline(always)]
    pub(super) fn size() -> usize {
        Self::offsets().size
    }

    #[inline(always)]
    pub(super) fn at(address: *mut u8) -> Self {
        Self(address, PhantomData)
    }

    #[inline(always)]
    pub(super) fn of(segment: &Segment, bucket: usize, way: usize) -> Self {
        Self::at(segment.slot(bucket, way, Self::size()))
    }

    pub(super) fn address(self) -> *mut u8 {
        self.0
    }

    #[inline(always)]
    fn part<T>(self, offset: usize) -> *mut T {
        self.0.wrapping_add(offset).cast()
    }

    /// The identity, if that is the key.
    #[inline(always)]
    pub(super) unsafe fn plain_key<'a>(self) -> Option<&'a K> {
        // SAFETY: the caller's promise.
        is_plain::<K>().then(|| unsafe { &*self.part(0) })
    }

    /// The identity, if that is a hash.
    #[inline(always)]
    pub(super) unsafe fn stored_hash(self) -> Option<u64> {
        // SAFETY: the caller's promise.
        (!is_plain::<K>()).then(|| unsafe { self.part::<u64>(0).read() })
    }

    /// The key and value of a direct slot.
    #[inline(always)]
    pub(super) unsafe fn direct<'a>(self) -> (&'a K, &'a V) {
        // SAFETY: the caller's promise.
        unsafe {
            (
                &*self.part(Self::offsets().key),
                &*self.part(Self::offsets().value),
            )
        }
    }

    #[inline(always)]
    unsafe fn pointer<'a>(self, index: usize) -> &'a AtomicPtr<u8> {
        // SAFETY: the caller's promise.
        unsafe {
            &*self
                .part::<AtomicPtr<u8>>(Self::offsets().pointer)
                .add(index)
        }
    }

    /// Where an indirect slot points. The pair may have been freed, unless the stamp says otherwise.
    #[inline(always)]
    pub(super) unsafe fn pair(self) -> NonNull<Pair<K, V>> {
        // SAFETY: the caller's promise, and the pointer is never null.
        unsafe {
            if is_bytes::<K>() {
                // Relaxed: it is only a hint.
                let bytes = self.pointer(1).load(Ordering::Relaxed);
                prefetch(bytes);
                prefetch(bytes.wrapping_add(63));
            }
            // Acquire pairs with the Release in `point_to`: the pair is built, and the stamp is set.
            // Model: `get_races_writes_to_its_segment`.
            NonNull::new_unchecked(self.pointer(0).load(Ordering::Acquire).cast())
        }
    }

    /// Makes an indirect slot point where `source` does.
    #[inline(always)]
    pub(super) unsafe fn point_as(self, source: Self) {
        // SAFETY: the caller's promise.
        unsafe {
            if is_bytes::<K>() {
                self.pointer(1)
                    .store(source.pointer(1).load(Ordering::Relaxed), Ordering::Relaxed);
            }
            self.point_to(NonNull::new_unchecked(
                source.pointer(0).load(Ordering::Relaxed).cast(),
            ));
        }
    }

    #[inline(always)]
    pub(super) unsafe fn point_to(self, pair: NonNull<Pair<K, V>>) {
        // Release pairs with the Acquire in `pair`.
        // SAFETY: the caller's promise.
        unsafe {
            self.pointer(0)
                .store(pair.as_ptr().cast(), Ordering::Release)
        }
    }

    /// Fills the identity of an empty slot.
    #[inline(always)]
    unsafe fn write_identity(self, key: &K, hash: u64) {
        // SAFETY: the slot has room for it, and a plain key may be copied.
        unsafe {
            if is_plain::<K>() {
                self.part::<K>(0).copy_from_nonoverlapping(key, 1);
            } else {
                self.part::<u64>(0).write(hash);
            }
        }
    }

    /// Fills the rest of an indirect slot. `bytes` is where a byte string's are.
    #[inline(always)]
    unsafe fn write_pointers(self, pair: NonNull<Pair<K, V>>, bytes: *const u8) {
        let pointers = self.part::<AtomicPtr<u8>>(Self::offsets().pointer);
        // SAFETY: the slot has room for one pointer, or two for such a key.
        unsafe {
            pointers.write(AtomicPtr::new(pair.as_ptr().cast()));
            if is_bytes::<K>() {
                pointers.add(1).write(AtomicPtr::new(bytes.cast_mut()));
            }
        }
    }

    /// Fills an empty slot: as a direct one if the entry is inline, and otherwise as an indirect one.
    /// It clones a small key.
    #[inline(always)]
    unsafe fn write(self, entry: &Stored<'_, K, V>)
    where
        K: Clone,
    {
        // SAFETY: the slot has room for these parts, and the value of an inline entry may be copied.
        unsafe {
            self.write_identity(entry.key, entry.hash);
            if let Some(pair) = entry.pair {
                return self.write_pointers(pair, bytes_of(entry.key).unwrap_or_default().as_ptr());
            }
            if !is_plain::<K>() {
                self.part::<K>(Self::offsets().key).write(entry.key.clone());
            }
            self.part::<V>(Self::offsets().value)
                .copy_from_nonoverlapping(entry.value, 1);
        }
    }

    /// Fills an empty slot as an indirect one, with the identity of `source`.
    #[inline(always)]
    pub(super) unsafe fn write_indirect(self, source: Self, pair: NonNull<Pair<K, V>>) {
        // SAFETY: the caller's promise. An identity never changes, and has no interior mutability.
        unsafe {
            let identity = if is_plain::<K>() {
                size_of::<K>()
            } else {
                size_of::<u64>()
            };
            self.0.copy_from_nonoverlapping(source.0, identity);
            let bytes = is_bytes::<K>().then(|| source.pointer(1).load(Ordering::Relaxed));
            self.write_pointers(pair, bytes.unwrap_or(std::ptr::null_mut()));
        }
    }

    /// Fills an empty slot as a direct one, with the inline entry in `source`. It clones a small key.
    #[inline(always)]
    pub(super) unsafe fn write_direct(self, source: Self, source_is_indirect: bool)
    where
        K: Clone,
    {
        // SAFETY: the caller's promise.
        unsafe {
            let pair = source_is_indirect.then(|| source.pair().as_ref());
            let (key, value) =
                pair.map_or_else(|| source.direct(), |pair| (&pair.key, &pair.value));
            self.write(&Stored {
                key,
                value,
                hash: source.stored_hash().unwrap_or_default(),
                pair: None,
            });
        }
    }

    /// Moves the key and value of a direct slot that no other thread has seen to a new pair.
    #[inline(always)]
    pub(super) unsafe fn into_pair(self, ledger: &mut Ledger) -> NonNull<Pair<K, V>> {
        // SAFETY: the caller's promise.
        let (key, value) = unsafe {
            (
                self.part::<K>(Self::offsets().key).read(),
                self.part::<V>(Self::offsets().value).read(),
            )
        };
        Pair::allocate(key, value, 0, ledger)
    }
}

impl<K: Eq, V> Slot<K, V> {
    /// Whether both have one identity. It runs no user code.
    #[inline(always)]
    pub(super) unsafe fn is_same_key(self, other: Self) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            self.plain_key() == other.plain_key() && self.stored_hash() == other.stored_hash()
        }
    }
}

/// What must be known of a table's types to move its slots. Code that is given this is compiled once for
/// all tables. Each function needs slots of those types, whose identities are filled.
#[derive(Clone, Copy)]
pub(super) struct SlotSchema {
    pub(super) size: usize,
    /// Whether placements use their lowest bits, as those of integers do.
    pub(super) has_runs: bool,
    /// If entries are inline, the size of the pair that an indirect slot owns. Otherwise all slots are
    /// indirect, and the tree owns their pairs.
    pub(super) own_pair_bytes: Option<usize>,
    /// These two run no user code.
    pub(super) placement: unsafe fn(*mut u8, &KeyHasher) -> u64,
    pub(super) hash: unsafe fn(*mut u8, &KeyHasher) -> u64,
    /// The pair of an indirect slot, to be used as [`Garbage::new`] requires.
    pub(super) pair: unsafe fn(*mut u8) -> Garbage,
}

impl SlotSchema {
    #[inline(always)]
    pub(super) fn of<K: Hash, V>() -> Self {
        Self {
            size: Slot::<K, V>::size(),
            has_runs: is_integer::<K>(),
            own_pair_bytes: is_inline::<K, V>().then_some(size_of::<Pair<K, V>>()),
            placement: Self::placement::<K, V>,
            hash: Self::hash::<K, V>,
            // SAFETY: the caller has an indirect slot, whose pair is alive.
            pair: |slot| unsafe { Pair::garbage(Slot::<K, V>::at(slot).pair()) },
        }
    }

    unsafe fn placement<K: Hash, V>(slot: *mut u8, hasher: &KeyHasher) -> u64 {
        let slot = Slot::<K, V>::at(slot);
        // SAFETY: the caller's promise.
        let (hash, key) = unsafe { (slot.stored_hash(), slot.plain_key()) };
        (hash.or_else(|| placement::<K, K>(hasher, key?))).unwrap_or_default()
    }

    unsafe fn hash<K: Hash, V>(slot: *mut u8, hasher: &KeyHasher) -> u64 {
        let slot = Slot::<K, V>::at(slot);
        // SAFETY: the caller's promise.
        let (hash, key) = unsafe { (slot.stored_hash(), slot.plain_key()) };
        (hash.or_else(|| Some(hasher.hash(key?)))).unwrap_or_default()
    }
}

/// A slot outside any segment. Its identity is filled. It owns nothing, and needs no drop.
#[repr(C, align(16))]
pub(super) struct LooseSlot(UnsafeCell<MaybeUninit<[MaybeUninit<u64>; 10]>>);

impl LooseSlot {
    #[inline(always)]
    pub(super) fn address(&self) -> *mut u8 {
        self.0.get().cast()
    }

    /// Its first `bytes` bytes, as words.
    #[inline(always)]
    pub(super) fn words(&mut self, bytes: usize) -> &[MaybeUninit<u64>] {
        // SAFETY: the words themselves may be uninitialised.
        let words = unsafe { self.0.get_mut().assume_init_ref() };
        &words[..bytes / size_of::<u64>()]
    }

    /// Only the identity of `entry`.
    #[inline(always)]
    pub(super) fn identity_of<K, V>(entry: &Stored<'_, K, V>) -> Self {
        assert!(Slot::<K, V>::size() <= size_of::<Self>());
        let loose = Self(UnsafeCell::new(MaybeUninit::uninit()));
        // SAFETY: it is large and aligned enough for any slot.
        unsafe { Slot::<K, V>::at(loose.address()).write_identity(entry.key, entry.hash) };
        loose
    }

    /// As [`Slot::write`] fills one.
    #[inline(always)]
    pub(super) fn of<K: Clone, V>(entry: &Stored<'_, K, V>) -> Self {
        // `write` goes by whether there is a pair, and the slot's size by the types.
        assert!(entry.pair.is_none() == is_inline::<K, V>());
        let loose = Self::identity_of(entry);
        // SAFETY: as above.
        unsafe { Slot::at(loose.address()).write(entry) };
        loose
    }
}
