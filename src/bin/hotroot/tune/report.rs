//! What `tune` found, in the words and the tables that the terminal and the page share.

use std::fmt;

use hotroot::SketchKind;
use serde::Serialize;

use super::advice::NEARLY_BEST_CACHE_HITS;
use super::timing::Peer;
use super::trial::{Score, Setting, Timed, Trial};
use crate::input::Reading;
use crate::output::{aligned, bytes, count, percent};

/// Below this many accesses, differences between settings are mostly chance.
const FEW_ACCESSES: usize = 100_000;

pub const TIMED_LEGEND: &str = "Timed with the worker running, as in hotroot replay. Memory is the \
    whole table's, less what keys own.\nThese figures, and so the advice, vary from run to run.";

#[derive(Serialize)]
pub struct Report {
    pub trace: String,
    #[serde(flatten)]
    pub reading: Reading,
    pub accesses: usize,
    pub distinct_keys: usize,
    pub flat: bool,
    pub lookup: &'static str,
    pub entries: usize,
    /// The capacity, if a cache was tuned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<u64>,
    pub recall_keys: usize,
    pub recommended: Trial,
    /// How many timed settings could not be told from the best, which is one of them.
    pub tied_settings: usize,
    pub noise: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub best_front_hit_ratio: Option<f64>,
    pub default: Trial,
    pub exact: Trial,
    #[serde(skip)]
    pub grid_choice: Trial,
    pub peers: Vec<Peer>,
    pub trials: Vec<Trial>,
}

impl Report {
    pub fn scope(&self) -> String {
        let (accesses, keys) = (count(self.accesses), count(self.distinct_keys));
        let table = match self.capacity {
            Some(capacity) => format!("a cache of {}", count(capacity)),
            None => format!("{} in a map of {}", self.lookup, count(self.entries)),
        };
        format!("{accesses} accesses to {keys} keys; {table} entries.")
    }

