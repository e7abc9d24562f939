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
mod routes;
mod rows;
mod scanner;
mod source;
mod table;
pub mod text;
mod trace;

use std::num::NonZeroUsize;
use std::path::Path;

use ipnet::IpNet;
use serde::Serialize;

pub use self::format::Format;
use self::scanner::{Ledger, Scanner};
use self::source::Source;
use self::trace::TraceBuilder;
pub use self::trace::{KeyId, KeyType, Trace};
use crate::error::Result;

#[derive(clap::Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Reading the file")]
pub struct Options {
    /// The file's format [default: detected]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The key's column: a name, a number from 1, a JSON field such as request.path, or path, url
    /// or client in an access log
    #[arg(long, value_name = "NAME|N")]
    column: Option<String>,
    /// The character between a table's cells, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The first row names the columns [default: detected]
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The first row is data
    #[arg(long)]
    no_header: bool,
    /// Count and report malformed lines instead of stopping at the first
    #[arg(long)]
    skip_bad_lines: bool,
    /// Read only the first N accesses or prefixes
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
}

impl Options {
    fn has_header(&self) -> Option<bool> {
        (self.header || self.no_header).then_some(self.header)
    }

    fn row_limit(&self) -> usize {
        self.limit.map_or(usize::MAX, NonZeroUsize::get)
    }
}

fn delimiter(text: &str) -> std::result::Result<char, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok('\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(char::from(byte)),
        _ => Err("give one ASCII character other than a quote, or `tab`"),
    }
}

pub enum Contents {
    Trace(Trace),
    /// In the file's order, with its repeats. Never empty.
    Routes(Vec<IpNet>),
}

/// How a file was read.
#[derive(Clone, Copy, Serialize)]
pub struct Reading {
    pub format: Format,
    pub skipped_lines: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Anything,
    Keys,
    Addresses,
    Routes,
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

/// Reads the route file that goes with a trace. Only `--skip-bad-lines` applies to both.
pub fn read_routes(
    path: &Path,
    format: Option<Format>,
    trace_options: &Options,
) -> Result<(Vec<IpNet>, Reading)> {
    let options = Options {
        format,
        skip_bad_lines: trace_options.skip_bad_lines,
        ..Options::default()
    };
    match read(path, &options, Wanted::Routes)? {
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
    let mut ledger = Ledger::new(name_of(path), options);
    let contents = read_contents(path, options, wanted, &mut ledger)?;
    let reading = ledger.report();
    let empty = || ledger.error("the file is empty, or holds no accesses or prefixes");
    Ok((contents.ok_or_else(empty)?, reading))
}

fn read_contents(
    path: &Path,
    options: &Options,
    wanted: Wanted,
    ledger: &mut Ledger,
) -> Result<Option<Contents>> {
    let source = Source::open(path).map_err(|error| ledger.error(error))?;
    let mut trace = TraceBuilder::new(options.row_limit(), wanted == Wanted::Addresses);
    if options.format.is_none() && blocks::is_oracle_general(&source.head) {
        ledger.format = Format::OracleGeneral;
    }
    if ledger.format == Format::OracleGeneral {
        check_format(ledger, options, wanted)?;
        blocks::read_oracle_general(source.stream, ledger, &mut trace)?;
        return Ok(trace.finish().map(Contents::Trace));
    }

    let source = source.into_utf8().map_err(|error| ledger.error(error))?;
    if options.format.is_none() && source.looks_binary() {
        return Err(ledger.error("this is binary data of no known format; --format names one"));
    }
    let scanner = &mut Scanner::new(source.stream, ledger)?;
    if options.format.is_none() {
        scanner.ledger.format = detect::format(scanner, options, wanted);
    }
    check_format(scanner.ledger, options, wanted)?;
    let column = options.column.as_deref();
    match scanner.ledger.format {
        format if format.holds_routes() => {
            let routes = routes::read(scanner, options)?;
            return Ok((!routes.is_empty()).then_some(Contents::Routes(routes)));
        }
        Format::Keys => keys::read(scanner, options, &mut trace),
        Format::Jsonl => json_lines::read(scanner, column, &mut trace),
        Format::AccessLog => access_log::read(scanner, column, &mut trace),
        Format::Arc => blocks::read_arc(scanner, &mut trace),
        Format::Lirs => scanner.each_data_line(|line| blocks::lirs(line, &mut trace)),
        _ => table::read(scanner, options, &mut trace),
    }?;
    Ok(trace.finish().map(Contents::Trace))
}

fn check_format(ledger: &Ledger, options: &Options, wanted: Wanted) -> Result<()> {
    let format = ledger.format;
    let problem = match wanted {
        Wanted::Keys | Wanted::Addresses if format.holds_routes() => {
            "holds routes, not a trace; pass it as --routes, or read it as a trace \
             with --format keys or --column"
        }
        Wanted::Routes if !format.holds_routes() => {
            "is a trace, not routes; --routes-format names another format"
        }
        _ if options.column.is_some() && !format.has_columns() => "has no columns for --column",
        _ => return Ok(()),
    };
    Err(ledger.error(format_args!("a file in the {format} format {problem}")))
}
