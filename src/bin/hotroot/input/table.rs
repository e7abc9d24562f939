//! Traces in CSV and TSV: finds the header and the key's column, then reads that column.

use super::format::Format;
use super::notes::{COMMENT, HEADING, LineResult};
use super::options::{FirstRow, Options};
use super::rows::{Row, Splitter, commonest};
use super::scanner::Scanner;
use super::text::{self, is_named};
use super::trace::TraceBuilder;
use crate::error::Result;

/// Titles and the header must lie within this many rows of the top.
const HEADING_ROWS: usize = 20;

const TWITTER_WIDTH: usize = 7;

/// Time, key, key size, value size, client, operation and time to live.
fn is_twitter_row(row: &Row) -> bool {
    const OPERATIONS: [&str; 11] = [
        "get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr",
        "decr",
    ];
    let width = row.filled_width();
    width >= TWITTER_WIDTH
        && OPERATIONS.contains(&row.cell(width - 2))
        && [0, width - 5, width - 4, width - 1]
            .iter()
            .all(|&i| text::is_value(row.cell(i)))
}

pub fn is_twitter(rows: &[Row]) -> bool {
    text::mostly(rows, is_twitter_row)
}

/// The name of the key's column, if the header is one of libCacheSim's.
pub fn libcachesim_column(comment: &Row, rows: &[Row]) -> Option<&'static str> {
    const HEADERS: [&[&str]; 3] = [&["lbn"], &["obj_id"], &["object", "time", "size"]];
    let has = |row: &Row, name: &str| row.cells().any(|cell| is_named(cell, name));
    let mut top = rows.iter().take(HEADING_ROWS).chain([comment]);
    let header = top.find_map(|row| {
        let matches = |names: &&[&str]| names.iter().all(|name| has(row, name));
        HEADERS.into_iter().find(matches)
    });
    header.map(|names| names[0])
}

fn is_label(cell: &str) -> bool {
    cell.ends_with(':') || (!cell.is_empty() && !cell.contains(char::is_alphanumeric))
}

fn is_text(row: &Row) -> bool {
    !row.cells().any(text::is_value)
}

/// The sample of a table. It has at least one row.
struct Top<'a> {
    rows: &'a [Row],
    /// The cells in most rows.
    width: usize,
}

/// Where the keys are.
struct Layout<'a> {
    column: usize,
    header: Option<&'a Row>,
    /// The first line that is no title or header.
    first_line: u64,
}

impl<'a> Top<'a> {
    fn holds_values(&self, column: usize, from_row: usize) -> bool {
        let cells = self.rows.iter().skip(from_row).map(|row| row.cell(column));
        text::mostly(cells.filter(|cell| !cell.is_empty()), text::is_value)
    }

    /// The index of the first row that is no title.
    fn below_titles(&self) -> usize {
        let filled = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
        let is_header = |at: usize| {
            let row = &self.rows[at];
            row.width() >= self.width && is_text(row) && self.role(at) == Some(FirstRow::Header)
        };
        // A header makes titles of the rows above it, if they all have fewer cells.
        let top = self.rows.len().min(HEADING_ROWS);
        let tops_titles = |&at: &usize| {
            let has_fewer = |row| filled(row) < filled(&self.rows[at]);
            is_header(at) && self.rows[..at].iter().all(has_fewer)
        };
        // Without a header, a title is a few words on their own.
        let is_title = |row: &&Row| is_text(row) && self.width > 1 && row.filled_width() == 1;
        let lone_words = || self.rows[..top - 1].iter().take_while(is_title).count();
        let first_data = (0..top).find(|&at| {
            let row = &self.rows[at];
            row.filled_width() >= self.width && !is_text(row)
        });
        let above_data = 0..first_data.unwrap_or(top);
        above_data
            .rev()
            .find(tops_titles)
            .unwrap_or_else(lone_words)
    }

