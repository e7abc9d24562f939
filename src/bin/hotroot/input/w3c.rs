//! Logs that name their columns in a directive: the W3C extended format, and Zeek's.
//!
//! A server writes a new directive when it restarts, and the columns may then change.

use super::lines::Lines;
use super::notes::{COMMENT, HEADING, Reject};
use super::rows::{Row, Splitter};
use super::text;
use super::trace::Collector;
use crate::error::Result;

/// The names in a line such as `#Fields: date time`.
fn directive(line: &str) -> Option<&str> {
    let (label, names) = line.trim().strip_prefix('#')?.split_once([':', '\t'])?;
    text::is_among("fields columns", label).then_some(names.trim())
}

fn first_directive<'a>(lines: &'a Lines) -> Option<&'a str> {
    let top = lines.ahead.iter().map(|line| line.text.trim());
    let mut top = top.take_while(|line| line.is_empty() || line.starts_with('#'));
    top.find_map(directive)
}

pub fn is_log(lines: &Lines) -> bool {
    first_directive(lines).is_some()
}

/// How many columns a directive names, and the key's place among them.
fn layout(names: &str, column: &str) -> Result<(usize, usize), String> {
    let names: Vec<&str> = match names.chars().find(|&c| ",;|\t".contains(c)) {
        Some(separator) => names.split(separator).collect(),
        None => names.split_whitespace().collect(),
    };
    let named = |name| names.iter().position(|cell| text::is_named(cell, name));
    let found = match (column, column.parse::<usize>()) {
        (_, Ok(number)) => number.checked_sub(1).filter(|&at| at < names.len()),
        ("path", _) => [column, "cs-uri-stem", "cs-uri"]
            .into_iter()
            .find_map(named),
        ("client", _) => [column, "c-ip"].into_iter().find_map(named),
        _ => named(column),
    };
    found.map(|at| (names.len(), at)).ok_or_else(|| {
        let (column, names) = (text::quoted(column), text::listed(names.iter().copied()));
        format!("the log has no column {column}; --column takes a number from 1, or one of {names}")
    })
}

pub fn read(
    lines: &mut Lines,
    name: &str,
    delimiter: Option<char>,
    found: &mut Collector,
) -> Result<()> {
    let names = first_directive(lines);
    let names = names.ok_or_else(|| lines.notes.error("no `#Fields:` line starts the log"))?;
    let (mut width, mut column) = layout(names, name).map_err(|why| lines.notes.error(why))?;
    // CloudFront puts spaces between the names, and tabs between the cells.
    let has_tabs = text::mostly(&lines.sample, |line| line.contains('\t'));
    let delimiter = delimiter.or(has_tabs.then_some('\t'));
    let delimiter = delimiter.or(names.chars().find(|&c| ",;|".contains(c)));
    let (mut splitter, mut row) = (Splitter::new(delimiter.unwrap_or(' ')), Row::default());
    let values = lines.sample.iter().map(|line| {
        splitter.split_line(line, &mut row);
        row.cell(column).to_owned()
    });
    found.judge_column(&Vec::from_iter(values));
    found.skips_none = true;
    lines.each_line(|line| {
        if let Some(names) = directive(line) {
            (width, column) = layout(names, name).map_err(Reject::Fatal)?;
            return Err(HEADING);
        } else if line.trim_start().starts_with('#') {
            return Err(COMMENT);
        }
        splitter.split_line(line, &mut row);
        row.check(column, width..=width)?;
        // `cs-uri` has the query too.
        let path = row.cell(column).split('?').next();
        found.push(path.filter(|_| name == "path").unwrap_or(row.cell(column)))
    })
}
