//! A sketch's width and depth: checked, or worked out from the error that is asked for.

use std::error::Error;
use std::f64::consts::E;
use std::fmt;

use super::counters::{MAX_COUNTERS, MAX_DEPTH, SketchKind};

/// Why a sketch could not be made or merged. Its message names the value and the valid range.
#[derive(Clone, Debug, PartialEq)]
pub struct SketchError(pub(super) String);

/// Count-Sketch is made wide enough that a row misses its bound at most this often.
const ROW_MISS: f64 = 1.0 / 8.0;

pub(super) fn check_shape(width: usize, depth: usize) -> Result<(), SketchError> {
    if !(1..=MAX_DEPTH).contains(&depth) {
        return Err(SketchError(format!(
            "sketch depth {depth} is out of range; use 1 to {MAX_DEPTH}"
        )));
    }
    let most = MAX_COUNTERS / depth;
    if !(1..=most).contains(&width) {
        return Err(SketchError(format!(
            "sketch width {width} is out of range; at depth {depth}, use 1 to {most}"
        )));
    }
    Ok(())
}

/// The width and the depth at which an estimate errs by over `epsilon` with a chance of at most `delta`.
pub(super) fn shape_for_error(
    kind: SketchKind,
    epsilon: f64,
    delta: f64,
) -> Result<(usize, usize), SketchError> {
    for (name, value) in [("epsilon", epsilon), ("delta", delta)] {
        if !(value > 0.0 && value < 1.0) {
            return Err(SketchError(format!(
                "{name} {value:?} is out of range; it must be above 0 and below 1"
            )));
        }
    }
    let (width, depth) = match kind {
        // By Markov's inequality a row misses with chance 1/e, and all rows must miss.
        SketchKind::CountMin => {
            let depth = (1..=MAX_DEPTH).find(|&rows| (-(rows as f64)).exp() <= delta);
            (E / epsilon, depth)
        }
        // By Chebyshev's a row misses with chance 1/(width ε²), and most rows must miss.
        SketchKind::CountSketch => {
            let mut odd = (1..=MAX_DEPTH).step_by(2);
            let depth = odd.find(|&rows| majority_misses(rows) <= delta);
            (1.0 / (ROW_MISS * epsilon * epsilon), depth)
        }
    };
    let Some(depth) = depth else {
        return Err(SketchError(format!(
            "delta {delta:?} needs more than {MAX_DEPTH} rows; allow a larger chance of error"
        )));
    };
    let width = width.ceil() as usize;
    if width > MAX_COUNTERS / depth {
        return Err(SketchError(format!(
            "epsilon {epsilon:?} needs more than {MAX_COUNTERS} counters in {depth} rows; \
             allow a larger error"
        )));
    }
    Ok((width, depth))
}

/// The chance that more than half of `rows` independent rows miss.
fn majority_misses(rows: usize) -> f64 {
    let mut exactly = ROW_MISS.powi(rows as i32);
    let mut total = 0.0;
    for misses in (rows / 2 + 1..=rows).rev() {
        total += exactly;
        exactly *= misses as f64 / (rows - misses + 1) as f64 * (1.0 - ROW_MISS) / ROW_MISS;
    }
    total
}

impl fmt::Display for SketchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for SketchError {}
