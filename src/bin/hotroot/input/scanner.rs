//! Feeds a file's lines to a format's reader, and accounts for every line that yields nothing.

use std::fmt::Display;
use std::io::{self, Read};

use super::lines::{Line, Lines};
use super::{Format, Options, Reading, limits, text};
use crate::error::{Error, Result};
use crate::output::{self, plural};

/// Why a line gave no data.
pub enum Reject {
    /// It is a comment, a header or the like, named here in the singular.
    Ignored(&'static str),
    /// It is malformed, for this reason. `--skip-bad-lines` goes on past it.
    Bad(String),
    /// It takes the file past a limit.
    OverLimit(String),
    /// `--limit` rows have been read already.
    Enough,
}

impl From<String> for Reject {
    fn from(cause: String) -> Self {
        Self::Bad(cause)
    }
}

pub type Outcome = std::result::Result<(), Reject>;

pub const COMMENT: Reject = Reject::Ignored("comment line");
pub const HEADING: Reject = Reject::Ignored("title or header line");

/// The record of what was left out of one file.
pub struct Ledger {
    name: String,
    skip_bad_lines: bool,
    pub format: Format,
    /// For each kind of ignored line: its name, how many there were, and the first one's number.
    ignored: Vec<(&'static str, u64, u64)>,
    skipped: u64,
    notes: Vec<String>,
}

impl Ledger {
    pub fn new(name: String, options: &Options) -> Self {
        Self {
            name,
            skip_bad_lines: options.skip_bad_lines,
            format: options.format.unwrap_or(Format::Keys),
            ignored: Vec::new(),
            skipped: 0,
            notes: Vec::new(),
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

    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// Books the outcome of line `number`, and returns whether to go on reading.
    pub fn book(&mut self, number: u64, outcome: Outcome) -> Result<bool> {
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
                    self.note(format!("{}: {cause}", self.place(number)));
                }
            }
            Err(Reject::Bad(cause)) => {
                let help = "--skip-bad-lines counts such lines and goes on";
                let message = format!("{cause} (read as {}; {help})", self.format);
                return Err(self.error_at(number, message));
            }
            Err(Reject::OverLimit(cause)) => return Err(self.error_at(number, cause)),
            Err(Reject::Enough) => {
                self.note(format!("--limit stopped at {}", self.place(number)));
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Tells the user what was left out.
    pub fn report(&self) -> Reading {
        let tell = |note: &str| output::remark("note", format_args!("{}: {note}", self.name));
        for &(kind, lines, first) in &self.ignored {
            let from = if lines == 1 { "at" } else { "from" };
            tell(&format!(
                "ignored {} {from} line {first}",
                plural(lines, kind)
            ));
        }
        self.notes.iter().for_each(|note| tell(note));
        if self.skipped > 0 {
            tell(&format!("skipped {}", plural(self.skipped, "bad line")));
        }
        Reading {
            format: self.format,
            skipped_lines: self.skipped,
        }
    }
}

pub struct Scanner<'a> {
    lines: Lines,
    pub ledger: &'a mut Ledger,
    /// The first lines that are neither blank nor comments. They have yet to be scanned.
    pub sample: Vec<Line>,
    /// The last comment above the first line of data, which may name the columns.
    pub last_comment: String,
    /// The delimiter that a leading `sep=;` declares.
    pub declared_delimiter: Option<char>,
}

impl<'a> Scanner<'a> {
    pub fn new(stream: Box<dyn Read>, ledger: &'a mut Ledger) -> Result<Self> {
        let mut scanner = Self {
            lines: Lines::new(stream),
            ledger,
            sample: Vec::new(),
            last_comment: String::new(),
            declared_delimiter: None,
        };
        scanner.skip_preamble()?;
        scanner.take_sample()?;
        Ok(scanner)
    }

    fn skip_preamble(&mut self) -> Result<()> {
        while let Some(line) = self.peek(0)? {
            let trimmed = line.text.trim();
            if let [
                b's',
                b'e',
                b'p',
                b'=',
                delimiter @ (b',' | b';' | b'|' | b'\t'),
            ] = line.text.trim_matches([' ', '"']).as_bytes()
            {
                self.declared_delimiter = Some(char::from(*delimiter));
                self.ledger.book(line.number, Err(HEADING))?;
            } else if text::is_comment(trimmed) {
                trimmed.clone_into(&mut self.last_comment);
                self.ledger.book(line.number, Err(COMMENT))?;
            } else if !trimmed.is_empty() {
                break;
            }
            self.lines.skip(1);
        }
        Ok(())
    }

    fn take_sample(&mut self) -> Result<()> {
        const SAMPLE_LINES: usize = 500;
        let mut bytes = 0;
        for n in 0..SAMPLE_LINES {
            let Some(line) = self.peek(n)? else { break };
            bytes += line.text.len();
            let trimmed = line.text.trim();
            if !trimmed.is_empty() && !text::is_comment(trimmed) {
                self.sample.push(line);
            }
            if bytes > 4 * limits::LINE_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// The sample's lines, trimmed, less those that may be comments.
    pub fn sure_sample(&self) -> Vec<&str> {
        let lines = self.sample.iter().map(|line| line.text.trim());
        lines.filter(|line| !text::may_be_comment(line)).collect()
    }

    fn unreadable(&self, error: io::Error) -> Error {
        self.ledger.error_at(self.lines.failed_line(), error)
    }

    pub fn peek(&mut self, n: usize) -> Result<Option<Line>> {
        let line = self.lines.peek(n).map(Option::<&Line>::cloned);
        line.map_err(|error| self.unreadable(error))
    }

    /// Drops `n` lines that have been peeked at.
    pub fn skip(&mut self, n: usize) {
        self.lines.skip(n);
    }

    /// Moves to the next line that is neither blank nor a comment.
    pub fn next(&mut self, line: &mut Line) -> Result<bool> {
        while self.lines.next(line).map_err(|e| self.unreadable(e))? {
            let trimmed = line.text.trim();
            if text::is_comment(trimmed) {
                self.ledger.book(line.number, Err(COMMENT))?;
            } else if !trimmed.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives `read` each remaining line, trimmed.
    pub fn each_line(&mut self, mut read: impl FnMut(&str) -> Outcome) -> Result<()> {
        let mut line = Line::default();
        while self.next(&mut line)? {
            let outcome = read(line.text.trim());
            if !self.ledger.book(line.number, outcome)? {
                break;
            }
        }
        Ok(())
    }

    /// As [`each_line`](Self::each_line), for formats whose data never starts like a comment.
    pub fn each_data_line(&mut self, mut read: impl FnMut(&str) -> Outcome) -> Result<()> {
        self.each_line(|line| {
            if text::may_be_comment(line) {
                return Err(COMMENT);
            }
            read(line)
        })
    }
}
