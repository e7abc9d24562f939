//! Decides which entry leaves a full cache. No threads: the writer that needs the room runs it.
//!
//! It has the window and the contest of W-TinyLFU, with the hit counters and ghosts of S3-FIFO. A
//! newcomer waits in a first-in, first-out *window*. When its turn comes it moves to the *main* queue
//! if it was read meanwhile, or if the sketch rates it clearly above the main queue's next victim.
//! The main queue is a clock: each hit buys an entry one more round. A key that returns soon after
//! its eviction may skip the window.
//!
//! With weights, every contest is of reads for each unit of weight, and a light entry is charged a
//! hit for only some of its rounds. Hits are counted in the entries, and the sketch only settles
//! contests. So the policy does well even when the sketch is narrow, sampled or behind.

mod ghosts;
mod queues;
mod usage;
mod window;

use rand::RngExt;

use self::usage::Tick;
use self::window::{KeyHistory, WindowSize};
use crate::hash::Generator;

pub(super) use queues::{EntryId, Queue, Queues, SlabSlot, push_frugally};
pub(super) use usage::{Feedback, LastMiss, SharedTick, Usage};

/// The most entries that one eviction spares, which bounds its time when every entry is hot.
const MAX_SWEEP: usize = 256;
/// The most entries that one spill moves.
const MAX_SPILL: usize = 16;
/// The policy's time moves on by this many ticks in the time that it takes for a cacheful of keys
/// to arrive.
const TICKS_PER_FILL: usize = 16;
/// An entry that was read within this many ticks is in use, however quickly other keys return.
const LEAST_STALE_AGE: Tick = 5;
/// One unread entry may be chance. It takes so many in a row to show that the traffic has moved, unless
/// that one has been unread for a long time.
const STALE_IN_A_ROW: usize = 4;
const LONG_STALE_AGE: Tick = 2 * TICKS_PER_FILL as Tick;
/// An entry is heavy if it weighs more than this many of the mean.
const HEAVY: u64 = 2;
/// However wide the window is, a heavy entry over the capacity divided by this must win a contest
/// to get in.
const WIDEST_NEWCOMER_DIVISOR: u64 = 3;
/// An entry of this many times the mean weight is charged a hit for every round of the clock.
const ALWAYS_CHARGED_TIMES_MEAN: u64 = 8;
/// However light it is, an entry is charged for one round in this many.
const MOST_ROUNDS_PER_CHARGE: u64 = 256;

/// How far from the front of a queue entries are fetched from memory: by each eviction, and by a sweep
/// that is catching up with those.
const SCOUTING_DISTANCE: u32 = 16;
const SWEEP_SCOUTING_DISTANCE: u32 = 6;
/// A smaller cache than this stays in the processor's own.
const LEAST_LEN_TO_SCOUT: usize = 2048;

/// What the policy needs to know about the entries.
pub(super) trait Residents {
    /// The usage and weight of an entry that is in the cache.
    fn get(&self, id: EntryId) -> (&Usage, u64);
    /// Says that the entry with one hash will be looked at soon, and another after it.
    fn prefetch_entries(&self, soon: u64, later: u64);
    /// Says that an entry may soon be evicted.
    fn prefetch_removal(&self, id: EntryId);
    fn prefetch_estimate(&self, hash: u64);
    /// The sketch's count of reads, hits and misses alike.
    fn estimate(&self, hash: u64) -> u64;
}

pub(super) struct Policy {
    queues: Queues,
    /// Room is made before an entry is added, so these never pass a capacity.
    weight: u64,
    window_weight: u64,
    /// The sum of the squared weights, each capped at 32 bits.
    sum_of_squares: u128,
    window: WindowSize,
    now: Tick,
    arrivals_this_tick: usize,
    last_missed: u64,
    /// A hash and its estimate, from this tick.
    last_rival: Option<(u64, u64)>,
    /// For each queue, the last two hashes that were scouted.
    scouted: [[u64; 2]; 2],
    generator: Generator,
}

#[inline]
fn square(weight: u64) -> u128 {
    u128::from(weight.min(u32::MAX.into()).pow(2))
}

