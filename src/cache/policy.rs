//! Decides which entry leaves a full cache. No threads: the writer that needs the room runs it.
//!
//! A newcomer waits in a first-in, first-out *window*. When its turn comes it moves to the *main*
//! queue if it was read meanwhile, or if the sketch rates it clearly above the main queue's next
//! victim. The main queue is a clock: each hit buys an entry one more round. A key that returns
//! soon after its eviction may skip the window, and tells us which queue was too short.
//!
//! Hits are counted in the entries, and the sketch only settles contests. So the policy does well
//! even when the sketch is narrow, sampled or behind.

use super::entry::Usage;
use super::ghosts::Ghosts;
use super::queues::{Node, Queue, Queues, Slot};

/// The window's share of the capacity: at first, at least and at most.
const FIRST_WINDOW_SHARE: f64 = 0.1;
const MIN_WINDOW_SHARE: f64 = 0.01;
const MAX_WINDOW_SHARE: f64 = 0.9;
/// The window moves by one entry at a time, but a tiny cache would swing wildly on that.
const MAX_WINDOW_STEP: f64 = 1.0 / 30.0;
/// Each queue is judged by the hits that it would have had with this fraction of the cache more.
const MARGIN_DIVISOR: usize = 10;
/// The most entries that one eviction spares, which bounds its time when every entry is hot.
const MAX_SWEEP: usize = 256;
/// The most entries that one spill moves.
const MAX_SPILL: usize = 16;
/// An entry left unread while the cache could have filled this often is cold, whatever its past.
const STALE_AFTER_FILLS: usize = 2;

/// What the policy needs to know about keys.
pub(super) trait Residents<K> {
    /// The hit counter and weight of a key that is in the cache.
    fn usage(&self, key: &K) -> (&Usage, u64);
    fn hash(&self, key: &K) -> u64;
    /// The sketch's count of reads, hits and misses alike.
    fn estimate(&self, hash: u64) -> u64;
}

pub(super) struct Policy<K> {
    queues: Queues<K>,
    /// Sums of `u64` weights, which may pass `u64::MAX` while an entry waits for room.
    weight: u128,
    window_weight: u128,
    window_share: f64,
    /// The policy's clock: how many keys have arrived, wrapping.
    arrivals: u32,
    evicted: Ghosts,
    /// The last few keys that each queue evicted.
    just_evicted: [Ghosts; 2],
}

impl<K> Policy<K> {
    pub(super) fn new() -> Self {
        Self {
            queues: Queues::new(),
            weight: 0,
            window_weight: 0,
            window_share: FIRST_WINDOW_SHARE,
            arrivals: 0,
            evicted: Ghosts::default(),
            just_evicted: Default::default(),
        }
    }

    pub(super) fn queues(&self) -> &Queues<K> {
        &self.queues
    }

    pub(super) fn weight(&self) -> u128 {
        self.weight
    }

    pub(super) fn window_share(&self) -> f64 {
        self.window_share
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let ghosts = self.just_evicted.iter().chain([&self.evicted]);
        self.queues.memory_bytes() + ghosts.map(Ghosts::memory_bytes).sum::<usize>()
    }

    /// Notes the arrival of a key that is not in the cache, and picks its queue.
    pub(super) fn arrive(&mut self, key: &K, residents: &impl Residents<K>) -> Queue {
        self.arrivals = self.arrivals.wrapping_add(1);
        let hash = residents.hash(key);
        let [from_window, from_main] = self.just_evicted.each_mut().map(|ghosts| ghosts.take(hash));
        if from_window != from_main {
            let step = (1.0 / self.queues.len() as f64).min(MAX_WINDOW_STEP);
            let share = self.window_share + if from_window { step } else { -step };
            self.window_share = share.clamp(MIN_WINDOW_SHARE, MAX_WINDOW_SHARE);
        }
        if !(self.evicted.take(hash) || from_window || from_main) {
            return Queue::Window;
        }
        let Some(rival) = self.queues.front(Queue::Main) else {
            return Queue::Main;
        };
        let rival = self.queues.node(rival);
        // In a long loop, a key back from the main queue would push out the very next key to be
        // read, and that one the next. So it gets no credit for its rival being stale.
        if residents.estimate(hash) > residents.estimate(residents.hash(&rival.key))
            || (!from_main && self.is_stale(rival, residents))
        {
            Queue::Main
        } else {
            Queue::Window
        }
    }

