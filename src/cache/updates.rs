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
use std::hash::Hash;
use std::sync::Arc;
use std::task::Wake;

use super::listener::RemovalCause;
use super::store::Store;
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
    sleepers: Vec<Arc<Sleeper>>,
    /// The calls of `invalidate_if` that wait for all holds to end. New updates wait behind them, or
    /// a stream of updates could keep them out for ever.
    waiting_sweeps: usize,
}

impl<K> Updates<K> {
    pub(super) fn new() -> Self {
        Self {
            holds: Vec::new(),
            sleepers: Vec::new(),
            waiting_sweeps: 0,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&Hold<K>>
    where
        K: Borrow<Q>,
    {
        (self.holds.iter()).find(|hold| hold.hash == hash && (*hold.key).borrow() == key)
    }

    pub(super) fn holds(&self, hash: u64, key: &K) -> bool
    where
        K: Eq,
    {
        self.find(hash, key).is_some()
    }

    fn is_running_here(&self) -> bool {
        (self.holds.iter()).any(|hold| hold.thread == current_thread().id())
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
        let holder = self.find(hash, key).map(|hold| hold.thread);
        assert!(
            holder.is_none_or(|holder| holder != current_thread().id()),
            "hotroot: an update's closure tried to update or remove its own key, and would wait for itself"
        );
        holder.is_none()
    }

    /// Whether `invalidate_if` may go ahead. `is_waiting` starts as false, and is the caller's to keep.
    ///
    /// # Panics
    ///
    /// If this thread holds a key.
    pub(super) fn admits_sweep(&mut self, is_waiting: &mut bool) -> bool {
        assert!(
            !self.is_running_here(),
            "hotroot: an update's closure called invalidate_if, which would wait for that update"
        );
        if std::mem::replace(is_waiting, !self.is_empty()) {
            self.waiting_sweeps -= 1;
        }
        self.waiting_sweeps += usize::from(*is_waiting);
        if !*is_waiting {
            self.wake_all();
        }
        !*is_waiting
    }

    /// The result is woken when a hold ends.
    pub(super) fn sleeper(&mut self) -> Arc<Sleeper> {
        let sleeper = Sleeper::new();
        self.sleepers.push(Arc::clone(&sleeper));
        sleeper
    }

    fn wake_all(&mut self) {
        self.sleepers.drain(..).for_each(Wake::wake);
    }

    /// The holds whose hashes and keys are `covered`, for [`overtake`](Self::overtake).
    pub(super) fn select(&self, covered: impl Fn(u64, &K) -> bool) -> Vec<usize> {
        let holds = self.holds.iter().enumerate();
        let selected = holds.filter(|(_, hold)| covered(hold.hash, &hold.key));
        selected.map(|(index, _)| index).collect()
    }

    pub(super) fn overtake(&mut self, selected: Vec<usize>, cause: RemovalCause) {
        for index in selected {
            self.holds[index].overtaken.get_or_insert(cause);
        }
    }

    /// Ends this thread's innermost hold.
    fn release(&mut self) -> Option<Hold<K>> {
        let here = current_thread().id();
        let index = self.holds.iter().rposition(|hold| hold.thread == here)?;
        self.wake_all();
        Some(self.holds.remove(index))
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

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Does what `decide` makes of the key's live value. Returns that value, and the decision.
    pub(super) fn update(
        &self,
        key: K,
        decide: impl FnOnce(Option<&V>) -> Op<V>,
    ) -> (Option<V>, Op<V>) {
        let (hash, held_key) = (self.hash(&key), Contained::new(key.clone()));
        let mut state = self.lock_when(|updates| {
            updates.is_free(hash, &key)
                && (updates.waiting_sweeps == 0 || updates.is_running_here())
        });
        let (pin, now) = (crate::reclaim::pin(), self.expiry.now());
        let entry = self.table.find(&pin, hash, |entry| entry.key == key);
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
        drop(pin);

        let op = decide(old.as_ref());
        let mut new = match &op {
            Op::Keep => return (old, op),
            Op::Remove => None,
            Op::Put(value) => self.prepare(key.clone(), value.clone()),
        };
        self.write(|edit| {
            holding.released = edit.state.updates.release();
            match (
                holding.released.as_ref().and_then(|hold| hold.overtaken),
                &new,
            ) {
                (Some(cause), _) => edit.decline(&mut new, cause),
                (None, Some(_)) => edit.insert(hash, &mut new),
                (None, None) => edit.invalidate(hash, &key),
            }
        });
        (old, op)
    }
}
