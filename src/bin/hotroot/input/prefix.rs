//! The ways to spell a prefix or a range of addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};

use super::text;

type Parsed<T> = Result<T, String>;

/// The fields of a line, however they are separated or quoted, up to any `#`.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    let data = line.split('#').next().unwrap_or_default();
    data.split(|c: char| c.is_whitespace() || ",;|\"".contains(c))
        .filter(|word| !word.is_empty())
}

pub fn address(word: &str) -> Parsed<IpAddr> {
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

/// The prefix length of a netmask, dotted or in hex, or of a wildcard such as `0.0.0.255`.
fn netmask_length(word: &str) -> Option<u8> {
    let mask = match word.strip_prefix("0x").filter(|hex| hex.len() == 8) {
        Some(hex) => u32::from_str_radix(hex, 16)
            .ok()
            .filter(|mask| mask >> 24 == 0xFF)?
            .into(),
        None => word.parse::<Ipv4Addr>().ok()?,
    };
    let length = ipnet::ipv4_mask_to_prefix(mask);
    length.or_else(|_| ipnet::ipv4_mask_to_prefix(!mask)).ok()
}

/// The mask or `/length` that belongs to the bare address that starts `line`, and its place among
/// the words. A gateway may come before it, as in `route -n`.
pub fn mask_of(line: &str) -> Option<(usize, &str)> {
    let start = words(line).next().filter(|start| !start.contains('/'))?;
    let later = || words(line).enumerate().skip(1).take(3);
    let is_mask = |&(at, word): &(usize, &str)| match word.strip_prefix('/') {
        Some(length) => at == 1 && text::is_digits(length),
        // A broken mask must not pass for a value.
        None if word.starts_with("255.") => address(word).is_ok(),
        None => netmask_length(word).is_some_and(|length| length > 0),
    };
    // A gateway of 0.0.0.0 stands for none, so it is a mask only for the default route.
    let is_zero = |&(_, word): &(usize, &str)| word == "0.0.0.0";
    let zero = later()
        .find(is_zero)
        .filter(|_| matches!(start, "0.0.0.0" | "default"));
    let (at, mask) = later().find(is_mask).or(zero)?;
    (!start.contains(':') || mask.starts_with('/')).then_some((at, mask.trim_start_matches('/')))
}

pub fn with_length(start: &str, length: &str) -> Parsed<IpNet> {
    let start = address(start)?;
    let bits = length.parse().ok().or_else(|| netmask_length(length));
    bits.and_then(|bits| IpNet::new(start, bits).ok())
        .ok_or_else(|| {
            let (length, most) = (text::quoted(length), IpNet::from(start).max_prefix_len());
            format!("the prefix length of {start} is {length}, not 0 to {most}")
        })
}

/// A prefix, or a bare address as the prefix of itself alone.
pub fn parse(word: &str) -> Parsed<IpNet> {
    match word.split_once('/') {
        Some((start, length)) => with_length(start, length),
        None => address(word).map(IpNet::from),
    }
}

/// The fewest prefixes that cover `first` to `last`.
pub fn cover(first: IpAddr, last: IpAddr) -> Parsed<IpSubnets> {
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
pub fn range_ends(first: &str, last: &str) -> Parsed<(IpAddr, IpAddr)> {
    if let (Ok(a), Ok(b)) = (first.parse::<u32>(), last.parse::<u32>()) {
        Ok((Ipv4Addr::from(a).into(), Ipv4Addr::from(b).into()))
    } else if let (Ok(a), Ok(b)) = (first.parse::<u128>(), last.parse::<u128>()) {
        Ok((Ipv6Addr::from(a).into(), Ipv6Addr::from(b).into()))
    } else {
        Ok((address(first)?, address(last)?))
    }
}

/// The ends of `first-last` or `first - last`.
pub fn dashed_range(line: &str) -> Option<(&str, &str)> {
    let (first, rest) = line.split_once('-')?;
    let first = first.trim_matches([' ', '"']);
    let last = words(rest).next()?;
    (address(first).is_ok() && last.contains(['.', ':'])).then_some((first, last))
}
