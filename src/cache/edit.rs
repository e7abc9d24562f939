//! One write to a cache: it changes the table, the index, the policy and the timers together.
//!
//! All of this runs under the write lock. Each step runs the user's code before it changes anything,
//! so a panic leaves the four in agreement. Nothing is dropped here, and the listener is not called:
//! what leaves is noted in [`Removals`].

use std::borrow::Borrow;

use super::contents::CacheView;
use super::entry::CacheEntry;
use super::expiry::{Expiry, Nanos};
use super::fences::{Entries, Fences};
use super::listener::RemovalCause;
use super::ordered_index::{EntryTable, MAX_LEN, OrderedIndex};
use super::policy::{EntryId, Feedback, Policy, Queue, Residents, Usage};
use super::removals::Removals;
use super::timers::Timers;
use crate::engine::Engine;
use crate::hash::Generator;

/// How many timers an insert attends to, so that expiry outruns inserts even with no worker.
const TIMERS_PER_INSERT: usize = 2;

const SLOT_HAS_ENTRY: &str = "each slot's entry is in the table, under the slot's hash";

/// What the write lock guards. Each entry has a slot in the policy, a place in the index, and a timer
/// if it can expire.
pub(super) struct WriteState<K, V> {
    pub(super) table: EntryTable<K, V>,
    pub(super) index: OrderedIndex<K>,
    pub(super) policy: Policy,
    pub(super) timers: Timers,
}

impl<K, V> WriteState<K, V> {
    pub(super) fn new(generator: &Generator) -> Self {
        Self {
            table: EntryTable::new(Fences::new()),
            index: OrderedIndex::new(generator.clone()),
            policy: Policy::new(generator.clone()),
            timers: Timers::default(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.policy.queues().len()
    }
}

/// The entry that the policy knows by `id`.
#[inline]
fn resident<K, V>(entries: &Entries<K, V>, id: EntryId) -> &CacheEntry<K, V> {
    let found = entries.find(id.hash, CacheEntry::has(id));
    found.expect(SLOT_HAS_ENTRY)
}

/// Takes an entry out of the policy and the timers.
#[inline]
fn unqueue<K, V>(policy: &mut Policy, timers: &mut Timers, entry: &CacheEntry<K, V>) -> Queue {
    if let Some(lifetime) = entry.lifetime() {
        timers.cancel(entry.slot(), lifetime);
    }
    policy.remove(entry.slot(), entry.weight())
}

/// The policy's view of the table, the index and the sketch.
struct CacheResidents<'a, K, V>(
    &'a Entries<K, V>,
    &'a OrderedIndex<K>,
    &'a Engine<CacheView<K, V>>,
);

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Residents for CacheResidents<'_, K, V> {
    #[inline]
    fn get(&self, id: EntryId) -> (&Usage, u64) {
        let entry = resident(self.0, id);
        (entry.usage(), entry.weight())
    }

    #[inline]
    fn prefetch_entries(&self, soon: u64, later: u64) {
        self.0.prefetch_bucket(later);
        self.0.prefetch_entry(soon);
    }

    #[inline]
    fn prefetch_removal(&self, id: EntryId) {
        self.1.prefetch_place(id.slot);
    }

    #[inline]
    fn prefetch_estimate(&self, hash: u64) {
        self.2.prefetch_frequency(hash);
    }

    #[inline]
    fn estimate(&self, hash: u64) -> u64 {
        self.2.frequency(hash)
    }
}

/// An entry that is ready to be stored. It is made outside the lock and lent to the write, so that
/// it is dropped outside too if the write does not take it.
pub(super) type NewEntry<K, V> = Option<Box<CacheEntry<K, V>>>;

/// One write in progress. The clock and the capacity are read once, as it begins.
pub(super) struct CacheEdit<'a, K, V> {
    pub(super) state: &'a mut WriteState<K, V>,
    pub(super) removals: &'a mut Removals<K, V>,
    pub(super) engine: &'a Engine<CacheView<K, V>>,
    pub(super) feedback: Feedback<'a>,
    pub(super) expiry: &'a Expiry<K, V>,
    pub(super) capacity: u64,
    pub(super) now: Nanos,
}