    /// Whether row `at` names the columns, if that can be told.
    fn role(&self, at: usize) -> Option<FirstRow> {
        let (row, below) = (&self.rows[at], &self.rows[at + 1..]);
        let names = || row.cells().enumerate().filter(|(_, cell)| !cell.is_empty());
        let recurs = |(i, cell)| below.iter().any(|other| other.cell(i) == cell);
        if !is_text(row) {
            // As in `key,2023,2024`.
            let is_name = |(i, cell)| text::is_usual_column_name(cell) && !recurs((i, cell));
            (!names().any(is_name)).then_some(FirstRow::Data)
        } else if names().any(|(i, _)| self.holds_values(i, at + 1)) {
            Some(FirstRow::Header)
        } else if names().any(recurs) {
            Some(FirstRow::Data)
        } else {
            row.cells()
                .any(text::is_usual_column_name)
                .then_some(FirstRow::Header)
        }
    }

    /// The line of the first row, if it has only words where several columns hold values.
    fn units_line(&self, layout: &Layout) -> Option<u64> {
        let at = self
            .rows
            .iter()
            .position(|row| row.number >= layout.first_line)?;
        let of_values = (0..self.width).filter(|&column| self.holds_values(column, at + 1));
        let row = &self.rows[at];
        (of_values.count() > 1 && is_text(row)).then_some(row.number)
    }

    fn by_number(&self, number: usize, first_row: Option<FirstRow>) -> Found<'a> {
        let at = self.below_titles();
        let row = &self.rows[at];
        if !(1..=self.width).contains(&number) {
            let range = format!(
                "the columns are 1 to {}, unless --delimiter splits them otherwise",
                self.width
            );
            return Err((row.number, format!("--column {number}: {range}")));
        }
        let Some(role) = first_row.or_else(|| self.role(at)) else {
            let cells = text::listed(row.cells());
            let cause = format!("{cells} may be a header or data; pass --header or --no-header");
            return Err((row.number, cause));
        };
        let has_header = role == FirstRow::Header;
        Ok(Layout {
            column: number - 1,
            header: has_header.then_some(row),
            first_line: row.number + u64::from(has_header),
        })
    }

    fn by_name(&self, name: &str) -> Found<'a> {
        let below_titles = self.below_titles();
        let (titles, rest) = self.rows.split_at(below_titles);
        // Further down, a cell with this name in a row of values would be a key.
        let lower = rest[1..]
            .iter()
            .take(HEADING_ROWS)
            .filter(|row| is_text(row));
        for row in rest[..1].iter().chain(lower).chain(titles) {
            let columns = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
                (0..row.width()).filter(|&i| matches(row.cell(i))).collect()
            };
            let mut named = columns(&|cell| cell == name);
            if named.is_empty() {
                named = columns(&|cell| is_named(cell, name));
            }
            match named[..] {
                [] => {}
                // A mark or a label before the names would shift each to the next column.
                [_] if row.filled_width() > self.width && is_label(row.cell(0)) => {
                    let cause = "the header has more cells than the rows; give --column a number";
                    return Err((row.number, cause.to_owned()));
                }
                [column] => {
                    return Ok(Layout {
                        column,
                        header: Some(row),
                        first_line: row.number + 1,
                    });
                }
                [first, second, ..] => {
                    let (name, first, second) = (text::quoted(name), first + 1, second + 1);
                    let cause = format!(
                        "columns {first} and {second} are both named {name}; give --column a number"
                    );
                    return Err((row.number, cause));
                }
            }
        }
        Err(self.ask_for_column(&format!("no column is named {}", text::quoted(name))))
    }

    fn ask_for_column(&self, problem: &str) -> (u64, String) {
        let row = &self.rows[self.below_titles()];
        let cells = text::listed(row.cells());
        let other = match text::address(row.cell(0)) {
            Some(_) => "--format prefixes or ranges reads routes",
            None => "--format keys takes whole lines",
        };
        let cause = format!(
            "{problem} (the first row has {cells}); --column takes the key's column by name \
             or by number from 1, and {other}"
        );
        (row.number, cause)
    }
}

