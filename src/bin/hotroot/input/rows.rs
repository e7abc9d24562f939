//! Splits delimited text into rows of cells.
//!
//! The csv crate decodes each quoted row, but is not left to find where rows end: it would let
//! one stray quote swallow the rest of a file without a word, and it takes a quote after a
//! space for text.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::ops::RangeInclusive;

use csv::StringRecord;

use super::format::Format;
use super::lines::Line;
use super::notes::{COMMENT, LineResult, Reject};
use super::options::Options;
use super::scanner::Scanner;
use super::{limits, text};
use crate::error::Result;

#[derive(Default)]
pub struct Row {
    /// The line on which the row starts.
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

    /// The key in `column`, if the row has one of `widths`. A delimiter too many or too few may
    /// have moved another cell into the key's place.
    pub fn key(
        &self,
        column: usize,
        widths: RangeInclusive<usize>,
    ) -> std::result::Result<&str, Reject> {
        let (filled, most) = (self.filled_width(), *widths.end());
        if self.width() < *widths.start() || filled > most {
            return Err(format!("the table has {most} columns but this row has {filled}").into());
        }
        match self.cell(column) {
            "" => Err(format!("column {}, the key's, is empty", column + 1).into()),
            key => Ok(key),
        }
    }
}

enum Quoting {
    Closed,
    /// A quoted cell runs on to the next line.
    Open,
    /// Text follows a closing quote.
    Broken,
}

pub struct Splitter {
    pub delimiter: char,
    decoder: csv::Reader<VecDeque<u8>>,
    /// The row being read, without the padding around its quoted cells.
    tidied: String,
}

impl Splitter {
    /// `delimiter` is ASCII. A space stands for any run of spaces.
    pub fn new(delimiter: char) -> Self {
        let decoder = csv::ReaderBuilder::new()
            .delimiter(delimiter as u8)
            .has_headers(false)
            .flexible(true)
            .from_reader(VecDeque::new());
        Self {
            delimiter,
            decoder,
            tidied: String::new(),
        }
    }

    /// Takes the delimiter that was asked for, or else the one that splits the sample most evenly.
    /// Returns `None` if the sample is no table.
    pub fn choose(scanner: &Scanner, options: &Options) -> Option<Self> {
        let tab = (options.format == Some(Format::Tsv)).then_some('\t');
        if let Some(delimiter) = options.delimiter.or(tab).or(scanner.declared_delimiter) {
            return Some(Self::new(delimiter));
        }
        let best_of = |delimiters: &str| {
            let rated = delimiters.chars().filter_map(|delimiter| {
                let mut splitter = Self::new(delimiter);
                let rows = splitter.sample(scanner);
                let (width, even_rows) = commonest(rows.iter().map(Row::width));
                let splits = rows.iter().filter(|row| row.filled_width() > 1).count();
                let rating = (even_rows, delimiter == '\t', width);
                (width > 1 && splits * 2 > rows.len()).then_some((rating, splitter))
            });
            // A tie goes to the last: `1,5;2,5;3` has decimal commas.
            rated.max_by_key(|(rating, _)| *rating).map(|best| best.1)
        };
        // Bars and spaces are common inside keys, so they split only when columns are expected.
        let all_numbers = |line: &str| line.split_whitespace().all(text::is_digits);
        let expected = options.column.is_some()
            || options.format.is_some()
            || text::mostly(scanner.sure_sample(), all_numbers);
        let sample = scanner.sure_sample();
        match best_of(",;\t") {
            Some(best) if text::mostly(&sample, |line| is_only_quoted(best.delimiter, line)) => {
                best_of("|").or_else(|| best_of(" ")).or(Some(best))
            }
            None if expected => best_of("|").or_else(|| best_of(" ")),
            best => best,
        }
    }

    /// As [`choose`](Self::choose), for a file that is known to be a table, if of one column.
    pub fn for_table(scanner: &Scanner, options: &Options) -> Self {
        Self::choose(scanner, options).unwrap_or_else(|| Self::new(','))
    }

    /// The rows of the scanner's sample that are well quoted and not empty.
    pub fn sample(&mut self, scanner: &Scanner) -> Vec<Row> {
        let mut rows = Vec::new();
        let mut lines = &scanner.sample[..];
        while let [first, rest @ ..] = lines {
            let (mut text, mut row) = (first.text.clone(), Row::default());
            row.number = first.number;
            let Ok(taken) = self.gather(&mut text, &mut row, |n| {
                Ok::<_, Infallible>(rest.get(n).cloned())
            });
            lines = &rest[taken.unwrap_or(0)..];
            if taken.is_some() && row.filled_width() > 0 {
                rows.push(row);
            }
        }
        rows
    }

    /// Gives `read` each remaining row that is not empty.
    pub fn each_row(
        &mut self,
        scanner: &mut Scanner,
        mut read: impl FnMut(&Row) -> LineResult,
    ) -> Result<()> {
        let (mut line, mut row) = (Line::default(), Row::default());
        while scanner.next(&mut line)? {
            row.number = line.number;
            let taken = self.gather(&mut line.text, &mut row, |n| scanner.peek(n))?;
            let outcome = if let Some(taken) = taken {
                scanner.skip(taken);
                if row.filled_width() == 0 {
                    continue;
                }
                read(&row)
            } else {
                Err("a quoted cell is not closed, or has text after its quote"
                    .to_owned()
                    .into())
            };
            let is_remark = matches!(outcome, Err(Reject::Bad(_))) && self.is_remark(&line.text);
            let outcome = if is_remark { Err(COMMENT) } else { outcome };
            if !scanner.notes.record(row.number, outcome)? {
                break;
            }
        }
        Ok(())
    }

