//! Route files. Only the prefixes are kept: no command needs what they map to.

use std::collections::HashSet;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::format::Format;
use super::lines::Lines;
use super::notes::{HEADING, LineResult};
use super::options::Options;
use super::prefix::{self, cover, dashed_range, is_prefix, mask_of, with_length, words};
use super::rows::Splitter;
use super::text;
use super::trace::Collector;
use crate::error::Result;

/// Reads every prefix, in the file's order and with its repeats.
pub fn read(lines: &mut Lines, options: &Options, found: &mut Collector) -> Result<()> {
    // A line is a heading only if it comes before the first route, or repeats such a heading.
    let mut headings = HashSet::new();
    let mut check_heading = |line: &str, found: &Collector| {
        if !found.has_routes() && is_heading(line) {
            headings.insert(line.to_owned());
        }
        (!headings.contains(line)).then_some(()).ok_or(HEADING)
    };
    let format = lines.notes.format;
    if format == Format::Ranges {
        // Headings have no say in the delimiter, which is whatever follows the first address.
        let first = lines.sample.iter().find(|line| !is_heading(line));
        let rest = first.and_then(|line| Some(line.split_once(words(line).next()?)?.1));
        let next = rest.and_then(|rest| rest.trim_start_matches(['"', ' ']).chars().next());
        let delimiter = options.delimiter.or(next.filter(|&c| ",;|\t".contains(c)));
        if options.format.is_none() && rest.is_some_and(|rest| rest.contains("255.255.255.25")) {
            let doubt = "the first row is a range; --format prefixes takes its end for a netmask";
            lines.notes.add(doubt);
        }
        return Splitter::new(delimiter.unwrap_or(' ')).each_row(lines, |row| {
            check_heading(&[row.cell(0), row.cell(1)].join(" "), found)?;
            cover(row.cell(0), row.cell(1))?.try_for_each(|net| found.push_route(net))
        });
    }
    // `default dev tun0` shows no family, so it takes that of the routes around it.
    let first = lines.sample.iter().find_map(|line| default_route(line));
    let mut default = first.unwrap_or(Ipv4Net::default().into());
    let mut may_have_lengths = false;
    lines.each_data_line(|line| {
        let mut fields = words(line);
        // A spreadsheet saves an empty row as bare delimiters.
        let Some(first) = fields.next() else {
            return Ok(());
        };
        check_heading(line, found)?;
        if format == Format::Bgpdump {
            return bgpdump_line(line, found);
        } else if format == Format::IpRoute {
            default = default_route(line).unwrap_or(default);
            return match destination(line) {
                "nexthop" | "cache" if found.has_routes() => Ok(()),
                "default" => found.push_route(default),
                word => found.push_route(prefix::parse(word)?),
            };
        } else if let Some((first, last)) = dashed_range(line) {
            return cover(first, last)?.try_for_each(|net| found.push_route(net));
        }
        let second = fields.next().unwrap_or_default();
        found.push_route(match (first, mask_of(words(line))) {
            _ if format == Format::Pfx2as => with_length(first, second)?,
            ("default", Some(mask)) => with_length("0.0.0.0", mask)?,
            ("default", None) => default_route(line).unwrap_or(default),
            (_, Some(mask)) => with_length(first, mask)?,
            _ if second.contains('/') && is_prefix(second) && !line.contains('\t') => {
                prefix::parse(first)?;
                return Err("the line lists more than one prefix; put each on its own".into());
            }
            _ => {
                let may_be_length = second.parse().is_ok_and(|number: f64| number <= 128.0);
                may_have_lengths |= may_be_length && !first.contains('/');
                prefix::parse(first)?
            }
        })
    })?;
    if may_have_lengths {
        let doubt = "addresses before a number are single hosts; in pfx2as the number is a length";
        lines.notes.add(doubt);
    }
    Ok(())
}

/// Whether `line` could be a title, a header or a rule. A line with an address in it never is, nor
/// one that starts like a route that is misspelt.
pub fn is_heading(line: &str) -> bool {
    let first = words(line).next().unwrap_or_default();
    first != "default"
        && !first.trim_end_matches(':').contains([':', '.'])
        && (first.is_empty() || !words(line).take(2).all(text::is_digits))
        && !(line.split('#').flat_map(words)).any(is_prefix)
}

/// The destination in a line of `ip route`.
pub fn destination(line: &str) -> &str {
    const TYPES: &str =
        "unicast local broadcast multicast anycast blackhole unreachable prohibit throw nat";
    let mut words = line.split_whitespace();
    words.find(|w| !text::is_among(TYPES, w)).unwrap_or(line)
}

/// The default route of the family that a line of a routing table shows, if it shows one.
fn default_route(line: &str) -> Option<IpNet> {
    let (v4, v6) = (Ipv4Net::default().into(), Ipv6Net::default().into());
    line.split([' ', '\t', '%']).find_map(|word| match word {
        // `ip` writes `via inet6` or `via inet` only for a gateway of the other family than the
        // route's. Only IPv6 routes have a `pref`.
        "inet6" => Some(v4),
        "inet" | "pref" => Some(v6),
        _ => is_prefix(word).then(|| if word.contains(':') { v6 } else { v4 }),
    })
}

fn bgpdump_line(line: &str, found: &mut Collector) -> LineResult {
    match words(line).take(7).collect::<Vec<_>>()[..] {
        [_, _, "B" | "A", _, _, net, _] => found.push_route(prefix::parse(net)?),
        [_, _, "W" | "STATE", ..] => Err("a withdrawal or a change of state is no route".into()),
        _ => Err("the line is not `type|time|B|peer|AS|prefix|path`".into()),
    }
}
