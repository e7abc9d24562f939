//! A value that is replaced by one atomic swap, and the three ways to read one: pinned, viewed or held.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use crossbeam_epoch::Guard;

use super::garbage::{Author, Garbage, allocate, block_layout};
use super::holds::{VersionHeader, ViewSlot};
use super::ledger::Ledger;
use super::participant;
use super::reclaimer::{Reclaimer, Swept};
use crate::sync::{Arc, AtomicPtr, Ordering};

#[repr(C)]
struct Versioned<T> {
    header: VersionHeader,
    value: T,
}

impl<T> Versioned<T> {
    #[inline(always)]
    fn allocate(value: T, ledger: &mut Ledger) -> *mut Self {
        let header = VersionHeader::new(ledger.now());
        let version =
            (ledger.allocate(block_layout(size_of::<Self>(), align_of::<Self>()))).cast::<Self>();
        // SAFETY: the allocation is new, and has the layout of `Self`.
        unsafe { version.write(Self { header, value }) };
        version.as_ptr()
    }
}

/// The current version of a table.
pub(crate) struct Published<T> {
    /// Never null.
    current: AtomicPtr<Versioned<T>>,
    reclaimer: Arc<Reclaimer>,
    /// Lists all that the last version owns.
    list_contents: unsafe fn(&T, &mut dyn FnMut(Garbage)),
    owns: PhantomData<std::sync::Arc<T>>,
}

impl<T> Published<T> {
    /// Publishes `value` as the first version, and ends the write of `ledger`, which has replaced
    /// nothing that was ever published.
    ///
    /// # Safety
    ///
    /// `reclaimer` serves no other table. When this is dropped, `list_contents` may be called with the
    /// last version.
    pub(crate) unsafe fn new(
        value: T,
        ledger: &mut Ledger,
        reclaimer: Arc<Reclaimer>,
        list_contents: unsafe fn(&T, &mut dyn FnMut(Garbage)),
    ) -> Self
    where
        T: Send + Sync + 'static,
    {
        let current = AtomicPtr::new(Versioned::allocate(value, ledger));
        ledger.end_write();
        if !ledger.replaced.is_empty() {
            reclaimer.retire(&mut ledger.replaced).finish();
        }
        ledger.trim();
        Self {
            current,
            reclaimer,
            list_contents,
            owns: PhantomData,
        }
    }

    /// `_guard` is from [`participant`], so grace periods wait for it.
    #[inline(always)]
    fn load(&self, _guard: &Guard) -> NonNull<Versioned<T>> {
        // Acquire pairs with the swap in `replace`. Model: `read_races_publish`.
        // SAFETY: `current` is never null.
        unsafe { NonNull::new_unchecked(self.current.load(Ordering::Acquire)) }
    }

    /// The current version, for a read that lasts one call. Nothing is freed meanwhile, in any table.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, T> {
        let guard = participant::pin();
        // SAFETY: only the address of the field is taken.
        let value = unsafe { NonNull::new_unchecked(&raw mut (*self.load(&guard).as_ptr()).value) };
        Pinned {
            value,
            _guard: guard,
            source: PhantomData,
        }
    }

    /// The current version, for as long as the result is kept.
    #[inline(always)]
    pub(crate) fn view(&self) -> Viewed<'_, T> {
        let guard = participant::pin();
        let (version, reclaimer) = (self.load(&guard), &*self.reclaimer);
        let slot = reclaimer.holds.announce(version.cast());
        if slot.is_none() {
            crate::hint::unlikely();
            // SAFETY: we are pinned, and found it current.
            unsafe { version.as_ref() }.header.hold();
        }
        Viewed {
            version,
            slot,
            reclaimer,
        }
    }

    /// The current version, to keep.
    pub(crate) fn hold(&self) -> Hold<T> {
        let guard = participant::pin_by_call();
        let version = self.load(&guard);
        // SAFETY: we are pinned, and found it current.
        unsafe { version.as_ref() }.header.hold();
        Hold {
            version,
            reclaimer: self.reclaimer.clone(),
            owns: PhantomData,
        }
    }

    /// Orders this thread against every [`replace`](Self::replace): either its next read sees that
    /// value, or the replacing thread sees all that this one has done so far.
    pub(crate) fn meet_writers(&self) {
        // Keeps the address from being reused between the load and the exchange.
        let _guard = participant::pin_by_call();
        // Stores the pointer that is there. Release and Acquire each pair with the swap in
        // `replace`. Model: `write_races_watcher`.
        let _ = (self.current).fetch_update(Ordering::AcqRel, Ordering::Acquire, Some);
    }

    /// Publishes `value` as version `ledger.now()`, and retires the old one with all that the ledger
    /// lists. `is_inert` says whether the destructor of a value has nothing to do.
    ///
    /// # Safety
    ///
    /// Calls take turns, and all have the ledger that was given to [`new`](Self::new). Whatever `value`
    /// can reach stays allocated until a later write lists it as replaced.
    #[inline(always)]
    pub(crate) unsafe fn replace(
        &self,
        value: T,
        ledger: &mut Ledger,
        author: Author,
        is_inert: impl FnOnce(&T) -> bool,
    ) -> Swept<'_> {
        // Release pairs with the Acquire in `load`: a reader sees the version fully built, and the
        // front as this write left it. Acquire, to see the watchers that came by `meet_writers`.
        let old = self
            .current
            .swap(Versioned::allocate(value, ledger), Ordering::AcqRel);
        // SAFETY: the old version was never null, is not freed before it is retired, and has just
        // become unreachable. `new` required that any thread may drop it.
        let old = unsafe {
            Garbage::of_object(
                NonNull::new_unchecked(old),
                (*old).header.number,
                is_inert(&(*old).value),
            )
        };
        self.reclaimer.retire_write(old, ledger, author)
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        let (last, mut contents) = (self.current.load(Ordering::Relaxed), Vec::new());
        // SAFETY: it is not null, no new reader can reach it, and `new` allowed the call.
        let last = unsafe {
            (self.list_contents)(&(*last).value, &mut |garbage| contents.push(garbage));
            Garbage::of_object(NonNull::new_unchecked(last), (*last).header.number, false)
        };
        // Every pinned read and every view borrows `self`, so none is left.
        self.reclaimer.close(last, contents);
    }
}

