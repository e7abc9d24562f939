//! Splits a stream into numbered lines of bounded length, and lets readers look ahead.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use super::{limits, text};

#[derive(Clone, Default)]
pub struct Line {
    /// Counted from 1, as editors do.
    pub number: u64,
    pub text: String,
}

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    ahead: VecDeque<Line>,
    bytes: Vec<u8>,
    lines_read: u64,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    after_cr: bool,
}

impl Lines {
    pub fn new(stream: Box<dyn Read>) -> Self {
        Self {
            reader: BufReader::with_capacity(1 << 16, stream),
            ahead: VecDeque::new(),
            bytes: Vec::new(),
            lines_read: 0,
            after_cr: false,
        }
    }

    /// The number of the line that a failed call was reading.
    pub fn failed_line(&self) -> u64 {
        self.lines_read + 1
    }

    /// Moves the next line into `line`, or returns `false` at the end.
    pub fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        match self.ahead.pop_front() {
            Some(peeked) => {
                *line = peeked;
                Ok(true)
            }
            None => self.read(line),
        }
    }

    /// The line `n` places after the next one.
    pub fn peek(&mut self, n: usize) -> io::Result<Option<&Line>> {
        while self.ahead.len() <= n {
            let mut line = Line::default();
            if !self.read(&mut line)? {
                break;
            }
            self.ahead.push_back(line);
        }
        Ok(self.ahead.get(n))
    }

    /// Drops `n` lines that have been peeked at.
    pub fn skip(&mut self, n: usize) {
        self.ahead.drain(..n);
    }

    fn read(&mut self, line: &mut Line) -> io::Result<bool> {
        self.bytes.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                if self.bytes.is_empty() {
                    return Ok(false);
                }
                break;
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let taken = end.unwrap_or(buffer.len());
            if self.bytes.len() + taken > limits::LINE_BYTES {
                return Err(io::Error::other(format!(
                    "the line is longer than the limit of {} MiB",
                    limits::LINE_BYTES >> 20
                )));
            }
            self.bytes.extend_from_slice(&buffer[..taken]);
            self.after_cr = buffer.get(taken) == Some(&b'\r');
            self.reader.consume(taken + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.lines_read += 1;
        line.number = self.lines_read;
        line.text.clear();
        // Files joined with `cat` have byte-order marks on later lines too.
        let bytes = self.bytes.strip_prefix(b"\xEF\xBB\xBF");
        text::decode(bytes.unwrap_or(&self.bytes), &mut line.text);
        Ok(true)
    }
}
