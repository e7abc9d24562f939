//! Collects results and prints them as Markdown tables.

use crate::contender::HOTROOT;
use crate::goal::{Bound, Goal, Pooling, SpeedGoal};
use crate::headline::Group;
use crate::row::{Row, Section};
use crate::timings::{Sample, Timings, nanoseconds_each};
use crate::worker::Activity;

/// A column's heading, and the text under it.
pub type Cell = (&'static str, String);

/// Three significant digits, or more for a large number.
pub fn figure(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// The median, and the spread if that is wide enough to cast doubt on it.
pub fn time(sample: &Sample) -> String {
    let median = figure(sample.median());
    match 100.0 * sample.spread() {
        ..10.0 => median,
        spread => format!("{median} ±{spread:.0}%"),
    }
}

pub fn activity_cells(activity: &Activity) -> Vec<Cell> {
    let worker = match activity.worker_cpu.zip(activity.worker_share()) {
        Some((cpu, share)) => {
            let each = nanoseconds_each(cpu, activity.operations);
            format!("{} ({})", figure(each), percent(share))
        }
        None => "unavailable".to_owned(),
    };
    let front_hits = activity.front_hit_ratio().map(percent);
    let front_hits = front_hits.map(|ratio| ("front hits", ratio));
    front_hits.into_iter().chain([("worker", worker)]).collect()
}

#[derive(Default)]
pub struct Report {
    section: Option<&'static Section>,
    row_id: String,
    row_about: String,
    lines: Vec<Vec<Cell>>,
    notes: Vec<String>,
    /// Each goal's figures, with the rows that they came from.
    judged: Vec<(Goal, Vec<(String, f64)>)>,
    headlines: Vec<Group>,
}

impl Report {
    /// Starts a row, and prints the last section if this row is in another.
    pub fn begin(&mut self, row: &Row) {
        if self
            .section
            .is_some_and(|open| open.title != row.section.title)
        {
            self.print_section();
        }
        self.section = Some(row.section);
        self.row_id.clone_from(&row.id);
        self.row_about.clone_from(&row.about);
    }

    /// Adds a line to the current section's table.
    pub fn line(&mut self, cells: impl IntoIterator<Item = Cell>) {
        let id = ("row", format!("`{}`", self.row_id));
        self.lines.push([id].into_iter().chain(cells).collect());
    }

    /// Adds a line of times, and judges them.
    pub fn timings(&mut self, timings: &Timings, goals: &[SpeedGoal]) {
        let mut cells = Vec::new();
        if !self.row_id.ends_with(&self.row_about) {
            cells.push(("workload", self.row_about.clone()));
        }
        for (contender, sample) in timings.samples() {
            let mut text = time(&sample);
            if let Some(ratio) = timings.ratio(&[contender]).filter(|_| contender != HOTROOT) {
                text += &format!(" ({}×)", figure(ratio));
            }
            cells.push((contender.name, text));
        }
        let activity = &timings.activity;
        let shares = [
            // Ordered reads never use the front.
            (
                "front hits",
                activity.front_hit_ratio().filter(|ratio| *ratio > 0.0),
            ),
            ("worker", activity.worker_share()),
        ];
        cells.extend(
            shares
                .into_iter()
                .filter_map(|(name, share)| Some((name, percent(share?)))),
        );
        self.line(cells);
        for contender in &timings.inconsistent {
            self.notes.push(format!(
                "In `{}`, {} gave wrong answers while another thread overwrote keys.",
                self.row_id, contender.name,
            ));
        }
        for speed in goals {
            if let Some(ratio) = timings.ratio(speed.rivals) {
                self.judge(speed.goal, ratio);
            }
        }
    }

    pub fn judge(&mut self, goal: Goal, measured: f64) {
        let measured = (self.row_id.clone(), measured);
        match self.judged.iter_mut().find(|(known, _)| *known == goal) {
            Some((_, figures)) => figures.push(measured),
            None => self.judged.push((goal, vec![measured])),
        }
    }

    pub fn headline(&mut self, group: Group) {
        self.headlines.push(group);
    }

    /// Prints what is left and then the targets. Returns the rows for the chart.
    pub fn finish(mut self) -> Vec<Group> {
        self.print_section();
        if !self.judged.is_empty() {
            println!("## Targets\n");
            let verdicts = self
                .judged
                .iter()
                .map(|(goal, figures)| verdict(goal, figures));
            print_table(&verdicts.collect::<Vec<_>>());
        }
        self.headlines
    }

    fn print_section(&mut self) {
        if let Some(section) = self.section.filter(|_| !self.lines.is_empty()) {
            println!("## {}\n\n{}\n", section.title, section.method);
            print_table(&self.lines);
            self.lines.clear();
            self.notes.drain(..).for_each(|note| println!("{note}\n"));
        }
    }
}

fn verdict(goal: &Goal, by_row: &[(String, f64)]) -> Vec<Cell> {
    let figures: Vec<f64> = by_row.iter().map(|(_, figure)| *figure).collect();
    let unit = goal.unit;
    let target = match goal.bound {
        Bound::AtLeast(least) => format!("≥ {least}{unit}"),
        Bound::AtMost(most) => format!("≤ {most}{unit}"),
    };
    let pooled = goal.pool(&figures);
    let mut measured = figure(pooled) + unit;
    if figures.len() > 1 {
        let pooling = match goal.pooling {
            Pooling::Worst => "worst",
            Pooling::Mean => "mean",
            Pooling::GeometricMean => "geometric mean",
        };
        let is_worst =
            |(_, figure): &&(_, f64)| goal.pooling == Pooling::Worst && *figure == pooled;
        let worst = by_row.iter().find(is_worst);
        let worst = worst.map_or(String::new(), |(row, _)| format!(": `{row}`"));
        measured += &format!(" ({pooling} of {}{worst})", figures.len());
    }
    let result = if goal.is_met_by(pooled) {
        "met"
    } else {
        "**short**"
    };
    vec![
        ("what", goal.what.to_owned()),
        ("target", target),
        ("measured", measured),
        ("result", result.to_owned()),
    ]
}

/// Every heading that some line uses, each placed after the one that it first follows.
fn headings(lines: &[Vec<Cell>]) -> Vec<&'static str> {
    let mut headings = Vec::new();
    for line in lines {
        let mut next = 0;
        for (heading, _) in line {
            match headings.iter().position(|known| known == heading) {
                Some(position) => next = position + 1,
                None => {
                    headings.insert(next, *heading);
                    next += 1;
                }
            }
        }
    }
    headings
}

fn print_table(lines: &[Vec<Cell>]) {
    let mut printed = vec![String::from("|"); 2 + lines.len()];
    for heading in headings(lines) {
        let texts = lines.iter().map(|line| {
            let cell = line.iter().find(|(column, _)| *column == heading);
            cell.map_or("–", |(_, text)| text)
        });
        let column: Vec<&str> = [heading, "---"].into_iter().chain(texts).collect();
        let width = column
            .iter()
            .map(|text| text.chars().count())
            .max()
            .unwrap_or(0);
        for (line, text) in printed.iter_mut().zip(column) {
            *line += &format!(" {text:width$} |");
        }
    }
    println!("{}\n", printed.join("\n"));
}
