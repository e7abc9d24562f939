//! A sketch's width and depth: checked, or worked out from the error that is asked for.

use std::error::Error;
use std::f64::consts::E;
use std::fmt;

use super::counters::{MAX_COUNTERS, MAX_DEPTH, SketchKind};

/// Why a sketch could not be made or merged. Its message names the value and the valid range.
#[derive(Clone, Debug, PartialEq)]
pub struct SketchError(Fault);

#[derive(Clone, Debug, PartialEq)]
enum Fault {
    Depth(usize),
    Width(Shape),
    NotAFraction(&'static str, f64),
    TooTight { epsilon: f64, depth: usize },
    TooSure(f64),
    UnlikeShapes(Shape, Shape),
    UnlikeSeeds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) width: usize,
    pub(super) depth: usize,
}

/// Count-Sketch is made wide enough that a row misses its bound at most this often.
const ROW_MISS: f64 = 1.0 / 8.0;

impl Shape {
    pub(super) fn new(width: usize, depth: usize) -> Result<Self, SketchError> {
        let shape = Self { width, depth };
        if !(1..=MAX_DEPTH).contains(&depth) {
            Err(SketchError(Fault::Depth(depth)))
        } else if !(1..=MAX_COUNTERS / depth).contains(&width) {
            Err(SketchError(Fault::Width(shape)))
        } else {
            Ok(shape)
        }
    }

    pub(super) fn for_error(
        kind: SketchKind,
        epsilon: f64,
        delta: f64,
    ) -> Result<Self, SketchError> {
        for (name, value) in [("epsilon", epsilon), ("delta", delta)] {
            if !(value > 0.0 && value < 1.0) {
                return Err(SketchError(Fault::NotAFraction(name, value)));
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
        let depth = depth.ok_or(SketchError(Fault::TooSure(delta)))?;
        Self::new(width.ceil() as usize, depth)
            .map_err(|_| SketchError(Fault::TooTight { epsilon, depth }))
    }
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

impl SketchError {
    pub(super) fn unlike(ours: Shape, theirs: Shape) -> Self {
        Self(if ours == theirs {
            Fault::UnlikeSeeds
        } else {
            Fault::UnlikeShapes(ours, theirs)
        })
    }
}

impl fmt::Display for SketchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Fault::Depth(depth) => {
                write!(
                    f,
                    "sketch depth {depth} is out of range; use 1 to {MAX_DEPTH}"
                )
            }
            Fault::Width(Shape { width, depth }) => write!(
                f,
                "sketch width {width} is out of range; at depth {depth}, use 1 to {}",
                MAX_COUNTERS / depth
            ),
            Fault::NotAFraction(name, value) => {
                write!(
                    f,
                    "{name} {value:?} is out of range; it must be above 0 and below 1"
                )
            }
            Fault::TooTight { epsilon, depth } => write!(
                f,
                "epsilon {epsilon:?} needs more than {MAX_COUNTERS} counters in {depth} rows; \
                 allow a larger error"
            ),
            Fault::TooSure(delta) => write!(
                f,
                "delta {delta:?} needs more than {MAX_DEPTH} rows; allow a larger chance of error"
            ),
            Fault::UnlikeShapes(ours, theirs) => write!(
                f,
                "cannot merge a sketch of width {} and depth {} into one of width {} and depth {}; \
                 give both the same shape",
                theirs.width, theirs.depth, ours.width, ours.depth
            ),
            Fault::UnlikeSeeds => {
                f.write_str("cannot merge sketches with different seeds; give both the same seed")
            }
        }
    }
}

impl Error for SketchError {}
