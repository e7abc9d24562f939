//! Reads the trace once through a new table, in its own order, so that the table has seen no
//! access before it is scored on it.
//!
//! The first half only teaches, and the second is scored while learning goes on. The table has no
//! worker: `maintain` runs between batches of reads, off the clock. So the figures do not depend
//! on whether this machine's worker keeps up with a trace that is read flat out.

use std::borrow::Borrow;
use std::ops::Range;

use hotroot::{Cache, Maintenance, Tuning};

use super::Args;
use super::trial::Trial;
use crate::error::Result;
use crate::input::{KeyId, Trace};
use crate::output::ratio;
use crate::race::{Contender, Maps, Query, Timing};
use crate::settings::{Settings, configured};
use crate::skew::Skew;

/// A thread's reads between two calls of `maintain`. The table can buffer this many, so none is lost.
const BATCH: usize = 2048;

/// A trace, and the map or cache that is tuned for it.
pub struct Workload<'a, Q> {
    pub args: &'a Args,
    pub trace: &'a Trace,
    /// The entries of a full table.
    pub entries: usize,
    /// The entries that answer the most reads in the second half, as places in key order.
    pub hottest: Vec<usize>,
    maps: Maps<Q>,
    /// For each key, the places of the entries just below and above it. For a key that is in the
    /// map, both are its own place.
    sides: Vec<[usize; 2]>,
}

impl<'a, Q: Query> Workload<'a, Q> {
    pub fn new(trace: &'a Trace, keys: &[Q], args: &'a Args) -> Self {
        let maps = Maps::new(keys.to_vec(), trace.spelt_out(|id| keys[id]), &args.plan);
        let all = maps.entries.len();
        let sides_of = |key| match maps.entries.binary_search(key) {
            Ok(at) => [at, at],
            Err(above) => [above - 1, above.min(all - 1)],
        };
        let sides = Vec::from_iter(keys.iter().map(sides_of));
        let entries = args.cache.unwrap_or(u64::MAX).min(all as u64) as usize;
        let answers = trace.spelt_out(|id| sides[id][0] as KeyId);
        let mut ranked = Skew::of(&answers[answers.len() / 2..], all).ranked;
        ranked.truncate((entries / 100).clamp(10, 1000));
        ranked.retain(|&(_, reads)| reads > 0);
        Self {
            hottest: ranked.iter().map(|&(at, _)| at as usize).collect(),
            args,
            trace,
            entries,
            maps,
            sides,
        }
    }

    pub fn pass(&self, settings: Settings, threads: u16) -> Result<Trial> {
        let (mut trial, tuning) = match self.args.cache {
            Some(capacity) => self.cache_pass(settings, capacity)?,
            None => self.map_pass(settings, threads)?,
        };
        let setting = &mut trial.setting;
        (setting.width, setting.depth) = (tuning.width, tuning.depth);
        (setting.half_life, setting.front) = (tuning.half_life, settings.front_capacity);
        setting.sketch = settings.sketch.unwrap_or_default();
        Ok(trial)
    }

