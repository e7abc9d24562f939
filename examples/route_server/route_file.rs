//! Reads `prefix<TAB>value` lines. Blank lines, and those that begin with `#` or `;`, are skipped.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use hotroot::IpNet;

/// A lookup clones the value, so it is a shared string.
pub type Value = Arc<str>;

pub const MAX_VALUE_BYTES: usize = 4096;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Returns every route, or an error that names the file and the first bad line.
pub fn read(path: &Path) -> Result<Vec<(IpNet, Value)>, String> {
    let name = path.display();
    let bytes = read_whole(path).map_err(|error| format!("{name}: {error}"))?;
    let bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
    let mut routes = Vec::new();
    for (line, number) in bytes.split(|&byte| byte == b'\n').zip(1..) {
        routes.extend(parse_line(line).map_err(|fault| format!("{name}: line {number}: {fault}"))?);
    }
    // More likely a file caught while being rewritten than a wish to drop every route.
    if routes.is_empty() {
        return Err(format!("{name}: no routes"));
    }
    Ok(routes)
}

/// Refuses a file that is written to meanwhile.
fn read_whole(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let before = file.metadata()?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let after = file.metadata()?;
    let has_changed = (before.len(), before.modified()?) != (after.len(), after.modified()?);
    if before.is_file() && has_changed {
        return Err(io::Error::other(
            "it changed while it was read; write the whole file under another name, and then rename it",
        ));
    }
    Ok(bytes)
}

pub fn sample() -> Vec<(IpNet, Value)> {
    let routes = [
        ("0.0.0.0/0", "upstream"),
        ("10.0.0.0/8", "campus"),
        ("10.1.0.0/16", "datacentre"),
        ("192.168.0.0/16", "office"),
        ("2001:db8::/32", "campus"),
    ];
    let route =
        |(prefix, value): (&str, &str)| (prefix.parse().expect("a valid prefix"), value.into());
    routes.map(route).into()
}

fn parse_line(line: &[u8]) -> Result<Option<(IpNet, Value)>, String> {
    let line = str::from_utf8(line)
        .map_err(|_| "not UTF-8 text; is the file compressed?")?
        .trim();
    if line.is_empty() || line.starts_with(['#', ';']) {
        return Ok(None);
    }
    let (prefix, value) = line
        .split_once('\t')
        .ok_or("expected a prefix, a tab and a value")?;
    Ok(Some((parse_prefix(prefix.trim())?, parse_value(value)?)))
}

pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a prefix such as 10.0.0.0/8 or 2001:db8::/32"))
}

pub fn parse_value(text: &str) -> Result<Value, String> {
    let value = text.trim();
    // Zeros are what a reader finds in the part of a file that is yet to be written.
    if value.is_empty() || value.contains(['\n', '\r', '\0']) {
        return Err("a value must be one line of text".to_owned());
    }
    if value.len() > MAX_VALUE_BYTES {
        return Err(too_long());
    }
    Ok(value.into())
}

pub fn too_long() -> String {
    format!("a value may be at most {MAX_VALUE_BYTES} bytes")
}

/// A line that says so, if the table will drop bits of `prefix`. They may be a slip, as in
/// `192.0.2.5/2` for `192.0.2.5/32`.
pub fn host_bits_note(prefix: IpNet) -> Option<String> {
    let network = prefix.trunc();
    (network != prefix)
        .then(|| format!("{prefix} has bits set past its length, and was taken as {network}\n"))
}

/// The note for the first route that needs one, and a count of the others.
pub fn host_bits_notes(routes: &[(IpNet, Value)]) -> String {
    let mut notes = routes.iter().filter_map(|route| host_bits_note(route.0));
    let first = notes.next().unwrap_or_default();
    match notes.count() {
        0 => first,
        others => format!("{first}so it is with {others} more\n"),
    }
}
