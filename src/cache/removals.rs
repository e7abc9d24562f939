//! What a write has taken out, kept to be counted and reported once the lock is released.

use smallvec::SmallVec;

use super::entry::CacheEntry;
use super::expiry::{Expiry, Nanos};
use super::fences::{Entries, Fences};
use super::listener::{KeptEntry, RemovalCause};
use super::table::{Kept, Removed};

type KeptEntries<K, V> = Kept<Entries<K, V>, CacheEntry<K, V>, Fences<K>>;
type RemovedEntry<'a, K, V> = Removed<'a, CacheEntry<K, V>, CacheEntry<K, V>, Fences<K>>;

pub(super) struct Removals<K, V> {
    /// Filled only if there is a listener.
    pub(super) entries: SmallVec<[(KeptEntry<K, V>, RemovalCause); 1]>,
    /// What `invalidate_all` took out.
    pub(super) cleared: Option<KeptEntries<K, V>>,
    pub(super) count: usize,
    pub(super) weight: u64,
    pub(super) evictions: u64,
    pub(super) expirations: u64,
    /// Whether `entries` are in hash order, and must be sorted by key for the listener.
    pub(super) is_unordered: bool,
    keeps_entries: bool,
}

impl<K, V> Removals<K, V> {
    #[inline]
    pub(super) fn new(keeps_entries: bool) -> Self {
        Self {
            entries: SmallVec::new(),
            cleared: None,
            count: 0,
            weight: 0,
            evictions: 0,
            expirations: 0,
            is_unordered: false,
            keeps_entries,
        }
    }

    /// Counts a removed entry. One that had expired is reported as `Expired`, whatever removed it.
    #[inline]
    pub(super) fn note(
        &mut self,
        removed: Option<RemovedEntry<'_, K, V>>,
        mut cause: RemovalCause,
        (expiry, now): (&Expiry<K, V>, Nanos),
    ) {
        let Some(removed) = removed else { return };
        if expiry.has_expired(removed.get().lifetime(), now) {
            cause = RemovalCause::Expired;
        }
        self.count += 1;
        self.weight = self.weight.saturating_add(removed.get().weight());
        self.evictions += u64::from(cause == RemovalCause::Size);
        self.expirations += u64::from(cause == RemovalCause::Expired);
        if self.keeps_entries {
            self.entries.push((removed.keep(), cause));
        }
    }
}
