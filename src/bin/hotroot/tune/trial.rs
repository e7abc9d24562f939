//! Runs one setting over the trace with the library's own learning, and scores it.
//!
//! The first half of the trace only teaches. Estimates are judged where it ends. The second half
//! gives the hit ratio and the depth, while learning goes on as it would in service.

use std::collections::HashMap;

use hotroot::{AdaptiveMap, Maintenance};
use serde::Serialize;

use crate::error::Result;
use crate::input::{KeyId, Trace};
use crate::output::ratio;
use crate::settings::{Settings, Sketch, configured};
use crate::skew::Skew;

pub const COUNTER_BYTES: usize = 4;

/// The range of reads between two calls of `maintain`. The most is what a thread's ring holds, so
/// every read is counted.
const BATCH: (usize, usize) = (2048, 16_384);
/// Each half of the trace is cut into this many windows, for the hit ratio over time.
const WINDOWS: usize = 25;
/// Depth is measured at about this many reads, spread over the second half.
const DEPTH_SAMPLES: usize = 50_000;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Setting {
    pub sketch: Sketch,
    pub width: usize,
    pub depth: usize,
    pub half_life: u64,
}

impl Setting {
    pub fn bytes(&self) -> usize {
        self.width * self.depth * COUNTER_BYTES
    }
}

#[derive(Clone, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub setting: Setting,
    pub sketch_bytes: usize,
    /// For the second half's hottest keys: the summed distance of their estimates from their exact
    /// counts, over the sum of those counts.
    pub estimate_error: f64,
    /// The share of the second half's hottest keys that `hot_keys` named beforehand.
    pub recall: f64,
    pub front_hit_ratio: f64,
    /// The mean depth in the treap of the key that a read asks for.
    pub mean_depth: f64,
    /// Whether the front came to hold nearly every key.
    #[serde(skip)]
    pub front_holds_all: bool,
    /// For each window: the accesses up to its end, and its front hit ratio.
    #[serde(skip)]
    pub history: Vec<(usize, f64)>,
}

type Map = AdaptiveMap<u64, ()>;

/// What every trial shares.
pub struct Course<'a> {
    accesses: &'a [KeyId],
    /// Each key's place in key order. It stands in for the key, which makes trials of strings as
    /// quick as those of integers, and gives the treap the same shape.
    places: Vec<u64>,
    /// The second half's hottest keys, which estimates are judged on.
    hottest_later: Vec<KeyId>,
    common: Settings,
}

impl<'a> Course<'a> {
    pub fn new(trace: &'a Trace, front_capacity: Option<usize>, seed: u64) -> Self {
        let mut in_order: Vec<usize> = (0..trace.keys.len()).collect();
        match trace.integer_keys() {
            Some(keys) => in_order.sort_unstable_by_key(|&id| keys[id]),
            None => in_order.sort_unstable_by_key(|&id| &trace.keys[id]),
        }
        let mut places = vec![0; in_order.len()];
        for (place, id) in (0..).zip(in_order) {
            places[id] = place;
        }
        let later = Skew::of(&trace.accesses[trace.accesses.len() / 2..], places.len());
        let judged = (places.len() / 100).clamp(10, 1000);
        let hottest = later
            .ranked()
            .iter()
            .take(judged)
            .filter(|&&(_, count)| count > 0);
        Self {
            accesses: &trace.accesses,
            hottest_later: hottest.map(|&(id, _)| id).collect(),
            places,
            common: Settings {
                front_capacity,
                seed: Some(seed),
                ..Settings::default()
            },
        }
    }

    pub fn keys(&self) -> usize {
        self.places.len()
    }

    pub fn accesses(&self) -> usize {
        self.accesses.len()
    }

    pub fn recall_keys(&self) -> usize {
        self.hottest_later.len()
    }

    /// What the library chooses for a map of this size.
    pub fn default_setting(&self) -> Result<Setting> {
        let tuning = self.load(self.common)?.tuning();
        Ok(Setting {
            sketch: Sketch::CountMin,
            width: tuning.width,
            depth: tuning.depth,
            half_life: tuning.half_life,
        })
    }

