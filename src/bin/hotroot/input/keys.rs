//! Files of one key a line.

use super::format::Format;
use super::lines::Line;
use super::notes::{COMMENT, HEADING};
use super::options::{FirstRow, Options};
use super::scanner::Scanner;
use super::trace::TraceBuilder;
use super::{blocks, text};
use crate::error::Result;

/// What the first lines say about the rest.
struct Shape {
    all_quoted: bool,
    /// The keys are numbers, addresses or paths, so a word or a comment mark stands out.
    all_values: bool,
    /// The lines that are a title or a header.
    headings: usize,
    /// Something that counts as a key although it may not be one.
    doubt: Option<String>,
}

impl Shape {
    fn of(scanner: &Scanner, options: &Options) -> Self {
        const MOST_HEADINGS: usize = 3;
        let sample = scanner.sure_sample();
        let all_quoted = !sample.is_empty() && sample.iter().all(|line| unquote(line).is_some());
        let keys: Vec<&str> = sample.iter().map(|line| line.trim_matches('"')).collect();
        let words = keys.iter().take_while(|key| !text::is_value(key)).count();
        let (words, rest) = keys.split_at(words);
        let all_values = words.len() <= MOST_HEADINGS
            && rest.len() * 2 > scanner.sample.len() - words.len()
            && rest.iter().all(|key| text::is_value(key));

        let mut headings = usize::from(options.first_row() == Some(FirstRow::Header));
        let mut doubt = None;
        if let Some(last) = words
            .last()
            .filter(|_| all_values && options.first_row().is_none())
        {
            if text::is_usual_column_name(last) {
                headings = words.len();
            } else {
                let last = text::quoted(last);
                doubt = Some(format!(
                    "{last} counts as a key; if it is a header, pass --header"
                ));
            }
        } else if options.format.is_none() {
            let is_marked = |line: &Line| line.text.trim_start().starts_with('#');
            if text::mostly(&keys, |key| key.split_whitespace().count() > 3) {
                doubt = Some("each whole line counts as a key; --column N picks a field".into());
            } else if !all_values && scanner.sample.iter().any(is_marked) {
                doubt = Some("`#word` counts as a key; only `# word` is a comment".into());
            }
        }
        Self {
            all_quoted,
            all_values,
            headings,
            doubt,
        }
    }
}

pub fn read(scanner: &mut Scanner, options: &Options, trace: &mut TraceBuilder) -> Result<()> {
    let mut shape = Shape::of(scanner, options);
    if let Some(doubt) = shape.doubt.take() {
        scanner.notes.add(doubt);
    }
    // A LIRS trace is a list of numbers until its first checkpoint, which may come late.
    let mut may_be_lirs = options.format.is_none() && shape.all_values;
    let mut is_lirs = false;
    scanner.each_line(|line| {
        if line.starts_with("; ") || (shape.all_values && line.starts_with(['#', ';'])) {
            return Err(COMMENT);
        }
        if shape.headings > 0 {
            shape.headings -= 1;
            return Err(HEADING);
        }
        is_lirs |= may_be_lirs && line == "*";
        if is_lirs {
            return blocks::lirs(line, trace);
        }
        may_be_lirs &= text::is_digits(line);
        let unquoted = shape.all_quoted.then(|| unquote(line)).flatten();
        trace.push(unquoted.as_deref().unwrap_or(line))
    })?;
    if is_lirs {
        scanner.notes.format = Format::Lirs;
    }
    Ok(())
}

/// The text of a line that a spreadsheet saved as one quoted cell.
fn unquote(line: &str) -> Option<String> {
    let inner = line.strip_prefix('"')?.strip_suffix('"')?;
    Some(inner.replace("\"\"", "\"").trim().to_owned())
}
