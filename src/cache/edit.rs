//! One write to a cache: it changes the entries, the policy, the timers and the index together.
//!
//! All of this runs under the write lock. Each step runs the user's code before it changes anything,
//! so a panic leaves them in agreement. Nothing of the user's is dropped here, and the listener is
//! not called: that is left to the [`Aftermath`].

use std::borrow::Borrow;
use std::hash::Hash;

use super::entries::{Entries, MAX_LEN, Position, Queue};
use super::entry::CacheEntry;
use super::expiry::Nanos;
use super::flights::{FlightId, Wakeups};
use super::listener::RemovalCause;
use super::ordered_index::OrderedIndex;
use super::policy::{self, Policy};
use super::store::Store;
use super::table::Unlinked;
use super::timers::address;
use super::write::{Aftermath, WriteState};
use crate::unwind::{Contained, catch};

/// How many timers an insert attends to, so that expiry outruns inserts even with no worker.
const TIMERS_PER_INSERT: usize = 2;
/// The most timers that one eviction looks at. Hits do not move a timer, so many may be due for
/// entries that have not expired.
const TIMERS_PER_EVICTION: usize = 16;

/// An entry that is ready to be stored. It is made outside the lock and lent to the write, so that
/// it is dropped outside too if the write does not take it.
pub(super) type NewEntry<K, V> = Option<Box<CacheEntry<K, V>>>;

/// The loads and the updates that are running for the keys of a write.
struct Overtaken(Vec<FlightId>, Vec<usize>);

/// One write in progress. The clock is read once, as it begins.
pub(super) struct Edit<'a, K, V> {
    pub(super) store: &'a Store<K, V>,
    pub(super) state: &'a mut WriteState<K, V>,
    /// Most writes leave none, so it is made by the first step that needs it.
    pub(super) aftermath: &'a mut Option<Box<Aftermath<K, V>>>,
    pub(super) now: Nanos,
}