/// A value that was current a moment ago, under an epoch pin. It is not `Send`.
pub(crate) struct Pinned<'a, T> {
    value: NonNull<T>,
    _guard: Guard,
    source: PhantomData<&'a T>,
}

impl<T> Deref for Pinned<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the value was current after `_guard` was pinned, so any grace period that would free
        // it began later, and waits for that guard. Its source outlives `'a`.
        unsafe { self.value.as_ref() }
    }
}

/// A version that is held by an announcement, or failing that by a count. It is not `Send`.
pub(crate) struct Viewed<'a, T> {
    version: NonNull<Versioned<T>>,
    slot: Option<&'a ViewSlot>,
    reclaimer: &'a Reclaimer,
}

impl<T> Deref for Viewed<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: we took hold while pinned, so the reclaimer knows of it before it judges the version.
        unsafe { &self.version.as_ref().value }
    }
}

impl<T> Drop for Viewed<'_, T> {
    /// It frees nothing, since a read runs no destructor.
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        unsafe fn release(reclaimer: &Reclaimer, version: NonNull<VersionHeader>) {
            // SAFETY: the caller has a count.
            if unsafe { reclaimer.holds.release(version) } {
                reclaimer.defer_release();
            }
        }
        if self.slot.is_none_or(ViewSlot::clear) {
            // SAFETY: a count was raised for this view, by `view` or by the reclaimer.
            unsafe { release(self.reclaimer, self.version.cast()) }
        }
    }
}

/// A version that is held by a count. It may outlive its table.
pub(crate) struct Hold<T> {
    version: NonNull<Versioned<T>>,
    reclaimer: Arc<Reclaimer>,
    owns: PhantomData<std::sync::Arc<T>>,
}

// SAFETY: it stands for an `Arc<T>`.
unsafe impl<T: Send + Sync> Send for Hold<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Hold<T> {}

impl<T> Deref for Hold<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: our count keeps the version, and all that it can reach.
        unsafe { &self.version.as_ref().value }
    }
}

impl<T> Clone for Hold<T> {
    fn clone(&self) -> Self {
        // SAFETY: our count keeps the version.
        unsafe { self.version.as_ref() }.header.hold();
        Self {
            version: self.version,
            reclaimer: self.reclaimer.clone(),
            owns: PhantomData,
        }
    }
}

impl<T> Drop for Hold<T> {
    fn drop(&mut self) {
        // SAFETY: we have a count, and this is our last use of the version.
        if unsafe { self.reclaimer.holds.release(self.version.cast()) } {
            self.reclaimer.collect_released();
        }
    }
}

/// A value that belongs to no version, and that only pinned readers see.
pub(crate) struct Swapped<T> {
    /// Never null.
    current: AtomicPtr<T>,
    reclaimer: Arc<Reclaimer>,
    owns: PhantomData<std::sync::Arc<T>>,
}

impl<T> Swapped<T> {
    fn allocate(value: T) -> *mut T {
        let object = allocate(block_layout(size_of::<T>(), align_of::<T>())).cast::<T>();
        // SAFETY: the allocation is new, and fits a `T`.
        unsafe { object.write(value) };
        object.as_ptr()
    }

    pub(crate) fn new(value: T, reclaimer: Arc<Reclaimer>) -> Self {
        Self {
            current: AtomicPtr::new(Self::allocate(value)),
            reclaimer,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, T> {
        let guard = participant::pin();
        // Acquire pairs with the swap in `replace`.
        // SAFETY: `current` is never null.
        let value = unsafe { NonNull::new_unchecked(self.current.load(Ordering::Acquire)) };
        Pinned {
            value,
            _guard: guard,
            source: PhantomData,
        }
    }

    /// Whether `pinned` has not been replaced. It orders nothing by itself.
    pub(crate) fn is_current(&self, pinned: &Pinned<'_, T>) -> bool {
        self.current.load(Ordering::Relaxed) == pinned.value.as_ptr()
    }

    /// Publishes `value`, and leaves the old one for a later collection. It runs no destructor.
    pub(crate) fn replace(&self, value: T)
    where
        T: Send + Sync + 'static,
    {
        // Release pairs with the Acquire in `pin`. Acquire, because we pass on the old value, which
        // another thread may have built.
        let old = self.current.swap(Self::allocate(value), Ordering::AcqRel);
        // SAFETY: it was never null, and this swap alone made it unreachable.
        let old =
            unsafe { Garbage::of_object(NonNull::new_unchecked(old), Garbage::UNVERSIONED, false) };
        self.reclaimer.retire_later(old);
    }
}

impl<T> Drop for Swapped<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        let last = self.current.load(Ordering::Relaxed);
        // SAFETY: it is not null, and every reader borrows `self`.
        unsafe {
            Garbage::of_object(NonNull::new_unchecked(last), Garbage::UNVERSIONED, false).free()
        }
    }
}
