//! The right to refresh one entry, which only one caller at a time has.
//!
//! It is a number written in the entry. An insert or an invalidation takes that entry away, so a
//! refresh that began before either finds its number gone, and stores nothing.

use std::fmt;
use std::sync::Weak;

use super::expiry::RefreshId;
use crate::unwind::contain;

pub(super) type Refresher<K, V> = Box<dyn Fn(Refresh<K, V>) + Send + Sync>;

/// How a refresh ended.
pub(super) enum Refreshed<V> {
    Value(V),
    /// The store no longer has the key.
    Gone,
    Failed,
    /// Nothing was learned, so the next caller may try at once.
    Cancelled,
}

/// A cache, as its refreshes see it.
pub(super) trait Refreshable<K, V>: Send + Sync {
    fn end_refresh(&self, key: &K, id: RefreshId, result: Refreshed<V>);
    fn count_failure(&self);
}

/// A request to reload one entry of a [`Cache`](crate::Cache), to be sent to a pool or an executor.
/// See [`CacheBuilder::refresh_with`](crate::CacheBuilder::refresh_with).
///
/// Until it is answered, readers get the old value and the entry has no other refresh. Dropping it
/// unanswered is a failure: the old value stays until it expires, and the next try comes after a
/// pause. It does not keep the cache alive.
#[must_use = "dropping a refresh counts as its failure"]
pub struct Refresh<K, V> {
    cache: Weak<dyn Refreshable<K, V>>,
    key: K,
    id: RefreshId,
    holder: Holder,
}

enum Holder {
    /// A loading method has it, and counts its own failures.
    Caller,
    User,
    Nobody,
}

impl<K, V> Refresh<K, V> {
    pub(super) fn new(cache: Weak<dyn Refreshable<K, V>>, key: K, id: RefreshId) -> Self {
        Self {
            cache,
            key,
            id,
            holder: Holder::Caller,
        }
    }

    pub(super) fn id(&self) -> RefreshId {
        self.id
    }

    pub(super) fn hand_to(mut self, refresher: &Refresher<K, V>) {
        self.holder = Holder::User;
        refresher(self);
    }

    pub(super) fn end(&mut self, result: Refreshed<V>) {
        if let Some(cache) = self.cache.upgrade() {
            cache.end_refresh(&self.key, self.id, result);
        }
        self.holder = Holder::Nobody;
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
        let result = match self.holder {
            Holder::Nobody => return,
            Holder::Caller if !std::thread::panicking() => Refreshed::Cancelled,
            Holder::Caller => Refreshed::Failed,
            Holder::User => {
                self.cache.upgrade().inspect(|cache| cache.count_failure());
                Refreshed::Failed
            }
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