impl<K, V> Edit<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(super) fn aftermath(&mut self) -> &mut Aftermath<K, V> {
        self.aftermath.get_or_insert_with(Aftermath::new)
    }

    pub(super) fn wake_afterwards(&mut self, wakeups: Wakeups) {
        if !wakeups.is_empty() {
            self.aftermath().wakeups.push(wakeups);
        }
    }

    #[inline]
    fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&CacheEntry<K, V>>
    where
        K: Borrow<Q>,
    {
        self.state
            .entries
            .find(hash, |entry| entry.key.borrow() == key)
    }

    #[inline]
    fn has_expired(&self, entry: &CacheEntry<K, V>) -> bool {
        self.store.expiry.has_expired(entry.lifetime(), self.now)
    }

    /// The key's entry, unless that has expired.
    pub(super) fn live<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&CacheEntry<K, V>>
    where
        K: Borrow<Q>,
    {
        self.find(hash, key)
            .filter(|entry| !self.has_expired(entry))
    }

    /// What is running for the keys that are `covered`, among those with one hash or else among all.
    #[inline]
    fn running(&self, hash: Option<u64>, covered: impl Fn(&K) -> bool) -> Option<Overtaken> {
        let WriteState {
            flights, updates, ..
        } = &*self.state;
        (!flights.is_empty() || !updates.is_empty()).then(|| {
            let is_held = |held, key: &K| hash.is_none_or(|hash| hash == held) && covered(key);
            Overtaken(flights.select(hash, &covered), updates.select(is_held))
        })
    }

    /// Keeps what was [`running`](Self::running) from storing anything.
    #[inline]
    fn overtake(&mut self, running: Option<Overtaken>, cause: RemovalCause) {
        if let Some(Overtaken(flights, updates)) = running {
            let mut wakeups = Wakeups::default();
            self.state.flights.supersede(flights, &mut wakeups);
            self.state.updates.overtake(updates, cause);
            self.wake_afterwards(wakeups);
        }
    }

    /// [Puts](Self::put) an entry, and overtakes what is running for its key.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, new: &mut NewEntry<K, V>) {
        let Some(entry) = new.as_deref() else { return };
        let running = self.running(Some(hash), |key| *key == entry.key);
        self.put(hash, new);
        self.overtake(running, RemovalCause::Replaced);
    }

    /// Stores an entry after making room for it, or else reports it as evicted.
    pub(super) fn put(&mut self, hash: u64, new: &mut NewEntry<K, V>) {
        let Some(entry) = new.as_deref() else { return };
        self.state.policy.prefetch(hash);
        let (weight, capacity) = (entry.weight(), self.store.capacity());
        let mut old = self.find(hash, &entry.key).map(|old| {
            entry.usage().inherit(old.usage());
            self.store.feedback.note_use(entry.usage());
            (old.position(), old.weight())
        });
        if weight > capacity || capacity == 0 || self.has_expired(entry) {
            return self.refuse(old, new);
        }
        // The cache is over its capacity only while `set_capacity` is evicting. An insert then makes
        // room only for itself.
        let limit = self.state.entries.weight().max(capacity) - weight;

        let WriteState {
            entries,
            policy,
            timers,
            ..
        } = &mut *self.state;
        let mut queue = match &mut old {
            _ if weight == 0 => Queue::Exempt,
            None => policy.arrive((hash, weight, entry.usage()), entries, &self.store.feedback),
            Some((position, old_weight)) if weight <= *old_weight => {
                return self.replace(*position, new, None);
            }
            Some((position, old_weight)) => {
                // The old entry stays readable while room is made, and must not be what goes.
                let queue = if *old_weight == 0 {
                    Queue::Window
                } else {
                    position.queue()
                };
                timers.cancel(entries.at(*position).entry);
                *position = entries.requeue(*position, Queue::Exempt);
                queue
            }
        };
        if self.state.policy.is_oversized(weight, capacity) {
            if !self.is_worth_room(hash, limit) {
                (self.state.policy).note_eviction(hash, entry.usage(), Queue::Window);
                return self.refuse(old, new);
            }
            queue = Queue::Main;
        }
        if let Some((position, _)) = old {
            if weight > 0 {
                self.make_room(limit, usize::MAX, (queue, weight));
            }
            return self.replace(position, new, Some(queue));
        }
        if !self.make_room(limit, MAX_LEN, (queue, weight)) {
            return self.refuse(None, new);
        }
        let Some(entry) = new.take() else { return };
        self.set_timer(&entry, hash);
        self.state.entries.insert(hash, entry, queue);
        self.change_index(|index, entries| index.add(hash, entries));
    }

    #[inline]
    fn set_timer(&mut self, entry: &CacheEntry<K, V>, hash: u64) {
        if let Some(lifetime) = entry.lifetime() {
            (self.state.timers).set(entry, hash, self.store.expiry.deadline(lifetime));
        }
    }

    fn replace(&mut self, position: Position, new: &mut NewEntry<K, V>, queue: Option<Queue>) {
        let Some(entry) = new.take() else { return };
        self.set_timer(&entry, self.state.entries.at(position).hash);
        let old = self.state.entries.replace(position, entry, queue);
        self.discard(old, RemovalCause::Replaced);
    }

    /// Removes a key's old entry, and reports its new one as evicted.
    #[cold]
    fn refuse(&mut self, old: Option<(Position, u64)>, new: &mut NewEntry<K, V>) {
        old.inspect(|&(position, _)| self.remove_at(position, RemovalCause::Replaced));
        self.decline(new, RemovalCause::Size);
    }

    /// Reports a new entry as removed, without ever storing it.
    pub(super) fn decline(&mut self, new: &mut NewEntry<K, V>, cause: RemovalCause) {
        if let Some(entry) = new.take() {
            self.discard(entry.into(), cause);
        }
    }

    /// Whether an oversized entry is worth evicting down to `limit` for.
    #[cold]
    fn is_worth_room(&mut self, hash: u64, limit: u64) -> bool {
        while self.state.entries.weight() > limit && self.expire(1) {}
        let (entries, served) = (&self.state.entries, self.store.service.served());
        let room = entries.weight().saturating_sub(limit);
        policy::is_worth(hash, room, entries, |hash| served.frequency(hash))
    }

    /// Evicts down to a weight of `limit` and to below `max_len` entries, and says whether it could. An
    /// entry of some weight is about to join a queue.
    #[inline]
    fn make_room(&mut self, limit: u64, max_len: usize, (queue, weight): (Queue, u64)) -> bool {
        let incoming = if queue == Queue::Window { weight } else { 0 };
        let is_full =
            |entries: &Entries<K, V>| entries.weight() > limit || entries.len() >= max_len;
        if !is_full(&self.state.entries) {
            self.expire(TIMERS_PER_INSERT);
            self.spill(incoming);
        }
        while is_full(&self.state.entries) {
            if !self.evict(incoming) {
                return false;
            }
        }
        true
    }

    /// Takes up to `steps` towards the capacity, and says whether more may be needed.
    pub(super) fn trim(&mut self, steps: usize) -> bool {
        let capacity = self.store.capacity();
        (0..steps).all(|_| {
            if self.state.entries.weight() > capacity {
                // The window shrinks first, so that its hot entries are not judged as newcomers.
                return self.spill(0) || self.evict(0);
            }
            let weightless = self
                .state
                .entries
                .front(Queue::Exempt)
                .map(|first| first.position);
            let unwanted = weightless.filter(|_| capacity == 0);
            (unwanted.map(|position| self.remove_at(position, RemovalCause::Size))).is_some()
        })
    }

    fn spill(&mut self, incoming: u64) -> bool {
        (self.state.policy).spill(self.store.capacity(), incoming, &mut self.state.entries)
    }

    /// Removes an expired entry, or else the policy's choice. Says whether there was any.
    #[inline]
    fn evict(&mut self, incoming: u64) -> bool {
        let len = self.state.entries.len();
        for _ in 0..TIMERS_PER_EVICTION {
            if self.state.timers.next() > self.now || !self.expire(1) {
                break;
            }
            if self.state.entries.len() < len {
                return true;
            }
        }
        let WriteState {
            entries, policy, ..
        } = &mut *self.state;
        let victim = policy.choose_victim(self.store.capacity(), incoming, entries);
        (victim.map(|position| self.remove_at(position, RemovalCause::Size))).is_some()
    }

    /// Takes `count` timers that are due, and removes each entry or sets its timer again. Says
    /// whether there were that many.
    pub(super) fn expire(&mut self, count: usize) -> bool {
        (0..count).all(|_| {
            let Some((hash, at)) = self.state.timers.pop_due(self.now) else {
                return false;
            };
            let entry = self.state.entries.find(hash, |entry| address(entry) == at);
            let entry = entry.expect("a timer is cancelled when its entry leaves");
            match entry
                .lifetime()
                .map(|lifetime| self.store.expiry.deadline(lifetime))
            {
                Some(deadline) if deadline > self.now => {
                    self.state.timers.set(entry, hash, deadline)
                }
                _ => self.remove_at(entry.position(), RemovalCause::Expired),
            }
            true
        })
    }

    /// Changes the index, if there is one. This is part of a write that cannot be undone, so if the key's
    /// `Ord` or `Clone` panics the index is given up, and the next range builds it anew.
    #[inline]
    fn change_index<R>(
        &mut self,
        change: impl FnOnce(&mut OrderedIndex<K>, &Entries<K, V>) -> R,
    ) -> Option<R> {
        let index = self.state.index.as_mut()?;
        let result = catch(|| change(index, &self.state.entries));
        if result.is_none() {
            self.aftermath().index = self.state.index.take();
        }
        result
    }

    #[inline]
    pub(super) fn remove_at(&mut self, position: Position, cause: RemovalCause) {
        let entry = self.state.entries.remove(position);
        self.forget(entry, cause);
    }

    /// Discards an entry whose key has left the cache.
    #[inline]
    fn forget(&mut self, entry: Unlinked<CacheEntry<K, V>>, cause: RemovalCause) {
        if let Some(key) = self
            .change_index(|index, _| index.remove(&entry.key))
            .flatten()
            && std::mem::needs_drop::<K>()
        {
            self.aftermath().keys.push(Contained::new(key));
        }
        self.discard(entry, cause);
    }

    /// Counts an entry that is not in the table, and sends it on its way to being freed. One that had
    /// expired is reported as `Expired`, whatever removed it.
    #[inline]
    fn discard(&mut self, entry: Unlinked<CacheEntry<K, V>>, mut cause: RemovalCause) {
        self.state.timers.cancel(&entry);
        if self.has_expired(&entry) {
            cause = RemovalCause::Expired;
            self.store.counters.expirations.add(1);
        } else if cause == RemovalCause::Size {
            self.store.counters.evictions.add_under_lock(1);
        }
        if self.store.listener.is_some() {
            self.aftermath().unreported.push((entry, cause));
        } else {
            let waste = self.state.entries.waste();
            waste.weight = waste.weight.saturating_add(entry.weight());
            waste.entries.push(entry);
        }
    }

    /// Removes a key's entry, and overtakes what is running for the key.
    pub(super) fn invalidate<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q)
    where
        K: Borrow<Q>,
    {
        let running = self.running(Some(hash), |other| other.borrow() == key);
        if let Some(entry) = self.find(hash, key) {
            self.remove_at(entry.position(), RemovalCause::Explicit);
        }
        self.overtake(running, RemovalCause::Explicit);
    }

    /// Removes entries so that no reader sees only some of them gone.
    fn remove_together(&mut self, mut positions: Vec<Position>, running: Option<Overtaken>) {
        // A faulty `Ord` or `Eq` may have led to one entry twice.
        positions.sort_unstable();
        positions.dedup();
        for entry in self.state.entries.remove_together(&positions) {
            self.forget(entry, RemovalCause::Explicit);
        }
        self.overtake(running, RemovalCause::Explicit);
        self.aftermath().is_unordered = true;
    }

    /// Invalidates the keys that are `within` a run. The keys before it are those that are `below` it.
    pub(super) fn invalidate_run(
        &mut self,
        below: impl Fn(&K) -> bool,
        within: impl Fn(&K) -> bool,
    ) {
        let running = self.running(None, &within);
        let WriteState { entries, index, .. } = &mut *self.state;
        let index = index.get_or_insert_with(|| OrderedIndex::of(entries));
        let run = index.run(below, within, entries);
        self.remove_together(run, running);
    }

    /// Invalidates the live entries that match. Any value that is being loaded or refreshed might match too.
    pub(super) fn invalidate_if(&mut self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let chosen = self.state.entries.all().filter(|resident| {
            resident.entry.revoke_refresh();
            !self.has_expired(resident.entry)
                && matches(&resident.entry.key, resident.entry.value())
        });
        let positions = Vec::from_iter(chosen.map(|resident| resident.position));
        let count = positions.len();
        self.remove_together(positions, self.running(None, |_| true));
        count
    }

    /// Invalidates every key. All that takes O(n) is left to the aftermath.
    pub(super) fn invalidate_all(&mut self) {
        self.overtake(self.running(None, |_| true), RemovalCause::Explicit);
        let (state, aftermath) = (
            &mut *self.state,
            self.aftermath.get_or_insert_with(Aftermath::new),
        );
        aftermath.cleared = Some(Box::new(state.entries.clear()));
        aftermath.timers = std::mem::take(&mut state.timers);
        aftermath.index = (state.index.as_mut())
            .map(|index| std::mem::replace(index, OrderedIndex::of(&state.entries)));
        aftermath.is_unordered = true;
        state.policy = Policy::new();
    }
}
