//! The current version of a table, and the three ways to keep one from being freed.
//!
//! A read that lasts one call pins the epoch. A snapshot raises a count in the version. A view only
//! announces the version in its thread's slot, so that taking one writes no shared cache line. If the
//! announcement is still there when its version is about to be judged, the reclaimer raises the count for
//! the view and flags the slot, and the view lowers the count when it is dropped. So the reclaimer's
//! judgement has only counts to look at.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use crossbeam_epoch::Guard;

use super::garbage::{Author, Garbage, allocate_object, layout_of};
use super::ledger::Ledger;
use super::participant::{self, Participant};
use super::per_thread::PerThread;
use super::reclaimer::{Reclaimer, Swept};
use crate::sync::{Arc, AtomicPtr, AtomicU64, MODEL, Ordering};

/// Keeps every grace period that begins from now on from ending, until the result is dropped.
#[inline(always)]
pub(crate) fn pin() -> Pin {
    // With the pin inside it, `try_with` would be too large to inline, which costs a read a tenth.
    Pin(match participant::with_own(ptr::from_ref::<Participant>) {
        // SAFETY: the participant has just been found alive. It is freed only when this thread runs its
        // thread-local destructors, which cannot begin during the call to `pin`.
        Some(participant) => unsafe { &*participant }.pin(),
        None => {
            crate::hint::unlikely();
            participant::pin_by_call()
        }
    })
}

