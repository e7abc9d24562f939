//! One write to a cache: it changes the map's draft and the books on it together.
//!
//! All of this runs under the map's write lock. What must not, destructors and the listener, is
//! collected in an [`Aftermath`].

use std::borrow::Borrow;
use std::hash::Hash;
use std::mem;
use std::ops::Range;

use smallvec::SmallVec;

use super::RemovalCause;
use super::entry::{Entry, Usage};
use super::expiry::{Expiry, Nanos, Timers};
use super::policy::{Policy, Residents};
use super::queues::{MAX_LEN, Queue, Slot};
use crate::engine::{Draft, Facade};
use crate::treap::{self, Item, Tree};
use crate::unwind::Contained;
use crate::{AdaptiveMap, View};

/// How many timers an insert attends to, so that expiry outruns inserts even with no worker.
const TIMERS_PER_INSERT: usize = 2;

type Removal<K, V> = (Item<K, Entry<V>>, RemovalCause);
type Stored<'a, K, V> = treap::Entry<'a, K, Entry<V>, ()>;

/// The bookkeeping on the map's entries. Each entry has one slot, and a timer if it can expire.
pub(super) struct Books<K> {
    pub(super) policy: Policy<K>,
    pub(super) timers: Timers,
}

impl<K> Books<K> {
    pub(super) fn new() -> Self {
        Self {
            policy: Policy::new(),
            timers: Timers::default(),
        }
    }

    fn enter<V>(&mut self, key: K, queue: Queue, entry: &Entry<V>, expiry: &Expiry<K, V>) {
        let slot = self.policy.add(key, queue, entry.weight());
        entry.usage().set_slot(slot);
        if let Some(lifetime) = entry.lifetime() {
            self.timers.set(slot, lifetime, expiry.deadline(lifetime));
        }
    }

    fn strike<V>(&mut self, entry: &Entry<V>) -> (K, Queue) {
        let slot = entry.usage().slot();
        if let Some(lifetime) = entry.lifetime() {
            self.timers.cancel(slot, lifetime);
        }
        let node = self.policy.remove(slot, entry.weight());
        (node.key, node.queue)
    }
}

/// What a write leaves to be done, or dropped, once the lock is released.
pub(super) struct Aftermath<K, V> {
    pub(super) removed: SmallVec<[Removal<K, V>; 1]>,
    /// What `invalidate_all` took out, and when.
    pub(super) cleared: Option<(Tree<K, Entry<V>>, Nanos)>,
    keys: SmallVec<[Contained<K>; 1]>,
    books: Vec<Books<K>>,
}

impl<K, V> Aftermath<K, V> {
    pub(super) fn new() -> Self {
        Self {
            removed: SmallVec::new(),
            cleared: None,
            keys: SmallVec::new(),
            books: Vec::new(),
        }
    }
}

/// The policy's view of a draft.
struct Lookup<'a, K, V> {
    draft: &'a Draft<View<K, Entry<V>>>,
    map: &'a AdaptiveMap<K, Entry<V>>,
}

fn stored<'a, K: Ord, V>(tree: &'a Tree<K, Entry<V>>, key: &K) -> Stored<'a, K, V> {
    let found = tree.find(key);
    found
        .expect("a cached key cannot be found again: its `Ord` is inconsistent")
        .0
}

impl<K, V> Residents<K> for Lookup<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    fn usage(&self, key: &K) -> (&Usage, u64) {
        let entry = stored(self.draft.tree(), key).value();
        (entry.usage(), entry.weight())
    }

    fn hash(&self, key: &K) -> u64 {
        self.draft.view().version().hasher().hash(key)
    }

    fn estimate(&self, hash: u64) -> u64 {
        self.map.engine().frequency(hash)
    }
}

pub(super) struct Edit<'a, K, V> {
    pub(super) draft: &'a mut Draft<View<K, Entry<V>>>,
    pub(super) books: &'a mut Books<K>,
    pub(super) aftermath: &'a mut Aftermath<K, V>,
    pub(super) map: &'a AdaptiveMap<K, Entry<V>>,
    pub(super) expiry: &'a Expiry<K, V>,
    pub(super) capacity: u64,
    pub(super) now: Nanos,
}

