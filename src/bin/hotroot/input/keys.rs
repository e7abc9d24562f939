//! Files of one key a line.

use super::format::Format;
use super::lines::Lines;
use super::notes::{COMMENT, HEADING};
use super::options::Options;
use super::trace::Collector;
use super::{blocks, records, text, totals};
use crate::error::Result;

pub fn read(lines: &mut Lines, options: &Options, found: &mut Collector) -> Result<()> {
    const MOST_HEADINGS: usize = 3;
    let (sample, is_detected) = (&lines.sample, options.format.is_none());
    if is_detected && let Some(line) = records::example(sample) {
        return Err(lines.notes.error(format_args!(
            "lines such as {} look like records, in no format that is read here; --column N \
             takes the Nth word as the key, and --format keys takes whole lines",
            text::quoted(line)
        )));
    }
    let all_quoted = !sample.is_empty() && sample.iter().all(|line| unquote(line).is_some());
    let keys: Vec<&str> = sample.iter().map(|line| line.trim_matches('"')).collect();
    let is_data = |key: &&str| text::is_value(key) || text::is_none(key) || *key == "*";
    let (words, rest) = keys.split_at(keys.iter().take_while(|key| !is_data(key)).count());
    let marked = lines.ahead.iter().map(|line| line.text.trim());
    let marked = marked.filter(|line| line.starts_with('#') && !text::is_comment(line));
    // If the keys are all numbers, addresses or paths, then a word at the top may be a header, and
    // any line that starts with a comment mark is a comment.
    let (marked, may_be_values) = (marked.count(), words.len() <= MOST_HEADINGS);
    let all_values = may_be_values && rest.len() > marked && rest.iter().all(is_data);
    found.skips_none = is_detected && all_values;

    let mut headings = usize::from(options.has_header() == Some(true));
    let header = words.last().filter(|_| options.has_header().is_none());
    match header.filter(|_| all_values) {
        Some(last) if text::is_usual_column_name(last) => headings = words.len(),
        Some(last) => lines.notes.add(format_args!(
            "{} counts as a key; if it is a header, pass --header",
            text::quoted(last)
        )),
        None if is_detected && !all_values && marked > 0 => {
            let doubt = "`#word` counts as a key; only `# word` is a comment";
            lines.notes.add(doubt);
        }
        None => {}
    }
    // A LIRS trace is a list of numbers until its first checkpoint, which may come late.
    let mut are_numbers = is_detected && text::mostly(&keys, |key| text::is_digits(key));
    let mut is_lirs = false;
    lines.each_line(|line| {
        let line = line.trim();
        let is_marked = line.starts_with(['#', ';']) && !(is_detected && text::is_none(line));
        if line.starts_with("; ") || (all_values && is_marked) {
            return Err(COMMENT);
        } else if headings > 0 {
            headings -= 1;
            return Err(HEADING);
        } else if are_numbers && totals::is_label(line) {
            return Err(totals::rejection(line));
        }
        is_lirs |= are_numbers && line == "*";
        if is_lirs {
            return blocks::lirs(line, found);
        }
        are_numbers &= text::is_digits(line);
        let unquoted = all_quoted.then(|| unquote(line)).flatten();
        found.push(unquoted.as_deref().unwrap_or(line))
    })?;
    if is_lirs {
        lines.notes.format = Format::Lirs;
    }
    Ok(())
}

/// The text of a line that a spreadsheet saved as one quoted cell.
fn unquote(line: &str) -> Option<String> {
    let inner = line.strip_prefix('"')?.strip_suffix('"')?;
    Some(inner.replace("\"\"", "\"").trim().to_owned())
}
