//! Loads a trace's keys, as integers or as strings, into `AdaptiveMap` and its peers.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::hash::Hash;
use std::marker::PhantomData;
use std::ops::Bound::{Included, Unbounded};
use std::sync::{PoisonError, RwLock};

use dashmap::DashMap;
use hotroot::{AdaptiveMap, Stats};

use super::contender::Contender;
use super::plan::Plan;
use super::stopwatch::Stopwatch;
use crate::error::Result;
use crate::input::{KeyType, Trace};
use crate::memory;
use crate::settings::{Settings, configured};

pub const PEER_NAMES: [&str; 2] = ["RwLock<BTreeMap>", "dashmap"];

/// Makes maps of the same entries, whatever their type of key.
pub trait Maps {
    fn entries(&self) -> usize;
    fn adaptive(&self, settings: Settings) -> Result<Contender<'_>>;
    /// In the order of [`PEER_NAMES`], less dashmap if the lookups are ordered. Their memory is
    /// measured as they load, so call this before any worker is busy.
    fn peers(&self) -> Vec<Contender<'_>>;
}

pub fn of_trace<'a>(trace: &'a Trace, plan: &Plan) -> (KeyType, Box<dyn Maps + 'a>) {
    if let Some(keys) = trace.integer_keys() {
        let queries = trace.spelt_out(|id| keys[id]);
        return (KeyType::Integer, of_integers(keys, queries, plan));
    }
    let keys: Vec<&str> = trace.keys.iter().map(String::as_str).collect();
    let queries = trace.spelt_out(|id| keys[id]);
    let maps = Typed::<_, String, str>::new(keys, queries, plan);
    (KeyType::String, Box::new(maps))
}

pub fn of_integers(keys: Vec<u64>, queries: Vec<u64>, plan: &Plan) -> Box<dyn Maps> {
    Box::new(Typed::<_, u64, u64>::new(keys, queries, plan))
}

/// Queries of type `Q`, for maps with keys of type `K`. Both borrow as a `B`.
struct Typed<Q, K, B: ?Sized> {
    keys: Vec<Q>,
    stopwatch: Stopwatch<Q>,
    floor: bool,
    types: PhantomData<fn(&B) -> K>,
}

impl<Q: Ord + Copy + Sync, K: From<Q>, B: ?Sized> Typed<Q, K, B> {
    fn new(mut keys: Vec<Q>, queries: Vec<Q>, plan: &Plan) -> Self {
        keys.sort_unstable();
        Self {
            keys: keys.into_iter().step_by(plan.keys_per_entry()).collect(),
            stopwatch: Stopwatch::new(queries, plan.threads),
            floor: plan.floor,
            types: PhantomData,
        }
    }

    /// Values start at 1, so that 0 can stand for a miss.
    fn pairs(&self) -> impl Iterator<Item = (K, u64)> {
        self.keys.iter().map(|&key| key.into()).zip(1..)
    }

    /// A peer, and its `Stats`. These hold only its memory, which like `AdaptiveMap`'s leaves out
    /// what the keys own.
    fn peer<T>(&self, load: impl FnOnce() -> T) -> (T, Stats) {
        let (_, with_keys) = memory::measure(|| self.pairs().collect::<Box<[_]>>());
        let owned_by_keys = with_keys.saturating_sub(self.keys.len() * size_of::<(K, u64)>());
        let (peer, bytes) = memory::measure(load);
        let mut stats = Stats::default();
        stats.memory_bytes = bytes.saturating_sub(owned_by_keys);
        (peer, stats)
    }
}

impl<Q, K, B> Maps for Typed<Q, K, B>
where
    Q: Borrow<B> + Ord + Copy + Sync,
    K: Borrow<B> + From<Q> + Ord + Hash + Clone + Send + Sync + 'static,
    B: Ord + Hash + ?Sized,
{
    fn entries(&self) -> usize {
        self.keys.len()
    }

    fn adaptive(&self, settings: Settings) -> Result<Contender<'_>> {
        let builder = configured!(AdaptiveMap::builder(), settings);
        let map: AdaptiveMap<K, u64> = configured!(builder, settings, recording).build()?;
        map.replace_all(self.pairs());
        let handle = map.clone();
        let stats = move || handle.stats();
        Ok(if self.floor {
            let floor =
                move |query: Q| map.view().floor(query.borrow()).map_or(0, |entry| *entry.1);
            Contender::new(&self.stopwatch, floor, stats)
        } else {
            let get = move |query: Q| map.get(query.borrow()).unwrap_or(0);
            Contender::new(&self.stopwatch, get, stats)
        })
    }

    fn peers(&self) -> Vec<Contender<'_>> {
        let (tree, stats) = self.peer(|| RwLock::new(self.pairs().collect::<BTreeMap<_, _>>()));
        if self.floor {
            let floor = move |query: Q| {
                let tree = tree.read().unwrap_or_else(PoisonError::into_inner);
                let mut below = tree.range::<B, _>((Unbounded, Included(query.borrow())));
                below.next_back().map_or(0, |entry| *entry.1)
            };
            return vec![Contender::new(&self.stopwatch, floor, move || stats)];
        }
        let get = move |query: Q| {
            let tree = tree.read().unwrap_or_else(PoisonError::into_inner);
            tree.get(query.borrow()).copied().unwrap_or(0)
        };
        let lock = Contender::new(&self.stopwatch, get, move || stats);
        let (table, stats) = self.peer(|| {
            let mut table = DashMap::with_hasher(ahash::RandomState::new());
            table.extend(self.pairs());
            table
        });
        let get = move |query: Q| table.get(query.borrow()).map_or(0, |value| *value);
        vec![lock, Contender::new(&self.stopwatch, get, move || stats)]
    }
}