    fn load(&self, settings: Settings) -> Result<Map> {
        let builder = configured!(AdaptiveMap::builder(), settings);
        let map: Map = builder.maintenance(Maintenance::Manual).build()?;
        map.replace_all((0..self.keys() as u64).map(|place| (place, ())));
        map.maintain();
        Ok(map)
    }

    pub fn run(&self, setting: Setting) -> Result<Trial> {
        let map = self.load(Settings {
            sketch: Some(setting.sketch),
            sketch_width: Some(setting.width),
            sketch_depth: Some(setting.depth),
            half_life: Some(setting.half_life),
            ..self.common
        })?;
        let (earlier, later) = self.accesses.split_at(self.accesses.len() / 2);
        let mut history = Vec::new();

        let mut exact = ExactCounts::new(self.keys(), setting.half_life);
        self.play(&map, earlier, &mut history, |batch| exact.add(batch));
        let named: HashMap<u64, u64> = map.hot_keys(self.recall_keys()).into_iter().collect();
        let (mut distance, mut total, mut recalled) = (0, 0, 0);
        for &id in &self.hottest_later {
            let (place, count) = (self.places[id as usize], exact.counts[id as usize].into());
            distance += map.frequency(&place).abs_diff(count);
            total += count;
            recalled += u64::from(named.contains_key(&place));
        }

        let (mut depths, mut samples) = (0, 0);
        let front_hit_ratio = self.play(&map, later, &mut history, |batch| {
            let view = map.view();
            for &id in batch.iter().step_by(later.len().div_ceil(DEPTH_SAMPLES)) {
                depths += view.depth(&self.places[id as usize]).unwrap_or(0) as u64;
                samples += 1;
            }
        });
        Ok(Trial {
            setting,
            sketch_bytes: setting.bytes(),
            estimate_error: ratio(distance, total.max(1)),
            recall: ratio(recalled, self.recall_keys() as u64),
            front_hit_ratio,
            mean_depth: ratio(depths, samples),
            front_holds_all: map.stats().front_len >= self.keys() - self.keys() / 10,
            history,
        })
    }

    /// Reads `accesses`, and returns their front hit ratio. `observe` sees each batch before the
    /// map has learnt from it.
    fn play(
        &self,
        map: &Map,
        accesses: &[KeyId],
        history: &mut Vec<(usize, f64)>,
        mut observe: impl FnMut(&[KeyId]),
    ) -> f64 {
        // A larger front takes longer to rebuild, so the real worker also does that less often.
        let batch_size = (self.keys() / 4).clamp(BATCH.0, BATCH.1);
        let half_life = map.tuning().half_life;
        let hits_at_start = map.stats().front_hits;
        let mut hits = hits_at_start;
        let mut played = history.last().map_or(0, |&(end, _)| end);
        for window in accesses.chunks(accesses.len().div_ceil(WINDOWS)) {
            let mut rest = window;
            while !rest.is_empty() {
                // `maintain` counts a batch in no set order, so none may span a halving.
                let until_halving = half_life - played as u64 % half_life;
                let len = (rest.len().min(batch_size) as u64).min(until_halving);
                let batch;
                (batch, rest) = rest.split_at(len as usize);
                observe(batch);
                let view = map.view();
                for &id in batch {
                    view.get(&self.places[id as usize]);
                }
                drop(view);
                map.maintain();
                played += batch.len();
            }
            let before = std::mem::replace(&mut hits, map.stats().front_hits);
            history.push((played, ratio(hits - before, window.len() as u64)));
        }
        ratio(hits - hits_at_start, accesses.len() as u64)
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

    fn add(&mut self, batch: &[KeyId]) {
        for &id in batch {
            self.counts[id as usize] += 1;
            self.since_halving += 1;
            if self.since_halving == self.half_life {
                self.since_halving = 0;
                self.counts.iter_mut().for_each(|count| *count /= 2);
            }
        }
    }
}
