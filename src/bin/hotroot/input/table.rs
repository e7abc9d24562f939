//! CSV and TSV: finds the header and the key's column, then reads that column.

use super::format::Format;
use super::lines::Lines;
use super::notes::{COMMENT, HEADING};
use super::options::{Options, Wanted};
use super::prefix;
use super::rows::{Row, Splitter, Table};
use super::text::{self, commonest, is_named};
use super::totals::Totals;
use super::trace::Collector;
use crate::error::Result;

/// Titles and the header must lie within this many rows of the top.
pub const HEADING_ROWS: usize = 20;

/// Whether `row` is a time, a key, the sizes of the key and the value, a client, an operation and a
/// time to live. The key may hold commas, so the later cells are counted from the end.
pub fn is_twitter_row(row: &Row) -> bool {
    const OPERATIONS: &str = "get gets set add replace cas append prepend delete incr decr";
    let (width, is_number) = (row.filled_width(), |at| text::is_value(row.cell(at)));
    width >= 7
        && text::is_among(OPERATIONS, row.cell(width - 2))
        && [0, width - 5, width - 4, width - 1].map(is_number) == [true; 4]
}

/// The name of the key's column, if the header is one of libCacheSim's.
pub fn libcachesim_column(rows: &[Row]) -> Option<&'static str> {
    const HEADERS: [&[&str]; 3] = [&["lbn"], &["obj_id"], &["object", "time", "size"]];
    rows.iter().take(HEADING_ROWS).find_map(|row| {
        let has = |name: &&str| row.cells().any(|cell| is_named(cell, name));
        Some(HEADERS.iter().find(|names| names.iter().all(has))?[0])
    })
}

fn is_text(row: &Row) -> bool {
    !row.cells().any(text::is_value)
}

fn holds_values(rows: &[Row], column: usize) -> bool {
    let cells = rows.iter().map(|row| row.cell(column));
    let cells = cells.filter(|cell| !cell.is_empty() && !text::is_none(cell));
    text::mostly(cells, text::is_value)
}

/// Whether the first of `rows` names the columns, if that can be told.
fn starts_with_header(rows: &[Row]) -> Option<bool> {
    let (row, below) = rows.split_first()?;
    let names = || row.cells().enumerate().filter(|(_, cell)| !cell.is_empty());
    let recurs = |(i, cell)| below.iter().any(|other| other.cell(i) == cell);
    let has_usual_name = names().any(|name| text::is_usual_column_name(name.1) && !recurs(name));
    if !is_text(row) {
        // A header may hold numbers, as in `key,2023,2024`.
        (!has_usual_name).then_some(false)
    } else if names().any(|(i, _)| holds_values(below, i)) {
        Some(true)
    } else if names().any(recurs) {
        Some(false)
    } else {
        has_usual_name.then_some(true)
    }
}

/// How many of the first `rows` are titles: those above the header, or else those with one cell of text.
fn titles(rows: &[Row]) -> usize {
    let filled = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
    let usual = commonest(rows.iter().map(filled));
    let top = HEADING_ROWS.min(rows.len());
    let is_lone = |row: &&Row| is_text(row) && usual > 1 && row.filled_width() == 1;
    match rows[..top].iter().position(|row| filled(row) >= usual) {
        Some(at) if starts_with_header(&rows[at..]) == Some(true) => at,
        _ => rows[..top - 1].iter().take_while(is_lone).count(),
    }
}

/// The key's column, the index of the first row of data, and whether a header lies just above it.
/// An error is about the row below the titles.
fn layout(rows: &[Row], column: &str, options: &Options) -> Result<(usize, usize, bool), String> {
    let (at, width) = (titles(rows), commonest(rows.iter().map(Row::width)));
    if let Ok(number) = column.parse::<usize>() {
        let unless = "unless --delimiter splits them otherwise";
        if !(1..=width).contains(&number) {
            return Err(format!("the columns are 1 to {width}, {unless}"));
        }
        // `--header` is about the first row that is no comment.
        let at = at + usize::from(rows[at].number == 0);
        let Some(has_header) = options.has_header().or(starts_with_header(&rows[at..])) else {
            let help = "pass --header or --no-header";
            let cells = text::listed(rows[at].cells());
            return Err(format!("{cells} may be a header or data; {help}"));
        };
        return Ok((number - 1, at + usize::from(has_header), has_header));
    }
    // A lower row is searched only if it looks like a header, since a key could have this name too.
    let is_header = |&at: &usize| starts_with_header(&rows[at..]) == Some(true);
    let lower = (at + 1..rows.len().min(HEADING_ROWS)).filter(is_header);
    for at in [at].into_iter().chain(lower).chain(0..at) {
        let (row, help) = (&rows[at], "give --column a number");
        let is_exact = row.cells().any(|cell| cell == column);
        let is_match = |cell| cell == column || (!is_exact && is_named(cell, column));
        let mut named = (0..row.width()).filter(|&i| is_match(row.cell(i)));
        // A mark or a label before the names would shift each to the next column.
        let is_label = row.cell(0).ends_with(':') || !row.cell(0).contains(char::is_alphanumeric);
        match (named.next(), named.next()) {
            (None, _) => {}
            (Some(_), None) if is_label && row.filled_width() > width => {
                return Err(format!("the header has more cells than the rows; {help}"));
            }
            (Some(column), None) => return Ok((column, at + 1, true)),
            (Some(a), Some(b)) => {
                let (a, b) = (a + 1, b + 1);
                return Err(format!("columns {a} and {b} have the same name; {help}"));
            }
        }
    }
    let (name, help) = (text::quoted(column), ask_for_column(&rows[at]));
    Err(format!("no column is named {name} {help}"))
}

