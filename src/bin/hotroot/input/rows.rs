//! Splits delimited text into rows of cells, with the csv crate.
//!
//! The crate is given one row at a time, since it would let a stray quote swallow the rest of a
//! file without a word.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::RangeInclusive;

use csv::StringRecord;

use super::format::Format;
use super::lines::{Line, Lines};
use super::notes::{COMMENT, LineResult, Reject};
use super::options::Options;
use super::{limits, text};
use crate::error::Result;

#[derive(Default)]
pub struct Row {
    /// The line on which the row starts, or 0 for a header that was written as a comment.
    pub number: u64,
    cells: StringRecord,
}

impl Row {
    /// The cell at `index`, trimmed; empty if the row is shorter.
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).unwrap_or_default().trim()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(str::trim)
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// The width without any empty cells at the end.
    pub fn filled_width(&self) -> usize {
        let last = (0..self.width()).rfind(|&i| !self.cell(i).is_empty());
        last.map_or(0, |i| i + 1)
    }

    /// Checks that the row has one of `widths`, and a key in `column`. A delimiter too many or too
    /// few may have moved another cell into the key's place.
    pub fn check(&self, column: usize, widths: RangeInclusive<usize>) -> LineResult {
        let (filled, most) = (self.filled_width(), *widths.end());
        if self.width() < *widths.start() || filled > most {
            return Err(format!("the table has {most} columns but this row has {filled}").into());
        } else if self.cell(column).is_empty() {
            return Err(format!("column {}, the key's, is empty", column + 1).into());
        }
        Ok(())
    }
}

/// Gives the csv crate one row's text. The crate asks for more only if a quote is still open. The
/// feed then notes that in `ran_out`, and supplies a closing quote to end the row.
#[derive(Default)]
struct Feed {
    text: VecDeque<u8>,
    ran_out: bool,
}

impl Read for Feed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.is_empty() {
            self.ran_out = true;
            self.text.extend(b"\"\n");
        }
        self.text.read(buffer)
    }
}

/// The way to split a file, and its first rows.
pub type Table = (Splitter, Vec<Row>);

pub struct Splitter {
    pub delimiter: char,
    /// Built for the first line that has a quote, since building one takes long.
    reader: Option<csv::Reader<Feed>>,
}

impl Splitter {
    /// `delimiter` is ASCII. A space stands for any run of spaces.
    pub fn new(delimiter: char) -> Self {
        let reader = None;
        Self { delimiter, reader }
    }

    /// Takes the delimiter that was asked for, or else the one that splits the sample most evenly.
    /// Returns `None` if the sample is no table.
    pub fn choose(lines: &Lines, options: &Options) -> Option<Table> {
        let tab = (options.format == Some(Format::Tsv)).then_some('\t');
        if let Some(delimiter) = options.delimiter.or(tab).or(lines.declared_delimiter) {
            return Some(Self::new(delimiter).sample(lines));
        }
        let rated = |delimiter| {
            let splits = |c: char| c == delimiter || (delimiter == ' ' && c.is_whitespace());
            lines.ahead.iter().find(|line| line.text.contains(splits))?;
            let table = Self::new(delimiter).sample(lines);
            let rows = || table.1.iter().filter(|row| row.number > 0);
            let width = text::commonest(rows().map(Row::width));
            let even_rows = rows().filter(|row| row.width() == width).count();
            let splits = rows().filter(|row| row.filled_width() > 1).count();
            let is_quoted = text::mostly(&lines.sample, |line| is_only_quoted(delimiter, line));
            let rating = (even_rows, delimiter == '\t', width);
            (width > 1 && splits * 2 > rows().count() && !is_quoted).then_some((rating, table))
        };
        // A tie goes to the later delimiter, since the commas in `1,5;2,5;3` are decimal marks.
        let best = ",;\t".chars().filter_map(rated).max_by_key(|best| best.0);
        // Bars and spaces are common inside keys, so they split only when columns are expected.
        let is_expected = options.column.is_some() || options.format.is_some();
        let best = best.or_else(|| "| ".chars().filter(|_| is_expected).find_map(rated));
        best.map(|(_, table)| table)
    }

    /// Splits the first rows that are well quoted and not empty. A comment above them that has a name for
    /// each column, as in `# time, key` or `# Fields: time key`, comes first.
    pub fn sample(mut self, lines: &Lines) -> Table {
        let (mut rows, mut rest) = (Vec::new(), lines.ahead.iter());
        while let Some(line) = rest.next() {
            let mut row = Row::default();
            if !text::is_comment(line.text.trim())
                && let Some(taken) = self.gather(line, rest.clone(), &mut row)
            {
                rest.by_ref().take(taken).for_each(drop);
                rows.extend((row.filled_width() > 0).then_some(row));
            }
        }
        let names = lines.last_comment.trim_start_matches(['#', '/', ' ']);
        let names = names.split_once(": ").map_or(names, |(_, names)| names);
        let mut delimiters = [self.delimiter, '\t', ','].into_iter();
        let delimiter = delimiters.find(|&c| names.contains(c));
        let mut header = Row::default();
        Self::new(delimiter.unwrap_or(' ')).split_line(names, &mut header);
        let is_data = |row: &Row| row.width() == header.width() && row.cells().any(text::is_value);
        if header.filled_width() > 0 && rows.first().is_some_and(is_data) {
            rows.insert(0, header);
        }
        (self, rows)
    }

