//! The library's builder settings, as flags.

use std::fmt;

use clap::ValueEnum;
use hotroot::SketchKind;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sketch {
    CountMin,
    CountSketch,
}

impl From<Sketch> for SketchKind {
    fn from(sketch: Sketch) -> Self {
        match sketch {
            Sketch::CountMin => Self::CountMin,
            Sketch::CountSketch => Self::CountSketch,
        }
    }
}

impl fmt::Display for Sketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::CountMin => "count-min",
            Self::CountSketch => "count-sketch",
        })
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Recording {
    Adaptive,
    Exact,
    Off,
}

impl From<Recording> for hotroot::Recording {
    fn from(recording: Recording) -> Self {
        match recording {
            Recording::Adaptive => Self::Adaptive,
            Recording::Exact => Self::Exact,
            Recording::Off => Self::Off,
        }
    }
}

/// The settings that the map, the route table and the cache share. `None` is the library's default.
#[derive(clap::Args, Clone, Copy, Default)]
#[command(next_help_heading = "Learning")]
pub struct Settings {
    /// The estimator [default: count-min]
    #[arg(long, value_name = "KIND")]
    pub sketch: Option<Sketch>,
    /// Counters in each row of the sketch [default: follows the map's size]
    #[arg(long, alias = "width", value_name = "N")]
    pub sketch_width: Option<usize>,
    /// Rows in the sketch [default: 4]
    #[arg(long, alias = "depth", value_name = "N")]
    pub sketch_depth: Option<usize>,
    /// Accesses after which all counts halve [default: follows the map's size]
    #[arg(long, value_name = "N")]
    pub half_life: Option<u64>,
    /// The most entries in the hot front; 0 turns it off [default: every key]
    #[arg(long, value_name = "N")]
    pub front_capacity: Option<usize>,
    /// How reads are counted [default: adaptive]
    #[arg(long, value_name = "MODE")]
    pub recording: Option<Recording>,
    /// Seeds the hashes and priorities [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

/// Applies [`Settings`] to a builder, less `recording`, which a cache lacks.
/// The three builders share method names but no trait.
macro_rules! configured {
    ($builder:expr, $settings:expr) => {
        configured!($builder, $settings, sketch, sketch_width, sketch_depth, half_life, front_capacity, seed)
    };
    ($builder:expr, $settings:expr, $($name:ident),+) => {{
        let mut builder = $builder;
        $(if let Some(value) = $settings.$name {
            builder = builder.$name(value.into());
        })+
        builder
    }};
}
pub(crate) use configured;
