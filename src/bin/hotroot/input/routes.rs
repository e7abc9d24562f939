//! Route files. Only the prefixes are kept: no command needs what they map to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, IpSubnets, Ipv4Net, Ipv4Subnets, Ipv6Net, Ipv6Subnets};

use super::rows::Splitter;
use super::scanner::{HEADING, Outcome, Reject, Scanner};
use super::trace::too_large;
use super::{Format, Options, limits, text};
use crate::error::Result;
use crate::output::{count, plural};

type Parsed<T> = std::result::Result<T, String>;

/// The fields of a line, however they are separated or quoted, up to any `#`.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let data = line.split('#').next().unwrap_or_default();
    data.split(|c: char| c.is_whitespace() || ",;|\"".contains(c))
        .filter(|word| !word.is_empty())
}

fn address(word: &str) -> Parsed<IpAddr> {
    word.parse().map_err(|_| {
        let padded = |octet: &str| octet.len() > 1 && octet.starts_with('0');
        let hint = if word.contains('.') && word.split('.').any(padded) {
            " (a leading zero could mean octal)"
        } else {
            ""
        };
        format!("{} is not an IP address{hint}", text::quoted(word))
    })
}

fn netmask_length(word: &str) -> Option<u8> {
    ipnet::ipv4_mask_to_prefix(word.parse().ok()?).ok()
}

fn with_length(start: &str, length: &str) -> Parsed<IpNet> {
    let start = address(start)?;
    let bits = length.parse().ok().or_else(|| netmask_length(length));
    bits.and_then(|bits| IpNet::new(start, bits).ok())
        .ok_or_else(|| {
            let (length, most) = (text::quoted(length), IpNet::from(start).max_prefix_len());
            format!("the prefix length of {start} is {length}, not 0 to {most}")
        })
}

/// A prefix, or a bare address as the prefix of itself alone.
fn prefix(word: &str) -> Parsed<IpNet> {
    match word.split_once('/') {
        Some((start, length)) => with_length(start, length),
        None => address(word).map(IpNet::from),
    }
}

/// The fewest prefixes that cover `first` to `last`.
fn cover(first: IpAddr, last: IpAddr) -> Parsed<IpSubnets> {
    match (first, last) {
        (IpAddr::V4(a), IpAddr::V4(b)) if a <= b => Ok(Ipv4Subnets::new(a, b, 0).into()),
        (IpAddr::V6(a), IpAddr::V6(b)) if a <= b => Ok(Ipv6Subnets::new(a, b, 0).into()),
        _ if first.is_ipv4() != last.is_ipv4() => {
            Err(format!("the range {first} to {last} mixes IPv4 and IPv6"))
        }
        _ => Err(format!("the range {first} to {last} ends before it starts")),
    }
}

/// Some publishers write the ends of a range as plain integers.
fn range_ends(first: &str, last: &str) -> Parsed<(IpAddr, IpAddr)> {
    if let (Ok(a), Ok(b)) = (first.parse::<u32>(), last.parse::<u32>()) {
        Ok((Ipv4Addr::from(a).into(), Ipv4Addr::from(b).into()))
    } else if let (Ok(a), Ok(b)) = (first.parse::<u128>(), last.parse::<u128>()) {
        Ok((Ipv6Addr::from(a).into(), Ipv6Addr::from(b).into()))
    } else {
        Ok((address(first)?, address(last)?))
    }
}

/// The ends of `first-last` or `first - last`.
fn dashed_range(line: &str) -> Option<(&str, &str)> {
    let (first, rest) = line.split_once('-')?;
    let first = first.trim_matches([' ', '"']);
    let last = words(rest).next()?;
    (address(first).is_ok() && last.contains(['.', ':'])).then_some((first, last))
}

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

/// Whether a line of `ip route` is of IPv6, if it shows.
fn is_ipv6_route(line: &str) -> Option<bool> {
    line.split_whitespace().find_map(|word| match word {
        // A gateway's family is spelt out only when it is not the route's.
        "inet6" => Some(false),
        "inet" | "pref" => Some(true),
        _ => prefix(word).ok().map(|net| net.addr().is_ipv6()),
    })
}

/// Recognises the formats that cannot be taken for a trace.
pub fn detect(scanner: &Scanner, sample: &[&str]) -> Option<Format> {
    let is_bgpdump = |line: &&str| {
        let mut words = words(line);
        let kind = words.next().unwrap_or_default();
        (kind.starts_with("TABLE_DUMP") || kind.starts_with("BGP4MP")) && words.next().is_some()
    };
    let is_ip_route = |line: &&str| {
        let starts = destination(line)
            .is_some_and(|word| matches!(word, "default" | "nexthop") || prefix(word).is_ok());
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
        let mut words = words(line);
        is_listed(line)
            && (words.next().is_some_and(|first| first.contains('/'))
                || words.next().is_some_and(is_netmask)
                || dashed_range(line).is_some()
                || line.contains(" #")
                || line.contains(" ; "))
    };
    if text::mostly(sample, is_bgpdump) {
        Some(Format::Bgpdump)
    } else if text::mostly(sample, is_ip_route) {
        Some(Format::IpRoute)
    } else if is_ranges(sample) {
        Some(Format::Ranges)
    } else if text::mostly(sample, is_pfx2as) {
        Some(Format::Pfx2as)
    } else if scanner.sample.first()?.text.contains("IP-ASN32-DAT") {
        Some(Format::Pyasn)
    } else {
        (text::mostly(sample, is_listed) && sample.iter().any(marks_a_list))
            .then_some(Format::Prefixes)
    }
}

