//! Runs one setting over the trace with the library's own learning, and counts how well it does.
//!
//! The first half of the trace only teaches. Estimates are judged where it ends. The second half
//! gives the hit ratio and the depth, while learning goes on. Every read is counted and there is
//! no worker, so that the figures repeat.

use std::collections::HashSet;

use hotroot::{AdaptiveMap, Cache, Maintenance, SketchKind, Tuning};

use super::trial::{Score, Setting, Trial};
use crate::error::Result;
use crate::input::{KeyId, Trace};
use crate::output::ratio;
use crate::race::Plan;
use crate::race::cache::NumberedCache;
use crate::settings::{Settings, Sketch, configured};
use crate::skew::Skew;

/// Each half of the trace is cut into this many windows, for the hit ratio over time.
const WINDOWS: usize = 25;
/// Depth is measured at about this many reads, spread over the second half.
const DEPTH_SAMPLES: usize = 50_000;

type Map = AdaptiveMap<u64, ()>;

/// What every trial shares.
pub struct Workload<'a> {
    accesses: &'a [KeyId],
    /// For each key, an integer that sorts as it does. Trials of strings are then as quick as
    /// those of integers, and the treap has the same shape.
    queries: Vec<u64>,
    /// For each key, the key of the entry that answers it: itself, but for `floor`.
    answers: Vec<KeyId>,
    /// The entries that answer the most reads in the second half. Estimates are judged on these.
    hottest_later: Vec<KeyId>,
    pub floor: bool,
    pub cache_capacity: Option<u64>,
    /// How many entries the table holds when it is full.
    pub entries: usize,
    /// The settings that the user fixed.
    pub common: Settings,
}

impl<'a> Workload<'a> {
    pub fn new(
        trace: &'a Trace,
        plan: &Plan,
        cache_capacity: Option<u64>,
        common: Settings,
    ) -> Self {
        let keys = trace.keys.len();
        let mut in_order: Vec<usize> = (0..keys).collect();
        let queries = trace.integer_keys().unwrap_or_else(|| {
            in_order.sort_unstable_by_key(|&id| &trace.keys[id]);
            let mut queries = vec![0; keys];
            // The integers are far apart, since the front keeps consecutive ones together, which it
            // would not do for the strings.
            (0..)
                .zip(&in_order)
                .for_each(|(place, &id)| queries[id] = place << 16);
            queries
        });
        in_order.sort_unstable_by_key(|&id| queries[id]);
        let mut answers = vec![0; keys];
        for range in in_order.chunks(plan.keys_per_entry()) {
            range.iter().for_each(|&id| answers[id] = range[0] as KeyId);
        }
        let most = cache_capacity.map_or(usize::MAX, |most| most.try_into().unwrap_or(usize::MAX));
        let entries = keys.div_ceil(plan.keys_per_entry()).min(most);

        let later = trace.accesses[trace.accesses.len() / 2..].iter();
        let later: Vec<KeyId> = later.map(|&id| answers[id as usize]).collect();
        let later = Skew::of(&later, keys);
        let hottest = later.ranked().iter().take((entries / 100).clamp(10, 1000));
        Self {
            accesses: &trace.accesses,
            hottest_later: hottest.filter(|hot| hot.1 > 0).map(|hot| hot.0).collect(),
            queries,
            answers,
            floor: plan.floor,
            cache_capacity,
            entries,
            common,
        }
    }

    pub fn keys(&self) -> usize {
        self.queries.len()
    }

    pub fn accesses(&self) -> usize {
        self.accesses.len()
    }

    pub fn recall_keys(&self) -> usize {
        self.hottest_later.len()
    }

    pub fn run(&self, settings: Settings) -> Result<Trial> {
        match self.cache_capacity {
            Some(capacity) => self.run_cache(settings, capacity),
            None => self.run_map(settings),
        }
    }

    fn run_map(&self, settings: Settings) -> Result<Trial> {
        let builder = configured!(AdaptiveMap::builder(), settings);
        let map: Map = builder.maintenance(Maintenance::Manual).build()?;
        let key_of = |id: KeyId| self.queries[self.answers[id as usize] as usize];
        map.replace_all((0..self.keys() as KeyId).map(|id| (key_of(id), ())));
        map.maintain();
        let half_life = map.tuning().half_life;
        let read = |batch: &[KeyId]| {
            let (hits, view) = (map.stats().front_hits, map.view());
            for query in batch.iter().map(|&id| &self.queries[id as usize]) {
                if self.floor {
                    view.floor(query);
                } else {
                    view.get(query);
                }
            }
            drop(view);
            map.maintain();
            map.stats().front_hits - hits
        };
        let (earlier, later) = self.accesses.split_at(self.accesses.len() / 2);
        let mut history = Vec::new();

        let mut exact = ExactCounts::new(self.keys(), half_life);
        self.play(earlier, half_life, &mut history, |batch| {
            batch
                .iter()
                .for_each(|&id| exact.add(self.answers[id as usize]));
            read(batch)
        });
        let named = map
            .hot_keys(self.recall_keys())
            .into_iter()
            .map(|hot| hot.0);
        let recall = self.recall(named.collect(), key_of);
        let (mut distance, mut total) = (0, 0);
        for &id in &self.hottest_later {
            let count = exact.counts[id as usize].into();
            distance += map.frequency(&key_of(id)).abs_diff(count);
            total += count;
        }

        let (mut depths, mut samples) = (0, 0);
        let front_hit_ratio = self.play(later, half_life, &mut history, |batch| {
            let view = map.view();
            for &id in batch.iter().step_by(later.len().div_ceil(DEPTH_SAMPLES)) {
                depths += view.depth(&key_of(id)).unwrap_or(0) as u64;
                samples += 1;
            }
            drop(view);
            read(batch)
        });
        let score = Score::Map {
            estimate_error: ratio(distance, total.max(1)),
            front_hit_ratio,
            mean_depth: ratio(depths, samples),
        };
        let setting = setting_of(map.tuning(), settings);
        Ok(self.trial(setting, score, recall, map.stats().memory_bytes, history))
    }

