//! Turns bytes into text without merging any two keys, and text into something safe to print.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

/// A byte that is not UTF-8 is kept as this private-use code point plus the byte.
const RAW_BYTES: u32 = 0x10_FE00;

/// Appends `bytes` to `text`. The usual lossy conversion would make all stray bytes one key.
pub fn decode(bytes: &[u8], text: &mut String) {
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        let raw = |&byte: &u8| char::from_u32(RAW_BYTES + u32::from(byte));
        text.extend(chunk.invalid().iter().filter_map(raw));
    }
}

/// Shows the bytes that [`decode`] kept as Latin-1, which is what they most often are.
pub fn readable(text: &str) -> String {
    let restore =
        |c: char| u8::try_from(u32::from(c).wrapping_sub(RAW_BYTES)).map_or(c, char::from);
    text.chars().map(restore).collect()
}

/// The start of `text`, with no character that could command a terminal.
pub fn printable(text: &str) -> String {
    const SHOWN: usize = 80;
    let mut shown = String::new();
    for (i, c) in readable(text).chars().take(SHOWN + 1).enumerate() {
        match c {
            _ if i == SHOWN => shown.push_str("..."),
            _ if c.is_control() => shown.extend(c.escape_debug()),
            _ => shown.push(c),
        }
    }
    shown
}

/// A piece of the file, for a message.
pub fn quoted(text: &str) -> String {
    format!("`{}`", printable(text))
}

/// The first few of `names`, for a message.
pub fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let names: Vec<String> = names.into_iter().take(20).map(quoted).collect();
    names.join(", ")
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// An IP address, with or without a port.
pub fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().map(|socket: SocketAddr| socket.ip());
    text.parse().ok().or_else(with_port)
}

/// Whether `text` is a number, date, address or path, and so not the name of a column.
pub fn is_value(text: &str) -> bool {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '/')
        || text.contains("://")
        || address(text).is_some()
}

/// Whether a header's `cell` is `name`, in any letter case.
pub fn is_named(cell: &str, name: &str) -> bool {
    let cell = readable(cell.trim_start_matches('#').trim());
    cell.to_lowercase() == name.trim().to_lowercase()
}

/// Whether `text` is a name that a column of keys often has.
pub fn is_usual_column_name(text: &str) -> bool {
    const NAMES: &str = "key keys id name user url uri path ip addr address client";
    let last_word = text.rsplit(['_', ' ']).next().unwrap_or(text);
    is_among(NAMES, last_word)
}

/// Whether `word` is one of `words`, which spaces separate, in any letter case.
pub fn is_among(words: &str, word: &str) -> bool {
    words.split(' ').any(|one| one.eq_ignore_ascii_case(word))
}

/// Whether `text` is what a log, a database or a spreadsheet writes for a missing value.
pub fn is_none(text: &str) -> bool {
    ["-", "(empty)", r"\N", "NULL", "null", "N/A", "#N/A"].contains(&text)
}

/// Whether a trimmed line is a comment in every format. `#rust` and `//cdn/a.js` may be keys.
pub fn is_comment(line: &str) -> bool {
    let set_apart = |rest: &str| rest.is_empty() || rest.starts_with(char::is_whitespace);
    (line.starts_with('#') && set_apart(line.trim_start_matches('#')))
        || line.starts_with("// ")
        || line.starts_with("```")
}

/// Whether a trimmed line is a comment in a format whose data never starts with a comment mark.
pub fn may_be_comment(line: &str) -> bool {
    line.starts_with(['#', ';']) || line.starts_with("//") || line.starts_with("```")
}

/// Whether `test` holds for at least half of `items`, and for at least one.
pub fn mostly<T>(items: impl IntoIterator<Item = T>, mut test: impl FnMut(T) -> bool) -> bool {
    let (mut passed, mut all) = (0, 0);
    for item in items {
        passed += usize::from(test(item));
        all += 1;
    }
    passed > 0 && passed * 2 >= all
}

/// Whether over a tenth of `items` are repeats.
pub fn recur<T: Ord>(items: &[T]) -> bool {
    items.iter().collect::<BTreeSet<_>>().len() * 10 < items.len() * 9
}

/// The commonest of `widths`, and the greater on a tie.
pub fn commonest(widths: impl Iterator<Item = usize>) -> usize {
    let mut tally = BTreeMap::new();
    widths.for_each(|width| *tally.entry(width).or_insert(0) += 1);
    let commonest = tally.into_iter().max_by_key(|&(_, rows)| rows);
    commonest.map_or(0, |(width, _)| width)
}