/// Shows that this thread is pinned in one of the crate's own collectors.
pub(crate) struct Pin(#[expect(dead_code, reason = "dropping it unpins")] Guard);

/// The start of every version's allocation.
pub(super) struct VersionHeader {
    pub(super) number: u64,
    /// The number of holders, and [`Self::AWAITED`].
    holders: AtomicU64,
    /// The link of [`Holds::released`].
    next_released: AtomicPtr<VersionHeader>,
}

impl VersionHeader {
    /// Says that garbage waits for this version, so its last holder must report its release.
    const AWAITED: u64 = 1 << 63;

    #[inline]
    fn new(number: u64) -> Self {
        Self {
            number,
            holders: AtomicU64::new(0),
            next_released: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Adds a holder. The caller is pinned and found it current, or holds it already.
    fn hold(&self) {
        // Relaxed: the end of the pin, or the release of the first hold, orders this before the
        // reclaimer's look at the count.
        self.holders.fetch_add(1, Ordering::Relaxed);
    }

    /// It has been replaced for a grace period, so a count of zero is final.
    #[inline]
    pub(super) fn is_held(&self) -> bool {
        // Acquire pairs with the Release in `Holds::release`: a holder's reads end before anything is
        // freed. Model: `snapshot_is_released_during_writes`.
        self.holders.load(Ordering::Acquire) != 0
    }

    /// Says whether it is held. If so, its last holder will report its release.
    #[inline]
    pub(super) fn await_release(&self) -> bool {
        // The Acquire pairs as in `is_held`.
        self.is_held() && self.holders.fetch_or(Self::AWAITED, Ordering::AcqRel) != 0
    }
}

/// Where one thread announces the version of its view. It has its own cache line.
#[derive(Default)]
#[repr(align(64))]
struct ViewSlot(AtomicPtr<VersionHeader>);

impl ViewSlot {
    /// A bit of the pointer, which says that the count has been raised for the view.
    const COUNTED: usize = 1;

    /// Ends the view, and says whether its version's count must now be lowered.
    #[inline(always)]
    fn clear(&self) -> bool {
        // Release pairs with the Acquire loads in `count_views` and `announce`: the view's reads end
        // before anything is freed. Acquire pairs with the exchange in `count_views`, so that we
        // lower the count only after it was raised. Model: `view_is_dropped_during_writes`.
        self.0.swap(ptr::null_mut(), Ordering::AcqRel).addr() & Self::COUNTED != 0
    }
}

#[derive(Default)]
pub(super) struct Holds {
    slots: PerThread<ViewSlot, { if MODEL { 4 } else { 16 } }>,
    /// A stack of the awaited versions that have lost their last holder.
    released: AtomicPtr<VersionHeader>,
}

impl Holds {
    /// Announces a view of `version`, unless this thread's slot is in use or it has none. The caller
    /// is pinned, and found that version current.
    #[inline(always)]
    fn announce(&self, version: NonNull<VersionHeader>) -> Option<&ViewSlot> {
        let slot = (self.slots.get(participant::known_number())).or_else(|| self.open_slot())?;
        // Acquire pairs with the swap in `clear`, by a view that outlived its thread's number.
        slot.0.load(Ordering::Acquire).is_null().then(|| {
            // Release pairs with the Acquire load in `count_views`, which then reads the header.
            slot.0.store(version.as_ptr(), Ordering::Release);
            slot
        })
    }

    #[cold]
    fn open_slot(&self) -> Option<&ViewSlot> {
        Some(
            self.slots
                .get_or_init(participant::number()?, ViewSlot::default),
        )
    }

    /// Raises the count for each view of a version before `end`, and says how many slots there are.
    ///
    /// # Safety
    ///
    /// No version is judged meanwhile, and each that has been was before the `end` of an earlier call.
    pub(super) unsafe fn count_views(&self, end: u64) -> usize {
        let count_view = |slot: &ViewSlot| {
            // Acquire pairs with the store in `announce`, and with the swap in `clear`.
            let announced = slot.0.load(Ordering::Acquire);
            if announced.is_null() || announced.addr() & ViewSlot::COUNTED != 0 {
                return;
            }
            // SAFETY: the view is not counted, so its version has not been judged, and is allocated.
            let version = unsafe { &*announced };
            if version.number < end {
                version.hold();
                let counted = announced.map_addr(|address| address | ViewSlot::COUNTED);
                // Both orderings pair with the swap in `clear`.
                if (slot.0.compare_exchange(
                    announced,
                    counted,
                    Ordering::AcqRel,
                    Ordering::Acquire,
                ))
                .is_err()
                {
                    // Relaxed: the version is not awaited yet, and we will judge it ourselves.
                    version.holders.fetch_sub(1, Ordering::Relaxed);
                }
            }
        };
        self.slots.iter().map(count_view).count()
    }

    /// Lowers the count of `version`, and says whether garbage was waiting for that.
    ///
    /// # Safety
    ///
    /// The caller has one of its counts, and does not use the version again.
    unsafe fn release(&self, version: NonNull<VersionHeader>) -> bool {
        // SAFETY: our count keeps the version allocated. After the last count of an awaited one,
        // nothing frees it until it is on the stack.
        let header = || unsafe { version.as_ref() };
        // Release pairs with the Acquire in `await_release`, or here in the last holder, who passes
        // it on through the stack.
        let was_last =
            header().holders.fetch_sub(1, Ordering::AcqRel) == VersionHeader::AWAITED | 1;
        if was_last {
            // Release pairs with the Acquire in `take_released`.
            let _ = self
                .released
                .fetch_update(Ordering::Release, Ordering::Relaxed, |top| {
                    header().next_released.store(top, Ordering::Relaxed);
                    Some(version.as_ptr())
                });
        }
        was_last
    }

    /// Whether any awaited version has been released. It orders nothing.
    #[inline]
    pub(super) fn has_released(&self) -> bool {
        !self.released.load(Ordering::Relaxed).is_null()
    }

    /// Calls `released` with the number of each awaited version that has lost its last holder.
    ///
    /// # Safety
    ///
    /// An awaited version is not freed before its number has been passed on from here.
    pub(super) unsafe fn take_released(&self, mut released: impl FnMut(u64)) {
        // Acquire pairs with the Release in `release`.
        let mut next = self.released.swap(ptr::null_mut(), Ordering::Acquire);
        // SAFETY: the caller's promise.
        while let Some(version) = unsafe { next.as_ref() } {
            next = version.next_released.load(Ordering::Relaxed);
            released(version.number);
        }
    }
}

#[repr(C)]
struct Versioned<T> {
    header: VersionHeader,
    value: T,
}

impl<T> Versioned<T> {
    #[inline(always)]
    fn allocate(value: T, ledger: &mut Ledger) -> *mut Self {
        let header = VersionHeader::new(ledger.now());
        let version = ledger.allocate(layout_of::<Self>()).cast::<Self>();
        // SAFETY: the allocation is new, and has the layout of `Self`.
        unsafe { version.write(Self { header, value }) };
        version.as_ptr()
    }

    /// # Safety
    ///
    /// `version` was current until now, no new reader can reach it, and any thread may drop it.
    #[inline(always)]
    unsafe fn retire(
        version: *mut Self,
        author: Author,
        is_inert: impl FnOnce(&T) -> bool,
    ) -> Garbage {
        // SAFETY: the caller's promise. A version is never null, and begins with its header.
        unsafe {
            let (born, is_inert) = ((*version).header.number, is_inert(&(*version).value));
            Garbage::of_object(NonNull::new_unchecked(version), born, is_inert).into_version(author)
        }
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
    /// When this is dropped, `list_contents` may be called with the last version.
    ///
    /// # Panics
    ///
    /// If `reclaimer` has served another table.
    pub(crate) unsafe fn new(
        value: T,
        ledger: &mut Ledger,
        reclaimer: Arc<Reclaimer>,
        list_contents: unsafe fn(&T, &mut dyn FnMut(Garbage)),
    ) -> Self
    where
        T: Send + Sync + 'static,
    {
        reclaimer.claim();
        let current = AtomicPtr::new(Versioned::allocate(value, ledger));
        ledger.end_write();
        if !ledger.replaced.is_empty() {
            reclaimer.retire(&mut ledger.replaced);
        }
        ledger.trim();
        Self {
            current,
            reclaimer,
            list_contents,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    fn load(&self, _pin: &Pin) -> NonNull<Versioned<T>> {
        // Acquire pairs with the swap in `replace`. Model: `read_races_publish`.
        // SAFETY: `current` is never null.
        unsafe { NonNull::new_unchecked(self.current.load(Ordering::Acquire)) }
    }

    /// The current version, for a read that lasts one call. Nothing is freed meanwhile, in any table.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, T> {
        self.read_under(pin())
    }

    /// As [`pin`](Self::pin), for a caller that does not need it inlined.
    #[inline(never)]
    pub(crate) fn pin_by_call(&self) -> Pinned<'_, T> {
        self.read_under(Pin(participant::pin_by_call()))
    }

    #[inline(always)]
    fn read_under(&self, pin: Pin) -> Pinned<'_, T> {
        // SAFETY: only the address of the field is taken.
        let value = unsafe { NonNull::new_unchecked(&raw mut (*self.load(&pin).as_ptr()).value) };
        Pinned {
            value,
            _pin: pin,
            source: PhantomData,
        }
    }

    /// The current version, for as long as the result is kept.
    #[inline(always)]
    pub(crate) fn view(&self) -> Viewed<'_, T> {
        let pin = pin();
        let (version, reclaimer) = (self.load(&pin), &*self.reclaimer);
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
        let pin = Pin(participant::pin_by_call());
        let version = self.load(&pin);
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
        // SAFETY: the swap has made it unreachable, and `new` required that any thread may drop it.
        let old = unsafe { Versioned::retire(old, author, is_inert) };
        self.reclaimer.retire_write(old, ledger)
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        let (last, mut contents) = (self.current.load(Ordering::Relaxed), Vec::new());
        // SAFETY: it is not null, no new reader can reach it, and `new` allowed the call.
        let last = unsafe {
            (self.list_contents)(&(*last).value, &mut |garbage| contents.push(garbage));
            Versioned::retire(last, Author::Writer, |_| false)
        };
        self.reclaimer.close(Closing { last, contents });
    }
}

/// What is left of a table that has been dropped. Every pinned read and every view borrowed the table, so
/// this shows that none is left.
pub(super) struct Closing {
    last: Garbage,
    contents: Vec<Garbage>,
}

impl Closing {
    /// The last version, and all that it owned.
    pub(super) fn into_garbage(self) -> (Garbage, Vec<Garbage>) {
        (self.last, self.contents)
    }
}

/// A value that was current a moment ago, under an epoch pin. It is not `Send`.
pub(crate) struct Pinned<'a, T> {
    value: NonNull<T>,
    _pin: Pin,
    source: PhantomData<&'a T>,
}

impl<T> Deref for Pinned<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the value was current after `_pin` was taken, so any grace period that would free
        // it began later, and waits for that pin. Its source outlives `'a`.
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
        /// # Safety
        ///
        /// The caller gives up a count of `version`.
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
    pub(crate) fn new(value: T, reclaimer: Arc<Reclaimer>) -> Self {
        Self {
            current: AtomicPtr::new(allocate_object(value).as_ptr()),
            reclaimer,
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, T> {
        let pin = pin();
        // Acquire pairs with the swap in `replace`.
        // SAFETY: `current` is never null.
        let value = unsafe { NonNull::new_unchecked(self.current.load(Ordering::Acquire)) };
        Pinned {
            value,
            _pin: pin,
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
        let old = self
            .current
            .swap(allocate_object(value).as_ptr(), Ordering::AcqRel);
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
        drop(unsafe {
            Garbage::of_object(NonNull::new_unchecked(last), Garbage::UNVERSIONED, false)
                .into_unseen()
        });
    }
}