fn is_netmask(word: &str) -> bool {
    word.starts_with("255.") && netmask_length(word).is_some()
}

/// A log of sources and destinations also starts with two addresses, but in no order.
fn is_ranges(sample: &[&str]) -> bool {
    let pairs = sample.iter().filter_map(|line| {
        let mut words = words(line);
        let (first, last) = (
            words.next()?,
            words
                .next()
                .filter(|w| line.contains(',') || !is_netmask(w))?,
        );
        Some((address(first).ok()?, address(last).ok()?))
    });
    let pairs: Vec<(IpAddr, IpAddr)> = pairs.collect();
    let in_order = pairs.iter().filter(|(first, last)| first <= last).count();
    let apart = |two: &[(IpAddr, IpAddr)]| two[0].1 < two[1].0 || two[1].1 < two[0].0;
    in_order > 0
        && in_order * 2 >= sample.len()
        && (pairs.len() == 1 || text::mostly(pairs.windows(2), apart))
}

struct Routes {
    prefixes: Vec<IpNet>,
    limit: usize,
    with_host_bits: u64,
}

impl Routes {
    /// Stores `net` as a route table would: without host bits, and IPv4-mapped as IPv4.
    fn push(&mut self, net: IpNet) -> Outcome {
        if self.prefixes.len() == self.limit {
            return Err(Reject::Enough);
        }
        if self.prefixes.len() == limits::PREFIXES {
            return Err(too_large(&format!("{} prefixes", count(limits::PREFIXES))));
        }
        self.with_host_bits += u64::from(net != net.trunc());
        let net = net.trunc();
        self.prefixes.push(match net.addr().to_canonical() {
            IpAddr::V4(v4) if net.addr().is_ipv6() => {
                Ipv4Net::new_assert(v4, net.prefix_len() - 96).into()
            }
            _ => net,
        });
        Ok(())
    }

    fn push_range(&mut self, first: &str, last: &str) -> Outcome {
        let (first, last) = range_ends(first, last)?;
        cover(first, last)?.try_for_each(|net| self.push(net))
    }

    /// Lets through the words above the first route, unless they start like an address.
    fn check_heading(&self, first_word: &str) -> Outcome {
        let is_word = first_word.starts_with(char::is_alphabetic)
            && !first_word.trim_end_matches(':').contains([':', '.']);
        if is_word && self.prefixes.is_empty() {
            return Err(HEADING);
        }
        Ok(())
    }

    fn list_line(&mut self, line: &str, format: Format) -> Outcome {
        let mut words = words(line);
        // A spreadsheet saves an empty row as bare delimiters.
        let Some(first) = words.next() else {
            return Ok(());
        };
        self.check_heading(first)?;
        let second = words.next().unwrap_or_default();
        if let Some((first, last)) = dashed_range(line) {
            self.push_range(first, last)
        } else if format == Format::Pfx2as || (!first.contains('/') && is_netmask(second)) {
            self.push(with_length(first, second)?)
        } else if second.contains('/') && prefix(second).is_ok() && !line.contains('\t') {
            Err("the line lists more than one prefix; put each on its own"
                .to_owned()
                .into())
        } else {
            self.push(prefix(first)?)
        }
    }

    fn bgpdump_line(&mut self, line: &str) -> Outcome {
        match words(line).take(7).collect::<Vec<_>>()[..] {
            [] => Ok(()),
            [_, _, "B" | "A", _, _, net, _] => self.push(prefix(net)?),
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

    fn ip_route_line(&mut self, line: &str, ipv6: &mut bool) -> Outcome {
        *ipv6 = is_ipv6_route(line).unwrap_or(*ipv6);
        match destination(line).unwrap_or(line) {
            "nexthop" | "cache" if !self.prefixes.is_empty() => Ok(()),
            "default" if *ipv6 => self.push(Ipv6Net::default().into()),
            "default" => self.push(Ipv4Net::default().into()),
            word => self.push(prefix(word)?),
        }
    }
}

/// Reads every prefix, in the file's order and with its repeats.
pub fn read(scanner: &mut Scanner, options: &Options) -> Result<Vec<IpNet>> {
    let mut routes = Routes {
        prefixes: Vec::new(),
        limit: options.row_limit(),
        with_host_bits: 0,
    };
    match scanner.ledger.format {
        Format::Bgpdump => scanner.each_data_line(|line| routes.bgpdump_line(line)),
        Format::IpRoute => {
            // `default dev tun0` shows no family, so it takes that of the routes around it.
            let mut ipv6 = scanner.sure_sample().into_iter().find_map(is_ipv6_route) == Some(true);
            scanner.each_data_line(|line| routes.ip_route_line(line, &mut ipv6))
        }
        Format::Ranges => {
            let options = Options {
                format: Some(Format::Ranges),
                ..options.clone()
            };
            Splitter::for_table(scanner, &options).each_row(scanner, |row| {
                routes.check_heading(words(row.cell(0)).next().unwrap_or_default())?;
                routes.push_range(row.cell(0), row.cell(1))
            })
        }
        format => scanner.each_data_line(|line| routes.list_line(line, format)),
    }?;
    if routes.with_host_bits > 0 {
        let routes = plural(routes.with_host_bits, "route");
        let note = format!("dropped the host bits of {routes}, as in 10.1.2.3/8 to 10.0.0.0/8");
        scanner.ledger.note(note);
    }
    Ok(routes.prefixes)
}
