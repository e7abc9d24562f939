//! What `tune` found, in the words and the table that the terminal and the page share.

use std::fmt;

use hotroot::SketchKind;
use serde::Serialize;

use super::sweep::Sweep;
use super::trial::Trial;
use crate::input::Reading;
use crate::output::{bytes, count, percent};

/// Below this many accesses, differences between settings are mostly chance.
const FEW_ACCESSES: usize = 100_000;

pub const COLUMNS: [&str; 10] = [
    "sketch",
    "width",
    "depth",
    "half-life",
    "memory",
    "error",
    "recall",
    "front hits",
    "mean depth",
    "",
];

#[derive(Serialize)]
pub struct Report {
    pub trace: String,
    #[serde(flatten)]
    pub reading: Reading,
    pub accesses: usize,
    pub distinct_keys: usize,
    pub flat: bool,
    pub recall_keys: usize,
    #[serde(skip)]
    pub front_capacity: Option<usize>,
    #[serde(flatten)]
    pub sweep: Sweep,
}

impl Report {
    pub fn scope(&self) -> String {
        let (accesses, keys) = (count(self.accesses), count(self.distinct_keys));
        format!("{accesses} accesses, {keys} keys. Learnt on the first half, scored on the second.")
    }

    pub fn legend(&self) -> String {
        format!(
            "Error and recall concern the second half's {} hottest keys, just before it starts:\n\
             how far their estimates are from exact counts, and how many hot_keys() names.",
            count(self.recall_keys)
        )
    }

    pub fn verdict(&self) -> Vec<String> {
        let Sweep {
            recommended,
            default,
            best_front_hit_ratio,
            ..
        } = &self.sweep;
        let mut sentences = Vec::new();
        if self.flat {
            sentences.push(
                "This trace is too flat to gain from learning: keys that were hot are read \
                 little more than the rest afterwards."
                    .to_owned(),
            );
        }
        if self.accesses < FEW_ACCESSES {
            sentences.push("The trace is short, so treat these figures as rough.".to_owned());
        }
        if default.front_holds_all {
            sentences.push(
                "The front has room for all these keys, so the sketch matters more to recall \
                 than to hits."
                    .to_owned(),
            );
        }
        sentences.push(format!(
            "Recommended: {}. The most hits seen were {}.",
            summary(recommended),
            percent(*best_front_hit_ratio)
        ));
        sentences.push(format!("Default: {}.", summary(default)));
        sentences
    }

    pub fn builder_code(&self) -> String {
        let setting = self.sweep.recommended.setting;
        let literal = |n: u64| count(n).replace(',', "_");
        let mut calls = vec![
            format!("sketch(SketchKind::{:?})", SketchKind::from(setting.sketch)),
            format!("sketch_width({})", literal(setting.width as u64)),
            format!("sketch_depth({})", setting.depth),
            format!("half_life({})", literal(setting.half_life)),
        ];
        let front = |capacity| format!("front_capacity({})", literal(capacity as u64));
        calls.extend(self.front_capacity.map(front));
        let calls = calls.join("\n    .");
        format!("let map = AdaptiveMap::builder()\n    .{calls}\n    .build()?;")
    }

    /// The table's rows, under [`COLUMNS`].
    pub fn rows(&self) -> Vec<[String; 10]> {
        let sweep = &self.sweep;
        let row = |trial: &Trial| {
            let setting = trial.setting;
            let roles = [
                (&sweep.recommended, "recommended"),
                (&sweep.default, "default"),
            ];
            let roles = roles.iter().filter(|(other, _)| other.setting == setting);
            [
                setting.sketch.to_string(),
                count(setting.width),
                setting.depth.to_string(),
                count(setting.half_life),
                bytes(trial.sketch_bytes),
                percent(trial.estimate_error),
                percent(trial.recall),
                percent(trial.front_hit_ratio),
                format!("{:.2}", trial.mean_depth),
                roles.map(|&(_, role)| role).collect::<Vec<_>>().join(", "),
            ]
        };
        let mut exact = row(&sweep.exact);
        for (column, text) in [(0, "exact counts"), (1, "-"), (2, "-"), (4, "-"), (9, "")] {
            text.clone_into(&mut exact[column]);
        }
        sweep.trials.iter().map(row).chain([exact]).collect()
    }
}

fn summary(trial: &Trial) -> String {
    let (hits, recall) = (percent(trial.front_hit_ratio), percent(trial.recall));
    format!(
        "{}, {hits} front hits, {recall} recall",
        bytes(trial.sketch_bytes)
    )
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}\n", self.trace, self.scope())?;
        let mut rows = self.rows();
        rows.insert(0, COLUMNS.map(str::to_owned));
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        for [sketch, figures @ .., role] in &rows {
            write!(f, "{sketch:<0$}", width(0))?;
            for (column, figure) in (1..).zip(figures) {
                write!(f, "  {figure:>0$}", width(column))?;
            }
            let arrow = if role.is_empty() { "" } else { "  <- " };
            writeln!(f, "{arrow}{role}")?;
        }
        writeln!(f, "\n{}\n", self.legend())?;
        writeln!(f, "{}\n", self.verdict().join("\n"))?;
        writeln!(f, "{}", self.builder_code())
    }
}
