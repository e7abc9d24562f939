//! Writes results, remarks and progress, and spells numbers for people.
//!
//! Nothing here uses `println!`, which panics when its pipe is closed.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

use crate::error::{Error, Result};

/// Prints `text` to standard output, or for `json` one object with the fields of all `parts`.
pub fn report(parts: &[Value], text: &str, json: bool) -> Result<()> {
    let fields = parts.iter().filter_map(Value::as_object).flatten();
    let fields = fields.map(|(name, value)| (name, value.clone()));
    let mut out = io::stdout().lock();
    let written = match json {
        true => writeln!(out, "{}", Value::from_iter(fields)),
        false => write!(out, "{text}"),
    };
    match written.and_then(|()| out.flush()) {
        // A reader that has seen enough, as `head` does, is no failure.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Failed(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

/// Prints one line to standard error.
pub fn remark(label: &str, message: impl Display) {
    // With standard error gone there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "{label}: {message}");
}

/// A bar over `total` steps, or a count of bytes if that is 0. It draws on standard error if that
/// is a terminal, and clears itself when dropped.
pub fn progress(message: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(match total {
        0 => "{msg} {bytes}",
        _ => "{msg} [{bar:30}] {percent}% {elapsed}",
    });
    let style = style.expect("both are valid").progress_chars("=> ");
    let bar = ProgressBar::new(total).with_style(style);
    (bar.with_message(message)).with_finish(ProgressFinish::AndClear)
}

/// Lays out a table from rows such as `a|b|c`. The first column is aligned left, and the rest right.
pub fn aligned(rows: &[String]) -> String {
    let cells = |at| rows.iter().filter_map(move |row| row.split('|').nth(at));
    let cell = |(at, cell)| match (at, cells(at).map(str::len).max().unwrap_or(0)) {
        (0, width) => format!("{cell:<width$}"),
        (_, width) => format!("  {cell:>width$}"),
    };
    let lines = (rows.iter()).map(|row| String::from_iter(row.split('|').enumerate().map(cell)));
    lines.map(|line| format!("{}\n", line.trim_end())).collect()
}

/// `1234567` as `1,234,567`.
pub fn count(n: impl TryInto<u64>) -> String {
    HumanCount(n.try_into().unwrap_or(u64::MAX)).to_string()
}

/// `1 line`, `2 lines`.
pub fn plural(n: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(n), if n == 1 { "" } else { "s" })
}

/// `1536` as `1.50 KiB`.
pub fn bytes(n: usize) -> String {
    HumanBytes(n as u64).to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// `part / whole`, where a whole of 0 counts as 1.
pub fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