    pub fn hits_name(&self) -> &'static str {
        self.capacity.map_or("front hits", |_| "cache hits")
    }

    pub fn counted_legend(&self) -> String {
        format!(
            "Counted on the second half, after learning from every read. These figures repeat.\n\
             Recall is how many of that half's {} hottest keys hot_keys() names beforehand.",
            count(self.recall_keys)
        )
    }

    pub fn verdict(&self) -> Vec<String> {
        let summary = |trial: &Trial| {
            trial.timed.map_or_else(String::new, |timed| {
                let (memory, time) = (bytes(timed.memory_bytes), timed.ns_per_lookup);
                let (hits, recall) = (percent(timed.hits), percent(trial.recall));
                let name = self.hits_name();
                format!("{memory}, {time:.1} ns a lookup, {hits} {name}, {recall} recall")
            })
        };
        let mut sentences = vec![format!("Recommended: {}.", summary(&self.recommended))];
        sentences.push(match self.recommended.setting == self.default.setting {
            true => "That is the default.".to_owned(),
            false => format!("Default: {}.", summary(&self.default)),
        });
        if self.tied_settings > 1 {
            let (tied, noise) = (self.tied_settings, percent(self.noise));
            let points = NEARLY_BEST_CACHE_HITS * 100.0;
            let hits = self
                .capacity
                .map(|_| format!(", and in hits by under {points} points"));
            let hits = hits.unwrap_or_default();
            sentences.push(format!(
                "{tied} settings differ in time by less than the noise of {noise}{hits}."
            ));
            sentences.push("The smallest that still names the hot keys is recommended.".to_owned());
        }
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
        sentences
    }

    /// The builder's calls, and the flags of `replay` that mean the same.
    pub fn code(&self) -> String {
        let Setting {
            sketch,
            width,
            depth,
            half_life,
            front,
        } = self.recommended.setting;
        let mut calls = format!("\n    .sketch(SketchKind::{:?})", SketchKind::from(sketch));
        let mut flags = format!("--sketch {sketch}");
        for (name, value) in [
            ("sketch_width", Some(width as u64)),
            ("sketch_depth", Some(depth as u64)),
            ("half_life", Some(half_life)),
            ("front_capacity", front.map(|front| front as u64)),
        ] {
            if let Some(value) = value {
                calls += &format!("\n    .{name}({})", count(value).replace(',', "_"));
                flags += &format!(" --{} {value}", name.replace('_', "-"));
            }
        }
        let start = match self.capacity {
            Some(capacity) => format!("cache = Cache::builder().max_capacity({capacity})"),
            None => "map = AdaptiveMap::builder()".to_owned(),
        };
        // Spelt out, the default would no longer follow the table's size.
        if self.recommended.setting == self.default.setting {
            let front = front.map(|front| format!(".front_capacity({front})"));
            return format!("let {start}{}.build()?;", front.unwrap_or_default());
        }
        format!("// For `hotroot replay`: {flags}\nlet {start}{calls}\n    .build()?;")
    }

    /// Every setting that was timed, smallest first.
    pub fn timed(&self) -> Vec<(&Trial, Timed)> {
        let others = self
            .trials
            .iter()
            .filter(|trial| trial.setting != self.default.setting);
        let trials = others.chain([&self.default]);
        let mut timed: Vec<_> = trials
            .filter_map(|trial| Some((trial, trial.timed?)))
            .collect();
        timed.sort_by_key(|(_, timed)| timed.memory_bytes);
        timed
    }

    /// The first row is the header.
    pub fn timed_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![self.head(&["memory", "ns a lookup", self.hits_name(), "recall"])];
        rows.extend(self.timed().into_iter().map(|(trial, timed)| {
            let (memory, time) = (
                bytes(timed.memory_bytes),
                format!("{:.1}", timed.ns_per_lookup),
            );
            self.row(
                trial,
                vec![memory, time, percent(timed.hits), percent(trial.recall)],
            )
        }));
        rows.extend(self.peers.iter().map(|peer| {
            let mut row = vec![String::new(); 5];
            peer.name.clone_into(&mut row[0]);
            row.extend([
                bytes(peer.memory_bytes),
                format!("{:.1}", peer.ns_per_lookup),
            ]);
            row
        }));
        rows
    }

    /// The first row is the header.
    pub fn counted_rows(&self) -> Vec<Vec<String>> {
        let row = |trial: &Trial| {
            let mut figures = vec![
                bytes(trial.sketch_bytes),
                percent(trial.hits()),
                percent(trial.recall),
            ];
            if let Score::Map {
                estimate_error,
                mean_depth,
                ..
            } = trial.score
            {
                figures.extend([percent(estimate_error), format!("{mean_depth:.2}")]);
            }
            self.row(trial, figures)
        };
        let mut exact = row(&self.exact);
        "exact counts".clone_into(&mut exact[0]);
        let figures = [
            "sketch size",
            self.hits_name(),
            "recall",
            "error",
            "mean depth",
        ];
        let head = self.head(&figures[..self.capacity.map_or(5, |_| 3)]);
        let mut trials: Vec<&Trial> = self.trials.iter().collect();
        trials.sort_by_key(|trial| trial.front_capacity);
        [head]
            .into_iter()
            .chain(trials.into_iter().map(row))
            .chain([exact])
            .collect()
    }

    fn head(&self, figures: &[&str]) -> Vec<String> {
        let names = [&["sketch", "width", "depth", "half-life", "front"], figures].concat();
        names.into_iter().map(str::to_owned).collect()
    }

    fn row(&self, trial: &Trial, figures: Vec<String>) -> Vec<String> {
        let Setting {
            sketch,
            width,
            depth,
            half_life,
            front,
        } = trial.setting;
        let front = front.map_or_else(|| "all".to_owned(), count);
        let setting = [
            sketch.to_string(),
            count(width),
            count(depth),
            count(half_life),
            front,
        ];
        let roles = [
            (&self.recommended, "recommended"),
            (&self.default, "default"),
        ];
        let roles = roles
            .iter()
            .filter(|(other, _)| other.setting == trial.setting);
        let roles = roles.map(|&(_, role)| role).collect::<Vec<_>>().join(", ");
        setting.into_iter().chain(figures).chain([roles]).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}\n", self.trace, self.scope())?;
        writeln!(
            f,
            "{}\n\n{}",
            self.counted_legend(),
            aligned(&self.counted_rows())
        )?;
        writeln!(f, "{TIMED_LEGEND}\n\n{}", aligned(&self.timed_rows()))?;
        writeln!(f, "{}\n\n{}", self.verdict().join("\n"), self.code())
    }
}
