//! Feeds a file's lines to a format's reader, skipping blank lines and comments. The first lines are
//! read ahead, as a sample from which to detect the format and the layout.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use console::strip_ansi_codes;

use super::notes::{COMMENT, HEADING, LineResult, Notes};
use super::{limits, text};
use crate::error::Result;

const SAMPLE_LINES: usize = 500;

#[derive(Default)]
pub struct Line {
    /// Counted from 1, as editors do.
    pub number: u64,
    pub text: String,
}

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read>>,
    bytes: Vec<u8>,
    lines_read: u64,
    /// Lines that have been looked at but not yet read.
    pub ahead: VecDeque<Line>,
    /// The first lines that are surely data: trimmed, and without colour codes.
    pub sample: Vec<String>,
    /// The last comment with words above the data, which may name the columns.
    pub last_comment: String,
    /// The delimiter that a leading `sep=;` declares.
    pub declared_delimiter: Option<char>,
    pub notes: &'a mut Notes,
}

impl<'a> Lines<'a> {
    pub fn new(stream: Box<dyn Read>, notes: &'a mut Notes) -> Result<Self> {
        let mut lines = Self {
            reader: BufReader::new(stream),
            bytes: Vec::new(),
            lines_read: 0,
            ahead: VecDeque::new(),
            sample: Vec::new(),
            last_comment: String::new(),
            declared_delimiter: None,
            notes,
        };
        while lines.look_ahead(1)? {
            let Line { number, text } = &lines.ahead[0];
            let declared = text.trim_matches([' ', '"']).strip_prefix("sep=");
            if let Some(delimiter @ ("," | ";" | "|" | "\t")) = declared {
                lines.declared_delimiter = delimiter.chars().next();
                lines.notes.record(*number, Err(HEADING))?;
            } else if text::is_comment(text.trim()) {
                if text.contains(char::is_alphabetic) {
                    text.trim().clone_into(&mut lines.last_comment);
                }
                lines.notes.record(*number, Err(COMMENT))?;
            } else if !text.trim().is_empty() {
                break;
            }
            lines.ahead.clear();
        }
        lines.look_ahead(SAMPLE_LINES)?;
        let plain = |line: &Line| strip_ansi_codes(&line.text).trim().to_owned();
        let is_data = |line: &String| !line.is_empty() && !text::may_be_comment(line);
        lines.sample = lines.ahead.iter().map(plain).filter(is_data).collect();
        Ok(lines)
    }

    /// Fills [`ahead`](Self::ahead) to `count` lines, or to a few MiB. Returns whether it has any.
    pub fn look_ahead(&mut self, count: usize) -> Result<bool> {
        let mut bytes: usize = self.ahead.iter().map(|line| line.text.len()).sum();
        let mut line = Line::default();
        while self.ahead.len() < count && bytes <= 4 * limits::LINE_BYTES && self.read(&mut line)? {
            bytes += line.text.len();
            self.ahead.push_back(std::mem::take(&mut line));
        }
        Ok(!self.ahead.is_empty())
    }

    fn read(&mut self, line: &mut Line) -> Result<bool> {
        self.lines_read += 1;
        let has_line = self.read_bytes();
        let has_line = has_line.map_err(|error| self.notes.error_at(self.lines_read, error))?;
        line.number = self.lines_read;
        line.text.clear();
        // Files joined with `cat` have byte-order marks on later lines too.
        let bytes = self.bytes.strip_prefix(b"\xEF\xBB\xBF");
        text::decode(bytes.unwrap_or(&self.bytes), &mut line.text);
        Ok(has_line)
    }

    /// Reads up to the next LF, CRLF or CR.
    fn read_bytes(&mut self) -> io::Result<bool> {
        self.bytes.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            let length = buffer.iter().take_while(|b| !b"\r\n".contains(b)).count();
            let end = buffer.get(length).copied();
            self.bytes.extend_from_slice(&buffer[..length]);
            self.reader.consume(length + usize::from(end.is_some()));
            if self.bytes.len() > limits::LINE_BYTES {
                let cause = "the line is longer than the limit of 1 MiB";
                return Err(io::Error::other(cause));
            }
            if end == Some(b'\r') && self.reader.fill_buf()?.starts_with(b"\n") {
                self.reader.consume(1);
            }
            if end.is_some() || length == 0 {
                return Ok(end.is_some() || !self.bytes.is_empty());
            }
        }
    }

    /// Moves to the next line that is neither blank nor a comment.
    pub fn next(&mut self, line: &mut Line) -> Result<bool> {
        loop {
            match self.ahead.pop_front() {
                Some(seen) => *line = seen,
                None if self.read(line)? => {}
                None => return Ok(false),
            }
            match line.text.trim() {
                "" => {}
                text if text::is_comment(text) => {
                    _ = self.notes.record(line.number, Err(COMMENT))?
                }
                _ => return Ok(true),
            }
        }
    }

    /// Gives `read` each remaining line, untrimmed.
    pub fn each_line(&mut self, mut read: impl FnMut(&str) -> LineResult) -> Result<()> {
        let mut line = Line::default();
        while self.next(&mut line)? && self.notes.record(line.number, read(&line.text))? {}
        Ok(())
    }

    /// Gives `read` each remaining line, trimmed, in a format whose data never starts like a
    /// comment and never holds a colour code.
    pub fn each_data_line(&mut self, mut read: impl FnMut(&str) -> LineResult) -> Result<()> {
        self.each_line(|line| match strip_ansi_codes(line).trim() {
            "" => Ok(()),
            line if text::may_be_comment(line) => Err(COMMENT),
            line => read(line),
        })
    }
}
