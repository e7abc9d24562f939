//! Files of one key a line.

use super::scanner::{COMMENT, HEADING, Scanner};
use super::trace::TraceBuilder;
use super::{Format, Options, blocks, text};
use crate::error::Result;

pub fn read(scanner: &mut Scanner, options: &Options, trace: &mut TraceBuilder) -> Result<()> {
    let sample = scanner.sure_sample();
    let all_quoted = !sample.is_empty() && sample.iter().all(|line| unquote(line).is_some());
    let key_of = |line: &str| unquote(line).filter(|_| all_quoted);
    let keys: Vec<String> = sample
        .iter()
        .map(|&line| key_of(line).unwrap_or_else(|| line.to_owned()))
        .collect();
    // Among numbers, addresses and paths, a word or a `#` stands out.
    let all_values = keys.len() > 1 && keys[1..].iter().all(|key| text::is_value(key));
    let marks_are_comments = all_values && keys.len() * 2 > scanner.sample.len();
    let odd_first = keys
        .first()
        .filter(|key| all_values && !text::is_value(key));
    let mut header_is_next = options
        .has_header()
        .unwrap_or_else(|| odd_first.is_some_and(|key| text::is_usual_column_name(key)));

    let has_fields = text::mostly(&keys, |key| key.split_whitespace().count() > 3);
    if let Some(first) = odd_first.filter(|_| !header_is_next && options.has_header().is_none()) {
        let first = text::quoted(first);
        let note = format!("{first} counts as a key; if it is a header, pass --header");
        scanner.ledger.note(note);
    } else if has_fields && options.format.is_none() {
        let note = "each whole line counts as a key; --column N picks one field";
        scanner.ledger.note(note.to_owned());
    }

    // A LIRS trace is a list of numbers until its first checkpoint, which may come late.
    let mut may_be_lirs = options.format.is_none() && all_values;
    let mut is_lirs = false;
    scanner.each_line(|_, line| {
        if line.starts_with("; ") || (marks_are_comments && line.starts_with(['#', ';'])) {
            return Err(COMMENT);
        }
        if std::mem::take(&mut header_is_next) {
            return Err(HEADING);
        }
        is_lirs |= may_be_lirs && line == "*";
        if is_lirs {
            return blocks::lirs(line, trace);
        }
        may_be_lirs &= text::is_digits(line);
        trace.push(key_of(line).as_deref().unwrap_or(line))
    })?;
    if is_lirs {
        scanner.ledger.format = Format::Lirs;
    }
    Ok(())
}

/// The text of a line that a spreadsheet saved as one quoted cell.
fn unquote(line: &str) -> Option<String> {
    let inner = line.strip_prefix('"')?.strip_suffix('"')?;
    Some(inner.replace("\"\"", "\"").trim().to_owned())
}