impl<K, V> CacheEdit<'_, K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    #[inline]
    fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<(EntryId, &CacheEntry<K, V>)>
    where
        K: Borrow<Q>,
    {
        let (entries, queues) = (self.state.table.root(), self.state.policy.queues());
        let entry = entries.find(hash, |entry| entry.key.borrow() == key)?;
        // Not `hash`, which a faulty `Hash` may have changed since the entry was added.
        Some((queues.id(entry.slot()), entry))
    }

    fn has_expired(&self, entry: &CacheEntry<K, V>) -> bool {
        self.expiry.has_expired(entry.lifetime(), self.now)
    }

    /// The key's entry, unless that has expired.
    pub(super) fn live<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&CacheEntry<K, V>>
    where
        K: Borrow<Q>,
    {
        let (_, entry) = self.find(hash, key)?;
        (!self.has_expired(entry)).then_some(entry)
    }

    /// Stores an entry after making room for it, or else reports it as evicted.
    pub(super) fn insert(&mut self, hash: u64, new: &mut NewEntry<K, V>) {
        let Some(entry) = new.as_deref() else { return };
        let (weight, old) = (entry.weight(), self.find(hash, &entry.key));
        let old = old.map(|(id, old)| {
            entry.usage().set_hits(old.usage().hits());
            id
        });
        if weight > self.capacity || self.capacity == 0 || self.has_expired(entry) {
            old.inspect(|&id| self.remove_id(id, RemovalCause::Replaced));
            return self.decline(new);
        }
        // Each estimate from the sketch takes an epoch pin. Inside this outer one, those need no
        // fence.
        let _pinned = self.engine.pin();
        // The cache is over its capacity only while `set_capacity` is evicting. An insert then
        // makes room only for itself.
        let limit = self.state.policy.weight().max(self.capacity) - weight;

        let (hash, place, mut queue) = match old {
            Some(id) => (id.hash, self.state.index.place(id.slot), self.unqueue(id)),
            None => {
                let WriteState {
                    table,
                    index,
                    policy,
                    ..
                } = &mut *self.state;
                policy.prefetch(hash);
                self.engine.prefetch_frequency(hash);
                let reserved = index.reserve((&entry.key, hash), table, |entries, index| {
                    policy.arrive(
                        hash,
                        weight,
                        self.feedback,
                        &CacheResidents(entries, index, self.engine),
                    )
                });
                let Some((place, queue)) = reserved else {
                    return self.decline(new);
                };
                (hash, place, queue)
            }
        };
        if self.state.policy.is_oversized(weight, self.capacity) {
            if !self.admits(hash, limit) {
                self.state.index.release(place);
                old.inspect(|&id| self.unlink(id, RemovalCause::Replaced));
                return self.decline(new);
            }
            queue = Queue::Main;
        }
        self.make_room(limit, if queue == Queue::Window { weight } else { 0 });

        let Some(entry) = new.take() else { return };
        let WriteState {
            table,
            index,
            policy,
            timers,
        } = &mut *self.state;
        let slot = policy.add(hash, queue, entry.usage(), weight);
        entry.set_slot(slot);
        index.assign(slot, place);
        if let Some(lifetime) = entry.lifetime() {
            timers.set(slot, lifetime, self.expiry.deadline(lifetime));
        }
        match old {
            None => table.insert(hash, entry, |entry| policy.queues().id(entry.slot()).hash),
            Some(id) => {
                let replaced = table.replace(hash, CacheEntry::has(id), entry);
                (self.removals).note(replaced, RemovalCause::Replaced, (self.expiry, self.now));
            }
        }
    }

    /// Reports a new entry as evicted, without ever storing it.
    fn decline(&mut self, new: &mut NewEntry<K, V>) {
        let declined = new.take().and_then(|entry| self.state.table.decline(entry));
        (self.removals).note(declined, RemovalCause::Size, (self.expiry, self.now));
    }

    /// Whether an oversized entry is worth evicting down to `limit` for.
    #[cold]
    fn admits(&mut self, hash: u64, limit: u64) -> bool {
        while self.state.policy.weight() > limit && self.expire(1) {}
        let WriteState {
            table,
            index,
            policy,
            ..
        } = &mut *self.state;
        let room = policy.weight().saturating_sub(limit);
        policy.admits(
            hash,
            room,
            &CacheResidents(table.root(), index, self.engine),
        )
    }

    /// Evicts down to `limit`. `incoming` is the weight that is about to join the window.
    #[inline]
    fn make_room(&mut self, limit: u64, incoming: u64) {
        let is_full =
            |state: &WriteState<K, V>| state.policy.weight() > limit || state.len() == MAX_LEN;
        if is_full(self.state) {
            while self.evict(incoming) && is_full(self.state) {}
        } else {
            self.expire(TIMERS_PER_INSERT);
            self.spill(incoming);
        }
    }

    /// Takes up to `steps` towards the capacity, and says whether more may be needed.
    pub(super) fn trim(&mut self, steps: usize) -> bool {
        (0..steps).all(|_| {
            let is_over = self.capacity == 0 || self.state.policy.weight() > self.capacity;
            // The window shrinks first, so that its hot entries are not judged as newcomers.
            is_over && (self.spill(0) || self.evict(0))
        })
    }

    fn spill(&mut self, incoming: u64) -> bool {
        let lookup = CacheResidents(self.state.table.root(), &self.state.index, self.engine);
        self.state.policy.spill(self.capacity, incoming, &lookup)
    }

    /// Removes an expired entry, or else the policy's choice. Says whether there was any.
    fn evict(&mut self, incoming: u64) -> bool {
        /// The most timers that one eviction looks at. Hits do not move a timer, so many may be due
        /// for entries that have not expired.
        const PATIENCE: usize = 16;
        let len = self.state.len();
        for _ in 0..PATIENCE {
            if self.state.timers.next() > self.now || !self.expire(1) {
                break;
            }
            if self.state.len() < len {
                return true;
            }
        }
        let lookup = CacheResidents(self.state.table.root(), &self.state.index, self.engine);
        let victim = self
            .state
            .policy
            .choose_victim(self.capacity, incoming, &lookup);
        victim
            .map(|id| self.remove_id(id, RemovalCause::Size))
            .is_some()
    }

    /// Takes `count` timers that are due, and removes each entry or sets its timer again. Says
    /// whether there were that many.
    pub(super) fn expire(&mut self, count: usize) -> bool {
        for _ in 0..count {
            let Some(slot) = self.state.timers.pop_due(self.now) else {
                return false;
            };
            let id = self.state.policy.queues().id(slot);
            match resident(self.state.table.root(), id).lifetime() {
                Some(lifetime) if !self.expiry.has_expired(Some(lifetime), self.now) => {
                    self.state
                        .timers
                        .set(slot, lifetime, self.expiry.deadline(lifetime));
                }
                _ => self.remove_id(id, RemovalCause::Expired),
            }
        }
        true
    }

    #[inline]
    fn unqueue(&mut self, id: EntryId) -> Queue {
        let entry = resident(self.state.table.root(), id);
        unqueue(&mut self.state.policy, &mut self.state.timers, entry)
    }

    /// Takes an entry out of the table.
    #[inline]
    fn unlink(&mut self, id: EntryId, cause: RemovalCause) {
        let removed = self.state.table.remove(id.hash, CacheEntry::has(id));
        self.removals.note(removed, cause, (self.expiry, self.now));
    }

    fn remove_id(&mut self, id: EntryId, cause: RemovalCause) {
        let WriteState {
            table,
            index,
            policy,
            timers,
        } = &mut *self.state;
        index.release(index.place(id.slot));
        let removed = table.remove(id.hash, CacheEntry::has(id));
        let entry = removed.as_ref().expect(SLOT_HAS_ENTRY).get();
        unqueue(policy, timers, entry);
        self.removals.note(removed, cause, (self.expiry, self.now));
    }

    pub(super) fn remove<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some((id, _)) = self.find(hash, key) {
            self.remove_id(id, RemovalCause::Explicit);
        }
    }

    /// Removes entries so that no reader sees only some of them gone.
    pub(super) fn remove_together(&mut self, ids: &[EntryId]) {
        for &id in ids {
            self.state.index.release(self.state.index.place(id.slot));
            self.unqueue(id);
        }
        self.removals.is_unordered = true;
        let entries = ids.iter().map(|&id| (id.hash, CacheEntry::has(id)));
        self.state.table.remove_together(entries, |removed| {
            (self.removals).note(
                Some(removed),
                RemovalCause::Explicit,
                (self.expiry, self.now),
            );
        });
    }

    /// Removes the live entries that `matches`, and revokes the refreshes of the rest.
    pub(super) fn remove_if(&mut self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let mut ids = Vec::new();
        for entry in self.state.table.root().iter() {
            if let Some(lifetime) = entry.lifetime() {
                lifetime
                    .refresh_id()
                    .inspect(|&id| lifetime.end_refresh(id));
            }
            if !self.has_expired(entry) && matches(&entry.key, entry.value()) {
                ids.push(self.state.policy.queues().id(entry.slot()));
            }
        }
        self.remove_together(&ids);
        ids.len()
    }

    /// Returns the old timers, which take O(n) to drop.
    pub(super) fn clear(&mut self) -> Timers {
        self.removals.is_unordered = true;
        self.removals.count += self.state.len();
        self.removals.weight = self.state.policy.weight();
        self.removals.cleared = self.state.table.clear(Fences::new()).map(|old| old.keep());
        self.state.index.clear();
        self.state.policy.clear();
        std::mem::take(&mut self.state.timers)
    }

    /// Gives back the room that removals have left.
    #[inline]
    pub(super) fn tidy(&mut self) {
        let WriteState {
            table,
            index,
            policy,
            ..
        } = &mut *self.state;
        index.tidy(table);
        table.shrink(|entry| policy.queues().id(entry.slot()).hash);
        if policy.queues().is_sparse() {
            self.renumber();
        }
    }

    /// Compacts the policy's slab, and has the index, the timers and the entries follow the new
    /// slots.
    #[cold]
    fn renumber(&mut self) {
        let WriteState {
            table,
            index,
            policy,
            timers,
        } = &mut *self.state;
        let old_ids = policy.compact();
        index.renumber(&old_ids);
        *timers = Timers::default();
        // All are found before any changes its slot, by which they are told apart.
        let entries: Vec<_> = old_ids
            .iter()
            .map(|&id| resident(table.root(), id))
            .collect();
        for (slot, entry) in (0..).zip(entries) {
            entry.set_slot(slot);
            if let Some(lifetime) = entry.lifetime() {
                timers.set(slot, lifetime, self.expiry.deadline(lifetime));
            }
        }
    }
}
