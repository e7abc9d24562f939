//! The settings that the map, the route table and the cache share, and their limits.

use std::fmt;

use crate::oracle::counters::{MAX_COUNTERS, MAX_DEPTH, SketchKind};

/// How reads are counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Recording {
    /// Each read leaves a note in a ring, for the worker to count. When there are
    /// more than the worker's budget or the ring allows, reads are sampled at random and the counts
    /// are scaled up, so estimates stay unbiased.
    #[default]
    Adaptive,
    /// Each read adds to the sketch itself, so no count is lost or late. Reads are several times
    /// slower, and threads that read the same keys contend.
    Exact,
    /// Nothing is learned from reads. The front stays, so lookups are still quick, and
    /// `front_capacity(0)` drops that too. `warm` still works, and `Stats::reads` still counts.
    Off,
}

/// Who does the upkeep: counting, reshaping, and freeing old versions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Maintenance {
    /// One thread for all maps, which starts with the first and ends with the last.
    #[default]
    Shared,
    /// A thread for this map alone, so that no other map's traffic or destructors delay it.
    Dedicated,
    /// No thread. Call `maintain`, best every two thousand reads or so. Writers still free old versions.
    Manual,
}

/// The settings of the sketch and the front as they are now, to read or to pass to `retune`.
///
/// # Examples
///
/// ```
/// # let map = hotroot::AdaptiveMap::<u64, u64>::new();
/// let mut tuning = map.tuning();
/// tuning.width *= 4;
/// map.retune(tuning)?;
/// assert_eq!(map.tuning(), tuning);
/// # Ok::<(), hotroot::BuildError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Tuning {
    /// Which estimator is used.
    pub sketch: SketchKind,
    /// Counters in each row. They take four bytes each.
    pub width: usize,
    /// Rows.
    pub depth: usize,
    /// The number of reads after which all counts are halved.
    pub half_life: u64,
    /// The most entries in the front. By default it is `usize::MAX`.
    pub front_capacity: usize,
}

/// A setting is out of range. The message names it, and says what is allowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BuildError {
    setting: &'static str,
    problem: String,
}

impl BuildError {
    /// `problem` follows the setting's name in the message.
    pub(crate) fn new(setting: &'static str, problem: impl Into<String>) -> Self {
        Self {
            setting,
            problem: problem.into(),
        }
    }

    /// The name of the builder method that was given the bad value, such as `"sketch_width"`.
    pub fn setting(&self) -> &'static str {
        self.setting
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.setting, self.problem)
    }
}

impl std::error::Error for BuildError {}

/// What a builder has been told. `None` is the default, which for a size follows the table.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) sketch: SketchKind,
    pub(crate) width: Option<usize>,
    pub(crate) depth: usize,
    pub(crate) half_life: Option<u64>,
    pub(crate) front_capacity: usize,
    pub(crate) trusts_hash: bool,
    pub(crate) recording: Recording,
    pub(crate) maintenance: Maintenance,
    pub(crate) seed: Option<u64>,
    pub(crate) name: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sketch: SketchKind::default(),
            width: None,
            depth: 4,
            half_life: None,
            front_capacity: usize::MAX,
            trusts_hash: false,
            recording: Recording::default(),
            maintenance: Maintenance::default(),
            seed: None,
            name: None,
        }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), BuildError> {
        let within = |setting, value: u64, most: u64, context: &str| {
            if (1..=most).contains(&value) {
                return Ok(());
            }
            Err(BuildError::new(
                setting,
                format!("is {value}, but must be from 1 to {most}{context}"),
            ))
        };
        within("sketch_depth", self.depth as u64, MAX_DEPTH as u64, "")?;
        let context = format!(" at a depth of {}", self.depth);
        within(
            "sketch_width",
            self.width.unwrap_or(1) as u64,
            (MAX_COUNTERS / self.depth) as u64,
            &context,
        )?;
        within("half_life", self.half_life.unwrap_or(1), u64::MAX, "")
    }
}

/// Gives a builder with a `settings: Settings` field the methods that set it. A cache has only the
/// plain ones. A range map has `recording` too, and a table with a `front` has them all.
macro_rules! setting_methods {
    (front) => {
        $crate::engine::settings::setting_methods!(recording);

        /// The most entries in the front; 0 turns it off. By default it holds them all. Below the
        /// table's size, it holds the hottest, and the treap answers for the rest. An entry takes about
        /// 23 bytes for a pair of `u64`s, and 34 for a string key.
        pub fn front_capacity(mut self, entries: usize) -> Self {
            self.settings.front_capacity = entries;
            self
        }
    };
    (recording) => {
        $crate::engine::settings::setting_methods!();

        /// How reads are counted. The default is [`Recording::Adaptive`](crate::Recording::Adaptive).
        pub fn recording(mut self, recording: $crate::engine::Recording) -> Self {
            self.settings.recording = recording;
            self
        }
    };
    () => {
        /// Which estimator counts the reads. The default is Count-Min.
        pub fn sketch(mut self, kind: $crate::oracle::counters::SketchKind) -> Self {
            self.settings.sketch = kind;
            self
        }

        /// Counters in each row of the sketch, at four bytes each. The whole sketch may have up to
        /// 2^27. By default the width follows the number of entries.
        pub fn sketch_width(mut self, width: usize) -> Self {
            self.settings.width = Some(width);
            self
        }

        /// Rows in the sketch, from 1 to 32. The default is 4.
        pub fn sketch_depth(mut self, depth: usize) -> Self {
            self.settings.depth = depth;
            self
        }

        /// The number of reads after which all counts are halved: at least 1. Shorter follows
        /// change sooner; longer ranks keys more finely.
        ///
        /// By default it follows the number of entries, and stretches while reads are sampled
        /// thinly, so that there are always enough samples to rank by.
        pub fn half_life(mut self, accesses: u64) -> Self {
            self.settings.half_life = Some(accesses);
            self
        }

        /// Who does the upkeep. The default is [`Maintenance::Shared`](crate::Maintenance::Shared).
        pub fn maintenance(mut self, maintenance: $crate::engine::Maintenance) -> Self {
            self.settings.maintenance = maintenance;
            self
        }

        /// Fixes all random choices, so that runs of one build on one thread with manual maintenance
        /// repeat. The default is random. Whoever knows the seed can pick keys that slow lookups down.
        pub fn seed(mut self, seed: u64) -> Self {
            self.settings.seed = Some(seed);
            self
        }

        /// With the `metrics` feature, reports statistics through the `metrics` facade, labelled
        /// with this name. Install the recorder before building. Without the feature it does nothing.
        pub fn name(mut self, name: impl Into<String>) -> Self {
            self.settings.name = Some(name.into());
            self
        }
    };
}
pub(crate) use setting_methods;
