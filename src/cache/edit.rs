//! One write to a cache: it changes the entries, the policy, the timers and the index together.
//!
//! All of this runs under the write lock. Each step runs the user's code before it changes any entry,
//! so a panic leaves them in agreement. Nothing of the user's is dropped here, and the listener is
//! not called: that is left to the [`Aftermath`].

use std::borrow::Borrow;

use super::entry::CacheEntry;
use super::expiry::Nanos;
use super::listener::RemovalCause::{self, Expired, Explicit, Replaced, Size};
use super::ordered_index::OrderedIndex;
use super::policy::{self, Policy};
use super::queues::{MAX_LEN, Position, Queue};
use super::store::Store;
use super::table::Entries;
use super::write::{Aftermath, WriteState};
use super::{Key, Value};
use crate::unwind::{Contained, catch};

/// How many timers an insert attends to, so that expiry outruns inserts even with no worker.
const TIMERS_PER_INSERT: usize = 2;
/// The most timers that one eviction looks at. Hits do not move a timer, so many may be due for
/// entries that have not expired.
const TIMERS_PER_EVICTION: usize = 16;

/// An entry that is ready to be stored. It is made outside the lock and lent to the write, so that
/// it is dropped outside too if the write does not take it.
pub(super) type NewEntry<K, V> = Option<Box<CacheEntry<K, V>>>;

/// One write in progress. The clock is read once, as it begins.
pub(super) struct Edit<'a, K, V> {
    pub(super) store: &'a Store<K, V>,
    pub(super) state: &'a mut WriteState<K, V>,
    /// Most writes leave none, so it is made by the first step that needs it.
    pub(super) aftermath: &'a mut Option<Box<Aftermath<K, V>>>,
    pub(super) now: Nanos,
}

