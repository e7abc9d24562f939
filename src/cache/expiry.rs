//! When entries expire or fall due for a refresh.
//!
//! Readers decide for themselves whether an entry has expired. The timers only free it.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Nanoseconds, since the cache was built if it is a point in time. A `u64` of them lasts for 584
/// years.
pub(super) type Nanos = u64;
pub(super) const NEVER: Nanos = Nanos::MAX;

/// A hit stores its time in the entry only if the stored time is older than the idle limit divided
/// by this, which spares most hits a write.
const IDLE_SLACK_DIVISOR: Nanos = 16;

/// The pause from the start of a failed refresh to the next. It doubles with each failure, up to the
/// refresh interval.
const FIRST_PAUSE: Nanos = 100_000_000;
/// Whatever the refresh interval, the pause stops growing within these bounds.
const LONGEST_PAUSE: (Nanos, Nanos) = (1_000_000_000, 60_000_000_000);
const NO_REFRESH: u32 = 0;

/// Tells one refresh from others of the same key.
pub(super) type RefreshId = NonZeroU32;

/// When a timer goes off, and how many were set before it.
pub(super) type TimerId = (Nanos, u64);

pub(super) type Clock = Box<dyn Fn() -> Instant + Send + Sync>;
pub(super) type ExpireAfter<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

fn nanos(duration: Option<Duration>) -> Nanos {
    duration.map_or(NEVER, |duration| {
        duration.as_nanos().try_into().unwrap_or(NEVER)
    })
}

/// The builder's limits on an entry's age.
#[derive(Default, PartialEq)]
pub(super) struct Limits {
    pub(super) time_to_live: Option<Duration>,
    pub(super) time_to_idle: Option<Duration>,
    pub(super) refresh_after: Option<Duration>,
}

/// A cache's clock, and its rules for expiry and refresh.
pub(super) struct Expiry<K, V> {
    clock: Clock,
    origin: Instant,
    /// Whether anything depends on the time.
    pub(super) is_timed: bool,
    time_to_live: Nanos,
    expire_after: Option<ExpireAfter<K, V>>,
    refresh_after: Nanos,
    idle_slack: Nanos,
    /// The idle limit plus the slack, so that a `read_at` that lags never expires an entry early.
    idle_span: Nanos,
}

impl<K, V> Expiry<K, V> {
    pub(super) fn new(
        limits: Limits,
        expire_after: Option<ExpireAfter<K, V>>,
        clock: Clock,
    ) -> Self {
        let idle = nanos(limits.time_to_idle);
        let idle_slack = idle / IDLE_SLACK_DIVISOR;
        Self {
            origin: clock(),
            clock,
            is_timed: limits != Limits::default() || expire_after.is_some(),
            time_to_live: nanos(limits.time_to_live),
            expire_after,
            refresh_after: nanos(limits.refresh_after),
            idle_slack,
            idle_span: idle.saturating_add(idle_slack),
        }
    }

    /// The time, or 0 if nothing depends on it.
    #[inline]
    pub(super) fn now(&self) -> Nanos {
        if !self.is_timed {
            return 0;
        }
        nanos(Some((self.clock)().saturating_duration_since(self.origin))).min(NEVER - 1)
    }

    /// The lifetime of an entry that is written now, unless time means nothing to it.
    #[inline]
    pub(super) fn lifetime(&self, key: &K, value: &V) -> Option<Lifetime> {
        if !self.is_timed {
            return None;
        }
        let own = (self.expire_after.as_ref()).and_then(|limit| limit(key, value));
        let live = self.time_to_live.min(nanos(own));
        if live.min(self.refresh_after).min(self.idle_span) == NEVER {
            return None;
        }
        let now = self.now();
        Some(Lifetime {
            expires_at: now.saturating_add(live),
            refresh_at: AtomicU64::new(now.saturating_add(self.refresh_after)),
            refresh_id: AtomicU32::new(NO_REFRESH),
            failed_refreshes: AtomicU32::new(0),
            read_at: AtomicU64::new(now),
            timer: [NEVER, 0].map(AtomicU64::new),
        })
    }

