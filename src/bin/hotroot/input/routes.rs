//! Route files. Only the prefixes are kept: no command needs what they map to.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::format::Format;
use super::notes::{HEADING, LineResult, Notes, Reject};
use super::options::{Options, Wanted};
use super::prefix::{self, address, cover, dashed_range, mask_of, range_ends, with_length, words};
use super::rows::Splitter;
use super::scanner::Scanner;
use super::trace::{Trace, too_large};
use super::{limits, text};
use crate::error::Result;
use crate::output::{count, plural};

/// The destination in a line of `ip route`.
fn destination(line: &str) -> Option<&str> {
    const TYPES: [&str; 10] = [
        "unicast",
        "local",
        "broadcast",
        "multicast",
        "anycast",
        "blackhole",
        "unreachable",
        "prohibit",
        "throw",
        "nat",
    ];
    line.split_whitespace().find(|word| !TYPES.contains(word))
}

/// The default route of the family that a line of a routing table shows, if it shows one.
fn default_route(line: &str) -> Option<IpNet> {
    let (v4, v6) = (Ipv4Net::default().into(), Ipv6Net::default().into());
    line.split_whitespace().find_map(|word| match word {
        // A gateway's family is spelt out only when it is not the route's.
        "inet6" => Some(v4),
        "inet" | "pref" => Some(v6),
        _ => prefix::parse(word)
            .ok()
            .map(|net| if net.addr().is_ipv6() { v6 } else { v4 }),
    })
}

/// Recognises the formats that cannot be taken for a trace.
pub fn detect(scanner: &Scanner, sample: &[&str], wanted: Wanted) -> Option<Format> {
    let is_bgpdump = |line: &&str| {
        let mut words = words(line);
        let kind = words.next().unwrap_or_default();
        (kind.starts_with("TABLE_DUMP") || kind.starts_with("BGP4MP")) && words.next().is_some()
    };
    let is_ip_route = |line: &&str| {
        let starts = destination(line).is_some_and(|word| {
            matches!(word, "default" | "nexthop") || prefix::parse(word).is_ok()
        });
        let has_type = destination(line) != line.split_whitespace().next();
        starts && (has_type || line.split_whitespace().any(|w| matches!(w, "via" | "dev")))
    };
    let is_pfx2as = |line: &&str| match words(line).take(2).collect::<Vec<_>>()[..] {
        [start, length] if text::is_digits(length) => {
            with_length(start, length).is_ok_and(|net| net == net.trunc())
        }
        _ => false,
    };
    let is_listed = |line: &&str| {
        let first = words(line).next().unwrap_or_default();
        address(first.split(['/', '-']).next().unwrap_or_default()).is_ok()
    };
    // Bare addresses are a trace until a prefix, a range or a remark shows them to be a list.
    let marks_a_list = |line: &&str| {
        is_listed(line)
            && (words(line).next().is_some_and(|first| first.contains('/'))
                || mask_of(line).is_some_and(|(at, mask)| at == 1 && mask.starts_with("255."))
                || dashed_range(line).is_some()
                || line.contains(" #")
                || line.contains(" ; "))
    };
    // Titles can outnumber the routes of a small table.
    let listed = || sample.iter().skip_while(|line| !is_listed(line));
    let has_masks = text::mostly(listed(), |line| is_listed(line) && mask_of(line).is_some())
        && listed().count() + 10 > sample.len();
    if text::mostly(sample, is_bgpdump) {
        Some(Format::Bgpdump)
    } else if text::mostly(sample, is_ip_route) {
        Some(Format::IpRoute)
    } else if is_ranges(sample, wanted) {
        Some(Format::Ranges)
    } else if text::mostly(sample, is_pfx2as) {
        Some(Format::Pfx2as)
    } else if scanner.sample.first()?.text.contains("IP-ASN32-DAT") {
        Some(Format::Pyasn)
    } else {
        (has_masks || (text::mostly(sample, is_listed) && sample.iter().any(marks_a_list)))
            .then_some(Format::Prefixes)
    }
}

