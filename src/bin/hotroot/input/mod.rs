//! Reads traces and route files, for every command.
//!
//! Bytes go from [`source`] through [`lines`] and the [`scanner`] to the reader of the format
//! that [`detect`] names. Every line that is not blank ends up as data, in a note, or in an error.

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
mod routes;
mod rows;
mod scanner;
mod source;
mod table;
pub mod text;
mod trace;
mod w3c;

use std::path::Path;

use ipnet::IpNet;

pub use self::format::Format;
use self::notes::Notes;
pub use self::notes::Reading;
pub use self::options::Options;
use self::options::Wanted;
use self::scanner::Scanner;
use self::source::Source;
use self::trace::TraceBuilder;
pub use self::trace::{KeyId, KeyType, Trace};
use crate::error::Result;

pub enum Contents {
    Trace(Trace),
    /// In the file's order, with its repeats. Never empty.
    Routes(Vec<IpNet>),
}

pub fn read_any(path: &Path, options: &Options) -> Result<(Contents, Reading)> {
    read(path, options, Wanted::Anything)
}

pub fn read_trace(path: &Path, options: &Options) -> Result<(Trace, Reading)> {
    read_accesses(path, options, Wanted::Keys)
}

/// Reads a trace whose every key passes [`text::address`].
pub fn read_addresses(path: &Path, options: &Options) -> Result<(Trace, Reading)> {
    read_accesses(path, options, Wanted::Addresses)
}

fn read_accesses(path: &Path, options: &Options, wanted: Wanted) -> Result<(Trace, Reading)> {
    match read(path, options, wanted)? {
        (Contents::Trace(trace), reading) => Ok((trace, reading)),
        (Contents::Routes(_), _) => unreachable!("`check_format` refuses routes"),
    }
}

pub fn read_routes(path: &Path, options: &Options) -> Result<(Vec<IpNet>, Reading)> {
    match read(path, options, Wanted::Routes)? {
        (Contents::Routes(routes), reading) => Ok((routes, reading)),
        (Contents::Trace(_), _) => unreachable!("`check_format` refuses a trace"),
    }
}

/// The name of `path` in messages.
pub fn name_of(path: &Path) -> String {
    if path == Path::new("-") {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    }
}

fn read(path: &Path, options: &Options, wanted: Wanted) -> Result<(Contents, Reading)> {
    let mut notes = Notes::new(name_of(path), options);
    let contents = read_contents(path, options, wanted, &mut notes)?;
    let reading = notes.report();
    let empty = || notes.error("the file is empty, or holds no accesses or prefixes");
    Ok((contents.ok_or_else(empty)?, reading))
}

fn read_contents(
    path: &Path,
    options: &Options,
    wanted: Wanted,
    notes: &mut Notes,
) -> Result<Option<Contents>> {
    let source = Source::open(path).map_err(|error| notes.error(error))?;
    let mut trace = TraceBuilder::new(options.row_limit(), wanted);
    if options.format.is_none() && blocks::is_oracle_general(&source.head) {
        notes.format = Format::OracleGeneral;
    }
    if notes.format == Format::OracleGeneral {
        check_format(notes, options, wanted)?;
        blocks::read_oracle_general(source.stream, notes, &mut trace)?;
        return Ok(trace.finish().map(Contents::Trace));
    }

    let source = source.into_utf8().map_err(|error| notes.error(error))?;
    if options.format.is_none() && source.looks_binary() {
        return Err(notes.error("this is binary data of no known format; --format names one"));
    }
    let scanner = &mut Scanner::new(source.stream, notes)?;
    if options.format.is_none() {
        scanner.notes.format = detect::format(scanner, options, wanted);
    }
    check_format(scanner.notes, options, wanted)?;
    let column = options.column.as_deref();
    match scanner.notes.format {
        format if format.holds_routes() => {
            let routes = routes::read(scanner, options)?;
            return Ok((!routes.is_empty()).then_some(Contents::Routes(routes)));
        }
        Format::W3c => w3c::read(scanner, options, &mut trace),
        Format::Csv | Format::Tsv if w3c::is_log(scanner) => {
            w3c::read(scanner, options, &mut trace)
        }
        Format::Keys => keys::read(scanner, options, &mut trace),
        Format::Jsonl => json_lines::read(scanner, column, &mut trace),
        Format::AccessLog => access_log::read(scanner, column, &mut trace),
        Format::Arc => blocks::read_arc(scanner, &mut trace),
        Format::Lirs => scanner.each_data_line(|line| blocks::lirs(line, &mut trace)),
        _ => table::read(scanner, options, &mut trace),
    }?;
    Ok(match trace.wanted {
        Wanted::Routes => trace
            .finish()
            .map(|column| Contents::Routes(routes::from_column(&column, scanner.notes))),
        _ => {
            let trace = trace.finish();
            if let Some(key) = trace.as_ref().and_then(Trace::formatted_number) {
                let key = text::quoted(key);
                let doubt = format!("numbers such as {key} stay as they are spelt, as strings");
                scanner.notes.add(doubt);
            }
            trace.map(Contents::Trace)
        }
    })
}

fn check_format(notes: &Notes, options: &Options, wanted: Wanted) -> Result<()> {
    let format = notes.format;
    let may_list_routes = format == Format::Jsonl || options.column.is_some();
    let problem = match wanted {
        Wanted::Keys | Wanted::Addresses if format.holds_routes() => {
            "holds routes, not a trace; pass it as --routes, or read it as a trace \
             with --format keys or --column"
        }
        Wanted::Routes if !format.holds_routes() && !may_list_routes => {
            "is a trace, not routes; --routes-format names another format, and \
             --routes-column a column of prefixes"
        }
        _ if options.column.is_some() && !format.has_columns() => "has no columns for --column",
        _ => return Ok(()),
    };
    Err(notes.error(format_args!("a file in the {format} format {problem}")))
}
