//! Logs that name their columns in a directive: the W3C extended format, and Zeek's.
//!
//! A server writes a new directive when it restarts, and the columns may then change.

use super::notes::{COMMENT, HEADING, Reject};
use super::options::{Options, Wanted};
use super::rows::{Row, Splitter};
use super::scanner::Scanner;
use super::text;
use super::trace::TraceBuilder;
use crate::error::Result;

/// The names in a line such as `#Fields: date time`.
fn directive(line: &str) -> Option<&str> {
    let (label, names) = line.trim().strip_prefix('#')?.split_once([':', '\t'])?;
    let is_label = |known: &&str| known.eq_ignore_ascii_case(label);
    ["fields", "columns"]
        .iter()
        .any(is_label)
        .then_some(names.trim())
}

fn first_directive<'a>(scanner: &'a Scanner) -> Option<&'a str> {
    let lines = scanner.sample.iter().map(|line| line.text.trim());
    let mut top = lines.take_while(|line| line.starts_with('#'));
    top.find_map(directive)
}

pub fn is_log(scanner: &Scanner) -> bool {
    first_directive(scanner).is_some()
}

/// How many columns a directive names, and the key's place among them.
fn layout(
    names: &str,
    options: &Options,
    wanted: Wanted,
) -> std::result::Result<(usize, usize), String> {
    let separator = names.chars().find(|&c| ",;|\t".contains(c));
    let names: Vec<&str> = match separator {
        Some(separator) => names.split(separator).collect(),
        None => names.split_whitespace().collect(),
    };
    let named = |name| names.iter().position(|cell| text::is_named(cell, name));
    let column = options.column.as_deref().unwrap_or(match wanted {
        Wanted::Addresses => "client",
        _ => "path",
    });
    let found = match column {
        "path" => named(column).or_else(|| named("cs-uri-stem")),
        "client" => named(column).or_else(|| named("c-ip")),
        _ => match column.parse::<usize>() {
            Ok(number) => number.checked_sub(1).filter(|&at| at < names.len()),
            Err(_) => named(column),
        },
    };
    found.map(|at| (names.len(), at)).ok_or_else(|| {
        let (column, names) = (text::quoted(column), text::listed(names.iter().copied()));
        format!("the log has no column {column}; --column takes a number from 1, or one of {names}")
    })
}

pub fn read(scanner: &mut Scanner, options: &Options, trace: &mut TraceBuilder) -> Result<()> {
    let names = first_directive(scanner);
    let names = names.ok_or_else(|| scanner.notes.error("no `#Fields:` line starts the log"))?;
    let first = layout(names, options, trace.wanted);
    let (mut width, mut column) = first.map_err(|cause| scanner.notes.error(cause))?;
    // CloudFront puts spaces between the names, and tabs between the cells.
    let has_tabs = text::mostly(scanner.sure_sample(), |line| line.contains('\t'));
    let delimiter = options.delimiter.or(has_tabs.then_some('\t'));
    let delimiter = delimiter.or(names.chars().find(|&c| ",;|".contains(c)));
    let (mut splitter, mut row) = (Splitter::new(delimiter.unwrap_or(' ')), Row::default());
    scanner.each_untrimmed_line(|line| {
        if let Some(names) = directive(line) {
            (width, column) = layout(names, options, trace.wanted).map_err(Reject::Fatal)?;
            return Err(HEADING);
        }
        if line.trim_start().starts_with('#') {
            return Err(COMMENT);
        }
        splitter.split_line(line, &mut row);
        row.key(column, width..=width)
            .and_then(|key| trace.push(key))
    })
}
