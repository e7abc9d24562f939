//! JSON Lines: one object or array a line.

use std::collections::BTreeSet;

use serde_json::Value;

use super::notes::Reject;
use super::options::Wanted;
use super::scanner::Scanner;
use super::trace::TraceBuilder;
use super::{prefix, text};
use crate::error::Result;

fn parse(line: &str) -> std::result::Result<Value, String> {
    serde_json::from_str(line).map_err(|error| {
        let cause = error.to_string();
        // serde_json takes this line for line 1.
        let cause = cause.split(" at line ").next().unwrap_or_default();
        format!("not valid JSON: {cause} at character {}", error.column())
    })
}

/// Keys such as `{user1}:cart` begin with a brace too, but not with a brace and a quote.
pub fn is_json(sample: &[&str]) -> bool {
    let is_record = |line: &&str| match line.strip_prefix('{') {
        Some(rest) => rest.trim_start().starts_with('"'),
        None => line.starts_with('[') && parse(line).is_ok(),
    };
    text::mostly(sample, is_record) || is_one_document(sample)
}

fn is_one_document(sample: &[&str]) -> bool {
    match sample {
        ["[" | "{", _, ..] => true,
        [first, ..] => first.starts_with("[{") && (sample.len() == 1 || parse(first).is_err()),
        [] => false,
    }
}

pub fn read(scanner: &mut Scanner, column: Option<&str>, trace: &mut TraceBuilder) -> Result<()> {
    let sample = scanner.sure_sample();
    if is_one_document(&sample) {
        return Err(scanner.notes.error(
            "this is one JSON document, not JSON Lines; `jq -c '.[]'` turns an array into lines",
        ));
    }
    let records: Vec<Value> = sample.iter().filter_map(|line| parse(line).ok()).collect();
    let lists_routes = |column: &str| lists_routes(&records, column, trace.wanted);
    let Some(column) = column.or_else(|| only_field(&records, lists_routes)) else {
        let flag = match trace.wanted {
            Wanted::Routes => "the prefix's field with --routes-column",
            _ => "the key's field with --column",
        };
        let fields = records.first().map(fields_of).unwrap_or_default();
        return Err(scanner
            .notes
            .error(format_args!("this is JSON Lines; name {flag}{fields}")));
    };
    if lists_routes(column) {
        trace.wanted = Wanted::Routes;
    }
    scanner.each_data_line(|line| {
        let record = parse(line)?;
        let name = || text::quoted(column);
        let value = match find(&record, column)[..] {
            [value] => value,
            // A published list says who made it, and when, in a record of its own.
            [] if trace.wanted == Wanted::Routes && !holds_prefix(&record) => {
                return Err(Reject::Ignored("metadata line"));
            }
            [] => {
                return Err(
                    format!("no field {} for --column{}", name(), fields_of(&record)).into(),
                );
            }
            _ => {
                return Err(
                    format!("several fields match {}; spell --column exactly", name()).into(),
                );
            }
        };
        match value {
            Value::String(key) if !key.is_empty() => trace.push(key),
            Value::Bool(key) => trace.push(&key.to_string()),
            Value::Number(key) => match key.as_f64().filter(|_| key.is_f64()) {
                None => trace.push(&key.to_string()),
                // Past 2^53, neighbouring integers have been rounded to one float.
                Some(float) if float.abs() < (1_u64 << 53) as f64 => trace.push(&float.to_string()),
                Some(_) => {
                    Err(format!("field {} is too large to read exactly; quote it", name()).into())
                }
            },
            other => {
                let other = text::quoted(&other.to_string());
                Err(format!("field {} is {other}, which is no key", name()).into())
            }
        }
    })
}

/// The fields that `column` names, such as `request.path`. Arrays count from 1, as columns do.
fn find<'a>(record: &'a Value, column: &str) -> Vec<&'a Value> {
    let step = |value: &'a Value, name: &str| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?.checked_sub(1)?),
        _ => value.get(name),
    };
    if let Some(exact) = step(record, column).or_else(|| column.split('.').try_fold(record, step)) {
        return vec![exact];
    }
    // A name may be in another letter case, and may have dots of its own.
    let mut found = Vec::new();
    for end in column
        .match_indices('.')
        .map(|(at, _)| at)
        .chain([column.len()])
    {
        let (name, rest) = (&column[..end], column.get(end + 1..));
        let fields = record.as_object().into_iter().flatten();
        let mut values: Vec<&Value> = step(record, name).into_iter().collect();
        if values.is_empty() {
            values.extend(
                fields
                    .filter(|field| text::is_named(field.0, name))
                    .map(|field| field.1),
            );
        }
        for value in values {
            found.extend(rest.map_or_else(|| vec![value], |rest| find(value, rest)));
        }
    }
    found
}

/// Whether `column` holds prefixes. Left to guess, a file in which they recur is a trace.
fn lists_routes(records: &[Value], column: &str, wanted: Wanted) -> bool {
    let values = records.iter().flat_map(|record| find(record, column));
    let values: Vec<&str> = values.filter_map(Value::as_str).collect();
    let are_prefixes = text::mostly(&values, |value| prefix::parse(value).is_ok());
    let distinct = values.iter().collect::<BTreeSet<_>>().len();
    let has_lengths = values.iter().any(|value| value.contains('/'));
    match wanted {
        Wanted::Routes => are_prefixes,
        Wanted::Anything => are_prefixes && has_lengths && distinct * 10 >= values.len() * 9,
        Wanted::Keys | Wanted::Addresses => false,
    }
}

/// The one field of the first few records that passes `test`.
fn only_field(records: &[Value], test: impl Fn(&str) -> bool) -> Option<&str> {
    let objects = records.iter().take(5).filter_map(Value::as_object);
    let names: BTreeSet<&String> = objects.flat_map(|fields| fields.keys().take(100)).collect();
    let mut passing = names.into_iter().filter(|name| test(name));
    passing
        .next()
        .filter(|_| passing.next().is_none())
        .map(String::as_str)
}

fn holds_prefix(value: &Value) -> bool {
    match value {
        Value::String(text) => prefix::parse(text).is_ok(),
        Value::Array(items) => items.iter().any(holds_prefix),
        Value::Object(fields) => fields.values().any(holds_prefix),
        _ => false,
    }
}

fn fields_of(record: &Value) -> String {
    record.as_object().map_or_else(String::new, |fields| {
        let names = text::listed(fields.keys().map(String::as_str));
        format!(" (the fields are {names})")
    })
}
