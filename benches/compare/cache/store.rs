//! One interface over the caches, all with `u64` keys and values.

use std::num::NonZeroUsize;

use ahash::RandomState;
use foyer_memory::S3FifoConfig;
use lru::LruCache;
use parking_lot::Mutex;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, UnitWeighter, Weighter};

use super::{FOYER, LRU, MOKA, QUICK};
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

type Quick<W> = quick_cache::sync::Cache<u64, u64, W, RandomState>;
type Foyer = foyer_memory::Cache<u64, u64, RandomState>;

fn foyer(capacity: usize) -> foyer_memory::CacheBuilder<u64, u64, RandomState> {
    let builder = foyer_memory::CacheBuilder::new(capacity).with_hash_builder(RandomState::new());
    builder.with_eviction_config(S3FifoConfig::default())
}

/// A cache with default settings.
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
        FOYER => {
            let cache: Foyer = foyer(capacity).build();
            Box::new(cache)
        }
        LRU => {
            let capacity = NonZeroUsize::new(capacity).expect("a cache has room");
            Box::new(Mutex::new(LruCache::with_hasher(capacity, hasher)))
        }
        other => unreachable!("{} is not a cache", other.name),
    };
    Entrant { contender, subject }
}

/// Gives each key its weight.
#[derive(Clone, Copy)]
pub struct Weigher(pub fn(u64) -> u64);

impl Weighter<u64, u64> for Weigher {
    fn weight(&self, &key: &u64, _: &u64) -> u64 {
        self.0(key)
    }
}

/// A cache of about `entries` for measuring its hit ratio. It has one shard, as shards cost hits.
pub fn build_unsharded(
    contender: Contender,
    capacity: u64,
    entries: usize,
    weigher: Weigher,
) -> Entrant<dyn Store> {
    let (hasher, Weigher(weigh)) = (RandomState::new(), weigher);
    let subject: Box<dyn Store> = match contender {
        HOTROOT => {
            let builder = hotroot::Cache::builder().max_capacity(capacity);
            let cache = builder.weigher(move |&key, _: &u64| weigh(key)).build();
            Box::new(cache.expect("the settings are valid"))
        }
        MOKA => {
            let builder = moka::sync::CacheBuilder::new(capacity);
            let builder = builder.weigher(move |&key, _: &u64| weigh(key) as u32);
            Box::new(builder.build_with_hasher(hasher))
        }
        QUICK => {
            let mut options = OptionsBuilder::new();
            options.shards(1).estimated_items_capacity(entries);
            let options = options.weight_capacity(capacity).build();
            let (options, lifecycle) =
                (options.expect("the options are valid"), Default::default());
            Box::new(Quick::with_options(options, weigher, hasher, lifecycle))
        }
        FOYER => {
            let builder = foyer(capacity as usize).with_shards(1);
            let cache: Foyer = builder
                .with_weighter(move |&key: &u64, _: &u64| weigh(key) as usize)
                .build();
            Box::new(cache)
        }
        _ => return build(contender, entries),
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

impl<W: Weighter<u64, u64> + Clone + Send + Sync> Store for Quick<W> {
    forward_get_and_insert!();

    fn len(&self) -> usize {
        Self::len(self)
    }
}

impl Store for Foyer {
    #[inline]
    fn get(&self, key: u64) -> Option<u64> {
        Self::get(self, &key).map(|entry| *entry.value())
    }

    fn insert(&self, key: u64, value: u64) {
        Self::insert(self, key, value);
    }

    fn len(&self) -> usize {
        self.entries()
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