    /// When the entry expires, unless it is read before.
    pub(super) fn deadline(&self, lifetime: &Lifetime) -> Nanos {
        let read_at = lifetime.read_at.load(Relaxed);
        (lifetime.expires_at).min(read_at.saturating_add(self.idle_span))
    }

    pub(super) fn age(&self, lifetime: Option<&Lifetime>, now: Nanos) -> Age {
        match lifetime {
            Some(lifetime) if now >= self.deadline(lifetime) => Age::Expired,
            Some(lifetime) if lifetime.wants_refresh(now) => Age::DueForRefresh,
            _ => Age::Fresh,
        }
    }

    /// Puts off the next refresh, for longer after each failure.
    pub(super) fn back_off(&self, lifetime: &Lifetime) {
        let failures = lifetime.failed_refreshes.fetch_add(1, Relaxed);
        let longest = self.refresh_after.clamp(LONGEST_PAUSE.0, LONGEST_PAUSE.1);
        let pause = (FIRST_PAUSE << failures.min(16)).min(longest);
        let began = lifetime.refresh_at.load(Relaxed);
        (lifetime.refresh_at).store(began.saturating_add(pause), Relaxed);
    }

    #[inline]
    pub(super) fn has_expired(&self, lifetime: Option<&Lifetime>, now: Nanos) -> bool {
        lifetime.is_some_and(|lifetime| now >= self.deadline(lifetime))
    }

    /// The entry's age. Unless it has expired, this restarts its time to idle.
    pub(super) fn read(&self, lifetime: &Lifetime) -> Age {
        let now = self.now();
        let age = self.age(Some(lifetime), now);
        let unstamped = now.saturating_sub(lifetime.read_at.load(Relaxed));
        if age != Age::Expired && unstamped >= self.idle_slack {
            lifetime.read_at.fetch_max(now, Relaxed);
        }
        age
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Age {
    Fresh,
    DueForRefresh,
    Expired,
}

/// One entry's times. The atomics order nothing.
pub(super) struct Lifetime {
    expires_at: Nanos,
    /// When a refresh falls due, or when the one under way began.
    refresh_at: AtomicU64,
    /// The refresh that is under way, if any.
    refresh_id: AtomicU32,
    failed_refreshes: AtomicU32,
    read_at: AtomicU64,
    /// The [`TimerId`] of the entry's timer. Used only under the write lock.
    timer: [AtomicU64; 2],
}

impl Lifetime {
    pub(super) fn timer(&self) -> TimerId {
        (self.timer[0].load(Relaxed), self.timer[1].load(Relaxed))
    }

    pub(super) fn set_timer(&self, (at, number): TimerId) {
        self.timer[0].store(at, Relaxed);
        self.timer[1].store(number, Relaxed);
    }

    fn wants_refresh(&self, now: Nanos) -> bool {
        now >= self.refresh_at.load(Relaxed) && self.refresh_id.load(Relaxed) == NO_REFRESH
    }

    /// Says whether `id` won the right to refresh the entry.
    pub(super) fn begin_refresh(&self, id: RefreshId, now: Nanos) -> bool {
        let exchange = (self.refresh_id).compare_exchange(NO_REFRESH, id.get(), Relaxed, Relaxed);
        (exchange.map(|_| self.refresh_at.store(now, Relaxed))).is_ok()
    }

    pub(super) fn refresh_id(&self) -> Option<RefreshId> {
        RefreshId::new(self.refresh_id.load(Relaxed))
    }

    /// Takes the right to refresh the entry away from `id`, if that has it.
    pub(super) fn end_refresh(&self, id: RefreshId) {
        _ = (self.refresh_id).compare_exchange(id.get(), NO_REFRESH, Relaxed, Relaxed);
    }
}