    fn run_cache(&self, settings: Settings, capacity: u64) -> Result<Trial> {
        let builder = configured!(Cache::builder(), settings).max_capacity(capacity);
        let cache: NumberedCache = builder.maintenance(Maintenance::Manual).build()?;
        let read = |batch: &[KeyId]| {
            let hits = cache.stats().hits;
            for &id in batch {
                cache.get_with(&id, || id);
            }
            cache.maintain();
            cache.stats().hits - hits
        };
        let (earlier, later) = self.accesses.split_at(self.accesses.len() / 2);
        let mut history = Vec::new();
        self.play(earlier, u64::MAX, &mut history, read);
        let named = cache.hot_keys(self.recall_keys()).into_iter();
        let recall = self.recall(named.map(|hot| hot.0.into()).collect(), u64::from);
        let hit_ratio = self.play(later, u64::MAX, &mut history, read);
        let (setting, score) = (
            setting_of(cache.tuning(), settings),
            Score::Cache { hit_ratio },
        );
        Ok(self.trial(setting, score, recall, cache.stats().memory_bytes, history))
    }

    fn recall(&self, named: HashSet<u64>, key_of: impl Fn(KeyId) -> u64) -> f64 {
        let recalled = self
            .hottest_later
            .iter()
            .filter(|&&id| named.contains(&key_of(id)));
        ratio(recalled.count() as u64, self.recall_keys() as u64)
    }

    fn trial(
        &self,
        setting: Setting,
        score: Score,
        recall: f64,
        counted_bytes: usize,
        history: Vec<(usize, f64)>,
    ) -> Trial {
        Trial {
            setting,
            front_capacity: setting.front.unwrap_or(self.entries),
            sketch_bytes: setting.sketch_bytes(),
            recall,
            score,
            timed: None,
            counted_bytes,
            history,
        }
    }

    /// Gives `accesses` to `read` in batches, and returns the share that it says were hits.
    fn play(
        &self,
        accesses: &[KeyId],
        half_life: u64,
        history: &mut Vec<(usize, f64)>,
        mut read: impl FnMut(&[KeyId]) -> u64,
    ) -> f64 {
        // The reads between two calls of `maintain`. A table's ring holds as many, so all count.
        let batch_size = if self.entries > 1 << 15 { 16_384 } else { 2048 };
        let mut played = history.last().map_or(0, |&(end, _)| end);
        let mut all_hits = 0;
        for window in accesses.chunks(accesses.len().div_ceil(WINDOWS)) {
            let (mut rest, mut hits) = (window, 0);
            while !rest.is_empty() {
                // `maintain` counts a batch in no set order, so none may span a halving.
                let until_halving = half_life - played as u64 % half_life;
                let len = (rest.len().min(batch_size) as u64).min(until_halving);
                let batch;
                (batch, rest) = rest.split_at(len as usize);
                hits += read(batch);
                played += batch.len();
            }
            history.push((played, ratio(hits, window.len() as u64)));
            all_hits += hits;
        }
        ratio(all_hits, accesses.len() as u64)
    }
}

fn setting_of(tuning: Tuning, settings: Settings) -> Setting {
    Setting {
        sketch: match tuning.sketch {
            SketchKind::CountSketch => Sketch::CountSketch,
            _ => Sketch::CountMin,
        },
        width: tuning.width,
        depth: tuning.depth,
        half_life: tuning.half_life,
        front: settings.front_capacity,
    }
}

/// True counts, aged as a sketch's are, so that forgetting is not mistaken for error.
struct ExactCounts {
    counts: Vec<u32>,
    half_life: u64,
    since_halving: u64,
}

impl ExactCounts {
    fn new(keys: usize, half_life: u64) -> Self {
        Self {
            counts: vec![0; keys],
            half_life,
            since_halving: 0,
        }
    }

    fn add(&mut self, id: KeyId) {
        self.counts[id as usize] += 1;
        self.since_halving += 1;
        if self.since_halving == self.half_life {
            self.since_halving = 0;
            self.counts.iter_mut().for_each(|count| *count /= 2);
        }
    }
}