/// A layout, or the line and the reason why there is none.
type Found<'a> = std::result::Result<Layout<'a>, (u64, String)>;

pub fn read(scanner: &mut Scanner, options: &Options, trace: &mut TraceBuilder) -> Result<()> {
    let mut splitter = Splitter::for_table(scanner, options);
    let rows = splitter.sample(scanner);
    let Some(first) = rows.first() else {
        return splitter.each_row(scanner, |_| {
            Err("no whole row starts the table".to_owned().into())
        });
    };
    let (width, _) = commonest(rows.iter().map(Row::width));
    let top = Top { rows: &rows, width };
    let comment = splitter.commented_header(scanner);
    let format = scanner.notes.format;
    let keys_hold_commas = format == Format::Twitter && options.column.is_none();
    let column = options.column.as_deref().or_else(|| match format {
        Format::Twitter => Some("2"),
        Format::Libcachesim => libcachesim_column(&comment, &rows),
        _ => (width == 1).then_some("1"),
    });
    let in_comment = |name| {
        let whole = comment.width() == width && !is_text(first);
        let column = comment.cells().position(|cell| is_named(cell, name));
        let column = column.filter(|_| whole)?;
        Some(Layout {
            column,
            header: None,
            first_line: 0,
        })
    };
    let layout = match column.map(|column| (column, column.parse())) {
        Some((_, Ok(number))) => top.by_number(number, options.first_row()),
        Some((name, _)) => top.by_name(name).or_else(|no| in_comment(name).ok_or(no)),
        None => Err(top.ask_for_column("this is a table, and any column could hold the keys")),
    };
    let layout = layout.map_err(|(line, cause)| scanner.notes.error_at(line, cause))?;

    // As in `10:00:00,123 INFO get /a`, where the comma is a decimal mark.
    let is_wordy = |row: &Row| row.cell(layout.column).split_whitespace().count() > 3;
    if layout.first_line == first.number
        && options.delimiter.is_none()
        && text::mostly(&rows, is_wordy)
    {
        let delimiter = splitter.delimiter;
        let doubt =
            format!("the rows are split at {delimiter:?}; --delimiter ' ' splits at spaces");
        scanner.notes.add(doubt);
    }

    let (filled_width, _) = commonest(rows.iter().map(Row::filled_width));
    let (least, most) = match layout.header {
        // Some programs leave out the empty cells that end a row.
        Some(header) => (filled_width.min(header.filled_width()), header.width()),
        None => (filled_width, width),
    };
    let starts_with_values = top.holds_values(0, 0);
    let units_line = top.units_line(&layout);
    let delimiter = splitter.delimiter.to_string();
    splitter.each_row(scanner, |row| {
        let repeats_header = layout
            .header
            .is_some_and(|h| width > 1 && h.cells().eq(row.cells()));
        if row.number < layout.first_line || repeats_header {
            return Err(HEADING);
        }
        if units_line == Some(row.number) {
            return Err("this row of units or names lies under the header"
                .to_owned()
                .into());
        }
        if starts_with_values {
            check_first_cell(row.cell(0))?;
        }
        let filled = row.filled_width();
        if keys_hold_commas && filled > TWITTER_WIDTH && is_twitter_row(row) {
            let parts: Vec<&str> = (1..filled - 5).map(|i| row.cell(i)).collect();
            return trace.push(&parts.join(&delimiter));
        }
        trace.push(row.key(layout.column, least..=most)?)
    })
}

/// In a first column of numbers or dates, spots the rows that are no accesses.
fn check_first_cell(cell: &str) -> LineResult {
    let is_total = |word: &&str| word.eq_ignore_ascii_case(cell.trim_end_matches(':'));
    if cell.strip_prefix('#').is_some_and(text::is_value) {
        Err(COMMENT)
    } else if ["total", "totals", "grand total", "sum"]
        .iter()
        .any(is_total)
    {
        Err(format!("{} starts a row of totals", text::quoted(cell)).into())
    } else {
        Ok(())
    }
}
