//! Who holds which version.
//!
//! A snapshot raises a count in the version. A view only announces the version in its thread's slot,
//! so that taking one writes no shared cache line. If it is still there when its version is about to
//! be judged, the reclaimer raises the count for it and flags the slot, and the view lowers the count
//! when it is dropped. So from then on there are only counts.

use std::ptr::{self, NonNull};

use super::participant;
use super::per_thread::PerThread;
use crate::sync::{AtomicPtr, AtomicU64, MODEL, Ordering};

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
    pub(super) fn new(number: u64) -> Self {
        Self {
            number,
            holders: AtomicU64::new(0),
            next_released: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Adds a holder. The caller is pinned and found it current, or holds it already.
    pub(super) fn hold(&self) {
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
pub(super) struct ViewSlot(AtomicPtr<VersionHeader>);

impl ViewSlot {
    /// A bit of the pointer, which says that the count has been raised for the view.
    const COUNTED: usize = 1;

    /// Ends the view, and says whether its version's count must now be lowered.
    #[inline(always)]
    pub(super) fn clear(&self) -> bool {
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
    pub(super) fn announce(&self, version: NonNull<VersionHeader>) -> Option<&ViewSlot> {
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
    /// No version is judged meanwhile, and this was called for each one before it was judged.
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
    pub(super) unsafe fn release(&self, version: NonNull<VersionHeader>) -> bool {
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
    pub(super) fn take_released(&self, mut released: impl FnMut(u64)) {
        // Acquire pairs with the Release in `release`.
        let mut next = self.released.swap(ptr::null_mut(), Ordering::Acquire);
        // SAFETY: an awaited version is freed only after its number has been passed on from here.
        while let Some(version) = unsafe { next.as_ref() } {
            next = version.next_released.load(Ordering::Relaxed);
            released(version.number);
        }
    }
}