impl<K: Key, V: Value> Edit<'_, K, V> {
    pub(super) fn aftermath(&mut self) -> &mut Aftermath<K, V> {
        self.aftermath.get_or_insert_default()
    }

    /// The key's entry, even if that has expired.
    #[inline]
    pub(super) fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&CacheEntry<K, V>>
    where
        K: Borrow<Q>,
    {
        (self.state.entries).find(hash, |entry| entry.key.borrow() == key)
    }

    /// As [`find`](Self::find). Meanwhile it fetches what [`put`](Self::put) will need for the key.
    #[inline]
    pub(super) fn find_to_replace(&self, hash: u64, key: &K) -> Option<&CacheEntry<K, V>> {
        self.state.policy.prefetch(hash);
        self.find(hash, key)
    }

    #[inline]
    pub(super) fn has_expired(&self, entry: &CacheEntry<K, V>) -> bool {
        self.store.expiry.has_expired(entry.lifetime(), self.now)
    }

    /// Keeps the running loads and updates of some keys from storing anything. Those keys are the ones
    /// that are `covered`, among those with one hash or else among all.
    #[inline]
    fn overtake(&mut self, hash: Option<u64>, covered: impl Fn(&K) -> bool, cause: RemovalCause) {
        if !self.state.flights.is_empty() {
            let wake = &mut |waker| self.aftermath.get_or_insert_default().wakeups.0.push(waker);
            self.state.flights.supersede(hash, &covered, wake);
        }
        if !self.state.updates.is_empty() {
            self.state.updates.overtake(hash, covered, cause);
        }
    }

    /// [Puts](Self::put) an entry, and overtakes what is running for its key.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, new: &mut NewEntry<K, V>) {
        let Some(entry) = new.as_deref() else { return };
        let old = (self.find_to_replace(hash, &entry.key)).map(CacheEntry::position);
        self.overtake(Some(hash), |key| *key == entry.key, Replaced);
        self.put(hash, old, new);
    }

    /// Stores an entry after making room for it, or else reports it as evicted. Either way it removes the
    /// key's `old` entry.
    pub(super) fn put(&mut self, hash: u64, mut old: Option<Position>, new: &mut NewEntry<K, V>) {
        let Some(entry) = new.as_deref() else { return };
        let (weight, capacity) = (entry.weight(), self.store.capacity());
        let (usage, feedback) = (entry.usage(), &self.store.feedback);
        if let Some(position) = old {
            usage.inherit(self.state.entries.at(position).usage());
            feedback.note_use(usage);
        }
        if weight > capacity || capacity == 0 || self.has_expired(entry) {
            return self.refuse(old, new);
        }
        let state = &mut *self.state;
        // The cache is over its capacity only while `set_capacity` is evicting. An insert then makes
        // room only for itself.
        let limit = state.entries.weight().max(capacity) - weight;
        let mut queue = match old {
            _ if weight == 0 => Queue::Exempt,
            None => (state.policy).arrive((hash, weight, usage), &mut state.entries, feedback),
            Some(position) if weight <= state.entries.at(position).weight() => {
                return self.replace(position, new, None);
            }
            Some(position) => {
                // The old entry stays readable while room is made, and must not be what goes.
                state.timers.cancel(state.entries.at(position));
                old = Some(state.entries.requeue(position, Queue::Exempt));
                match position.queue() {
                    Queue::Exempt => Queue::Window,
                    queue => queue,
                }
            }
        };
        if state.policy.is_oversized(weight, capacity) {
            if !self.is_worth_room(hash, limit) {
                self.state.policy.note_eviction(hash, usage, Queue::Window);
                return self.refuse(old, new);
            }
            queue = Queue::Main;
        }
        let incoming = if queue == Queue::Window { weight } else { 0 };
        if let Some(position) = old {
            if weight > 0 {
                self.make_room(limit, usize::MAX, incoming);
            }
            return self.replace(position, new, Some(queue));
        }
        if !self.make_room(limit, MAX_LEN, incoming) {
            return self.refuse(None, new);
        }
        let Some(entry) = new.take() else { return };
        self.state.timers.set(&entry, hash, &self.store.expiry);
        self.state.entries.insert(hash, entry, queue);
        self.change_index(|index, entries| index.add(hash, entries));
    }

    fn replace(&mut self, position: Position, new: &mut NewEntry<K, V>, queue: Option<Queue>) {
        let Some(entry) = new.take() else { return };
        let old = self.state.entries.at(position);
        self.state.timers.cancel(old);
        self.state.timers.set(&entry, old.hash, &self.store.expiry);
        let cause = self.store.count_removal(old, Replaced, self.now);
        self.state.entries.replace(position, entry, queue, cause);
    }

    /// Removes a key's old entry, and reports its new one as evicted.
    #[cold]
    fn refuse(&mut self, old: Option<Position>, new: &mut NewEntry<K, V>) {
        old.inspect(|&position| self.remove_at(position, Replaced));
        self.decline(new, Size);
    }

    /// Reports a new entry as removed, without ever storing it.
    pub(super) fn decline(&mut self, new: &mut NewEntry<K, V>, cause: RemovalCause) {
        if let Some(entry) = new.take() {
            let cause = self.store.count_removal(&entry, cause, self.now);
            self.state.entries.decline(entry, cause);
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

    /// Evicts down to a weight of `limit` and to below `max_len` entries, and says whether it could.
    /// `incoming` is the weight that is about to join the window.
    #[inline]
    fn make_room(&mut self, limit: u64, max_len: usize, incoming: u64) -> bool {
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

    /// Takes one step towards the capacity, and says whether more may be needed.
    pub(super) fn trim(&mut self) -> bool {
        let capacity = self.store.capacity();
        if self.state.entries.weight() > capacity {
            // The window shrinks first, so that its hot entries are not judged as newcomers.
            return self.spill(0) || self.evict(0);
        }
        // A capacity of 0 holds not even the entries that weigh nothing.
        let weightless = self.state.entries.front(Queue::Exempt);
        let Some(entry) = weightless.filter(|_| capacity == 0) else {
            return false;
        };
        self.remove_at(entry.position(), Size);
        true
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
        let (capacity, entries) = (self.store.capacity(), &mut self.state.entries);
        let victim = self.state.policy.choose_victim(capacity, incoming, entries);
        (victim.map(|position| self.remove_at(position, Size))).is_some()
    }

    /// Takes `count` timers that are due, and removes each entry or sets its timer again. Says
    /// whether there were that many.
    pub(super) fn expire(&mut self, count: usize) -> bool {
        for _ in 0..count {
            let Some((hash, entry)) = self.state.timers.pop_due(self.now, &self.state.entries)
            else {
                return false;
            };
            if self.has_expired(entry) {
                self.remove_at(entry.position(), Expired);
            } else {
                self.state.timers.set(entry, hash, &self.store.expiry);
            }
        }
        true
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
            let index = self.state.index.take();
            self.aftermath().litter.push(Box::new(index));
        }
        result
    }

    #[inline]
    pub(super) fn remove_at(&mut self, position: Position, cause: RemovalCause) {
        let cause = self.forget(position, cause);
        self.state.entries.remove(position, cause);
    }

    /// Takes an entry that is about to leave out of the index and the timers, and counts it. Gives the
    /// cause to report.
    #[inline]
    fn forget(&mut self, position: Position, cause: RemovalCause) -> RemovalCause {
        let filed = self.change_index(|index, entries| index.remove(&entries.at(position).key));
        if let Some(Some(key)) = filed
            && std::mem::needs_drop::<K>()
        {
            self.aftermath().keys.push(Contained::new(key));
        }
        let entry = self.state.entries.at(position);
        self.state.timers.cancel(entry);
        self.store.count_removal(entry, cause, self.now)
    }

    /// Removes a key's entry, and overtakes what is running for the key.
    pub(super) fn invalidate<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q)
    where
        K: Borrow<Q>,
    {
        let position = self.find(hash, key).map(CacheEntry::position);
        self.overtake(Some(hash), |other| other.borrow() == key, Explicit);
        position.inspect(|&position| self.remove_at(position, Explicit));
    }

    /// Removes entries so that no reader sees only some of them gone, and overtakes what is running for
    /// the keys that are `covered`.
    fn invalidate_together(&mut self, mut positions: Vec<Position>, covered: impl Fn(&K) -> bool) {
        self.overtake(None, covered, Explicit);
        // A faulty `Ord` or `Eq` may have led to one entry twice.
        positions.sort_unstable();
        positions.dedup();
        let forget = |position| (position, self.forget(position, Explicit));
        let removals = Vec::from_iter(positions.into_iter().map(forget));
        self.state.entries.remove_together(&removals);
        self.aftermath().is_unordered = true;
    }

    /// Invalidates the keys that are `within` a run. The keys before it are those that are `below` it.
    pub(super) fn invalidate_run(
        &mut self,
        below: impl Fn(&K) -> bool,
        within: impl Fn(&K) -> bool,
    ) {
        let WriteState { entries, index, .. } = &mut *self.state;
        let index = index.get_or_insert_with(|| OrderedIndex::of(entries));
        let run = index.run(below, &within, entries);
        self.invalidate_together(run, within);
    }

    /// Invalidates the live entries that match. Any value that is being loaded or refreshed might match too.
    pub(super) fn invalidate_if(&mut self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let chosen = self.state.entries.all().filter(|entry| {
            entry.revoke_refresh();
            !self.has_expired(entry) && matches(&entry.key, entry.value())
        });
        let positions = Vec::from_iter(chosen.map(|entry| entry.position()));
        let count = positions.len();
        self.invalidate_together(positions, |_| true);
        count
    }

    /// Invalidates every key. All that takes O(n) is left to the aftermath.
    pub(super) fn invalidate_all(&mut self) {
        self.overtake(None, |_| true, Explicit);
        let (state, aftermath) = (&mut *self.state, self.aftermath.get_or_insert_default());
        state.entries.clear();
        state.policy = Policy::new();
        let (timers, index) = (std::mem::take(&mut state.timers), state.index.take());
        state.index = index.as_ref().map(|_| OrderedIndex::of(&state.entries));
        aftermath.litter.push(Box::new((timers, index)));
        aftermath.is_unordered = true;
    }
}
