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
use self::source::Source;
use self::trace::Collector;
pub use self::trace::{KeyId, Trace};
use crate::error::Result;
use crate::output::count;

pub enum Contents {
    Trace(Trace),
    /// In the file's order, with its repeats. Never empty.
    Routes(Vec<IpNet>),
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
    let (Contents::Trace(trace), notes) = read(path, options, wanted)? else {
        unreachable!("`check_format` refuses routes");
    };
    let (accesses, keys) = (trace.accesses.len(), trace.keys.len());
    let subject = Subject::new(&notes.name, notes.fields(), accesses, keys);
    Ok((trace, subject))
}

pub fn read_routes(path: &Path, options: &Options) -> Result<(Vec<IpNet>, Notes)> {
    match read(path, options, Wanted::Routes)? {
        (Contents::Routes(routes), notes) => Ok((routes, notes)),
        (Contents::Trace(_), _) => unreachable!("`check_format` refuses a trace"),
    }
}

pub fn read(path: &Path, options: &Options, wanted: Wanted) -> Result<(Contents, Notes)> {
    let mut notes = Notes::new(path, options);
    let mut found = Collector::new(options.row_limit(), wanted);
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
    let contents = found.finish(&mut notes);
    notes.report();
    let empty = || notes.error("the file is empty, or holds no accesses or prefixes");
    Ok((contents.ok_or_else(empty)?, notes))
}

fn read_text(lines: &mut Lines, options: &Options, found: &mut Collector) -> Result<()> {
    if options.format.is_none() {
        lines.notes.format = detect::format(lines, options, found.wanted);
    }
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
        _ => table::read(lines, options, found),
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
