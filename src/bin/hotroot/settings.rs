//! The library's builder settings, as flags.

use std::fmt;

use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use hotroot::{Recording, SketchKind};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sketch {
    #[default]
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
        self.serialize(f)
    }
}

fn recording() -> impl TypedValueParser<Value = Recording> {
    PossibleValuesParser::new(["adaptive", "exact", "off"]).map(|mode| match &mode[..] {
        "exact" => Recording::Exact,
        "off" => Recording::Off,
        _ => Recording::Adaptive,
    })
}

/// The settings that the map, the route table and the cache share. `None` is the library's default.
#[derive(clap::Args, Clone, Copy, Default, PartialEq)]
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
    #[arg(long, value_name = "MODE", value_parser = recording())]
    pub recording: Option<Recording>,
    /// Seeds the hashes [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

/// Applies the sketch's [`Settings`] to a builder, and any others that are named. The three
/// builders share method names but no trait.
macro_rules! configured {
    ($builder:expr, $settings:expr $(, $more:ident)*) => {
        configured!($builder, $settings; sketch sketch_width sketch_depth half_life seed $($more)*)
    };
    ($builder:expr, $settings:expr; $($name:ident)+) => {{
        let mut builder = $builder;
        $(if let Some(value) = $settings.$name {
            builder = builder.$name(value.into());
        })+
        builder
    }};
}
pub(crate) use configured;