    /// Gives `read` each remaining row that is not empty.
    pub fn each_row(
        mut self,
        lines: &mut Lines,
        mut read: impl FnMut(&Row) -> LineResult,
    ) -> Result<()> {
        let (mut line, mut row) = (Line::default(), Row::default());
        while lines.next(&mut line)? {
            let mut taken = self
                .split(&line.text, &mut row)
                .and_then(|ok| ok.then_some(0));
            row.number = line.number;
            if taken.is_none() {
                lines.look_ahead(limits::ROW_LINES)?;
                taken = self.gather(&line, lines.ahead.iter(), &mut row);
            }
            lines.ahead.drain(..taken.unwrap_or(0));
            let outcome = match taken {
                None => Err("a quoted cell is not closed, or has text after its quote".into()),
                Some(_) if row.filled_width() == 0 => continue,
                Some(_) => read(&row),
            };
            let is_remark = |text| text::may_be_comment(text) && !text.starts_with(self.delimiter);
            let outcome = match outcome {
                Err(Reject::Bad(_)) if is_remark(line.text.trim()) => Err(COMMENT),
                outcome => outcome,
            };
            if !lines.notes.record(line.number, outcome)? {
                break;
            }
        }
        Ok(())
    }

    /// Fills `row` from `first` and as many `next` lines as its quotes take in, and returns how
    /// many those are, or `None` if the quoting is bad.
    fn gather<'a>(
        &mut self,
        first: &Line,
        next: impl Iterator<Item = &'a Line>,
        row: &mut Row,
    ) -> Option<usize> {
        let (mut text, mut next) = (Cow::from(&first.text), next);
        row.number = first.number;
        for taken in 0..limits::ROW_LINES {
            match (self.split(&text, row), next.next()) {
                (Some(true), _) => return Some(taken),
                (None, Some(line)) if text.len() <= limits::LINE_BYTES => {
                    text.to_mut().extend(["\n", &line.text]);
                }
                _ => break,
            }
        }
        // Most programs that write TSV quote nothing, so there a stray quote is text.
        self.split_unquoted(&first.text, row);
        (self.delimiter == '\t').then_some(0)
    }

    /// Fills `row` from one line. If its quoting is bad, its quotes are text.
    pub fn split_line(&mut self, line: &str, row: &mut Row) {
        if self.split(line, row) != Some(true) {
            self.split_unquoted(line, row);
        }
    }

    fn split_unquoted(&self, text: &str, row: &mut Row) {
        row.cells.clear();
        match self.delimiter {
            ' ' => row.cells.extend(text.split_whitespace()),
            // An array is compared with each character, which on short cells is faster than a search.
            delimiter => row.cells.extend(text.split([delimiter])),
        }
    }

    /// Fills `row`, and says whether `text` is well quoted. Returns `None` if a quote is open.
    fn split(&mut self, mut text: &str, row: &mut Row) -> Option<bool> {
        if !text.contains('"') {
            self.split_unquoted(text, row);
            return Some(true);
        }
        let delimiter = self.delimiter as u8;
        let reader = self.reader.get_or_insert_with(|| {
            let mut builder = csv::ReaderBuilder::new();
            builder.delimiter(delimiter).has_headers(false);
            builder.flexible(true).from_reader(Feed::default())
        });
        // The crate takes a quote after a space for text, so spaces after a delimiter are dropped.
        let (feed, mut is_quoted) = (&mut reader.get_mut().text, false);
        for byte in text.trim_matches(' ').bytes().chain([b'\n']) {
            is_quoted ^= byte == b'"';
            if is_quoted || byte != b' ' || feed.back() != Some(&delimiter) {
                feed.push_back(byte);
            }
        }
        let is_read = reader.read_record(&mut row.cells).is_ok();
        // The crate accepts text after a closing quote, and reads `"a"b` as `ab`. Such a cell is
        // found by checking that each piece of each cell occurs in `text`, in order.
        let mut pieces = row.cells().flat_map(|cell| cell.split('"'));
        let is_whole = pieces.all(|piece| text.split_once(piece).map(|s| text = s.1).is_some());
        (!std::mem::take(&mut reader.get_mut().ran_out)).then_some(is_read && is_whole)
    }
}

/// Whether `delimiter` lies only between quotes, as the comma does in `200 "one, two" 7`.
fn is_only_quoted(delimiter: char, line: &str) -> bool {
    let mut unquoted = line.split('"').step_by(2);
    line.contains(delimiter)
        && line.matches('"').count().is_multiple_of(2)
        && !unquoted.any(|text| text.contains(delimiter))
}
