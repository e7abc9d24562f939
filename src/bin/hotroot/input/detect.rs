//! Tells a text file's format from its first lines.
//!
//! Most lines decide, not all, so that a bad line is reported as one and does not quietly turn
//! the file into a list of keys.

use std::net::IpAddr;

use super::format::Format;
use super::lines::Lines;
use super::options::{Options, Wanted};
use super::prefix::{self, address, dashed_range, mask_of, netmask_length, with_length, words};
use super::rows::Table;
use super::text::{self, mostly};
use super::{access_log, blocks, json_lines, records, routes, table, w3c};

/// The format, if the lines show it without being split into cells.
pub fn by_lines(lines: &Lines, options: &Options, wanted: Wanted) -> Option<Format> {
    let (sample, has_column) = (&lines.sample[..], options.column.is_some());
    if json_lines::is_json(sample) {
        Some(Format::Jsonl)
    } else if options.delimiter.is_none() && mostly(sample, |line| access_log::is_entry(line)) {
        Some(Format::AccessLog)
    } else if !has_column && let Some(format) = route_format(lines, wanted) {
        Some(format)
    } else if w3c::is_log(lines) {
        Some(Format::W3c)
    } else {
        (!has_column && blocks::is_arc(sample)).then_some(Format::Arc)
    }
}

/// The format of any other file. `table` is its sample, if a delimiter splits that.
pub fn by_cells(table: Option<&Table>, options: &Options, wanted: Wanted) -> Format {
    match table {
        Some((_, rows)) if mostly(rows, table::is_twitter_row) => Format::Twitter,
        Some((_, rows)) if table::libcachesim_column(rows).is_some() => Format::Libcachesim,
        Some((splitter, _)) if splitter.delimiter == '\t' => Format::Tsv,
        None if options.column.is_none() && wanted == Wanted::Routes => Format::Prefixes,
        None if options.column.is_none() => Format::Keys,
        _ => Format::Csv,
    }
}

fn route_format(lines: &Lines, wanted: Wanted) -> Option<Format> {
    // Headings are left out of the sample, since they can outnumber the routes of a small table.
    let top = lines.sample.iter().take(table::HEADING_ROWS);
    let headings = top.take_while(|line| routes::is_heading(line)).count();
    let (headings, body) = lines.sample.split_at(headings);
    let first_word = |line| words(line).next().unwrap_or_default();
    let is_bgpdump = |word: &str| word.starts_with("TABLE_DUMP") || word.starts_with("BGP4MP");
    let is_ip_route = |line: &String| {
        let to = routes::destination(line);
        let has_type = !line.starts_with(to);
        (matches!(to, "default" | "nexthop") || prefix::is_prefix(to))
            && (has_type || line.contains(" via ") || line.contains(" dev "))
    };
    let is_pfx2as = |line: &String| match words(line).take(2).collect::<Vec<_>>()[..] {
        [start, length] if text::is_digits(length) => {
            with_length(start, length).is_ok_and(|net| net == net.trunc())
        }
        _ => false,
    };
    let is_listed = |line| {
        let start = first_word(line).split(['/', '-']).next();
        start.is_some_and(|start| start == "default" || address(start).is_some())
    };
    // Bare addresses are a trace until a prefix, a mask, a range or a remark makes them a list.
    let marks_a_list = |line| {
        is_listed(line)
            && (first_word(line).contains('/')
                || mask_of(words(line)).is_some_and(|m| m.starts_with("255.") && m != HOST_MASK)
                || dashed_range(line).is_some()
                || line.contains(" #")
                || line.contains(" ; "))
    };
    let body_lines = || body.iter().map(String::as_str);
    let is_list = wanted == Wanted::Routes
        || mostly(body, |line| mask_of(words(line)).is_some())
        || body_lines().any(marks_a_list);
    Some(match () {
        _ if mostly(body_lines().map(first_word), is_bgpdump) => Format::Bgpdump,
        _ if mostly(body, is_ip_route) => Format::IpRoute,
        _ if is_ranges(headings, body, wanted) => Format::Ranges,
        _ if mostly(body, is_pfx2as) => Format::Pfx2as,
        _ if lines.ahead.front()?.text.contains("IP-ASN32-DAT") => Format::Pyasn,
        _ if is_list && mostly(body_lines(), is_listed) => Format::Prefixes,
        _ => return None,
    })
}

/// This mask does not show that a file lists routes, since it is also the broadcast address.
const HOST_MASK: &str = "255.255.255.255";

/// Whether the two addresses that start each row are the ends of a range. They could also be a
/// network and its mask, or a log's source and destination.
fn is_ranges(headings: &[String], body: &[String], wanted: Wanted) -> bool {
    let (mut pairs, mut masks) = (Vec::<(IpAddr, IpAddr)>::new(), 0);
    let may_be_one_range = body.len() == 1 && !headings.concat().to_lowercase().contains("mask");
    for line in body {
        let cells: Vec<&str> = words(line).take(4).collect();
        let [Some(first), Some(last)] = [0, 1].map(|at| address(cells.get(at)?)) else {
            continue;
        };
        let is_mask = match netmask_length(cells[1]) {
            Some(length) => !may_be_one_range || (2..31).contains(&length),
            None => !may_be_one_range && cells[1].starts_with("255."),
        };
        let is_wildcard = last < first && mask_of(cells[..2].iter().copied()).is_some();
        let mask_follows = cells[2..].iter().any(|cell| netmask_length(cell).is_some());
        masks += usize::from(is_mask || is_wildcard || mask_follows);
        pairs.push((first, last));
    }
    let is_odd = |address| match address {
        IpAddr::V4(v4) => v4.to_bits() % 2 == 1,
        IpAddr::V6(v6) => v6.to_bits() % 2 == 1,
    };
    // Most ranges start at an even address and end at an odd one. A log's sources and destinations
    // do not, and they recur or come with times or paths.
    let is_event = |line: &String| words(line).any(|w| records::is_time(w) || w.starts_with('/'));
    let is_log = wanted != Wanted::Routes
        && !mostly(&pairs, |&(first, last)| !is_odd(first) && is_odd(last))
        && (text::recur(&pairs) || mostly(body, is_event));
    let in_order = pairs.iter().filter(|(first, last)| first <= last).count();
    let apart = |two: &[(IpAddr, IpAddr)]| two[0].1 < two[1].0 || two[1].1 < two[0].0;
    !is_log
        && masks * 2 <= pairs.len()
        && in_order * 2 >= body.len().max(1)
        && (pairs.len() == 1 || mostly(pairs.windows(2), apart))
}
