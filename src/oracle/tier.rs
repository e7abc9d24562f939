//! The rule from an estimate to a priority: `floor(log16(w / u))`.
//!
//! `w` is a key's weight, its share of the reads over the mean share, and at least 1. `u` is the
//! key's random draw in (0, 1]. Dividing by `u` keeps node widths geometric whatever the weights
//! are, so a bad estimate cannot unbalance the tree. Both are kept as logarithms, in quarter bits.

use rand::Rng;

use crate::hash::Generator;
use crate::treap::Priority;

const STEPS_PER_DOUBLING: u8 = 4;
const STEPS_PER_TIER: u64 = 4 * STEPS_PER_DOUBLING as u64;

/// How many keys share a node, on average.
pub(crate) const MEAN_WIDTH: usize = 16;

/// Draws a new key's *random level*, `log(1 / u)`.
#[inline]
pub(crate) fn draw_level(generator: &mut Generator) -> u8 {
    /// 2^-1/4, 2^-2/4 and 2^-3/4, as fractions of 2^16.
    const QUARTERS: [u64; 3] = [55_109, 46_341, 38_968];
    let draw = generator.next_u64() | 1;
    let doublings = draw.leading_zeros();
    let rest = (draw << doublings) >> 48;
    let quarters = QUARTERS.iter().filter(|&&limit| rest < limit).count();
    doublings as u8 * STEPS_PER_DOUBLING + quarters as u8
}

/// `log(w)`: the part of a key's priority that its reads earn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogWeight(u8);

impl LogWeight {
    /// That of a key that is read no more than the mean.
    pub(crate) const ZERO: Self = Self(0);
    /// Above any real weight. It stands for one that is not known.
    pub(crate) const UNKNOWN: Self = Self(u8::MAX);

    pub(crate) fn of_weight(weight: f32) -> Self {
        if weight > 1.0 {
            // A float's exponent and first two fraction bits are its logarithm in quarter bits,
            // to within half a step.
            let steps = (weight.to_bits() - 1f32.to_bits()) >> (f32::MANTISSA_DIGITS - 3);
            Self(steps.min(40 * u32::from(STEPS_PER_DOUBLING)) as u8)
        } else {
            Self::ZERO
        }
    }

    /// Whether a key at `self` should move to `target`. It takes a factor of two, so that a key
    /// whose estimate wavers on a boundary does not flap. The one exception is a fall to
    /// [`ZERO`](Self::ZERO), which is always made.
    pub(crate) fn should_become(self, target: Self) -> bool {
        self.0.abs_diff(target.0) >= STEPS_PER_DOUBLING || (target == Self::ZERO && self != target)
    }

    /// The tier of a key with this weight and random level.
    pub(crate) fn priority(self, random_level: u8) -> Priority {
        let level = (u64::from(self.0) + u64::from(random_level)) / STEPS_PER_TIER;
        Priority { level, tie: 0 }
    }
}
