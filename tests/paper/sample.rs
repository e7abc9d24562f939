//! Means of seeded trials, judged against their own sampling error.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

pub type Random = Xoshiro256PlusPlus;

/// How many standard errors a mean may stray. Hashes differ from one CPU to another, so some of
/// these tests draw afresh on each; this keeps a false alarm near one in a million.
const STANDARD_ERRORS: f64 = 5.0;

/// One seeded generator a trial.
pub fn generators(trials: u64) -> impl Iterator<Item = Random> {
    (0..trials).map(Random::seed_from_u64)
}

#[derive(Clone, Copy, Debug)]
pub struct Mean {
    pub value: f64,
    pub tolerance: f64,
}

impl Mean {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples: Vec<_> = samples.into_iter().collect();
        let n = samples.len() as f64;
        let value = samples.iter().sum::<f64>() / n;
        let variance = samples.iter().map(|x| (x - value).powi(2)).sum::<f64>() / (n - 1.0);
        Self {
            value,
            tolerance: STANDARD_ERRORS * (variance / n).sqrt(),
        }
    }

    pub fn of_trials(trials: u64, trial: impl Fn(&mut Random) -> f64) -> Self {
        Self::of(generators(trials).map(|mut random| trial(&mut random)))
    }

    /// Also fails if the sample is too small to tell `expected` from a value `resolution` away.
    #[track_caller]
    pub fn assert_near(self, expected: f64, resolution: f64) {
        assert!(self.tolerance < resolution, "{self:?} is too noisy");
        let miss = (self.value - expected).abs();
        assert!(miss <= self.tolerance, "{self:?} is not {expected}");
    }

    #[track_caller]
    pub fn assert_at_most(self, bound: f64) {
        assert!(
            self.value <= bound + self.tolerance,
            "{self:?} is over {bound}"
        );
    }
}
