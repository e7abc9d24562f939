//! The right to refresh one entry, which only one caller at a time has.
//!
//! It is a number written in the entry. An insert or an invalidation takes that entry away, so a
//! refresh that began before either finds its number gone, and stores nothing.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::expiry::{Age, RefreshId};
use super::listener::RemovalCause;
use super::store::Store;
use super::{Key, Value};
use crate::unwind::contain;

pub(super) type Refresher<K, V> = Box<dyn Fn(Refresh<K, V>) + Send + Sync>;

/// How a refresh ended.
pub(super) enum Refreshed<V> {
    Value(V),
    /// The store no longer has the key.
    Gone,
    Failed,
    /// The user's refresher dropped it. That is a failure which no loading method has counted.
    Unanswered,
    /// Nothing was learned, so the next caller may try at once.
    Cancelled,
}

/// Tells the cache how the refresh of a key ended, if the cache is still there.
type Ending<K, V> = Box<dyn Fn(&K, Refreshed<V>) + Send + Sync>;

/// A request to reload one entry of a [`Cache`](crate::Cache), to be sent to a pool or an executor.
/// See [`CacheBuilder::refresh_with`](crate::CacheBuilder::refresh_with).
///
/// Until it is answered, readers get the old value and the entry has no other refresh. Dropping it
/// unanswered is a failure: the old value stays until it expires, and the next try comes after a
/// pause. It does not keep the cache alive.
#[must_use = "dropping a refresh counts as its failure"]
pub struct Refresh<K, V> {
    key: K,
    id: RefreshId,
    /// Present until it has ended.
    ending: Option<Ending<K, V>>,
    /// Whether the user's refresher has it, and not a loading method.
    is_delegated: bool,
}

impl<K, V> Refresh<K, V> {
    pub(super) fn id(&self) -> RefreshId {
        self.id
    }

    pub(super) fn end(&mut self, result: Refreshed<V>) {
        if let Some(ending) = &self.ending {
            ending(&self.key, result);
        }
        // Only now, so that `drop` gives up the right to refresh if the user's code has panicked.
        self.ending = None;
    }

    /// The key to reload.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Stores the new value, at the cost of an insert. If the entry has been replaced, invalidated
    /// or evicted since the refresh began, the value is dropped.
    pub fn complete(mut self, value: V) {
        self.end(Refreshed::Value(value));
    }

    /// Removes the entry, because the store no longer has the key. An entry that has been written
    /// since the refresh began stays.
    ///
    /// # Examples
    ///
    /// ```
    /// let sessions = hotroot::Cache::builder()
    ///     .refresh_after(std::time::Duration::ZERO)
    ///     .refresh_with(|refresh| refresh.invalidate())
    ///     .build()?;
    /// sessions.insert(7, "ada");
    /// assert_eq!([sessions.get(&7), sessions.get(&7)], [Some("ada"), None]);
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    pub fn invalidate(mut self) {
        self.end(Refreshed::Gone);
    }
}

impl<K, V> Drop for Refresh<K, V> {
    fn drop(&mut self) {
        let result = match (self.is_delegated, std::thread::panicking()) {
            (true, _) => Refreshed::Unanswered,
            (false, true) => Refreshed::Failed,
            (false, false) => Refreshed::Cancelled,
        };
        // While unwinding, a second panic from the key's `Hash` would abort the process.
        contain(|| self.end(result));
    }
}

impl<K: fmt::Debug, V> fmt::Debug for Refresh<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Takes the right to refresh the key's entry, if that is due and nobody else has it.
    #[cold]
    pub(super) fn begin_refresh<Q>(self: &Arc<Self>, key: &Q) -> Option<Refresh<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        let id = RefreshId::new(self.refreshes_begun.fetch_add(1, Relaxed).wrapping_add(1))?;
        let key = self.peek(key, |entry, age| {
            let lifetime = entry.lifetime().filter(|_| age == Age::DueForRefresh)?;
            let key = entry.key.clone();
            lifetime.begin_refresh(id, self.expiry.now()).then_some(key)
        })??;
        let store = Arc::downgrade(self);
        let ending = move |key: &K, result| {
            if let Some(store) = store.upgrade() {
                store.end_refresh(key, id, result);
            }
        };
        Some(Refresh {
            key,
            id,
            ending: Some(Box::new(ending)),
            is_delegated: false,
        })
    }

    /// Hands a refresh that is due to the user's refresher. Says whether there is a refresher.
    #[cold]
    pub(super) fn delegate_refresh<Q>(self: &Arc<Self>, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        if let Some(refresher) = &self.refresher
            && let Some(mut refresh) = self.begin_refresh(key)
        {
            self.counters.loads.add(1);
            refresh.is_delegated = true;
            refresher(refresh);
        }
        self.refresher.is_some()
    }

    fn end_refresh(&self, key: &K, id: RefreshId, result: Refreshed<V>) {
        let mut new = match result {
            Refreshed::Value(value) => self.prepare(key.clone(), value),
            Refreshed::Gone => None,
            Refreshed::Cancelled => return self.give_up_refresh(key, id, false),
            Refreshed::Failed => return self.give_up_refresh(key, id, true),
            Refreshed::Unanswered => {
                self.counters.load_failures.add(1);
                return self.give_up_refresh(key, id, true);
            }
        };
        let hash = self.hash(key);
        self.write(|edit| match edit.find(hash, key) {
            Some(old) if old.is_refreshed_by(Some(id)) && !edit.has_expired(old) => {
                if edit.state.updates.holder(hash, key).is_some() {
                    // The update may leave the entry as it is, and the next read then refreshes it again.
                    old.revoke_refresh();
                } else if new.is_some() {
                    edit.put(hash, Some(old.position()), &mut new);
                } else {
                    edit.remove_at(old.position(), RemovalCause::Explicit);
                }
            }
            _ => {}
        });
    }

    /// Lets another caller refresh the entry: at once, or after a pause if this one `has_failed`.
    fn give_up_refresh(&self, key: &K, id: RefreshId, has_failed: bool) {
        self.peek(key, |entry, _| {
            if let Some(lifetime) = entry.lifetime().filter(|_| entry.is_refreshed_by(Some(id))) {
                if has_failed {
                    self.expiry.back_off(lifetime);
                }
                lifetime.end_refresh(id);
            }
        });
    }
}
