//! Grace periods: waiting, without blocking, until every reader that is pinned now has unpinned.
//!
//! Readers are spread over several epoch collectors, and a period ends once a marker has passed
//! through each. The markers only set flags, as any thread that pins may run them, and readers must
//! run no destructors. One period serves every table that is waiting.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::participant;
use crate::sync::{AtomicBool, AtomicU64, Mutex, Ordering, fence, global};

/// The grace periods of the whole process, numbered from 1. At most one is in progress.
struct Periods {
    begun: AtomicU64,
    ended: AtomicU64,
    /// How many collectors the last period had to wait for. It orders nothing.
    last_cost: AtomicUsize,
    /// For the period in progress: the collectors that its marker has yet to pass through.
    markers: Mutex<Vec<(usize, Arc<AtomicBool>)>>,
}

global! {
    static PERIODS: Periods = Periods {
        begun: AtomicU64::new(0),
        ended: AtomicU64::new(0),
        last_cost: AtomicUsize::new(1),
        markers: Mutex::new(Vec::new()),
    };
}

/// A grace period, by its number.
#[derive(Clone, Copy)]
pub(crate) struct Period(u64);

impl Period {
    /// The first period to begin after now. Once it has ended, no reader has anything that this
    /// thread made unreachable before now.
    pub(crate) fn next() -> Self {
        // Release pairs with the Acquire in `advance`: the period begins after our unlinking.
        Self(PERIODS.begun.fetch_add(0, Ordering::Release) + 1)
    }

    /// How many collectors the last period waited for, which is about what the next will cost.
    pub(super) fn cost() -> usize {
        if crate::sync::MODEL {
            1
        } else {
            PERIODS.last_cost.load(Ordering::Relaxed)
        }
    }

    /// Whether it has ended. If not, this advances it as far as pinned readers allow.
    pub(crate) fn has_ended(self) -> bool {
        // Acquire pairs with the Release in `advance`: the last reads end before any drop.
        let has_ended = || PERIODS.ended.load(Ordering::Acquire) >= self.0;
        // An earlier period may have to end first.
        has_ended() || (0..2).any(|_| advance() && has_ended())
    }
}

/// Begins a period unless one is in progress, and says whether it could be ended.
fn advance() -> bool {
    /// A deferred function runs two epochs after the flush that hands it over.
    const FLUSHES: usize = 3;
    let Some(mut markers) = PERIODS.markers.try_lock() else {
        return false;
    };
    let is_new = markers.is_empty();
    if is_new {
        // Acquire pairs with the Release in `Period::next`.
        PERIODS.begun.fetch_add(1, Ordering::Acquire);
        // Pairs with the fence in a reader's pin: either we see that its collector is active, or it
        // sees what was unlinked as gone.
        fence(Ordering::SeqCst);
        markers.extend(participant::active_collectors().map(|index| (index, Arc::default())));
        PERIODS.last_cost.store(markers.len(), Ordering::Relaxed);
    }
    markers.retain(|(collector, has_passed)| {
        participant::with_handle(*collector, |handle| {
            if is_new {
                let has_passed = has_passed.clone();
                // Release pairs with the Acquire below. The collector runs this only after all who
                // are pinned by now have unpinned. Model: `guard_delays_freeing`.
                (handle.pin()).defer(move || has_passed.store(true, Ordering::Release));
            }
            !(0..FLUSHES).any(|_| {
                handle.pin().flush();
                has_passed.load(Ordering::Acquire)
            })
        })
    });
    if markers.is_empty() {
        // Release pairs with the Acquire in `Period::has_ended`.
        (PERIODS.ended).store(PERIODS.begun.load(Ordering::Relaxed), Ordering::Release);
    }
    markers.is_empty()
}
