//! A row is one measurement that can be run alone: it builds all that it needs.

use std::error::Error;

use crate::contender::HOTROOT;
use crate::options::Options;
use crate::report::Report;

pub type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// A table of the report.
pub struct Section {
    pub title: &'static str,
    /// How its figures are taken.
    pub method: &'static str,
}

pub struct Context<'a> {
    pub options: &'a Options,
    pub report: &'a mut Report,
}

type Measure = dyn Fn(&mut Context<'_>) -> Result;

pub struct Row {
    pub id: String,
    pub about: String,
    pub section: &'static Section,
    pub measure: Box<Measure>,
    /// Whether it runs only under `--all`, or when a filter picks it.
    pub on_request: bool,
}

impl Row {
    pub fn new(
        section: &'static Section,
        id: &str,
        about: &str,
        measure: impl Fn(&mut Context<'_>) -> Result + 'static,
    ) -> Self {
        Self {
            id: id.to_owned(),
            about: about.to_owned(),
            section,
            measure: Box::new(measure),
            on_request: false,
        }
    }

    /// A row that has nothing to measure if `--only` leaves hotroot out.
    pub fn of_hotroot(
        section: &'static Section,
        id: &str,
        about: &str,
        measure: fn(&mut Context<'_>) -> Result,
    ) -> Self {
        Self::new(section, id, about, move |context| {
            if context.options.admits(HOTROOT) {
                measure(context)
            } else {
                Ok(())
            }
        })
    }
}

/// Keeps the rows that `filters` pick, or the usual ones if there is no filter.
pub fn select(rows: Vec<Row>, options: &Options) -> Result<Vec<Row>> {
    let filters = &options.filters;
    let is_usual = |row: &Row| options.all || options.list || !row.on_request;
    let unfiltered = rows.iter().map(|row| filters.is_empty() && is_usual(row));
    let mut picked: Vec<bool> = unfiltered.collect();
    for filter in filters {
        if let Some(exact) = rows.iter().position(|row| row.id == *filter) {
            picked[exact] = true;
        } else if rows.iter().any(|row| row.id.contains(filter)) {
            for (picked, row) in picked.iter_mut().zip(&rows) {
                *picked |= row.id.contains(filter);
            }
        } else {
            return Err(format!("no row matches `{filter}`; --list shows them").into());
        }
    }
    let rows = rows.into_iter().zip(picked);
    Ok(rows
        .filter_map(|(row, picked)| picked.then_some(row))
        .collect())
}
