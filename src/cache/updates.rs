//! Updates whose closures are running. Each holds its key, and no lock.
//!
//! Writes to a held key still take effect in one order:
//!
//! - A write that looks at the key's value waits for the hold to end. Those are another update,
//!   `remove` and `invalidate_if`.
//! - An insert or an invalidation does not depend on the value, so it does not wait. It *overtakes*
//!   the update, which then counts as having come just before it: the update's value is reported as
//!   replaced or invalidated, and is never stored.
//! - A load or a refresh that ends meanwhile stores nothing.

use std::borrow::Borrow;
use std::sync::Arc;
use std::task::Wake;

use super::listener::RemovalCause;
use super::store::Store;
use super::write::LockedState;
use super::{Key, Value};
use crate::Op;
use crate::sync::{Sleeper, ThreadId, current_thread};
use crate::unwind::Contained;

struct Hold<K> {
    hash: u64,
    key: Contained<K>,
    thread: ThreadId,
    /// What the first write to overtake the update did.
    overtaken: Option<RemovalCause>,
}

/// Kept under the write lock. There are no more holds than running closures, so lists will do.
pub(super) struct Updates<K> {
    holds: Vec<Hold<K>>,
    /// The threads that wait for a hold to end.
    sleepers: Vec<Arc<Sleeper>>,
    /// The calls of `invalidate_if` that wait for all holds to end. New updates wait behind them, or
    /// a stream of updates could keep them out for ever.
    waiting_sweeps: usize,
}

impl<K> Updates<K> {
    pub(super) const EMPTY: Self = Self {
        holds: Vec::new(),
        sleepers: Vec::new(),
        waiting_sweeps: 0,
    };

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    /// The thread whose update holds a key.
    pub(super) fn holder<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<ThreadId>
    where
        K: Borrow<Q>,
    {
        let is_it = |hold: &&Hold<K>| hold.hash == hash && (*hold.key).borrow() == key;
        Some(self.holds.iter().find(is_it)?.thread)
    }

    /// Whether a write that looks at this key's value may go ahead.
    ///
    /// # Panics
    ///
    /// If this thread holds the key, and so would wait for ever.
    pub(super) fn is_free<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let holder = self.holder(hash, key);
        assert!(
            holder.is_none_or(|holder| holder != current_thread().id()),
            "hotroot: an update's closure tried to update or remove its own key, and would wait for itself"
        );
        holder.is_none()
    }

    /// Overtakes the update of each key that is `covered`, among those with one hash or else among all.
    /// If `covered` panics, it overtakes none.
    pub(super) fn overtake(
        &mut self,
        hash: Option<u64>,
        covered: impl Fn(&K) -> bool,
        cause: RemovalCause,
    ) {
        let holds = self.holds.iter_mut();
        let colliding = holds.filter(|hold| hash.is_none_or(|hash| hash == hold.hash));
        for hold in Vec::from_iter(colliding.filter(|hold| covered(&hold.key))) {
            hold.overtaken.get_or_insert(cause);
        }
    }

    /// The index of this thread's innermost hold.
    fn held_here(&self) -> Option<usize> {
        (self.holds.iter()).rposition(|hold| hold.thread == current_thread().id())
    }

    fn wake_all(&mut self) {
        self.sleepers.drain(..).for_each(Wake::wake);
    }

    /// Ends this thread's innermost hold.
    fn release(&mut self) -> Option<Hold<K>> {
        self.wake_all();
        Some(self.holds.remove(self.held_here()?))
    }
}

/// Ends this thread's innermost hold when it is dropped, unless a write has done so.
struct Holding<'a, K, V> {
    store: &'a Store<K, V>,
    released: Option<Hold<K>>,
}

impl<K, V> Drop for Holding<'_, K, V> {
    fn drop(&mut self) {
        if self.released.is_none() {
            self.released = self.store.lock().updates.release();
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Lets go of the lock until the updates that are running allow a write.
    pub(super) fn wait_until<'a>(
        &'a self,
        mut state: LockedState<'a, K, V>,
        is_allowed: impl Fn(&Updates<K>) -> bool,
    ) -> LockedState<'a, K, V> {
        while !is_allowed(&state.updates) {
            let sleeper = Sleeper::new();
            state.updates.sleepers.push(Arc::clone(&sleeper));
            drop(state);
            sleeper.wait();
            state = self.lock();
        }
        state
    }

    /// Takes the lock at a moment when no update is running.
    ///
    /// # Panics
    ///
    /// If this thread is running one.
    #[track_caller]
    pub(super) fn lock_between_updates(&self) -> LockedState<'_, K, V> {
        let mut state = self.lock();
        assert!(
            state.updates.held_here().is_none(),
            "hotroot: an update's closure called invalidate_if, which would wait for that update"
        );
        state.updates.waiting_sweeps += 1;
        state = self.wait_until(state, Updates::is_empty);
        state.updates.waiting_sweeps -= 1;
        state.updates.wake_all();
        state
    }

    /// Does what `decide` makes of the key's live value. Returns that value, and the decision.
    pub(super) fn update(
        &self,
        key: K,
        decide: impl FnOnce(Option<&V>) -> Op<V>,
    ) -> (Option<V>, Op<V>) {
        let key = Contained::new(key);
        let (hash, key, held_key) = (self.hash(&*key), &*key, Contained::new(K::clone(&key)));
        let mut state = self.wait_until(self.lock(), |updates| {
            updates.is_free(hash, key)
                && (updates.waiting_sweeps == 0 || updates.held_here().is_some())
        });
        let (table, now) = (self.table.pin(), self.expiry.now());
        let entry = table.find(hash, |entry| entry.key == *key);
        state.updates.holds.push(Hold {
            hash,
            key: held_key,
            thread: current_thread().id(),
            overtaken: None,
        });
        drop(state);
        let mut holding = Holding {
            store: self,
            released: None,
        };
        let live = entry.filter(|entry| !self.expiry.has_expired(entry.lifetime(), now));
        // A clone, since a pin that lasted as long as the closure would hold up all freeing.
        let old = live.map(|entry| entry.value().clone());
        drop(table);

        let op = decide(old.as_ref());
        let mut new = match &op {
            Op::Keep => return (old, op),
            Op::Remove => None,
            Op::Put(value) => self.prepare(key.clone(), value.clone()),
        };
        self.write(|edit| {
            holding.released = edit.state.updates.release();
            match holding.released.as_ref().and_then(|hold| hold.overtaken) {
                Some(cause) => edit.decline(&mut new, cause),
                None if new.is_some() => edit.insert(hash, &mut new),
                None => edit.invalidate(hash, key),
            }
        });
        (old, op)
    }
}
