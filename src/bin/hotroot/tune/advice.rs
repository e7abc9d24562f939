//! Times the shortlist, and finds whether any of it beats the default.
//!
//! In each round every setting makes one pass through a new table, under that round's seed.
//! Settings are compared round by round, since the machine's speed drifts.

use super::Args;
use super::pass::Workload;
use super::sweep::Sweep;
use super::trial::{Setting, Trial};
use crate::error::Result;
use crate::output::progress;
use crate::race::Query;

/// Two copies of one map can differ in speed by this share, just from where they lie in memory.
const LEAST_NOISE: f64 = 0.05;
/// An explicit setting, unlike the default, does not follow the table's size. A smaller gain in hits
/// than this is not worth that loss.
const LEAST_GAIN_IN_HITS: f64 = 0.01;

/// All that `tune` found.
pub struct Advice<'a> {
    pub args: &'a Args,
    /// The entries of a full table.
    pub entries: usize,
    /// How many of the hottest keys recall is about.
    pub recall_keys: usize,
    pub sweep: Sweep,
    /// For each setting, the median of its rounds.
    pub timed: Vec<Trial>,
    /// The time and the memory of each peer.
    pub peers: Vec<Trial>,
    /// Times that differ by less than this share cannot be told apart.
    pub noise: f64,
    /// The chosen setting, with its figures from the sweep.
    pub recommended: Trial,
}

pub fn run<'a, Q: Query>(workload: &Workload<'a, Q>, sweep: Sweep) -> Result<Advice<'a>> {
    let (args, plan) = (workload.args, &workload.args.plan);
    let mut settings = Vec::from_iter(sweep.shortlist.iter().map(|trial| trial.setting));
    // A default that is over the memory limit is timed, but cannot win.
    settings.extend((settings[0] != sweep.default.setting).then_some(sweep.default.setting));
    // Fewer than three rounds would show no noise.
    let passes = plan.passes(workload.trace.accesses.len());
    let passes = plan.passes.map_or(passes.clamp(5, 15), |_| passes.max(3));
    let bar = progress("timing", passes * settings.len() as u64);
    let mut rounds = Vec::new();
    for seed in (0..passes).map(|round| args.seed.wrapping_add(round)) {
        let pass = |setting: &Setting| workload.pass(setting.seeded(seed), plan.threads);
        let ours = settings.iter().map(pass).inspect(|_| bar.inc(1));
        rounds.push([ours.collect::<Result<_>>()?, workload.peers()?].concat());
    }
    let mut timed = rounds[0].clone();
    for (at, trial) in timed.iter_mut().enumerate() {
        trial.ns_per_lookup = median(rounds.iter().map(|round| round[at].ns_per_lookup));
        trial.hits = median(rounds.iter().map(|round| round[at].hits));
    }
    let (winner, noise) = judge(&rounds, sweep.shortlist.len());
    Ok(Advice {
        // A cache is tuned for its hits, and the sketch has no say in those.
        recommended: sweep.shortlist[args.cache.map_or(winner, |_| 0)],
        entries: workload.entries,
        recall_keys: workload.hottest.len(),
        peers: timed.split_off(settings.len()),
        args,
        sweep,
        timed,
        noise,
    })
}

/// Returns the index of the setting to recommend, and the noise. Each round starts with the trials
/// of the `settings` that may win. The first is recommended unless another beats it.
fn judge(rounds: &[Vec<Trial>], settings: usize) -> (usize, f64) {
    let pairs = |at: usize| rounds.iter().map(move |round| (round[at], round[0]));
    let times = |at| pairs(at).map(|(own, first)| own.ns_per_lookup / first.ns_per_lookup);
    // For n normal samples, the median's standard error is 1.86 * median absolute deviation / sqrt(n).
    let error = |at| {
        let deviations = times(at).map(|time| (time / median(times(at)) - 1.0).abs());
        1.86 * median(deviations) / (rounds.len() as f64).sqrt()
    };
    let noise = (2.0 * median((1..settings).map(error))).max(LEAST_NOISE);
    let time = |at| median(times(at));
    let gains = |at| pairs(at).map(|(own, first)| own.hits - first.hits);
    let wins = |&at: &usize| {
        let is_faster = time(at) < 1.0 - noise && times(at).all(|time| time < 1.0);
        is_faster || (gains(at).all(|gain| gain > LEAST_GAIN_IN_HITS) && time(at) <= 1.0 + noise)
    };
    // A near tie goes to the earlier setting, which is nearer to the default.
    let better = |best: usize, at: usize| {
        let hits_more = median(gains(at)) - median(gains(best)) > LEAST_GAIN_IN_HITS;
        let is_faster = time(at) < time(best) * (1.0 - noise);
        if is_faster || hits_more { at } else { best }
    };
    let winner = (1..settings).filter(wins).reduce(better);
    (winner.unwrap_or(0), noise)
}

/// Zero for no values.
fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let at = |index: usize| values.get(index).copied().unwrap_or(0.0);
    (at(values.len() / 2) + at(values.len().saturating_sub(1) / 2)) / 2.0
}
