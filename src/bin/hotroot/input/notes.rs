//! Accounts for every line that yields no data: it ends up in a note or in an error.

use std::fmt::Display;
use std::path::Path;

use serde_json::{Value, json};

use super::format::Format;
use super::options::Options;
use crate::error::{Error, Result};
use crate::output::{self, plural};

/// Why a line gave no data.
pub enum Reject {
    /// It is a comment, a header or the like, named here in the singular.
    Ignored(&'static str),
    /// It is malformed, for this reason. `--skip-bad-lines` goes on past it.
    Bad(String),
    /// Reading cannot go on, as when the line takes the file past a limit.
    Fatal(String),
    /// `--limit` rows have been read already.
    Enough,
}

impl<T: Into<String>> From<T> for Reject {
    fn from(cause: T) -> Self {
        Self::Bad(cause.into())
    }
}

pub type LineResult = std::result::Result<(), Reject>;

pub const COMMENT: Reject = Reject::Ignored("comment line");
pub const HEADING: Reject = Reject::Ignored("title or header line");

/// The record of what was left out of one file.
pub struct Notes {
    pub name: String,
    skip_bad_lines: bool,
    pub format: Format,
    /// For each kind of ignored line: its name, how many there were, and the first one's number.
    ignored: Vec<(&'static str, u64, u64)>,
    pub skipped: u64,
    remarks: Vec<String>,
}

impl Notes {
    pub fn new(path: &Path, options: &Options) -> Self {
        Self {
            name: match path.to_str() {
                Some("-") => "standard input".to_owned(),
                _ => path.display().to_string(),
            },
            skip_bad_lines: options.skip_bad_lines,
            format: options.format.unwrap_or(Format::Keys),
            ignored: Vec::new(),
            skipped: 0,
            remarks: Vec::new(),
        }
    }

    pub fn error(&self, cause: impl Display) -> Error {
        Error::Input(format!("{}: {cause}", self.name))
    }

    pub fn error_at(&self, number: u64, cause: impl Display) -> Error {
        Error::Input(format!("{}, {}: {cause}", self.name, self.place(number)))
    }

    fn place(&self, number: u64) -> String {
        match self.format {
            Format::OracleGeneral => format!("record {number}"),
            _ => format!("line {number}"),
        }
    }

    pub fn add(&mut self, note: impl Display) {
        self.remarks.push(note.to_string());
    }

    /// Records the outcome of line `number`, and returns whether to go on reading.
    pub fn record(&mut self, number: u64, outcome: LineResult) -> Result<bool> {
        const BAD_LINES_SHOWN: u64 = 3;
        match outcome {
            Ok(()) => {}
            Err(Reject::Ignored(kind)) => match self.ignored.iter_mut().find(|k| k.0 == kind) {
                Some((_, lines, _)) => *lines += 1,
                None => self.ignored.push((kind, 1, number)),
            },
            Err(Reject::Bad(cause)) if self.skip_bad_lines => {
                self.skipped += 1;
                if self.skipped <= BAD_LINES_SHOWN {
                    self.add(format!("{}: {cause}", self.place(number)));
                }
            }
            Err(Reject::Bad(cause)) => {
                let help = "--skip-bad-lines counts such lines and goes on";
                let message = format!("{cause} (read as {}; {help})", self.format);
                return Err(self.error_at(number, message));
            }
            Err(Reject::Fatal(cause)) => return Err(self.error_at(number, cause)),
            Err(Reject::Enough) => {
                self.add(format!("--limit stopped at {}", self.place(number)));
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Tells the user what was left out.
    pub fn report(&self) {
        let tell = |note: &str| output::remark("note", format_args!("{}: {note}", self.name));
        for &(kind, lines, first) in &self.ignored {
            let from = if lines == 1 { "at" } else { "from" };
            let lines = plural(lines, kind);
            tell(&format!("ignored {lines} {from} line {first}"));
        }
        self.remarks.iter().for_each(|note| tell(note));
        if self.skipped > 0 {
            tell(&format!("skipped {}", plural(self.skipped, "bad line")));
        }
    }

    /// The fields that every report on a file has.
    pub fn fields(&self) -> Value {
        json!({ "format": self.format, "skipped_lines": self.skipped })
    }
}