    fn is_stale(&self, node: &Node<K>, residents: &impl Residents<K>) -> bool {
        let waited = self.arrivals.wrapping_sub(node.queued_at) as usize;
        waited / STALE_AFTER_FILLS > self.queues.len() && !residents.usage(&node.key).0.has_hits()
    }

    pub(super) fn add(&mut self, key: K, queue: Queue, weight: u64) -> Slot {
        self.weight += u128::from(weight);
        if queue == Queue::Window {
            self.window_weight += u128::from(weight);
        }
        self.queues.push(key, queue, self.arrivals)
    }

    pub(super) fn remove(&mut self, slot: Slot, weight: u64) -> Node<K> {
        let node = self.queues.remove(slot);
        self.weight -= u128::from(weight);
        if node.queue == Queue::Window {
            self.window_weight -= u128::from(weight);
        }
        node
    }

    /// Chooses the next entry to evict, for the caller to [`remove`](Self::remove). `incoming` is
    /// the weight that is about to join the window.
    pub(super) fn choose_victim(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &impl Residents<K>,
    ) -> Option<Slot> {
        let victim = self.hold_contest(capacity, incoming, residents)?;
        let Node { key, queue, .. } = self.queues.node(victim);
        let (hash, len) = (residents.hash(key), self.queues.len());
        self.evicted.remember(hash, len);
        self.just_evicted[*queue as usize].remember(hash, len / MARGIN_DIVISOR);
        Some(victim)
    }

    fn hold_contest(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &impl Residents<K>,
    ) -> Option<Slot> {
        while let Some(candidate) = self.queues.front(Queue::Window) {
            if !self.window_overflows(capacity, incoming)
                && self.queues.front(Queue::Main).is_some()
            {
                break;
            }
            let (usage, weight) = residents.usage(&self.queues.node(candidate).key);
            if usage.has_hits() {
                // Reads in quick succession say little about the long run, so they earn only this.
                usage.clear_hits();
                self.promote(candidate, weight);
                continue;
            }
            let Some(victim) = self.sweep(residents) else {
                return Some(candidate);
            };
            let [challenger, holder] = [candidate, victim]
                .map(|slot| residents.estimate(residents.hash(&self.queues.node(slot).key)));
            // The margin keeps a scan from getting in on the sketch's noise.
            if challenger <= holder.saturating_add(holder / 2 + 2) {
                return Some(candidate);
            }
            self.promote(candidate, weight);
            return Some(victim);
        }
        self.sweep(residents)
    }

    /// Turns the main queue's clock until an entry without hits is at the front, and returns that.
    fn sweep(&mut self, residents: &impl Residents<K>) -> Option<Slot> {
        for _ in 0..MAX_SWEEP {
            let slot = self.queues.front(Queue::Main)?;
            let (usage, _) = residents.usage(&self.queues.node(slot).key);
            if !usage.spend_hit() {
                break;
            }
            self.queues.move_to_back(slot, Queue::Main, self.arrivals);
        }
        self.queues.front(Queue::Main)
    }

    /// Moves some of the window's excess to the main queue, hits and all, with no contest. Says
    /// whether there may be more.
    pub(super) fn spill(
        &mut self,
        capacity: u64,
        incoming: u64,
        residents: &impl Residents<K>,
    ) -> bool {
        (0..MAX_SPILL).all(|_| {
            let front = self.queues.front(Queue::Window);
            let excess = front.filter(|_| self.window_overflows(capacity, incoming));
            excess
                .map(|slot| self.promote(slot, residents.usage(&self.queues.node(slot).key).1))
                .is_some()
        })
    }

    fn window_overflows(&self, capacity: u64, incoming: u64) -> bool {
        let limit = ((capacity as f64 * self.window_share) as u64).max(1);
        self.window_weight + u128::from(incoming) > limit.into()
    }

    fn promote(&mut self, slot: Slot, weight: u64) {
        self.window_weight -= u128::from(weight);
        self.queues.move_to_back(slot, Queue::Main, self.arrivals);
    }
}
