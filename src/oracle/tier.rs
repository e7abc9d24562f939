//! The rule from an estimate to a tier: `floor(log16(4 w))`.
//!
//! `w` is a key's weight: its share of the reads over the mean share, and at least 1. A node has about 16
//! children, so each tier takes sixteen times the reads of the one below. A weight is kept as its
//! logarithm, in quarter bits.

const STEPS_PER_DOUBLING: u8 = 4;
const STEPS_PER_TIER: u8 = 4 * STEPS_PER_DOUBLING;

/// `log(w)`: what a key's reads have earned.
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

    pub(crate) fn tier(self) -> u8 {
        self.0.saturating_add(2 * STEPS_PER_DOUBLING) / STEPS_PER_TIER
    }
}
