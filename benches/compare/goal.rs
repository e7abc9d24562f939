//! The targets that measurements are held to.

use crate::contender::Contender;

#[derive(Clone, Copy, PartialEq)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// How several figures for one goal become one.
#[derive(Clone, Copy, PartialEq)]
pub enum Pooling {
    Worst,
    Mean,
    GeometricMean,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Goal {
    pub what: &'static str,
    pub bound: Bound,
    /// Printed after a figure.
    pub unit: &'static str,
    pub pooling: Pooling,
}

impl Goal {
    pub const fn new(what: &'static str, bound: Bound, unit: &'static str) -> Self {
        Self {
            what,
            bound,
            unit,
            pooling: Pooling::Worst,
        }
    }

    pub const fn pooled_by(self, pooling: Pooling) -> Self {
        Self { pooling, ..self }
    }

    pub fn pool(&self, figures: &[f64]) -> f64 {
        let count = figures.len() as f64;
        let figures = figures.iter().copied();
        match (self.pooling, self.bound) {
            (Pooling::Worst, Bound::AtLeast(_)) => figures.fold(f64::INFINITY, f64::min),
            (Pooling::Worst, Bound::AtMost(_)) => figures.fold(f64::NEG_INFINITY, f64::max),
            (Pooling::Mean, _) => figures.sum::<f64>() / count,
            (Pooling::GeometricMean, _) => (figures.map(f64::ln).sum::<f64>() / count).exp(),
        }
    }

    pub fn is_met_by(&self, figure: f64) -> bool {
        match self.bound {
            Bound::AtLeast(least) => figure >= least,
            Bound::AtMost(most) => figure <= most,
        }
    }
}

/// A goal for the time of the fastest of `rivals` over hotroot's.
#[derive(Clone, Copy)]
pub struct SpeedGoal {
    pub goal: Goal,
    pub rivals: &'static [Contender],
}

impl SpeedGoal {
    pub const fn new(what: &'static str, rivals: &'static [Contender], at_least: f64) -> Self {
        let goal = Goal::new(what, Bound::AtLeast(at_least), "×");
        Self {
            goal: goal.pooled_by(Pooling::GeometricMean),
            rivals,
        }
    }

    /// Holds each row that shares this goal to it, in place of their mean.
    pub const fn in_every_row(self) -> Self {
        Self {
            goal: self.goal.pooled_by(Pooling::Worst),
            ..self
        }
    }
}
