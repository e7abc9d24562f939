//! Times a trace on several tables by turns. `replay` and `tune` both measure with this, so that
//! one reproduces the other.

pub mod cache;
mod contender;
pub mod maps;
mod plan;
mod stopwatch;

pub use self::contender::{Contender, Run, cold_then_warm};
pub use self::plan::Plan;
pub use self::stopwatch::Stopwatch;
