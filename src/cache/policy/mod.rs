//! Decides which entry leaves a full cache. The writer that needs the room runs it.
//!
//! It follows S3-FIFO (Yang and others, SOSP 2023). A newcomer waits in a first-in, first-out
//! *window*, and moves to the *main* queue if it was read meanwhile. The main queue is a clock, in
//! which each use buys an entry one more round. An evicted key leaves a *ghost*. It differs in three
//! ways:
//!
//! 1. S3-FIFO lets any key that has a ghost into the main queue, so a loop flushes that queue. Here
//!    the key must beat the queue's next victim, in recency as in LIRS or in frequency as in TinyLFU.
//! 2. The [window's size](window) adapts, as in ARC.
//! 3. With weights, every comparison is of uses for each unit of weight.
//!
//! Entries that weigh nothing are in neither queue, since evicting them would make no room.

mod ghosts;
mod usage;
mod window;

use std::collections::BTreeSet;

use self::ghosts::Ghosts;
use self::usage::{History, MAX_FREQUENCY, TICKS_PER_FILL, Tick};
use self::window::{RUN, Standing, WindowSize};
use super::queues::{Position, Queue};
use super::table::{Entries, Link};

pub(super) use usage::{Feedback, Usage};

/// The slots for ghosts: this many for each entry, though a small cache can afford more.
const GHOSTS_PER_ENTRY: usize = 4;
const SMALL_CACHE_GHOSTS: usize = 2048;
/// A returning key beats a victim that has been unused this many times as long as itself.
const STALENESS: u64 = 6;
/// However soon a key returns, an entry that was used within this many ticks is not idle.
const LEAST_IDLE_AGE: u64 = TICKS_PER_FILL as u64 / 2;
/// The most entries that one step moves, which bounds its time when every entry is hot.
const MAX_SWEEP: usize = 256;
/// An entry is heavy or light if its weight differs from the mean by more than this factor.
const HEAVY: u64 = 2;
/// An entry of this many times the mean weight is charged for every round of the clock.
const ALWAYS_CHARGED: u64 = 16;

/// Whether `a` uses for `a_weight` are more for each unit of weight than `b` uses for `b_weight`.
#[inline]
fn is_denser((a, a_weight): (u64, u64), (b, b_weight): (u64, u64)) -> bool {
    u128::from(a) * u128::from(b_weight) > u128::from(b) * u128::from(a_weight)
}

pub(super) struct Policy {
    window: WindowSize,
    ghosts: Ghosts,
    /// The arrivals that are left before the next tick.
    arrivals_left: usize,
    /// Whether the tables of ghosts have been fitted to the cache since the last tick.
    is_fitted: bool,
    /// The mean weight at the last tick, and the greatest that has arrived lately.
    mean_weight: u64,
    heaviest: u64,
    /// The weight that the clock has passed since it last charged a credit.
    uncharged: u64,
    /// The hashes of keys that were warmed, and have yet to arrive.
    warmed: BTreeSet<u64>,
}

impl Policy {
    pub(super) fn new() -> Self {
        Self {
            window: WindowSize::new(),
            ghosts: Ghosts::default(),
            arrivals_left: 0,
            is_fitted: false,
            mean_weight: 1,
            heaviest: 1,
            uncharged: 0,
            warmed: BTreeSet::new(),
        }
    }

    pub(super) fn window_share(&self) -> f64 {
        self.window.share()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let warmed = 2 * size_of::<u64>() * self.warmed.len();
        self.ghosts.memory_bytes() + self.window.memory_bytes() + warmed
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.ghosts.prefetch(hash);
    }

    /// Lets the keys with these hashes skip the window when they next arrive. They take the place of
    /// any earlier ones, so that a cache that is warmed often does not grow.
    pub(super) fn warm(&mut self, hashes: impl Iterator<Item = u64>) {
        self.warmed = hashes.collect();
    }

