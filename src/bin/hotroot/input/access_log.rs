//! Web server logs in the Common and Combined formats.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::lines::Lines;
use super::notes::Reject;
use super::text;
use super::trace::Collector;
use crate::error::Result;

struct Entry<'a> {
    /// The words before the time: at least the client, its ident and its user.
    who: Vec<&'a str>,
    request: &'a str,
}

fn is_address(word: &str) -> bool {
    word.parse::<IpAddr>().is_ok()
}

/// `word` without the `file:` or `line:` that `grep` puts first. A line's number looks like the start of
/// an IPv6 address, so it is taken off one only if the log `is_numbered`.
fn without_grep_prefix(mut word: &str, mut is_numbered: bool) -> &str {
    while let Some((prefix, rest)) = word.split_once(':') {
        let is_port = rest
            .trim_end_matches(',')
            .bytes()
            .all(|byte| byte.is_ascii_digit());
        let is_group = prefix.len() <= 4 && prefix.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_ipv6 = is_group && rest.contains(':') && !is_numbered;
        if is_port || is_ipv6 || word.starts_with(['(', '[', '"']) {
            break;
        }
        is_numbered &= !text::is_digits(prefix);
        word = rest;
    }
    word
}

/// Whether the log comes from `grep -n`: every line has a number, and no number recurs in one file.
fn is_numbered(sample: &[String]) -> bool {
    let entries = sample.iter().filter(|line| is_entry(line));
    let words = Vec::from_iter(entries.flat_map(|line| line.split(' ').next()));
    let places = BTreeSet::from_iter(words.iter().filter_map(|word| {
        let mut prefixes = word.rsplit_once(':')?.0.split(':');
        let number = prefixes.clone().take(2).position(text::is_digits)?;
        Some((prefixes.clone().next(), prefixes.nth(number)))
    }));
    // A few IPv6 clients may all begin differently by chance.
    places.len() == words.len() && (words.len() > 8 || !words.iter().all(|word| is_address(word)))
}

impl<'a> Entry<'a> {
    /// Reads `client ident user [time] "request" status`, and ignores what follows.
    fn parse(line: &'a str) -> Option<Self> {
        let (before, rest) = line.match_indices(']').find_map(|(at, _)| {
            Some((&line[..at], line[at + 1..].trim_start().strip_prefix('"')?))
        })?;
        let who: Vec<&str> = before.rsplit_once(" [")?.0.split_whitespace().collect();
        // Old servers do not escape quotes in a request, so its end is known by the status.
        let (end, _) = rest.match_indices('"').find(|&(at, _)| {
            let status = rest[at + 1..].strip_prefix(' ').map(str::split_whitespace);
            let status = status.and_then(|mut words| words.next());
            status.is_some_and(|s| s == "-" || (s.len() == 3 && text::is_digits(s)))
        })?;
        let request = &rest[..end];
        (who.len() >= 3).then_some(Self { who, request })
    }

    fn without_grep_prefixes(mut self, is_numbered: bool) -> Self {
        for (at, word) in self.who.iter_mut().enumerate() {
            *word = without_grep_prefix(word, is_numbered && at == 0);
        }
        self
    }

    /// The index of the word before the ident, which is usually the client. It need not be the first
    /// word, as a virtual host or a prefix from Docker or syslog may come before it. Nor need it be
    /// third from the end, as a user's name may have spaces.
    fn before_ident(&self) -> usize {
        let who = &self.who;
        let last = who.len() - 3;
        let by_address = (0..=last).find(|&at| is_address(who[at]) && who[at + 1] == "-");
        let has_long_user = who[1] == "-" && (who[last] == "-" || who[last + 1] != "-");
        by_address.unwrap_or(if has_long_user { 0 } else { last })
    }

    /// Whether two bare addresses start the line, of which either could be the client.
    fn starts_with_two_addresses(&self) -> bool {
        self.before_ident() == 1 && is_address(self.who[0]) && !self.who[0].contains(':')
    }

    fn client(&self, has_virtual_hosts: bool) -> &'a str {
        let (who, mut at) = (&self.who, self.before_ident());
        // A proxy may log a list of addresses, the client's first.
        while at > 0 && who[at - 1].ends_with(',') {
            at -= 1;
        }
        // What follows the client may be a proxy's note, as in `192.0.2.1 (198.51.100.7) - -`.
        let note_follows = who[at].starts_with(['(', '[', '"']) || self.starts_with_two_addresses();
        if note_follows && !has_virtual_hosts {
            let mut places = [0, at.saturating_sub(1)].into_iter();
            at = places.find(|&place| is_address(who[place])).unwrap_or(at);
        }
        who[at].trim_end_matches(',')
    }

    /// What lies between the method and the protocol, which HTTP/0.9 omits.
    fn url(&self) -> Option<&'a str> {
        let (method, rest) = self.request.trim().split_once(' ')?;
        if let Some((url, _)) = rest.rsplit_once(" HTTP/") {
            return Some(url.trim()).filter(|url| !url.is_empty());
        }
        let url = rest.trim();
        let is_method = method.bytes().all(|byte| byte.is_ascii_uppercase())
            || (method.bytes().all(|byte| byte.is_ascii_alphabetic()) && url.starts_with('/'));
        (is_method && !url.starts_with("HTTP/")).then_some(url)
    }
}

pub fn is_entry(line: &str) -> bool {
    !line.starts_with('{') && Entry::parse(line).is_some()
}

pub fn read(lines: &mut Lines, column: &str, found: &mut Collector) -> Result<()> {
    let column = column.to_lowercase();
    if !text::is_among("path url client", &column) {
        return Err(lines.notes.error(format_args!(
            "an access log has no column {}; --column takes path, url or client",
            text::quoted(&column)
        )));
    }
    let is_numbered = is_numbered(&lines.sample);
    let sample = || {
        let entries = lines.sample.iter().filter_map(|line| Entry::parse(line));
        entries.map(|entry| entry.without_grep_prefixes(is_numbered))
    };
    // For a request that names no host, the log has an address in place of the virtual host. So
    // whether lines start with a virtual host is decided from the whole sample.
    let is_host = |word: &str| word.contains('.') && !is_address(word.trim_end_matches(','));
    let has_virtual_hosts = text::mostly(sample(), |entry| entry.before_ident() == 1)
        && sample().any(|entry| is_host(entry.who[0]));
    let has_two = text::mostly(sample(), |entry| entry.starts_with_two_addresses());
    if has_two && !has_virtual_hosts && column == "client" {
        let doubt = "the first of two addresses counts as the client; \
                     --delimiter ' ' --column 2 takes the second";
        lines.notes.add(doubt);
    }
    found.skips_none = true;
    lines.each_data_line(|line| {
        let entry = Entry::parse(line).ok_or_else(|| {
            let shape = r#"`client - - [time] "request" status`"#;
            format!("{} is not a log line, {shape}", text::quoted(line))
        })?;
        found.push(match (&column[..], entry.url()) {
            ("client", _) => entry
                .without_grep_prefixes(is_numbered)
                .client(has_virtual_hosts),
            ("url", Some(url)) => url,
            (_, Some(url)) => url.split('?').next().unwrap_or_default(),
            // Servers log timeouts, port scans and TLS sent to a plain port, too.
            (_, None) => return Err(Reject::Ignored("empty or non-HTTP request")),
        })
    })
}