/// Whether `a` reads for `a_weight` are more for each unit of weight than `b` reads for `b_weight`.
#[inline]
fn is_denser((a, a_weight): (u64, u64), (b, b_weight): (u64, u64)) -> bool {
    u128::from(a) * u128::from(b_weight.max(1)) > u128::from(b) * u128::from(a_weight.max(1))
}

impl Policy {
    pub(super) fn new(generator: Generator) -> Self {
        Self {
            queues: Queues::new(),
            weight: 0,
            window_weight: 0,
            sum_of_squares: 0,
            window: WindowSize::new(),
            now: 0,
            arrivals_this_tick: 0,
            last_missed: 0,
            last_rival: None,
            scouted: [[0; 2]; 2],
            generator,
        }
    }

    /// Forgets every entry, and what it has learned.
    pub(super) fn clear(&mut self) {
        *self = Self {
            now: self.now,
            ..Self::new(self.generator.clone())
        };
    }

    #[inline]
    pub(super) fn queues(&self) -> &Queues {
        &self.queues
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    #[inline]
    pub(super) fn window_share(&self) -> f64 {
        self.window.share()
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        self.queues.memory_bytes() + self.window.memory_bytes()
    }

    /// Whether `weight` is more than so many `times` the mean.
    #[inline]
    fn outweighs_mean(&self, weight: u64, times: u64) -> bool {
        is_denser(
            (weight, 1),
            (self.weight.saturating_mul(times), self.queues.len() as u64),
        )
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.window.prefetch(hash);
    }

    /// Notes the arrival of a key that is not in the cache, and picks its queue.
    #[inline]
    pub(super) fn arrive(
        &mut self,
        hash: u64,
        weight: u64,
        feedback: Feedback<'_>,
        residents: &impl Residents,
    ) -> Queue {
        let len = self.queues.len();
        self.arrivals_this_tick += 1;
        if self.arrivals_this_tick > len / TICKS_PER_FILL {
            (self.now, self.arrivals_this_tick) = (self.now.wrapping_add(1), 0);
            feedback.tick.set(self.now);
            self.last_rival = None;
        }
        self.scout(Queue::Main, SCOUTING_DISTANCE, residents);
        let (history, missed) = (
            self.window.note_arrival(hash, len),
            feedback.last_miss.get(),
        );
        if std::mem::replace(&mut self.last_missed, missed) != missed {
            self.window.note_miss(missed, len);
        }
        let KeyHistory::Evicted(used_at) = history else {
            return Queue::Window;
        };
        let Some(rival) = self.queues.front(Queue::Main) else {
            return Queue::Main;
        };
        let (usage, rival_weight) = residents.get(rival);
        if used_at.is_some_and(|used_at| self.is_main_stale(used_at, usage, residents))
            && (weight / HEAVY <= rival_weight || !self.outweighs_mean(weight, HEAVY))
        {
            usage.set_hits(0);
            return Queue::Main;
        }
        let holder = (self.estimate_rival(rival, residents), rival_weight);
        Queue::from_bit(is_denser((residents.estimate(hash), weight), holder))
    }

    /// The estimate for the front of the main queue, which may meet many newcomers in a row.
    #[inline]
    fn estimate_rival(&mut self, rival: EntryId, residents: &impl Residents) -> u64 {
        let known = self.last_rival.filter(|(hash, _)| *hash == rival.hash);
        let known = known.unwrap_or_else(|| {
            self.prefetch_eviction(rival, residents);
            (rival.hash, residents.estimate(rival.hash))
        });
        self.last_rival.insert(known).1
    }

    /// The test of LIRS: whether a key that was last used at this time has come twice since the front
    /// of the main queue came once. So a new working set gets in, whatever the counts of the old one,
    /// and a long loop does not.
    #[inline]
    fn is_main_stale(&self, used_at: Tick, front: &Usage, residents: &impl Residents) -> bool {
        let bar = self.now.wrapping_sub(used_at).max(LEAST_STALE_AGE);
        let age = |usage: &Usage| self.now.wrapping_sub(usage.used_at());
        let are_next_stale = || {
            let next = self.queues.iter(Queue::Main).take(STALE_IN_A_ROW).skip(1);
            next.take_while(|&id| age(residents.get(id).0) > bar)
                .count()
                + 1
                == STALE_IN_A_ROW
        };
        let front_age = age(front);
        front_age > bar && (front_age > LONG_STALE_AGE || are_next_stale())
    }

    /// Whether an entry is too heavy to be given a trial in the window.
    #[inline]
    pub(super) fn is_oversized(&self, weight: u64, capacity: u64) -> bool {
        self.outweighs_mean(weight, HEAVY)
            && weight > (self.window.limit(capacity)).min(capacity / WIDEST_NEWCOMER_DIVISOR)
    }

    /// Whether an oversized entry is read as much as all those that would have to make `room` for it.
    #[cold]
    pub(super) fn admits(&mut self, hash: u64, mut room: u64, residents: &impl Residents) -> bool {
        let (worth, mut cost) = (residents.estimate(hash), 0);
        for id in self.queues.iter_both() {
            if room == 0 || cost > worth {
                break;
            }
            let (usage, weight) = residents.get(id);
            cost += residents.estimate(id.hash).max(usage.hits().into());
            room = room.saturating_sub(weight);
        }
        if cost > worth {
            self.window.note_declined(hash, self.queues.len());
        }
        cost <= worth
    }

    #[inline]
    pub(super) fn add(&mut self, hash: u64, queue: Queue, usage: &Usage, weight: u64) -> SlabSlot {
        self.weight += weight;
        self.sum_of_squares += square(weight);
        if queue == Queue::Window {
            self.window_weight += weight;
        }
        usage.set_used_at(self.now);
        self.queues.push(hash, queue)
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: SlabSlot, weight: u64) -> Queue {
        let queue = self.queues.queue(slot);
        self.queues.remove(slot);
        self.weight -= weight;
        self.sum_of_squares -= square(weight);
        if queue == Queue::Window {
            self.window_weight -= weight;
        }
        queue
    }

    /// Gives the entries new slots with no gaps, and returns the old id for each new slot.
    pub(super) fn compact(&mut self) -> Vec<EntryId> {
        let old = std::mem::replace(&mut self.queues, Queues::new());
        let keep = |id: &EntryId| _ = self.queues.push(id.hash, old.queue(id.slot));
        old.iter_both().inspect(keep).collect()
    }

    /// Chooses the next entry to evict, for the caller to [`remove`](Self::remove). `incoming` is
    /// the weight that is about to join the window.
    #[inline]
    pub(super) fn choose_victim(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &impl Residents,
    ) -> Option<EntryId> {
        let (victim, usage) = self.hold_contest(capacity, incoming, residents)?;
        let (queue, len) = (self.queues.queue(victim.slot), self.queues.len());
        (self.window).note_eviction(victim.hash, queue, usage.used_at(), len);
        self.scout(Queue::Window, SCOUTING_DISTANCE, residents);
        self.scout(Queue::Main, SCOUTING_DISTANCE, residents);
        Some(victim)
    }

    /// Judging an entry takes a chain of reads from memory: its node, its bucket, and then itself.
    /// Each call fetches one link for each of three entries, long before their turn, so none is
    /// waited for. The calls are spread over a write, as the nodes can only be found one by one.
    #[inline]
    fn scout(&mut self, queue: Queue, distance: u32, residents: &impl Residents) {
        if self.queues.len() >= LEAST_LEN_TO_SCOUT
            && let Some(id) = self.queues.scout(queue, distance)
        {
            let [soon, next] = self.scouted[queue as usize];
            self.scouted[queue as usize] = [next, id.hash];
            residents.prefetch_entries(soon, id.hash);
            // Most of the window is evicted when its turn comes, and most of the main queue is not.
            if queue == Queue::Window {
                residents.prefetch_estimate(id.hash);
                self.prefetch_eviction(id, residents);
            }
        }
    }

    /// Finds a victim. While the window is over its limit, its oldest entry is promoted if it was
    /// read, or else competes with the main queue's victim, and the loser leaves.
    #[inline]
    fn prefetch_eviction(&self, id: EntryId, residents: &impl Residents) {
        residents.prefetch_removal(id);
        self.window.prefetch(id.hash);
    }

    #[inline]
    fn hold_contest<'a>(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &'a impl Residents,
    ) -> Option<(EntryId, &'a Usage)> {
        while let Some(candidate) = self.queues.front(Queue::Window) {
            if !self.window_overflows(capacity, incoming)
                && self.queues.front(Queue::Main).is_some()
            {
                break;
            }
            let (usage, weight) = residents.get(candidate);
            let hits = u64::from(usage.hits());
            if hits > 0 && !self.outweighs_mean(weight, HEAVY * hits) {
                // Reads in quick succession say little about the long run, so they earn a place in
                // the main queue but no further rounds there.
                usage.set_hits(0);
                self.scout(Queue::Window, SCOUTING_DISTANCE, residents);
                self.promote(candidate.slot, weight);
                continue;
            }
            let Some((victim, (victim_usage, victim_weight))) = self.sweep(residents) else {
                return Some((candidate, usage));
            };
            let mut holder = self.estimate_rival(victim, residents);
            if hits == 0 {
                // The margin keeps a scan from getting in on the sketch's noise.
                holder = holder.saturating_add(holder / 2 + 2);
            }
            let challenger = residents.estimate(candidate.hash);
            if !is_denser((challenger, weight), (holder, victim_weight)) {
                return Some((candidate, usage));
            }
            self.promote(candidate.slot, weight);
            return Some((victim, victim_usage));
        }
        self.sweep(residents)
            .map(|(victim, (usage, _))| (victim, usage))
    }

