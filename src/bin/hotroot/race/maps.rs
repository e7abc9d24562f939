//! Loads a trace's keys, as integers or as strings, into `AdaptiveMap` and its peers.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Bound::{Included, Unbounded};
use std::sync::{PoisonError, RwLock};

use dashmap::DashMap;
use hotroot::{AdaptiveMap, Maintenance};

use super::{Contender, Plan, Stopwatch};
use crate::error::Result;
use crate::memory;
use crate::settings::{Settings, configured};

pub const PEER_NAMES: [&str; 2] = ["RwLock<BTreeMap>", "dashmap"];

/// A key as the trace holds it. A map holds it as a `Key`, and looks it up as a `Borrowed`.
pub trait Query: Borrow<Self::Borrowed> + Into<Self::Key> + Copy + Ord + Sync {
    const KIND: &str;
    type Borrowed: Ord + Hash + ToOwned<Owned = Self::Key> + ?Sized;
    type Key: Borrow<Self::Borrowed> + Ord + Hash + Clone + Send + Sync + 'static;
}

impl Query for u64 {
    const KIND: &str = "integer";
    type Borrowed = u64;
    type Key = u64;
}

impl Query for &str {
    const KIND: &'static str = "string";
    type Borrowed = str;
    type Key = String;
}

/// Makes maps of the same entries.
pub struct Maps<Q> {
    /// The maps' keys, in order.
    pub entries: Vec<Q>,
    pub stopwatch: Stopwatch<Q>,
    floor: bool,
}

impl<Q: Query> Maps<Q> {
    pub fn new(mut keys: Vec<Q>, queries: Vec<Q>, plan: &Plan) -> Self {
        keys.sort_unstable();
        let step = plan.floor.then_some(plan.keys_per_range.get());
        Self {
            entries: keys.into_iter().step_by(step.unwrap_or(1)).collect(),
            stopwatch: Stopwatch::new(queries),
            floor: plan.floor,
        }
    }

    /// Values start at 1, so that 0 can stand for a miss.
    fn pairs(&self) -> impl Iterator<Item = (Q::Key, u64)> {
        self.entries.iter().map(|&key| key.into()).zip(1..)
    }

    pub fn load(&self, settings: Settings, by: Maintenance) -> Result<AdaptiveMap<Q::Key, u64>> {
        let builder = configured!(AdaptiveMap::builder(), settings, front_capacity, recording);
        let map = builder.maintenance(by).build()?;
        map.replace_all(self.pairs());
        Ok(map)
    }

    pub fn contender<'a>(&'a self, map: &'a AdaptiveMap<Q::Key, u64>) -> Contender<'a> {
        let floor = |query: Q| map.view().floor(query.borrow()).map_or(0, |entry| *entry.1);
        let get = |query: Q| map.get(query.borrow()).unwrap_or(0);
        match self.floor {
            true => self.stopwatch.contender(floor),
            false => self.stopwatch.contender(get),
        }
    }

    /// The peers and the bytes that each takes, in the order of [`PEER_NAMES`]. dashmap is left out
    /// of ordered lookups. Memory is measured as they load, so call this before any worker is busy.
    pub fn peers(&self) -> Vec<(Contender<'_>, usize)> {
        // As in `AdaptiveMap`'s own figure, the text of string keys is left out.
        let (_, with_text) = memory::measure(|| self.pairs().collect::<Box<[_]>>());
        let text = with_text.saturating_sub(self.entries.len() * size_of::<(Q::Key, u64)>());
        let (tree, bytes) = memory::measure(|| RwLock::new(BTreeMap::from_iter(self.pairs())));
        if self.floor {
            let floor = move |query: Q| {
                let tree = tree.read().unwrap_or_else(PoisonError::into_inner);
                let mut below = tree.range::<Q::Borrowed, _>((Unbounded, Included(query.borrow())));
                below.next_back().map_or(0, |entry| *entry.1)
            };
            return vec![(self.stopwatch.contender(floor), bytes.saturating_sub(text))];
        }
        let get = move |query: Q| {
            let tree = tree.read().unwrap_or_else(PoisonError::into_inner);
            tree.get(query.borrow()).copied().unwrap_or(0)
        };
        let lock = (self.stopwatch.contender(get), bytes.saturating_sub(text));
        let (table, bytes) = memory::measure(|| {
            let mut table = DashMap::with_hasher(ahash::RandomState::new());
            table.extend(self.pairs());
            table
        });
        let get = move |query: Q| table.get(query.borrow()).map_or(0, |value| *value);
        let dashmap = (self.stopwatch.contender(get), bytes.saturating_sub(text));
        vec![lock, dashmap]
    }
}
