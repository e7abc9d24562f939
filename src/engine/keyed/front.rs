//! The map's front: hot entries by the hash of their key.
//!
//! A slot has two cells:
//!
//! | key | value | first cell | second cell |
//! |---|---|---|---|
//! | plain | plain | a copy of the key | a copy of the value |
//! | plain | other | a copy of the key | a pointer to the value |
//! | other | any | a [`Label`] | a pointer to its [`Pair`] |
//!
//! The pointers own nothing. They are followed only through a [`Version`], while their tag is live,
//! and a live tag means that the version's tree holds that very entry. Three things make it so:
//! [`KeyedFront::build`] takes entries from one version only; every write that takes an entry out
//! of the tree notes its [`entry_hash`], under which it is filed here; and a front forgets all that
//! was noted since it was built before it is published with any later tree.

use std::alloc::{self, Layout};
use std::borrow::Borrow;
use std::marker::PhantomData;
use std::ptr::NonNull;

use super::{Keyed, entry_hash};
use crate::engine::Version;
use crate::engine::front::{Matches, Place, Tags, Wanted};
use crate::hash::KeyHasher;
use crate::treap::kinds::{bytes_of, is_bytes, is_plain};
use crate::treap::simd::prefetch;
use crate::treap::{Entry, Pair};

#[repr(C)]
#[derive(Clone, Copy)]
struct Slot<A, B>(A, B);

type Copied<K, V> = Slot<K, V>;
type ValueBorrowed<K, V> = Slot<K, NonNull<V>>;
type PairBorrowed<K, V> = Slot<Label, NonNull<Pair<K, V>>>;

#[repr(C)]
#[derive(Clone, Copy)]
struct Label {
    /// The entry's stored hash.
    hash: u64,
    /// Where a byte-string key has its bytes, so that they can be fetched along with the pair and
    /// not after it. It is never followed.
    bytes: *const u8,
}

pub(crate) struct KeyedFront<K, V> {
    pub(super) tags: Tags,
    /// One slot for each tag, filled if the tag was ever claimed.
    slots: NonNull<u8>,
    lends: PhantomData<std::sync::Arc<(K, V)>>,
}

// SAFETY: it holds plain copies and shared references, and never changes them once built.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for KeyedFront<K, V> {}
// SAFETY: as above; the tags are atomic.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for KeyedFront<K, V> {}

impl<K, V> KeyedFront<K, V> {
    #[inline(always)]
    fn slot_size() -> usize {
        match (is_plain::<K>(), is_plain::<V>()) {
            (true, true) => size_of::<Copied<K, V>>(),
            (true, false) => size_of::<ValueBorrowed<K, V>>(),
            (false, _) => size_of::<PairBorrowed<K, V>>(),
        }
    }

    /// Aligned for any plain type and no more. To align to a line, glibc would ask for more than the
    /// hole that the last front left, and the process would keep growing.
    fn layout(tags: &Tags) -> Layout {
        let size = tags.slots().checked_mul(Self::slot_size().max(1));
        size.and_then(|size| Layout::from_size_align(size, 16).ok())
            .expect("a front is bounded by its table's size")
    }