    /// Notes the arrival of a key that is not in the cache, sets its `usage`, and picks its queue.
    #[inline]
    pub(super) fn arrive<K, V>(
        &mut self,
        (hash, weight, usage): (u64, u64, Usage<'_>),
        entries: &mut Entries<K, V>,
        feedback: &Feedback,
    ) -> Queue {
        self.heaviest = self.heaviest.max(weight);
        match self.arrivals_left.checked_sub(1) {
            Some(left) => self.arrivals_left = left,
            None => self.tick(weight, entries, feedback),
        }
        let now = feedback.now();
        if let Some(missed) = feedback.take_miss().filter(|&missed| missed != hash) {
            self.note_miss(missed, now, entries);
        }
        let (frequency, is_admitted) = if !self.warmed.is_empty() && self.warmed.remove(&hash) {
            (MAX_FREQUENCY, true)
        } else if let Some(ghost) = self.ghosts.take(hash) {
            let wins = self.note_return((hash, weight, ghost), now, entries);
            (ghost.used(now).frequency, wins)
        } else {
            (1, false)
        };
        // Reads in the tick of its arrival do not count. A cache that never fills may see no later tick.
        let used_at = now.wrapping_sub(self.ghosts.is_empty().into());
        usage.set(History { used_at, frequency }, 0);
        if is_admitted {
            Queue::Main
        } else {
            Queue::Window
        }
    }

    #[cold]
    fn tick<K, V>(&mut self, arriving: u64, entries: &Entries<K, V>, feedback: &Feedback) {
        feedback.tick();
        let len = entries.evictable_len();
        (self.arrivals_left, self.is_fitted) = (len / usize::from(TICKS_PER_FILL), false);
        self.mean_weight = entries.weight().checked_div(len as u64).unwrap_or(arriving);
        self.heaviest -= self.heaviest / u64::from(TICKS_PER_FILL);
    }

    /// Learns from a miss that no insert has followed. Where one caller inserts what another reads,
    /// evicted keys never arrive again, and such misses are all that there is to learn from.
    #[cold]
    fn note_miss<K, V>(&mut self, hash: u64, now: Tick, entries: &mut Entries<K, V>) {
        if let Some(ghost) = self.ghosts.note_miss(hash) {
            self.note_return((hash, self.mean_weight, ghost), now, entries);
        }
    }

    /// Resizes the window for an evicted key that is wanted again, and says whether the key may join
    /// the main queue.
    #[inline]
    fn note_return<K, V>(
        &mut self,
        (hash, weight, ghost): (u64, u64, History),
        now: Tick,
        entries: &mut Entries<K, V>,
    ) -> bool {
        let Some(position) = self.turn_clock(entries) else {
            return true;
        };
        let victim = entries.at(position);
        let (history, their_weight) = (victim.usage().history(), victim.weight());
        let (age, their_age) = (ghost.age(now), history.age(now));
        let is_idle = |next: &Link<K, V>| next.usage().history().age(now) > age.max(LEAST_IDLE_AGE);
        let standing = if their_age <= age {
            Standing::Older
        } else if entries.iter(Queue::Main).take(RUN).all(is_idle) {
            Standing::NewerThanAll
        } else {
            Standing::Newer
        };
        // Room for a heavy key costs more, so its return is a weaker reason to make any.
        let strength = match self.is_heavy(weight) {
            true => (HEAVY * self.mean_weight) as f64 / weight as f64,
            false => 1.0,
        };
        (self.window).note_return(hash, standing, strength, entries.evictable_len());

        let staleness = if standing == Standing::NewerThanAll {
            1
        } else {
            STALENESS
        };
        let frequencies = (ghost.used(now).frequency, history.frequency_at(now));
        let (window, limit) = (
            entries.weight_of(Queue::Window),
            self.window.limit(entries.weight()),
        );
        let main_has_room = window.saturating_sub(limit) > weight;
        // The margin of one use keeps the keys of a loop from displacing one another.
        main_has_room
            || is_denser((their_age, weight), (staleness * age, their_weight))
            || is_denser(
                (frequencies.0.into(), weight),
                (u64::from(frequencies.1) + 1, their_weight),
            )
    }

    /// Chooses an entry for the caller to evict. `incoming` is the weight that is about to join the
    /// window.
    #[inline]
    pub(super) fn choose_victim<K, V>(
        &mut self,
        capacity: u64,
        incoming: u64,
        entries: &mut Entries<K, V>,
    ) -> Option<Position> {
        let mut promoted = 0;
        let position = loop {
            let is_due = self.window_overflows(capacity, incoming, entries)
                || entries.weight_of(Queue::Main) == 0;
            let Some(oldest) = entries.front(Queue::Window).filter(|_| is_due) else {
                let position = self.turn_clock(entries)?;
                self.uncharged = 0;
                break position;
            };
            let (position, usage) = (oldest.position(), oldest.usage());
            let is_light = oldest.weight() < self.mean_weight / HEAVY;
            if usage.credit() == 0 && !is_light || promoted == MAX_SWEEP {
                break position;
            }
            usage.set(usage.history(), 0);
            entries.requeue(position, Queue::Main);
            promoted += 1;
        };
        if !self.is_fitted {
            self.fit(entries.evictable_len());
        }
        let victim = entries.at(position);
        self.note_eviction(victim.hash, victim.usage(), position.queue());
        if let Some(soon) = entries.near_front(position.queue()) {
            entries.prefetch(soon.hash);
            self.ghosts.prefetch(soon.hash);
        }
        Some(position)
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, hash: u64, usage: Usage<'_>, queue: Queue) {
        self.ghosts.remember(hash, usage.history());
        self.window.note_eviction(hash, queue, usage.history());
    }

    /// Gives back the memory of ghosts, now that the cache has only `len` entries.
    pub(super) fn shrink(&mut self, len: usize) {
        if !self.ghosts.is_empty() {
            self.fit(len);
        }
    }

    /// The first eviction makes the tables, so a cache that never fills spends no memory on them.
    #[cold]
    fn fit(&mut self, len: usize) {
        let small = SMALL_CACHE_GHOSTS.min(len.saturating_mul(SMALL_CACHE_GHOSTS / 16));
        self.ghosts.fit((GHOSTS_PER_ENTRY * len).max(small));
        self.window.fit(len);
        self.is_fitted = true;
    }

    /// Turns the main queue's clock until the entry at its front is charged a credit that it does not
    /// have. A light entry is charged for only some of its rounds, in proportion to its weight.
    #[inline]
    fn turn_clock<K, V>(&mut self, entries: &mut Entries<K, V>) -> Option<Position> {
        let price = (self.mean_weight.saturating_mul(ALWAYS_CHARGED)).min(self.heaviest);
        let mut spared = 0;
        loop {
            let entry = entries.front(Queue::Main)?;
            let position = entry.position();
            let passed = self.uncharged.saturating_add(entry.weight());
            if passed >= price && entry.usage().credit() == 0 || spared == MAX_SWEEP {
                return Some(position);
            }
            self.uncharged = passed;
            if passed >= price {
                // While recency counts for most, one round takes all credit, which is nearly LRU.
                let (usage, is_lru) = (entry.usage(), self.window.favours_recency());
                let left = if is_lru {
                    0
                } else {
                    usage.credit().saturating_sub(1)
                };
                usage.set(usage.history(), left);
                self.uncharged = 0;
            }
            entries.requeue(position, Queue::Main);
            spared += 1;
        }
    }

    /// Moves some of the window's excess to the main queue, while no eviction is needed. It stops at a
    /// heavy entry that is unread, for which one eviction may have left just enough room. Says whether
    /// there may be more to move.
    #[inline]
    pub(super) fn spill<K, V>(
        &self,
        capacity: u64,
        incoming: u64,
        entries: &mut Entries<K, V>,
    ) -> bool {
        (0..MAX_SWEEP).all(|_| {
            let oldest = entries.front(Queue::Window).filter(|entry| {
                self.window_overflows(capacity, incoming, entries)
                    && (entry.usage().credit() > 0 || !self.is_heavy(entry.weight()))
            });
            let position = oldest.map(|oldest| oldest.position());
            (position.map(|position| entries.requeue(position, Queue::Main))).is_some()
        })
    }

    #[inline]
    fn window_overflows<K, V>(
        &self,
        capacity: u64,
        incoming: u64,
        entries: &Entries<K, V>,
    ) -> bool {
        entries.weight_of(Queue::Window).saturating_add(incoming) > self.window.limit(capacity)
    }

    #[inline]
    fn is_heavy(&self, weight: u64) -> bool {
        weight > self.mean_weight.saturating_mul(HEAVY)
    }

    /// Whether an entry is too heavy to be given a trial in the window.
    #[inline]
    pub(super) fn is_oversized(&self, weight: u64, capacity: u64) -> bool {
        self.is_heavy(weight)
            && weight > (self.window.limit(capacity)).clamp(capacity / 10, capacity / 3)
    }
}

/// Whether an oversized key is read as much as all the entries that would have to make `room` for it.
/// That can be thousands of reads, so the counts are those that the sketch gives to `estimate`.
#[cold]
pub(super) fn is_worth<K, V>(
    hash: u64,
    mut room: u64,
    entries: &Entries<K, V>,
    estimate: impl Fn(u64) -> u64,
) -> bool {
    let (worth, mut cost) = (estimate(hash), 0);
    for entry in entries.iter(Queue::Window).chain(entries.iter(Queue::Main)) {
        if room == 0 || cost > worth {
            break;
        }
        cost += estimate(entry.hash).max(entry.usage().credit().into());
        room = room.saturating_sub(entry.weight());
    }
    cost <= worth
}
