//! Feeds a file's lines to a format's reader, past blank lines and comments.

use std::io::{self, Read};

use console::strip_ansi_codes;

use super::lines::{Line, Lines};
use super::notes::{COMMENT, HEADING, LineResult, Notes};
use super::{limits, text};
use crate::error::{Error, Result};

pub struct Scanner<'a> {
    lines: Lines,
    pub notes: &'a mut Notes,
    /// The first lines that are neither blank nor comments. They have yet to be scanned.
    pub sample: Vec<Line>,
    /// The same lines without colour codes.
    uncoloured: Vec<String>,
    /// The last comment with words above the first line of data, which may name the columns.
    pub last_comment: String,
    /// The delimiter that a leading `sep=;` declares.
    pub declared_delimiter: Option<char>,
}

impl<'a> Scanner<'a> {
    pub fn new(stream: Box<dyn Read>, notes: &'a mut Notes) -> Result<Self> {
        let mut scanner = Self {
            lines: Lines::new(stream),
            notes,
            sample: Vec::new(),
            uncoloured: Vec::new(),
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
            let declared = line.text.trim_matches([' ', '"']).strip_prefix("sep=");
            if let Some(delimiter @ ("," | ";" | "|" | "\t")) = declared {
                self.declared_delimiter = delimiter.chars().next();
                self.notes.record(line.number, Err(HEADING))?;
            } else if text::is_comment(trimmed) {
                if trimmed.contains(char::is_alphabetic) {
                    trimmed.clone_into(&mut self.last_comment);
                }
                self.notes.record(line.number, Err(COMMENT))?;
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
                self.uncoloured.push(strip_ansi_codes(trimmed).into_owned());
                self.sample.push(line);
            }
            if bytes > 4 * limits::LINE_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// The sample's lines, trimmed and without colour codes, less those that may be comments.
    pub fn sure_sample(&self) -> Vec<&str> {
        let lines = self.uncoloured.iter().map(|line| line.trim());
        lines.filter(|line| !text::may_be_comment(line)).collect()
    }

    fn unreadable(&self, error: io::Error) -> Error {
        self.notes.error_at(self.lines.failed_line(), error)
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
                self.notes.record(line.number, Err(COMMENT))?;
            } else if !trimmed.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives `read` each remaining line, trimmed.
    pub fn each_line(&mut self, mut read: impl FnMut(&str) -> LineResult) -> Result<()> {
        self.each_untrimmed_line(|line| read(line.trim()))
    }

    pub fn each_untrimmed_line(&mut self, mut read: impl FnMut(&str) -> LineResult) -> Result<()> {
        let mut line = Line::default();
        while self.next(&mut line)? {
            let outcome = read(&line.text);
            if !self.notes.record(line.number, outcome)? {
                break;
            }
        }
        Ok(())
    }

    /// As [`each_line`](Self::each_line), for formats whose data never starts like a comment,
    /// and never holds a colour code.
    pub fn each_data_line(&mut self, mut read: impl FnMut(&str) -> LineResult) -> Result<()> {
        self.each_line(|line| match strip_ansi_codes(line).trim() {
            "" => Ok(()),
            line if text::may_be_comment(line) => Err(COMMENT),
            line => read(line),
        })
    }
}
