//! The times of one row, and their statistics.

use std::time::Duration;

use crate::contender::{Contender, HOTROOT};
use crate::worker::Activity;

pub fn nanoseconds_each(elapsed: Duration, operations: usize) -> f64 {
    elapsed.as_secs_f64() * 1e9 / operations as f64
}

/// Figures in ascending order; never empty.
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn new(mut figures: Vec<f64>) -> Self {
        assert!(!figures.is_empty());
        figures.sort_unstable_by(f64::total_cmp);
        Self(figures)
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let position = share * (self.0.len() - 1) as f64;
        let (below, above) = (self.0[position as usize], self.0[position.ceil() as usize]);
        below + (above - below) * position.fract()
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Half the interquartile range, as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median()
    }
}

/// Nanoseconds an operation, for each turn of each contender.
#[derive(Default)]
pub struct Timings {
    turns: Vec<(Contender, Vec<f64>)>,
    pub activity: Activity,
    /// Peers whose reads went wrong beside another thread's writes.
    pub inconsistent: Vec<Contender>,
}

impl Timings {
    pub fn record(&mut self, contender: Contender, nanoseconds: f64) {
        match self.turns.iter_mut().find(|(known, _)| *known == contender) {
            Some((_, turns)) => turns.push(nanoseconds),
            None => self.turns.push((contender, vec![nanoseconds])),
        }
    }

    pub fn samples(&self) -> impl Iterator<Item = (Contender, Sample)> {
        let turns = self.turns.iter();
        turns.map(|(contender, turns)| (*contender, Sample::new(turns.clone())))
    }

    /// The one of `rivals` with the least median, and that median.
    pub fn fastest(&self, rivals: &[Contender]) -> Option<(Contender, f64)> {
        self.samples()
            .filter(|(contender, _)| rivals.contains(contender))
            .map(|(contender, sample)| (contender, sample.median()))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The time of the fastest of `rivals` over hotroot's.
    pub fn ratio(&self, rivals: &[Contender]) -> Option<f64> {
        Some(self.fastest(rivals)?.1 / self.fastest(&[HOTROOT])?.1)
    }
}
