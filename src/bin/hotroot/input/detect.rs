//! Tells a text file's format from its first lines.
//!
//! Most lines decide, not all, so that a bad line is reported as one and does not quietly turn
//! the file into a list of keys.

use super::rows::Splitter;
use super::scanner::Scanner;
use super::{Format, Options, Wanted, access_log, blocks, json_lines, routes, table, text};

pub fn format(scanner: &Scanner, options: &Options, wanted: Wanted) -> Format {
    let sample = scanner.sure_sample();
    if json_lines::is_json(&sample) {
        return Format::Jsonl;
    }
    if options.delimiter.is_none() && text::mostly(&sample, |line| access_log::is_entry(line)) {
        return Format::AccessLog;
    }
    if options.column.is_none() {
        if let Some(format) = routes::detect(scanner, &sample) {
            return format;
        } else if blocks::is_arc(&sample) {
            return Format::Arc;
        } else if blocks::is_lirs(&sample) {
            return Format::Lirs;
        }
    }
    let Some(mut splitter) = Splitter::choose(scanner, options) else {
        return match wanted {
            Wanted::Routes => Format::Prefixes,
            _ if options.column.is_some() => Format::Csv,
            _ => Format::Keys,
        };
    };
    let rows = splitter.sample(scanner);
    match wanted {
        _ if table::is_twitter(&rows) => Format::Twitter,
        _ if table::libcachesim_column(&rows).is_some() => Format::Libcachesim,
        Wanted::Routes => Format::Prefixes,
        _ if splitter.delimiter == '\t' => Format::Tsv,
        _ => Format::Csv,
    }
}
