//! Means over repeated trials, printed as Markdown.

use std::fmt;

use rand::SeedableRng;

use crate::workload::Random;

/// What one trial measured, by row name.
pub type Trial<'a> = Vec<(&'a str, f64)>;

pub struct Table {
    pub title: String,
    /// What varies from column to column.
    pub axis: &'static str,
    pub columns: Vec<String>,
    rows: Vec<Row>,
}

pub struct Row {
    pub name: String,
    pub means: Vec<f64>,
    /// The largest standard error among `means`; `None` for a row that is not sampled.
    error: Option<f64>,
    unit: Unit,
}

enum Unit {
    Decimal,
    Whole,
    Share,
}

impl Table {
    pub fn new(title: impl Into<String>, axis: &'static str) -> Self {
        Self {
            title: title.into(),
            axis,
            columns: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Adds a column of the means of `trials` runs, seeded 0, 1, 2 and so on.
    pub fn measure<'a>(
        &mut self,
        column: impl ToString,
        trials: u32,
        trial: impl Fn(&mut Random) -> Trial<'a>,
    ) {
        let run = |seed| trial(&mut Random::seed_from_u64(u64::from(seed)));
        let runs: Vec<_> = (0..trials).map(run).collect();
        self.columns.push(column.to_string());
        let n = f64::from(trials);
        for (index, &(name, _)) in runs[0].iter().enumerate() {
            let samples = runs.iter().map(|run| run[index].1);
            let mean = samples.clone().sum::<f64>() / n;
            let squares: f64 = samples.map(|sample| (sample - mean).powi(2)).sum();
            let error = (squares / (n - 1.0) / n).sqrt();
            let row = self.push(name, mean);
            if trials > 1 {
                row.error = Some(row.error.map_or(error, |earlier| earlier.max(error)));
            }
        }
    }

    /// Fills the named row's cell in the newest column.
    pub fn set(&mut self, name: &str, value: f64) {
        self.push(name, value);
    }

    pub fn set_count(&mut self, name: &str, count: usize) {
        self.push(name, count as f64).unit = Unit::Whole;
    }

    pub fn set_share(&mut self, name: &str, share: f64) {
        self.push(name, share).unit = Unit::Share;
    }

    /// Fills a cell with how much less `ours` is than `theirs`.
    pub fn set_saving(&mut self, name: &str, ours: f64, theirs: f64) {
        self.set_share(name, 1.0 - ours / theirs);
    }

    /// The named row's cell in the newest column.
    pub fn latest(&self, name: &str) -> f64 {
        self.row(name).means[self.columns.len() - 1]
    }

    pub fn row_names(&self) -> Vec<&str> {
        self.rows.iter().map(|row| &*row.name).collect()
    }

    pub fn row(&self, name: &str) -> &Row {
        let row = self.rows.iter().find(|row| row.name == name);
        row.unwrap_or_else(|| panic!("`{}` has no row `{name}`", self.title))
    }

    fn push(&mut self, name: &str, value: f64) -> &mut Row {
        let known = self.rows.iter().position(|row| row.name == name);
        let index = known.unwrap_or_else(|| {
            self.rows.push(Row {
                name: name.to_owned(),
                means: Vec::new(),
                error: None,
                unit: Unit::Decimal,
            });
            self.rows.len() - 1
        });
        self.rows[index].means.push(value);
        &mut self.rows[index]
    }
}

impl Row {
    fn cells(&self, with_error: bool) -> Vec<String> {
        let mut cells = vec![self.name.clone()];
        cells.extend(self.means.iter().map(|mean| match self.unit {
            _ if mean.is_nan() => "-".to_owned(),
            Unit::Decimal => format!("{mean:.2}"),
            Unit::Whole => format!("{mean:.0}"),
            Unit::Share => format!("{:.0}%", 100.0 * mean),
        }));
        if with_error {
            cells.push(self.error.map_or(String::new(), |e| format!("{e:.2}")));
        }
        cells
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let with_error = self.rows.iter().any(|row| row.error.is_some());
        let mut header = vec![self.axis.to_owned()];
        header.extend(self.columns.iter().cloned());
        header.extend(with_error.then(|| "±".to_owned()));
        let mut lines = vec![header];
        lines.extend(self.rows.iter().map(|row| row.cells(with_error)));

        let widths: Vec<usize> = (0..lines[0].len())
            .map(|i| {
                lines
                    .iter()
                    .fold(3, |w, line| w.max(line[i].chars().count()))
            })
            .collect();
        let mut rule: Vec<_> = widths.iter().map(|w| "-".repeat(w - 1) + ":").collect();
        rule[0] = "-".repeat(widths[0]);
        lines.insert(1, rule);

        writeln!(f, "## {}\n", self.title)?;
        for line in &lines {
            write!(f, "| {:<1$} |", line[0], widths[0])?;
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                write!(f, " {cell:>width$} |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
