//! Web server logs in the Common and Combined formats.

use super::scanner::Scanner;
use super::text;
use super::trace::TraceBuilder;
use crate::error::Result;

struct Entry<'a> {
    client: &'a str,
    request: &'a str,
}

impl<'a> Entry<'a> {
    /// Reads `client ident user [time] "request" status`, and ignores what follows.
    fn parse(line: &'a str) -> Option<Self> {
        let (who, rest) = line.split_once(" [")?;
        let rest = rest.split_once(']')?.1.trim_start().strip_prefix('"')?;
        // Old servers do not escape quotes in a request, so its end is known by the status.
        let (end, _) = rest.match_indices('"').find(|&(at, _)| {
            let status = rest[at + 1..].strip_prefix(' ').map(str::split_whitespace);
            let status = status.and_then(|mut words| words.next());
            status.is_some_and(|s| s == "-" || (s.len() == 3 && text::is_digits(s)))
        })?;
        let words: Vec<&str> = who.split_whitespace().collect();
        let client = match words[..] {
            // Apache's `vhost_combined` puts `host:port` first.
            [host, client, _, _] if host.contains(':') && client != "-" => client,
            // A proxy may log a list of addresses, the client's first.
            [client, _, _, ..] => client.trim_end_matches(','),
            _ => return None,
        };
        let request = &rest[..end];
        Some(Self { client, request })
    }

    /// What lies between the method and the protocol, which HTTP/0.9 omits.
    fn url(&self) -> std::result::Result<&'a str, String> {
        let Some((_, rest)) = self.request.trim().split_once(' ') else {
            let request = text::quoted(self.request);
            return Err(format!("the request {request} has no path"));
        };
        Ok(rest
            .rsplit_once(" HTTP/")
            .map_or(rest, |(url, _)| url)
            .trim())
    }
}

pub fn is_entry(line: &str) -> bool {
    !line.starts_with('{') && Entry::parse(line).is_some()
}

enum Column {
    Path,
    Url,
    Client,
}

pub fn read(scanner: &mut Scanner, column: Option<&str>, trace: &mut TraceBuilder) -> Result<()> {
    let column = match column {
        None if trace.addresses_only => Column::Client,
        None | Some("path") => Column::Path,
        Some("url") => Column::Url,
        Some("client") => Column::Client,
        Some(other) => {
            return Err(scanner.ledger.error(format_args!(
                "an access log has no column {}; --column takes path, url or client",
                text::quoted(other)
            )));
        }
    };
    scanner.each_data_line(|line| {
        let entry = Entry::parse(line).ok_or_else(|| {
            let shape = r#"`client - - [time] "request" status`"#;
            format!("{} is not a log line, {shape}", text::quoted(line))
        })?;
        trace.push(match column {
            Column::Client => entry.client,
            Column::Url => entry.url()?,
            Column::Path => {
                let url = entry.url()?;
                url.split_once('?').map_or(url, |(path, _)| path)
            }
        })
    })
}