impl<K, V> Edit<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// Writes the books anew from the entries, which keep their hits but lose their order. O(n).
    pub(super) fn rewrite_books(&mut self) {
        self.aftermath
            .books
            .push(mem::replace(self.books, Books::new()));
        for (key, entry) in self.draft.tree().iter() {
            self.books
                .enter(key.clone(), Queue::Main, entry, self.expiry);
        }
    }

    /// The key's entry, unless that has expired.
    pub(super) fn live<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&Entry<V>>
    where
        K: Borrow<Q>,
    {
        let entry = self.draft.tree().find(key)?.0.value();
        (!self.expiry.has_expired(entry, self.now)).then_some(entry)
    }

    /// Removes the live entries that `matches`, and revokes the refreshes of the rest.
    pub(super) fn remove_if(&mut self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let mut chosen = Vec::new();
        for stored in self.draft.tree().iter().entries() {
            let entry = stored.value();
            if let Some(lifetime) = entry.lifetime() {
                lifetime
                    .refresh_id()
                    .inspect(|&id| lifetime.end_refresh(id));
            }
            if !self.expiry.has_expired(entry, self.now) && matches(stored.key(), entry.value()) {
                chosen.push(stored.to_item());
            }
        }
        let count = chosen.len();
        for item in chosen {
            self.remove_item(item, RemovalCause::Explicit);
        }
        count
    }

    /// Stores an entry, after making room for it. It is never its own victim.
    pub(super) fn insert(&mut self, key: K, entry: Entry<V>) {
        let weight = entry.weight();
        // While `set_capacity` is at work, the bulk of the eviction is left to it.
        let limit = self.books.policy.weight().max(self.capacity.into());
        if weight > self.capacity || self.capacity == 0 || self.expiry.has_expired(&entry, self.now)
        {
            self.remove(&key, RemovalCause::Replaced);
            return self.report(Item::new(key, entry, 0, 0), RemovalCause::Size);
        }

        let (listed_key, queue) = match self.draft.tree().find(&key) {
            Some((old, _)) => {
                entry.usage().inherit_hits(old.value().usage());
                let place = self.books.strike(old.value());
                self.report(old.to_item(), RemovalCause::Replaced);
                place
            }
            None => {
                let lookup = Lookup {
                    draft: self.draft,
                    map: self.map,
                };
                (key.clone(), self.books.policy.arrive(&key, &lookup))
            }
        };
        let incoming = if queue == Queue::Window { weight } else { 0 };
        let is_full = |policy: &Policy<K>| {
            policy.weight() + u128::from(weight) > limit || policy.queues().len() == MAX_LEN
        };
        if is_full(&self.books.policy) {
            while is_full(&self.books.policy) && self.evict(incoming) {}
        } else {
            self.expire(TIMERS_PER_INSERT);
            self.spill(incoming);
        }
        self.books.enter(listed_key, queue, &entry, self.expiry);
        self.draft.put(key, entry);
    }

    /// Takes up to `steps` towards the capacity, and says whether more may be needed.
    pub(super) fn trim(&mut self, steps: usize) -> bool {
        (0..steps).all(|_| {
            let is_over = self.capacity == 0 || self.books.policy.weight() > self.capacity.into();
            // The window shrinks first, so that its hot entries are not judged as newcomers.
            is_over && (self.spill(0) || self.evict(0))
        })
    }

    fn spill(&mut self, incoming: u64) -> bool {
        let lookup = Lookup {
            draft: self.draft,
            map: self.map,
        };
        self.books.policy.spill(self.capacity, incoming, &lookup)
    }

    /// Removes an expired entry, or else the policy's choice. Says whether there was any.
    fn evict(&mut self, incoming: u64) -> bool {
        /// Timers that went off early, and that one eviction will reset in its search.
        const PATIENCE: usize = 16;
        let len = self.books.policy.queues().len();
        for _ in 0..PATIENCE {
            if !self.expire(1) {
                break;
            }
            if self.books.policy.queues().len() < len {
                return true;
            }
        }
        let lookup = Lookup {
            draft: self.draft,
            map: self.map,
        };
        let victim = self
            .books
            .policy
            .choose_victim(self.capacity, incoming, &lookup);
        victim
            .map(|slot| self.remove_slot(slot, RemovalCause::Size))
            .is_some()
    }

    /// Attends to `count` timers that have gone off, and says whether there were that many.
    pub(super) fn expire(&mut self, count: usize) -> bool {
        for _ in 0..count {
            let Some(slot) = self.books.timers.pop_due(self.now) else {
                return false;
            };
            let entry = stored(
                self.draft.tree(),
                &self.books.policy.queues().node(slot).key,
            )
            .value();
            match entry.lifetime() {
                Some(lifetime) if !self.expiry.has_expired(entry, self.now) => {
                    self.books
                        .timers
                        .set(slot, lifetime, self.expiry.deadline(lifetime));
                }
                _ => self.remove_slot(slot, RemovalCause::Expired),
            }
        }
        true
    }

    fn remove_slot(&mut self, slot: Slot, cause: RemovalCause) {
        let item = stored(
            self.draft.tree(),
            &self.books.policy.queues().node(slot).key,
        )
        .to_item();
        self.remove_item(item, cause);
    }

    pub(super) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q, cause: RemovalCause)
    where
        K: Borrow<Q>,
    {
        if let Some((found, _)) = self.draft.tree().find(key) {
            self.remove_item(found.to_item(), cause);
        }
    }

    fn remove_item(&mut self, item: Item<K, Entry<V>>, cause: RemovalCause) {
        self.draft.delete::<K>(item.key());
        self.write_off(item, cause);
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        if ranks.len() == self.draft.tree().len() {
            return self.clear();
        }
        let before = self.draft.tree().clone();
        for entry in before.iter_ranks(ranks.clone()).entries() {
            self.write_off(entry.to_item(), RemovalCause::Explicit);
        }
        self.draft.delete_ranks(ranks);
    }

    fn clear(&mut self) {
        self.aftermath.cleared = Some((self.draft.tree().clone(), self.now));
        self.aftermath
            .books
            .push(mem::replace(self.books, Books::new()));
        self.draft.delete_all();
    }

    fn write_off(&mut self, item: Item<K, Entry<V>>, cause: RemovalCause) {
        let (key, _) = self.books.strike(item.value());
        self.aftermath.keys.push(Contained::new(key));
        self.report(item, cause);
    }

    fn report(&mut self, item: Item<K, Entry<V>>, cause: RemovalCause) {
        let cause = self.expiry.true_cause(item.value(), cause, self.now);
        self.aftermath.removed.push((item, cause));
    }
}