    /// Turns the main queue's clock until the entry at the front is charged a hit that it does not
    /// have.
    #[inline]
    fn sweep<'a>(&mut self, residents: &'a impl Residents) -> Option<(EntryId, (&'a Usage, u64))> {
        let always_charged_weight = self.always_charged_weight();
        let mut spared = 0;
        loop {
            let id = self.queues.front(Queue::Main)?;
            let (usage, weight) = residents.get(id);
            let is_charged = weight >= always_charged_weight
                || self.generator.random_range(0..always_charged_weight)
                    < weight.max(always_charged_weight.div_ceil(MOST_ROUNDS_PER_CHARGE));
            match usage.hits().checked_sub(is_charged.into()) {
                Some(left) if spared < MAX_SWEEP => usage.set_hits(left),
                _ => return Some((id, (usage, weight))),
            }
            self.scout(Queue::Main, SWEEP_SCOUTING_DISTANCE, residents);
            self.queues.move_to_back(id.slot, Queue::Main);
            spared += 1;
        }
    }

    /// The weight from which an entry is charged a hit for every round; a lighter one is charged at
    /// random, in proportion. It is the size-biased mean of the weights, within limits. If every
    /// weight is 0 or 1 it is 0, and all are charged.
    #[inline]
    fn always_charged_weight(&self) -> u64 {
        if self.sum_of_squares == self.weight.into() {
            return 0;
        }
        let mean = self.weight / self.queues.len() as u64;
        let typical = (self.sum_of_squares / u128::from(self.weight)) as u64;
        typical.clamp(mean, mean.saturating_mul(ALWAYS_CHARGED_TIMES_MEAN))
    }

    /// Moves some of the window's excess to the main queue, hits and all, with no contest. Says
    /// whether there may be more.
    #[inline]
    pub(super) fn spill(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &impl Residents,
    ) -> bool {
        (0..MAX_SPILL).all(|_| {
            let front = self.queues.front(Queue::Window);
            let excess = front.filter(|_| self.window_overflows(capacity, incoming));
            excess
                .map(|id| self.promote(id.slot, residents.get(id).1))
                .is_some()
        })
    }

    #[inline]
    fn window_overflows(&self, capacity: u64, incoming: u64) -> bool {
        self.window_weight.saturating_add(incoming) > self.window.limit(capacity)
    }

    #[inline]
    fn promote(&mut self, slot: SlabSlot, weight: u64) {
        self.window_weight -= weight;
        self.queues.move_to_back(slot, Queue::Main);
    }
}