    fn new(buckets: usize) -> Self {
        let tags = Tags::new(buckets);
        let layout = Self::layout(&tags);
        // SAFETY: there is at least one slot, of at least one byte.
        let slots = NonNull::new(unsafe { alloc::alloc(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        Self {
            tags,
            slots,
            lends: PhantomData,
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        Self::layout(&self.tags).size() + self.tags.slots()
    }

    #[inline(always)]
    fn slot<T>(&self, place: Place) -> *mut T {
        self.slots
            .as_ptr()
            .wrapping_add(self.tags.index(place) * Self::slot_size())
            .cast()
    }

    /// The hash under which a slot is filed. This follows no pointer, and runs no user code.
    #[inline]
    fn hash_at(&self, slot: Place, hasher: &KeyHasher) -> u64
    where
        K: std::hash::Hash,
    {
        // SAFETY: callers got `slot` from the tags, so it is filled, and this is its first cell.
        unsafe {
            if is_plain::<K>() {
                hasher.hash(&*self.slot::<K>(slot))
            } else {
                (*self.slot::<Label>(slot)).hash
            }
        }
    }

    /// The live slots that are filed under exactly this hash.
    pub(super) fn filed_under(&self, hash: u64, hasher: &KeyHasher) -> impl Iterator<Item = Place>
    where
        K: std::hash::Hash,
    {
        self.tags
            .matches(hash)
            .filter(move |&slot| self.hash_at(slot, hasher) == hash)
    }

    pub(super) fn forget(&self, hash: u64, hasher: &KeyHasher)
    where
        K: std::hash::Hash,
    {
        self.filed_under(hash, hasher)
            .for_each(|slot| self.tags.clear(slot));
    }

    fn add<S>(&mut self, entry: Entry<'_, K, V, S>, hash: u64, way: usize) {
        let Some(slot) = self.tags.claim(hash, way) else {
            return;
        };
        let (key, value) = entry.key_value();
        // SAFETY: the slot is in bounds and ours to fill, by the table's rows. Only plain types are
        // copied.
        unsafe {
            if let Some(pair) = entry.pair() {
                let bytes = bytes_of(key).unwrap_or_default().as_ptr();
                self.slot::<PairBorrowed<K, V>>(slot)
                    .write(Slot(Label { hash, bytes }, pair.into()));
            } else if is_plain::<V>() {
                self.slot::<Copied<K, V>>(slot)
                    .write(Slot(std::ptr::read(key), std::ptr::read(value)));
            } else {
                self.slot::<ValueBorrowed<K, V>>(slot)
                    .write(Slot(std::ptr::read(key), value.into()));
            }
        }
    }

    /// A front that agrees with `version`.
    pub(super) fn build<'a, S>(
        version: &Version<Keyed<K, V, S>>,
        buckets: usize,
        wanted: impl Iterator<Item = Wanted<'a, K>>,
    ) -> Self
    where
        K: Ord + std::hash::Hash + 'a,
    {
        const BATCH: usize = 32;
        let (mut front, hasher) = (Self::new(buckets), version.hasher());
        let mut absent = Vec::new();
        for Wanted { subject, hash, way } in wanted {
            let known = version
                .front()
                .and_then(|old| Some((old, old.filed_under(hash, hasher).next()?)));
            if let Some((old, from)) = known {
                if let Some(to) = front.tags.claim(hash, way) {
                    // SAFETY: both slots are in bounds. `from` is live, so its entry is in this
                    // version's tree, and it is filed under `hash` there as it will be here.
                    unsafe {
                        front
                            .slot::<u8>(to)
                            .copy_from_nonoverlapping(old.slot(from), Self::slot_size())
                    };
                }
            } else {
                absent.push((way, subject));
            }
        }
        for keys in absent.chunks(BATCH) {
            let add = |way, entry, _| front.add(entry, entry_hash(entry, hasher), way);
            version
                .table()
                .tree()
                .find_many::<K, BATCH>(keys.iter().copied(), add);
        }
        front
    }
}

impl<K, V> Drop for KeyedFront<K, V> {
    fn drop(&mut self) {
        // SAFETY: `new` allocated this with the same layout. The slots own nothing.
        unsafe { alloc::dealloc(self.slots.as_ptr(), Self::layout(&self.tags)) }
    }
}

/// The slots of a version's front that may hold some key. They were live when this was made.
pub(super) struct Probe<'a, K, V> {
    front: &'a KeyedFront<K, V>,
    hash: u64,
    slots: Matches,
}

impl<K, V> Clone for Probe<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Probe<'_, K, V> {}

impl<'a, K, V> Probe<'a, K, V> {
    #[inline(always)]
    pub(super) fn new<S>(version: &'a Version<Keyed<K, V, S>>, hash: u64) -> Option<Self> {
        version
            .front()
            .inspect(|front| prefetch(front.slot::<u8>(front.tags.likeliest(hash))))
            .map(|front| Self {
                front,
                hash,
                slots: front.tags.matches(hash),
            })
    }

    #[inline(always)]
    pub(super) fn prefetch(mut self) {
        prefetch(self.front.slot::<u8>(self.slots.next().unwrap_or_default()));
    }

    /// The entry whose key `is_wanted`.
    #[inline(always)]
    pub(super) fn find(self, is_wanted: impl Fn(&K) -> bool) -> Option<(&'a K, &'a V)> {
        for slot in self.slots {
            // SAFETY: the tag was live, so the slot is filled by the table's rows, and what it
            // points to is in the tree of the version that `'a` borrows.
            let (key, value) = unsafe {
                if !is_plain::<K>() {
                    let Slot(label, pair) = &*self.front.slot::<PairBorrowed<K, V>>(slot);
                    if label.hash != self.hash {
                        continue;
                    }
                    prefetch(&raw const (*pair.as_ptr()).value);
                    if is_bytes::<K>() {
                        prefetch(label.bytes);
                        prefetch(label.bytes.wrapping_add(63));
                    }
                    (&pair.as_ref().key, &pair.as_ref().value)
                } else if is_plain::<V>() {
                    let Slot(key, value) = &*self.front.slot::<Copied<K, V>>(slot);
                    (key, value)
                } else {
                    let Slot(key, value) = &*self.front.slot::<ValueBorrowed<K, V>>(slot);
                    (key, value.as_ref())
                }
            };
            if is_wanted(key) {
                return Some((key, value));
            }
        }
        None
    }

    #[inline(always)]
    pub(super) fn get<Q: Eq + ?Sized>(self, key: &Q) -> Option<(&'a K, &'a V)>
    where
        K: Borrow<Q>,
    {
        self.find(|stored| stored.borrow() == key)
    }
}
