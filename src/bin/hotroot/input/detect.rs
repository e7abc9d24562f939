//! Tells a text file's format from its first lines.
//!
//! Most lines decide, not all, so that a bad line is reported as one and does not quietly turn
//! the file into a list of keys.

use super::format::Format;
use super::options::{Options, Wanted};
use super::rows::Splitter;
use super::scanner::Scanner;
use super::{access_log, blocks, json_lines, routes, table, text, w3c};

pub fn format(scanner: &Scanner, options: &Options, wanted: Wanted) -> Format {
    let sample = scanner.sure_sample();
    if json_lines::is_json(&sample) {
        return Format::Jsonl;
    }
    if options.delimiter.is_none() && text::mostly(&sample, |line| access_log::is_entry(line)) {
        return Format::AccessLog;
    }
    let routes = options
        .column
        .is_none()
        .then(|| routes::detect(scanner, &sample, wanted));
    if let Some(format) = routes.flatten() {
        return format;
    }
    if w3c::is_log(scanner) {
        return Format::W3c;
    }
    if options.column.is_none() {
        if blocks::is_arc(&sample) {
            return Format::Arc;
        } else if blocks::is_lirs(&sample) {
            return Format::Lirs;
        }
    }
    let Some(mut splitter) = Splitter::choose(scanner, options) else {
        return match wanted {
            _ if options.column.is_some() => Format::Csv,
            Wanted::Routes => Format::Prefixes,
            _ => Format::Keys,
        };
    };
    let rows = splitter.sample(scanner);
    let comment = splitter.commented_header(scanner);
    match wanted {
        _ if table::is_twitter(&rows) => Format::Twitter,
        _ if table::libcachesim_column(&comment, &rows).is_some() => Format::Libcachesim,
        Wanted::Routes if options.column.is_none() => Format::Prefixes,
        _ if splitter.delimiter == '\t' => Format::Tsv,
        _ => Format::Csv,
    }
}