/// A log of sources and destinations also starts with two addresses. They are in no order, or
/// they recur, or they come with times or paths and bound no aligned blocks.
fn is_ranges(sample: &[&str], wanted: Wanted) -> bool {
    let pairs = sample.iter().filter_map(|line| {
        let mut words = words(line);
        let pair = (address(words.next()?).ok()?, address(words.next()?).ok()?);
        let is_masked = mask_of(line).is_some_and(|(at, _)| at > 1 || !line.contains(','));
        (!is_masked).then_some(pair)
    });
    let pairs: Vec<(IpAddr, IpAddr)> = pairs.collect();
    let in_order = pairs.iter().filter(|(first, last)| first <= last).count();
    let apart = |two: &[(IpAddr, IpAddr)]| two[0].1 < two[1].0 || two[1].1 < two[0].0;
    let is_odd = |address: &IpAddr| match address {
        IpAddr::V4(v4) => v4.to_bits() % 2 == 1,
        IpAddr::V6(v6) => v6.to_bits() % 2 == 1,
    };
    let blocks = pairs
        .iter()
        .filter(|(first, last)| !is_odd(first) && is_odd(last));
    let recur = pairs.iter().collect::<BTreeSet<_>>().len() * 10 < pairs.len() * 9;
    let is_event = |line: &&str| {
        let is_time = |word: &str| word.matches(':').count() >= 2 && address(word).is_err();
        words(line).any(|word| is_time(word) || (word.starts_with('/') && word != "/"))
    };
    let is_log = wanted != Wanted::Routes
        && blocks.count() * 2 <= pairs.len()
        && (recur || text::mostly(sample, is_event));
    !is_log
        && in_order > 0
        && in_order * 2 >= sample.len()
        && (pairs.len() == 1 || text::mostly(pairs.windows(2), apart))
}

struct Routes {
    prefixes: Vec<IpNet>,
    limit: usize,
    with_host_bits: u64,
    /// Bare addresses that are followed by a number which could be a length.
    doubtful_hosts: u64,
}

impl Routes {
    fn new(limit: usize) -> Self {
        Self {
            prefixes: Vec::new(),
            limit,
            with_host_bits: 0,
            doubtful_hosts: 0,
        }
    }

    fn finish(self, notes: &mut Notes) -> Vec<IpNet> {
        if self.with_host_bits > 0 {
            let routes = plural(self.with_host_bits, "route");
            notes.add(format!(
                "dropped the host bits of {routes}, as in 10.1.2.3/8 to 10.0.0.0/8"
            ));
        }
        if self.doubtful_hosts > 0 {
            let lines = plural(self.doubtful_hosts, "line");
            notes.add(format!("took {lines} of an address and a number for single hosts; the pfx2as format takes the number for a length"));
        }
        self.prefixes
    }

    fn push(&mut self, net: IpNet) -> LineResult {
        if self.prefixes.len() == self.limit {
            return Err(Reject::Enough);
        }
        if self.prefixes.len() == limits::PREFIXES {
            return Err(too_large(&format!("{} prefixes", count(limits::PREFIXES))));
        }
        self.store(net);
        Ok(())
    }

    /// Stores `net` as a route table would: without host bits, and IPv4-mapped as IPv4.
    fn store(&mut self, net: IpNet) {
        self.with_host_bits += u64::from(net != net.trunc());
        let net = net.trunc();
        self.prefixes.push(match net.addr().to_canonical() {
            IpAddr::V4(v4) if net.addr().is_ipv6() => {
                Ipv4Net::new_assert(v4, net.prefix_len() - 96).into()
            }
            _ => net,
        });
    }

    fn push_range(&mut self, first: &str, last: &str) -> LineResult {
        let (first, last) = range_ends(first, last)?;
        cover(first, last)?.try_for_each(|net| self.push(net))
    }

    /// Lets through the words above the first route, unless they start like an address.
    fn check_heading(&self, first_word: &str) -> LineResult {
        let is_word = first_word.starts_with(char::is_alphabetic)
            && !first_word.trim_end_matches(':').contains([':', '.']);
        if is_word && self.prefixes.is_empty() {
            return Err(HEADING);
        }
        Ok(())
    }

