//! Reads `prefix<TAB>value` lines. Blank lines and `#` comments are skipped.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use hotroot::IpNet;

/// A lookup clones the value, so it is a shared string.
pub type Value = Arc<str>;

/// Returns every route, or an error that names the file and the first bad line.
pub fn read(path: &Path) -> Result<Vec<(IpNet, Value)>, String> {
    let name = path.display();
    let bytes = fs::read(path).map_err(|error| format!("{name}: {error}"))?;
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
    if line.is_empty() || line.starts_with('#') {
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
    if value.is_empty() || value.contains(['\n', '\r']) {
        return Err("a value must be one line of text".to_owned());
    }
    Ok(value.into())
}
