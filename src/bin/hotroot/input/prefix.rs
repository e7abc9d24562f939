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

pub fn address(word: &str) -> Option<IpAddr> {
    // `route` puts brackets around some IPv6 addresses.
    let bare = word.strip_prefix('[').and_then(|w| w.strip_suffix(']'));
    bare.unwrap_or(word).parse().ok()
}

fn required_address(word: &str) -> Parsed<IpAddr> {
    address(word).ok_or_else(|| {
        let padded = |octet: &str| matches!(octet.as_bytes(), [b'0', b'0'..=b'9', ..]);
        let is_padded = word.contains('.') && word.split('.').any(padded);
        let hint = is_padded.then_some(" (a leading zero could mean octal)");
        let hint = hint.unwrap_or_default();
        format!("{} is not an IP address{hint}", text::quoted(word))
    })
}

/// The prefix length of a netmask, dotted or in hex.
pub fn netmask_length(word: &str) -> Option<u8> {
    let mask = match word.strip_prefix("0xff").filter(|hex| hex.len() == 6) {
        Some(_) => u32::from_str_radix(&word[2..], 16).ok()?.into(),
        None => word.parse().ok()?,
    };
    ipnet::ipv4_mask_to_prefix(mask).ok()
}

/// The prefix length of a netmask, or of a wildcard such as `0.0.0.255`.
fn mask_length(word: &str) -> Option<u8> {
    let wildcard = || ipnet::ipv4_mask_to_prefix(!word.parse::<Ipv4Addr>().ok()?).ok();
    netmask_length(word).or_else(wildcard)
}

/// The mask or `/length` that belongs to the bare address that starts `words`. A gateway may come
/// before it, as in `route -n`.
pub fn mask_of<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let start = words.next().filter(|start| !start.contains('/'))?;
    let later: Vec<&str> = words.take(3).collect();
    let length = later.first()?.strip_prefix('/');
    let is_mask = |word: &&str| match word.starts_with("255.") {
        // A malformed mask such as 255.0.255.0 is taken as a mask, so that it is reported.
        true => address(word).is_some(),
        false => mask_length(word).is_some_and(|length| length > 0),
    };
    let mask = later.iter().copied().find(is_mask);
    // A gateway of 0.0.0.0 stands for none, so it is a mask only for the default route.
    let is_default = matches!(start, "0.0.0.0" | "default") && later.contains(&"0.0.0.0");
    let mask = mask.or(is_default.then_some("0.0.0.0"));
    let length = length.filter(|length| text::is_digits(length));
    length.or(mask.filter(|_| !start.contains(':')))
}

/// A column's `value`, with the mask that one of the `others` gives it, if it is an address.
pub fn masked<'a>(value: &'a str, others: impl Iterator<Item = &'a str>) -> String {
    let addresses = [value].into_iter().chain(others);
    let mask = address(value).and_then(|_| mask_of(addresses.filter(|a| address(a).is_some())));
    mask.map_or_else(|| value.to_owned(), |mask| format!("{value}/{mask}"))
}

pub fn with_length(start: &str, length: &str) -> Parsed<IpNet> {
    let start = required_address(start)?;
    let bits = length.parse().ok().or_else(|| mask_length(length));
    let net = bits.and_then(|bits| IpNet::new(start, bits).ok());
    net.ok_or_else(|| {
        let (length, most) = (text::quoted(length), IpNet::from(start).max_prefix_len());
        format!("the prefix length of {start} is {length}, not 0 to {most}")
    })
}

/// A prefix, or a bare address as the prefix of itself alone.
pub fn parse(word: &str) -> Parsed<IpNet> {
    match word.split_once('/') {
        Some((start, length)) => with_length(start, length),
        None => required_address(word).map(IpNet::from),
    }
}

/// Whether [`parse`] accepts `word`. Most words fail the first test, which writes no message.
pub fn is_prefix(word: &str) -> bool {
    word.split('/').next().and_then(address).is_some() && parse(word).is_ok()
}

/// The fewest prefixes that cover `first` to `last`, which some publishers write as integers.
pub fn cover(first: &str, last: &str) -> Parsed<IpSubnets> {
    let ends = if let (Ok(a), Ok(b)) = (first.parse::<u32>(), last.parse::<u32>()) {
        (Ipv4Addr::from(a).into(), Ipv4Addr::from(b).into())
    } else if let (Ok(a), Ok(b)) = (first.parse::<u128>(), last.parse::<u128>()) {
        (Ipv6Addr::from(a).into(), Ipv6Addr::from(b).into())
    } else {
        (required_address(first)?, required_address(last)?)
    };
    let fault = match ends {
        (IpAddr::V4(a), IpAddr::V4(b)) if a <= b => return Ok(Ipv4Subnets::new(a, b, 0).into()),
        (IpAddr::V6(a), IpAddr::V6(b)) if a <= b => return Ok(Ipv6Subnets::new(a, b, 0).into()),
        (a, b) if a.is_ipv4() != b.is_ipv4() => "mixes IPv4 and IPv6",
        _ => "ends before it starts",
    };
    Err(format!("the range {} to {} {fault}", ends.0, ends.1))
}

/// The ends of `first-last` or `first - last`.
pub fn dashed_range(line: &str) -> Option<(&str, &str)> {
    let (first, rest) = line.split_once('-')?;
    let first = first.trim_matches([' ', '"']);
    let last = words(rest).next()?;
    (address(first).is_some() && last.contains(['.', ':'])).then_some((first, last))
}
