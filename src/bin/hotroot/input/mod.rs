//! Reads traces and route files, for every command.
//!
//! Bytes go from [`source`] through [`lines`] to the reader of the format that [`detect`] names.
//! Every line that is not blank ends up as data, in a note, or in an error.

mod access_log;
mod blocks;
mod detect;
mod format;
mod json_lines;
mod keys;
mod limits;
mod lines;
mod notes;
mod options;
mod prefix;
mod records;
mod routes;
mod rows;
mod source;
mod table;
pub mod text;
mod totals;
mod trace;
mod w3c;

use std::path::Path;

use ipnet::IpNet;
use serde_json::Value;

pub use self::format::Format;
use self::lines::Lines;
use self::notes::Notes;
pub use self::options::{Options, Wanted};
use self::rows::Splitter;
use self::source::Source;
use self::trace::Collector;
pub use self::trace::{KeyId, Trace};
use crate::error::Result;
use crate::output::count;

/// What a file holds. Either the trace or the routes are empty, but not both.
pub struct Input {
    pub trace: Trace,
    /// In the file's order, with its repeats.
    pub routes: Vec<IpNet>,
    pub notes: Notes,
}

/// What every report on a trace says first.
pub struct Subject {
    pub fields: Value,
    pub text: String,
}

impl Subject {
    pub fn new(name: &str, mut fields: Value, accesses: usize, keys: usize) -> Self {
        (fields["trace"], fields["accesses"]) = (name.into(), accesses.into());
        fields["distinct_keys"] = keys.into();
        let text = format!("{name}: {} accesses, {} keys", count(accesses), count(keys));
        Self { fields, text }
    }
}

/// Reads a trace of [`Wanted::Keys`], or of [`Wanted::Addresses`] that pass [`text::address`].
pub fn read_trace(path: &Path, options: &Options, wanted: Wanted) -> Result<(Trace, Subject)> {
    let Input { trace, notes, .. } = read(path, options, wanted)?;
    let (accesses, keys) = (trace.accesses.len(), trace.keys.len());
    let subject = Subject::new(&notes.name, notes.fields(), accesses, keys);
    Ok((trace, subject))
}

/// Reads a file, or refuses it if it does not hold what is `wanted`.
pub fn read(path: &Path, options: &Options, wanted: Wanted) -> Result<Input> {
    let mut notes = Notes::new(path, options);
    let mut found = Collector::new(options.limit.map_or(usize::MAX, usize::from), wanted);
    let source = Source::open(path).map_err(|error| notes.error(error))?;
    if options.format.is_none() && blocks::is_oracle_general(&source.head) {
        notes.format = Format::OracleGeneral;
    }
    if notes.format == Format::OracleGeneral {
        check_format(&notes, options, wanted)?;
        blocks::read_oracle_general(source.stream, &mut notes, &mut found)?;
    } else {
        let source = source.into_utf8().map_err(|error| notes.error(error))?;
        if options.format.is_none() && source.looks_binary() {
            let cause = "this is binary data of no known format, or text in UTF-32 or in UTF-16 \
                with no byte-order mark; save text as UTF-8, or name the format with --format";
            return Err(notes.error(cause));
        }
        let lines = &mut Lines::new(source.stream, &mut notes)?;
        read_text(lines, options, &mut found)?;
    }
    let input = found.finish(notes);
    input.notes.report();
    if input.trace.accesses.is_empty() && input.routes.is_empty() {
        let cause = "the file is empty, or holds no accesses or prefixes";
        return Err(input.notes.error(cause));
    }
    Ok(input)
}

fn read_text(lines: &mut Lines, options: &Options, found: &mut Collector) -> Result<()> {
    let known = (options.format).or_else(|| detect::by_lines(lines, options, found.wanted));
    let may_be_table = known.is_none_or(Format::is_table);
    let table = may_be_table
        .then(|| Splitter::choose(lines, options))
        .flatten();
    let by_cells = || detect::by_cells(table.as_ref(), options, found.wanted);
    lines.notes.format = known.unwrap_or_else(by_cells);
    check_format(lines.notes, options, found.wanted)?;
    let column = options.column.as_deref();
    let log_column = column.unwrap_or(match found.wanted {
        Wanted::Addresses => "client",
        _ => "path",
    });
    match lines.notes.format {
        format if format.holds_routes() => routes::read(lines, options, found),
        Format::W3c => w3c::read(lines, log_column, options.delimiter, found),
        Format::Csv | Format::Tsv if w3c::is_log(lines) => {
            w3c::read(lines, log_column, options.delimiter, found)
        }
        Format::Keys => keys::read(lines, options, found),
        Format::Jsonl => json_lines::read(lines, column, found),
        Format::AccessLog => access_log::read(lines, log_column, found),
        Format::Arc => blocks::read_arc(lines, found),
        Format::Lirs => lines.each_data_line(|line| blocks::lirs(line, found)),
        _ => table::read(lines, table, options, found),
    }
}

fn check_format(notes: &Notes, options: &Options, wanted: Wanted) -> Result<()> {
    let (format, has_column) = (notes.format, options.column.is_some());
    let may_list_routes = has_column || matches!(format, Format::Jsonl | Format::Csv | Format::Tsv);
    let problem = match wanted {
        Wanted::Keys | Wanted::Addresses if format.holds_routes() => {
            "holds routes, not a trace; pass it as --routes, or read it as a trace \
             with --format keys or --column"
        }
        Wanted::Routes if !format.holds_routes() && !may_list_routes => {
            "is a trace, not routes; --routes-format names another format, and \
             --routes-column a column of prefixes"
        }
        _ if has_column && !format.has_columns() => "has no columns for --column",
        _ => return Ok(()),
    };
    Err(notes.error(format_args!("a file in the {format} format {problem}")))
}
