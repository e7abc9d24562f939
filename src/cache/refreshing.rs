//! Begins and ends the [refreshes](super::refresh) of a store's entries.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::expiry::{Age, RefreshId};
use super::listener::RemovalCause;
use super::refresh::{Refresh, Refreshable, Refreshed};
use super::store::Store;

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Takes the right to refresh the key's entry, if that is due and nobody else has it.
    #[cold]
    pub(super) fn begin_refresh<Q>(self: &Arc<Self>, key: &Q) -> Option<Refresh<K, V>>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let id = RefreshId::new(self.refreshes_begun.fetch_add(1, Relaxed).wrapping_add(1))?;
        self.peek(key, |entry, age| {
            let lifetime = entry.lifetime().filter(|_| age == Age::DueForRefresh)?;
            let (cache, key) = (Arc::downgrade(self), entry.key.clone());
            (lifetime.begin_refresh(id, self.expiry.now())).then(|| Refresh::new(cache, key, id))
        })?
    }

    /// Hands a refresh that is due to the user's refresher. Says whether there is a refresher.
    #[cold]
    pub(super) fn delegate_refresh<Q>(self: &Arc<Self>, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        if let Some(refresher) = &self.refresher
            && let Some(refresh) = self.begin_refresh(key)
        {
            self.counters.loads.add(1);
            refresh.hand_to(refresher);
        }
        self.refresher.is_some()
    }
}

impl<K, V> Refreshable<K, V> for Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn end_refresh(&self, key: &K, id: RefreshId, result: Refreshed<V>) {
        let mut new = match result {
            Refreshed::Value(value) => self.prepare(key.clone(), value),
            Refreshed::Gone => None,
            Refreshed::Failed | Refreshed::Cancelled => {
                self.peek(key, |entry, _| {
                    if let Some(lifetime) = entry.lifetime()
                        && lifetime.refresh_id() == Some(id)
                    {
                        if matches!(result, Refreshed::Failed) {
                            self.expiry.back_off(lifetime);
                        }
                        lifetime.end_refresh(id);
                    }
                });
                return;
            }
        };
        let hash = self.hash(key);
        self.write(|edit| {
            let old = edit
                .live(hash, key)
                .filter(|old| old.is_refreshed_by(Some(id)));
            match (old, &new) {
                (None, _) => {}
                // The update may leave the entry as it is, and the next read then refreshes it again.
                (Some(old), _) if edit.state.updates.holds(hash, key) => old.revoke_refresh(),
                (Some(_), Some(_)) => edit.put(hash, &mut new),
                (Some(old), None) => edit.remove_at(old.position(), RemovalCause::Explicit),
            }
        });
    }

    fn count_failure(&self) {
        self.counters.load_failures.add(1);
    }
}
