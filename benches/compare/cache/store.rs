//! One interface over the caches, all with `u64` keys and values and default settings.

use std::num::NonZeroUsize;

use ahash::RandomState;
use lru::LruCache;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::DefaultLifecycle;

use super::{LRU, MOKA, QUICK};
use crate::contender::{Contender, Entrant, HOTROOT, Subject};
use crate::workload::Block;

/// What the store behind the cache holds for a key.
#[inline(always)]
pub fn value_of(key: u64) -> u64 {
    key >> 32 | 1
}

pub trait Store: Sync {
    fn get(&self, key: u64) -> Option<u64>;
    fn insert(&self, key: u64, value: u64);
    /// For moka, exact only after `catch_up`.
    fn len(&self) -> usize;

    /// Does any upkeep that it has put off.
    fn catch_up(&self) {}

    /// Reads each key, and inserts it on a miss. Returns the sum of the values, and the misses.
    fn read_through(&self, keys: &[u64]) -> (u64, usize) {
        let (mut sum, mut misses) = (0, 0);
        for &key in keys {
            sum += self.get(key).unwrap_or_else(|| {
                misses += 1;
                self.insert(key, value_of(key));
                value_of(key)
            });
        }
        (sum, misses)
    }
}

impl Subject<u64> for dyn Store {
    fn serve(&self, block: &Block<u64>) -> u64 {
        self.read_through(&block.keys).0
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.catch_up();
    }
}

type Quick = quick_cache::sync::Cache<u64, u64, UnitWeighter, RandomState>;

pub fn build(contender: Contender, capacity: usize) -> Entrant<dyn Store> {
    let (hasher, weight) = (RandomState::new(), capacity as u64);
    let subject: Box<dyn Store> = match contender {
        HOTROOT => Box::new(hotroot::Cache::<u64, u64>::new(weight)),
        MOKA => Box::new(moka::sync::CacheBuilder::new(weight).build_with_hasher(hasher)),
        QUICK => {
            let lifecycle = DefaultLifecycle::default();
            Box::new(Quick::with(
                capacity,
                weight,
                UnitWeighter,
                hasher,
                lifecycle,
            ))
        }
        LRU => {
            let capacity = NonZeroUsize::new(capacity).expect("a cache has room");
            Box::new(Mutex::new(LruCache::with_hasher(capacity, hasher)))
        }
        other => unreachable!("{} is not a cache", other.name),
    };
    Entrant { contender, subject }
}

/// For a cache whose own methods have these names.
macro_rules! forward_get_and_insert {
    () => {
        #[inline]
        fn get(&self, key: u64) -> Option<u64> {
            Self::get(self, &key)
        }

        fn insert(&self, key: u64, value: u64) {
            Self::insert(self, key, value);
        }
    };
}

impl Store for hotroot::Cache<u64, u64> {
    forward_get_and_insert!();

    fn len(&self) -> usize {
        Self::len(self)
    }

    fn catch_up(&self) {
        self.maintain();
    }
}

impl Store for moka::sync::Cache<u64, u64, RandomState> {
    forward_get_and_insert!();

    fn len(&self) -> usize {
        self.entry_count() as usize
    }

    fn catch_up(&self) {
        self.run_pending_tasks();
    }
}

impl Store for Quick {
    forward_get_and_insert!();

    fn len(&self) -> usize {
        Self::len(self)
    }
}

impl Store for Mutex<LruCache<u64, u64, RandomState>> {
    #[inline]
    fn get(&self, key: u64) -> Option<u64> {
        self.lock().get(&key).copied()
    }

    fn insert(&self, key: u64, value: u64) {
        self.lock().put(key, value);
    }

    fn len(&self) -> usize {
        self.lock().len()
    }
}
