//! Times settings as `replay` would: on the trace's own keys, with the worker and its sampling.

use serde::Serialize;

use super::trial::Timed;
use crate::error::Result;
use crate::input::Trace;
use crate::progress;
use crate::race::cache::Caches;
use crate::race::maps::{self, PEER_NAMES};
use crate::race::{Plan, Run, cold_then_warm};
use crate::settings::Settings;

/// Two copies of one map can differ by this much in every turn, by where they lie in memory.
const LEAST_NOISE: f64 = 0.05;
const CACHE_PASSES: usize = 5;

pub struct Timings {
    /// In the order of the settings.
    pub settings: Vec<Timed>,
    pub peers: Vec<Peer>,
    /// Times that differ by less than this share cannot be told apart.
    pub noise: f64,
}

#[derive(Serialize)]
pub struct Peer {
    pub name: &'static str,
    pub ns_per_lookup: f64,
    pub memory_bytes: usize,
}

/// The first of `settings` is the one that the others are measured against.
pub fn of_maps(trace: &Trace, plan: &Plan, settings: &[Settings]) -> Result<Timings> {
    let (_, maps) = maps::of_trace(trace, plan);
    let peers = maps.peers();
    let contenders = settings.iter().map(|&settings| maps.adaptive(settings));
    let contenders: Vec<_> = contenders
        .chain(peers.into_iter().map(Ok))
        .collect::<Result<_>>()?;
    let accesses = trace.accesses.len();
    let [_, runs] = cold_then_warm(
        &contenders,
        accesses,
        plan.warm_passes(accesses),
        maps.entries(),
    )?;
    let (ours, peers) = runs.split_at(settings.len());
    let reference = &runs[0].turns;
    let timed = |run: &Run| Timed {
        ns_per_lookup: time_beside(reference, &run.turns),
        memory_bytes: run.stats.memory_bytes,
        hits: run.front_hit_ratio,
    };
    let peer = |(run, name): (&Run, _)| Peer {
        name,
        ns_per_lookup: time_beside(reference, &run.turns),
        memory_bytes: run.stats.memory_bytes,
    };
    Ok(Timings {
        settings: ours.iter().map(timed).collect(),
        peers: peers.iter().zip(PEER_NAMES).map(peer).collect(),
        noise: noise(reference, ours[1..].iter().map(|run| &run.turns[..])),
    })
}

/// As [`of_maps`]. Each turn is a pass through a new cache.
pub fn of_caches(trace: &Trace, capacity: u64, settings: &[Settings]) -> Result<Timings> {
    let caches = Caches::new(trace, capacity);
    let bar = progress::bar("timing", (CACHE_PASSES * settings.len()) as u64);
    let mut passes = vec![Vec::new(); settings.len()];
    for _ in 0..CACHE_PASSES {
        for (&settings, passes) in settings.iter().zip(&mut passes) {
            passes.push(caches.pass(settings)?);
            bar.inc(1);
        }
    }
    let turns = passes
        .iter()
        .map(|passes| passes.iter().map(|pass| pass.0).collect());
    let turns: Vec<Vec<f64>> = turns.collect();
    let timed = passes.iter().zip(&turns).map(|(passes, own)| Timed {
        ns_per_lookup: time_beside(&turns[0], own),
        memory_bytes: median(passes.iter().map(|pass| pass.1.memory_bytes as f64)) as usize,
        hits: median(passes.iter().map(|pass| pass.1.hit_ratio())),
    });
    Ok(Timings {
        settings: timed.collect(),
        peers: Vec::new(),
        noise: noise(&turns[0], turns[1..].iter().map(Vec::as_slice)),
    })
}

/// Turn by turn, since the parts of a trace differ in cost and the machine's speed drifts.
fn ratios<'a>(reference: &'a [f64], turns: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    turns
        .iter()
        .zip(reference)
        .map(|(own, other)| own / other.max(f64::MIN_POSITIVE))
}

/// The reference's mean time, scaled by the median ratio, which one interrupted turn cannot move.
fn time_beside(reference: &[f64], turns: &[f64]) -> f64 {
    median(ratios(reference, turns)) * reference.iter().sum::<f64>() / reference.len() as f64
}

/// Two standard errors of a typical contender's median ratio.
fn noise<'a>(reference: &[f64], others: impl Iterator<Item = &'a [f64]>) -> f64 {
    // For normal errors, the standard error of a median is 1.86 median deviations over the root of
    // the count.
    let error = |turns: &[f64]| {
        let middle = median(ratios(reference, turns));
        let deviation = median(ratios(reference, turns).map(|ratio| (ratio / middle - 1.0).abs()));
        1.86 * deviation / (turns.len() as f64).sqrt()
    };
    (2.0 * median(others.map(error))).max(LEAST_NOISE)
}

/// Zero for no values.
fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let at = |index: usize| values.get(index).copied().unwrap_or(0.0);
    (at(values.len() / 2) + at(values.len().saturating_sub(1) / 2)) / 2.0
}
