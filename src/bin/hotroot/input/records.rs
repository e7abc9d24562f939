//! Tells lines that are records, of a log or a configuration in no known format, from keys.
//!
//! A phrase may hold an address or a time too, so no single line decides.

use std::collections::BTreeSet;

use super::prefix;
use super::text::{self, mostly};

/// Words that start a line of a trace or a log, and say what happened.
const OPERATIONS: &str = "get set put post head del delete insert update lookup read write load \
    store hit miss r w l s i m debug info warn error";

/// A line of `sample` that shows it to hold records, if it does.
pub fn example(sample: &[String]) -> Option<&str> {
    // Each line counts once, or a hot key would make its words look like a recurring field.
    let distinct: BTreeSet<&str> = sample.iter().map(String::as_str).collect();
    let (all, rows) = (distinct.len(), distinct.iter().map(|line| fields(line)));
    let rows: Vec<Vec<&str>> = rows.filter(|row| row.len() > 1).collect();
    let nearly_all = |count: usize| count * 10 >= all * 9;

    // A fifth of the lines is enough, since banners and stack traces can take up the rest of a log.
    let marked = |line: &&&str| marks(line) > 0 || is_layout(line);
    let marked = distinct.iter().filter(marked).count();
    if marked * 2 > all || marked >= (all / 5).max(5) {
        let clearest = sample.iter().rev().max_by_key(|line| marks(line));
        return clearest.map(String::as_str);
    }

    let is_operation = |row: &&Vec<&str>| text::is_among(OPERATIONS, row[0]);
    let operations = rows.iter().filter(is_operation).count();
    let width = text::commonest(rows.iter().map(Vec::len));
    let even = || rows.iter().filter(|row| row.len() == width);
    let column = |at: usize| even().map(|row| row[at]).collect::<BTreeSet<_>>();
    let varying: Vec<_> = (0..width).map(column).filter(|c| c.len() > 1).collect();
    // Search phrases may all have the same length too. Records differ from them in having a column
    // of numbers or paths, or one with only a few values.
    let is_code = |word: &&str| word.contains(|c: char| c.is_ascii_digit() || c == '/');
    let is_field = |c: &BTreeSet<&str>| c.iter().all(is_code) || c.len() <= (all / 5).min(4);
    let is_even = nearly_all(even().count()) && varying.len() > 1 && varying.iter().any(is_field);
    // A free text may follow a number and a code.
    let is_numbered = |row: &&Vec<&str>| text::is_digits(row[0]) && is_code(&row[1]);
    let is_table = is_even || nearly_all(rows.iter().filter(is_numbered).count());
    // Two fields with a bar between them, as in `user|7`, are more often one key than a record.
    let is_table = is_table && (width > 2 || !mostly(&distinct, |line| line.contains('|')));
    let example = sample.iter().find(|line| fields(line).len() == width)?;
    (all > 1 && (is_table || nearly_all(operations))).then_some(example)
}

/// The words of `line`. A line that is only a date and a time is one key, so it gives no words.
fn fields(line: &str) -> Vec<&str> {
    let words = line.split(|c: char| c.is_whitespace() || c == '|');
    let bare = words.map(|word| word.trim_matches(['"', '\'', '(', ')', ',', ';']));
    let is_stamp = bare
        .clone()
        .all(|word| is_time(word) && !text::is_digits(word));
    bare.filter(|word| !word.is_empty() && !is_stamp).collect()
}

/// How many times, addresses and named values `line` has among other words.
fn marks(line: &str) -> usize {
    let is_mark = |word: &&str| {
        let is_name = |name: &str| name.chars().all(|c| c.is_alphabetic() || c == '_');
        is_time(word)
            || text::address(word).is_some()
            || prefix::is_prefix(word)
            || ["0x", "{\"", "HTTP/"].iter().any(|s| word.starts_with(s))
            || matches!(word.split_once('='), Some((name, _)) if name.len() > 1 && is_name(name))
    };
    let words = fields(line);
    usize::from(words.len() > 1) * words.into_iter().filter(is_mark).count()
}

/// Whether `line` is one of the braces or rules that lay a file out.
fn is_layout(line: &str) -> bool {
    let is_rule = line.len() >= 10 && line.bytes().all(|byte| b"=-+ ".contains(&byte));
    is_rule || line.ends_with(" {") || matches!(line, "}" | "};")
}

/// Whether `word` holds a date or a time of day, or is a Unix time.
pub fn is_time(word: &str) -> bool {
    // Most words have too few digits for any of these.
    if word.bytes().filter(u8::is_ascii_digit).count() < 5 {
        return false;
    }
    let shape = word.replace(|c: char| c.is_ascii_digit(), "9");
    let whole = shape.split('.').next().unwrap_or_default();
    let is_unix =
        word.starts_with('1') && text::is_digits(whole) && [10, 13].contains(&whole.len());
    let shapes = ["9:99:99", "9999-99-99", "9999/99/99", "99/99/9999"];
    let is_path = word.starts_with('/') || word.contains("://");
    is_unix || (shapes.iter().any(|s| shape.contains(s)) && !is_path && !word.contains("::"))
}