    fn map_pass(&self, settings: Settings, threads: u16) -> Result<(Trial, Tuning)> {
        let map = self.maps.load(settings, Maintenance::Manual)?;
        map.maintain();
        let (table, mut trial) = (self.maps.contender(&map), Trial::default());
        let sides = |at: usize| self.sides[self.trace.accesses[at] as usize];
        // True counts, aged as the sketch's are, so that forgetting is not mistaken for error.
        let (mut counts, half_life) = (vec![0_u64; map.len()], map.tuning().half_life);
        self.play(&table, 0, threads, |batch| {
            map.maintain();
            for (at, [below, above]) in batch.map(|at| (at as u64, sides(at))) {
                counts[below] += 1;
                counts[above] += u64::from(above != below);
                if (at + 1) % half_life == 0 {
                    counts.iter_mut().for_each(|count| *count /= 2);
                }
            }
        })?;
        trial.recall = self.recall(&map.hot_keys(self.hottest.len()));
        let error = |&at: &usize| map.frequency(self.key(at)).abs_diff(counts[at]);
        let total = self.hottest.iter().map(|&at| counts[at]).sum();
        trial.estimate_error = ratio(self.hottest.iter().map(error).sum(), total);

        let (hits, mut depths) = (map.stats().front_hits, Vec::new());
        let timing = self.play(&table, 1, threads, |batch| {
            // A search between two entries ends in the deeper one's node.
            let depth = |at| map.view().depth(self.key(at)).unwrap_or(0) as u64;
            let sample = batch.step_by(self.trace.accesses.len().div_ceil(20_000));
            depths.extend(sample.map(sides).map(|[a, b]| depth(a).max(depth(b))));
            map.maintain();
        })?;
        trial.mean_depth = ratio(depths.iter().sum(), depths.len() as u64);
        trial.hits = ratio(map.stats().front_hits - hits, timing.lookups);
        trial.ns_per_lookup = timing.ns_per_lookup();
        trial.memory_bytes = map.stats().memory_bytes;
        Ok((trial, map.tuning()))
    }

    fn cache_pass(&self, settings: Settings, capacity: u64) -> Result<(Trial, Tuning)> {
        let builder = configured!(Cache::builder(), settings).max_capacity(capacity);
        let cache: Cache<Q::Key, u64> = builder.maintenance(Maintenance::Manual).build()?;
        let load = |query: Q| cache.get_with::<Q::Borrowed>(query.borrow(), || 1);
        let table = self.maps.stopwatch.contender(load);
        self.play(&table, 0, 1, |_| cache.maintain())?;
        let (mut trial, hits) = (Trial::default(), cache.stats().hits);
        let named = cache.hot_keys(self.hottest.len());
        let timing = self.play(&table, 1, 1, |_| cache.maintain())?;
        trial.hits = ratio(cache.stats().hits - hits, timing.lookups);
        (trial.recall, trial.ns_per_lookup) = (self.recall(&named), timing.ns_per_lookup());
        trial.memory_bytes = cache.stats().memory_bytes;
        Ok((trial, cache.tuning()))
    }

    /// The time and the memory of each of a map's peers, on the same lookups.
    pub fn peers(&self) -> Result<Vec<Trial>> {
        let time = |(peer, bytes): &(Contender, usize)| {
            let play = |half| self.play(peer, half, self.args.plan.threads, drop);
            play(0)?;
            let mut trial = Trial::default();
            (trial.ns_per_lookup, trial.memory_bytes) = (play(1)?.ns_per_lookup(), *bytes);
            Ok(trial)
        };
        let peers = self.args.cache.is_none().then(|| self.maps.peers());
        peers.iter().flatten().map(time).collect()
    }

    /// Times half 0 or half 1 of the trace, and calls `between` with each batch once it is read.
    fn play(
        &self,
        table: &Contender,
        half: usize,
        threads: u16,
        mut between: impl FnMut(Range<usize>),
    ) -> Result<Timing> {
        let [start, end] = [half, half + 1].map(|at| self.trace.accesses.len() * at / 2);
        let (batch, mut total) = (BATCH * usize::from(threads), Timing::default());
        for from in (start..end).step_by(batch) {
            let to = end.min(from + batch);
            total.add(table(from as u64..to as u64, threads)?);
            between(from..to);
        }
        Ok(total)
    }

    fn key(&self, at: usize) -> &Q::Borrowed {
        self.maps.entries[at].borrow()
    }

    fn recall(&self, named: &[(Q::Key, u64)]) -> f64 {
        let is_named = |at: &&usize| named.iter().any(|hot| hot.0.borrow() == self.key(**at));
        self.hottest.iter().filter(is_named).count() as f64 / self.hottest.len() as f64
    }
}