    /// Fills `row` from one line. A quote that is not closed in it is text.
    pub fn split_line(&mut self, line: &str, row: &mut Row) {
        if !matches!(self.split(line, row), Quoting::Closed) {
            self.split_unquoted(line, row);
        }
    }

    /// The names in the comment above the table, as in `# time, key` or `# Fields: time key`.
    pub fn commented_header(&self, scanner: &Scanner) -> Row {
        let names = scanner.last_comment.trim_start_matches(['#', '/', ' ']);
        let labelled = names.split_once(": ");
        let labelled = labelled.filter(|(label, _)| label.chars().all(char::is_alphabetic));
        let names = labelled.map_or(names, |(_, names)| names).trim();
        let own = ['\t', ',', ' '].into_iter().find(|&c| names.contains(c));
        let delimiter = own.filter(|_| !names.contains(self.delimiter));
        let mut row = Row::default();
        Self::new(delimiter.unwrap_or(self.delimiter)).split_line(names, &mut row);
        row
    }

    fn is_remark(&self, line: &str) -> bool {
        let line = line.trim();
        text::may_be_comment(line) && !line.starts_with(self.delimiter)
    }

    /// Fills `row` from `text` and the lines that its quotes take in, and returns how many those
    /// are. If the quoting is bad it returns `None`, and only `text` is lost.
    fn gather<E>(
        &mut self,
        text: &mut String,
        row: &mut Row,
        mut line_ahead: impl FnMut(usize) -> std::result::Result<Option<Line>, E>,
    ) -> std::result::Result<Option<usize>, E> {
        let first_line = text.len();
        for taken in 0..limits::ROW_LINES {
            match self.split(text, row) {
                Quoting::Closed => return Ok(Some(taken)),
                Quoting::Open if text.len() <= limits::LINE_BYTES => match line_ahead(taken)? {
                    Some(next) => text.extend(["\n", &next.text]),
                    None => break,
                },
                _ => break,
            }
        }
        text.truncate(first_line);
        // Most programs that write TSV quote nothing, so there a stray quote is text.
        Ok((self.delimiter == '\t').then(|| {
            self.split_unquoted(text, row);
            0
        }))
    }

    fn split_unquoted(&self, text: &str, row: &mut Row) {
        row.cells.clear();
        match self.delimiter {
            ' ' => row.cells.extend(text.split_whitespace()),
            delimiter => row.cells.extend(text.split(delimiter)),
        }
    }

    fn split(&mut self, text: &str, row: &mut Row) -> Quoting {
        if !text.contains('"') {
            self.split_unquoted(text, row);
            return Quoting::Closed;
        }
        let quoting = self.tidy(text.trim_matches(' '));
        if !matches!(quoting, Quoting::Closed) {
            return quoting;
        }
        let input = self.decoder.get_mut();
        input.extend(self.tidied.as_bytes());
        input.push_back(b'\n');
        match self.decoder.read_record(&mut row.cells) {
            Ok(true) => Quoting::Closed,
            _ => Quoting::Broken,
        }
    }

    /// Copies `rest` to `self.tidied` cell by cell, and checks its quotes on the way.
    fn tidy(&mut self, mut rest: &str) -> Quoting {
        self.tidied.clear();
        loop {
            rest = rest.trim_start_matches(' ');
            let length = if rest.starts_with('"') {
                let Some(length) = quoted_length(rest) else {
                    return Quoting::Open;
                };
                length
            } else {
                rest.find(self.delimiter).unwrap_or(rest.len())
            };
            self.tidied.push_str(&rest[..length]);
            rest = rest[length..].trim_start_matches(|c| c == ' ' && c != self.delimiter);
            match rest.strip_prefix(self.delimiter) {
                Some(next) => rest = next,
                None if rest.is_empty() => return Quoting::Closed,
                None => return Quoting::Broken,
            }
            self.tidied.push(self.delimiter);
        }
    }
}

/// Whether `delimiter` lies only between quotes, as the comma does in `200 "one, two" 7`.
fn is_only_quoted(delimiter: char, line: &str) -> bool {
    let mut unquoted = line.split('"').step_by(2);
    line.contains(delimiter)
        && line.matches('"').count().is_multiple_of(2)
        && !unquoted.any(|text| text.contains(delimiter))
}

/// The length of the quoted cell at the start of `text`, with both its quotes.
fn quoted_length(text: &str) -> Option<usize> {
    let mut end = 0;
    // A doubled quote closes the cell and opens it again.
    while text[end..].starts_with('"') {
        end += text[end + 1..].find('"')? + 2;
    }
    Some(end)
}

/// The commonest of `widths`, the greater on a tie, and how often it occurs.
pub fn commonest(widths: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut tally = BTreeMap::new();
    widths.for_each(|width| *tally.entry(width).or_insert(0) += 1);
    let commonest = tally.into_iter().max_by_key(|&(_, rows)| rows);
    commonest.unwrap_or_default()
}