fn ask_for_column(row: &Row) -> String {
    let other = match text::address(row.cell(0)) {
        Some(_) => "--format prefixes or ranges reads routes",
        None => "--format keys takes whole lines",
    };
    format!(
        "(the first row has {}); --column, or --routes-column for routes, takes a column by name \
         or by number from 1, and {other}",
        text::listed(row.cells())
    )
}

/// A row's value in `column`, with its netmask if one follows or comes just before.
fn masked(row: &Row, column: usize) -> String {
    let before = column.checked_sub(1).map(|at| row.cell(at));
    prefix::masked(row.cell(column), row.cells().skip(column + 1).chain(before))
}

pub fn read(
    lines: &mut Lines,
    table: Option<Table>,
    options: &Options,
    found: &mut Collector,
) -> Result<()> {
    let (splitter, rows) = table.unwrap_or_else(|| Splitter::new(',').sample(lines));
    if rows.is_empty() {
        return splitter.each_row(lines, |_| Err("no whole row starts the table".into()));
    }
    let (top, width) = (titles(&rows), commonest(rows.iter().map(Row::width)));
    let values =
        |from: usize, column| Vec::from_iter(rows[from..].iter().map(|r| masked(r, column)));
    let is_twitter = lines.notes.format == Format::Twitter && options.column.is_none();
    let column = options.column.clone().or_else(|| match lines.notes.format {
        Format::Twitter => Some("2".to_owned()),
        Format::Libcachesim => libcachesim_column(&rows).map(str::to_owned),
        _ if width == 1 => Some("1".to_owned()),
        _ => (found.only_routes(0..width.min(100), |&at| values(top, at)))
            .map(|at| (at + 1).to_string()),
    });
    let help = || ask_for_column(&rows[top]);
    let layout = column.ok_or_else(|| format!("any column could hold the keys {}", help()));
    let layout = layout.and_then(|column| self::layout(&rows, &column, options));
    let place = rows[top].number.max(1);
    let (column, start, has_header) = layout.map_err(|why| lines.notes.error_at(place, why))?;
    let (above, data) = rows.split_at(start);
    let header = above.last().filter(|_| has_header);

    // Keys of many words suggest the wrong delimiter, such as the comma in `10:00:00,123 INFO get /a`.
    let is_wordy = |row: &Row| row.cell(column).split_whitespace().count() > 3;
    let delimiter = splitter.delimiter;
    if start == 0 && options.delimiter.is_none() && text::mostly(data, is_wordy) {
        let doubt = format!("rows are split at {delimiter:?}; --delimiter ' ' splits at spaces");
        lines.notes.add(doubt);
    }
    // Where spaces separate the cells, none can be empty, so a mark such as `-` stands for no value.
    found.skips_none = delimiter == ' ';
    found.judge_column(&values(start, column));

    // Some programs leave out the empty cells that end a row.
    let least = commonest(rows.iter().map(Row::filled_width));
    let widths = header.map_or(least..=width, |h| least.min(h.filled_width())..=h.width());
    // With no header, the Nth word of a log's line is its key, however many words follow.
    let is_log = delimiter == ' ' && header.is_none();
    let (mut uneven, is_counted) = (None, holds_values(data, 0));
    let of_values = (0..width).filter(|&at| holds_values(data.get(1..).unwrap_or(&[]), at));
    let has_values = of_values.count() > 1;
    let units = data.first().filter(|row| has_values && is_text(row));
    let mut totals = Totals::new(&data[usize::from(units.is_some())..], is_counted);
    splitter.each_row(lines, |row| {
        let repeats_header = header.is_some_and(|h| width > 1 && h.cells().eq(row.cells()));
        if repeats_header || above.last().is_some_and(|last| row.number <= last.number) {
            return Err(HEADING);
        } else if units.is_some_and(|units| units.number == row.number) {
            return Err("this row of units or names lies under the header".into());
        } else if is_counted && row.cell(0).strip_prefix('#').is_some_and(text::is_value) {
            return Err(COMMENT);
        }
        totals.check(row)?;
        if is_twitter && row.filled_width() > 7 && is_twitter_row(row) {
            let parts = (1..row.filled_width() - 5).map(|at| row.cell(at));
            return found.push(&Vec::from_iter(parts).join(","));
        }
        if is_log && row.filled_width() > column && !widths.contains(&row.width()) {
            uneven.get_or_insert(row.number);
        } else {
            row.check(column, widths.clone())?;
        }
        match found.wanted {
            Wanted::Routes => found.push(&masked(row, column)),
            _ => found.push(row.cell(column)),
        }
    })?;
    if let Some(line) = uneven {
        let word = column + 1;
        let doubt = format!(
            "line {line} does not have the usual {width} words; the key is word {word} of every line"
        );
        lines.notes.add(doubt);
    }
    totals.doubt.inspect(|doubt| lines.notes.add(doubt));
    Ok(())
}