    fn list_line(&mut self, line: &str, format: Format) -> LineResult {
        let mut words = words(line);
        // A spreadsheet saves an empty row as bare delimiters.
        let Some(first) = words.next() else {
            return Ok(());
        };
        let mask = mask_of(line).map(|(_, mask)| mask);
        if let Some(default) = default_route(line).filter(|_| first == "default") {
            return self.push(mask.map_or(Ok(default), |mask| with_length("0.0.0.0", mask))?);
        }
        // `route` shows some networks by name, and those are no headings.
        if mask.is_none() {
            self.check_heading(first)?;
        }
        let second = words.next().unwrap_or_default();
        if let Some((first, last)) = dashed_range(line) {
            self.push_range(first, last)
        } else if let Some(length) = (format == Format::Pfx2as).then_some(second).or(mask) {
            self.push(with_length(first, length)?)
        } else if second.contains('/') && prefix::parse(second).is_ok() && !line.contains('\t') {
            Err("the line lists more than one prefix; put each on its own"
                .to_owned()
                .into())
        } else {
            let may_be_length = second.parse().is_ok_and(|n: f64| n <= 128.0);
            self.doubtful_hosts += u64::from(may_be_length && !first.contains('/'));
            self.push(prefix::parse(first)?)
        }
    }

    fn bgpdump_line(&mut self, line: &str) -> LineResult {
        match words(line).take(7).collect::<Vec<_>>()[..] {
            [] => Ok(()),
            [_, _, "B" | "A", _, _, net, _] => self.push(prefix::parse(net)?),
            [_, _, "W" | "STATE", ..] => Err(
                "a withdrawal or a change of state is no route; use a table dump"
                    .to_owned()
                    .into(),
            ),
            _ => {
                let shape = "`type|time|B|peer|AS|prefix|path`";
                Err(format!("{} is not {shape}", text::quoted(line)).into())
            }
        }
    }

    fn ip_route_line(&mut self, line: &str, default: &mut IpNet) -> LineResult {
        *default = default_route(line).unwrap_or(*default);
        match destination(line).unwrap_or(line) {
            "nexthop" | "cache" if !self.prefixes.is_empty() => Ok(()),
            "default" => self.push(*default),
            word => self.push(prefix::parse(word)?),
        }
    }
}

/// Reads every prefix, in the file's order and with its repeats.
pub fn read(scanner: &mut Scanner, options: &Options) -> Result<Vec<IpNet>> {
    let mut routes = Routes::new(options.row_limit());
    match scanner.notes.format {
        Format::Bgpdump => scanner.each_data_line(|line| routes.bgpdump_line(line)),
        Format::IpRoute => {
            // `default dev tun0` shows no family, so it takes that of the routes around it.
            let first = scanner.sure_sample().into_iter().find_map(default_route);
            let mut default = first.unwrap_or(Ipv4Net::default().into());
            scanner.each_data_line(|line| routes.ip_route_line(line, &mut default))
        }
        Format::Ranges => {
            let mut options = options.clone();
            options.format = Some(Format::Ranges);
            Splitter::for_table(scanner, &options).each_row(scanner, |row| {
                routes.check_heading(words(row.cell(0)).next().unwrap_or_default())?;
                routes.push_range(row.cell(0), row.cell(1))
            })
        }
        format => scanner.each_data_line(|line| routes.list_line(line, format)),
    }?;
    Ok(routes.finish(scanner.notes))
}

/// The routes in a table's column or a JSON field, whose values were checked as they were read.
pub fn from_column(column: &Trace, notes: &mut Notes) -> Vec<IpNet> {
    let mut routes = Routes::new(usize::MAX);
    let values = column.accesses.iter().map(|&id| &column.keys[id as usize]);
    values
        .flat_map(|value| prefix::parse(value))
        .for_each(|net| routes.store(net));
    routes.finish(notes)
}
