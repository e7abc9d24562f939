//! JSON Lines: one object or array a line.

use std::collections::BTreeSet;

use serde_json::Value;

use super::lines::Lines;
use super::notes::Reject;
use super::options::Wanted;
use super::trace::Collector;
use super::{prefix, text};
use crate::error::Result;

fn parse(line: &str) -> Result<Value, String> {
    // serde_json sees one line at a time, so its errors would all say "line 1".
    let cause = |error| format!("not valid JSON: {error}").replace("line 1 column", "character");
    serde_json::from_str(line).map_err(cause)
}

/// Keys such as `{user1}:cart` begin with a brace too, but not with a brace and a quote.
pub fn is_json(sample: &[String]) -> bool {
    let is_record = |line: &String| match line.strip_prefix('{') {
        Some(rest) => rest.trim_start().starts_with('"'),
        None => line.starts_with('[') && parse(line).is_ok(),
    };
    text::mostly(sample, is_record) || is_one_document(sample)
}

fn is_one_document(sample: &[String]) -> bool {
    sample.first().is_some_and(|first| match &first[..] {
        "[" | "{" => sample.len() > 1,
        _ => first.starts_with("[{") && (sample.len() == 1 || parse(first).is_err()),
    })
}

pub fn read(lines: &mut Lines, column: Option<&str>, found: &mut Collector) -> Result<()> {
    if is_one_document(&lines.sample) {
        let cause = "this is one JSON document, not JSON Lines; `jq -c '.[]'` splits an array";
        return Err(lines.notes.error(cause));
    }
    let records: Vec<Value> = lines.sample.iter().flat_map(|line| parse(line)).collect();
    let values = |column: &str| -> Vec<String> {
        let value = |record| Some(masked(&key(record, column).ok()?, record));
        records.iter().filter_map(value).collect()
    };
    let objects = records.iter().take(5).filter_map(Value::as_object);
    let names: BTreeSet<&String> = objects.flat_map(|fields| fields.keys().take(100)).collect();
    let only = || found.only_routes(names.into_iter(), |name| values(name));
    let Some(column) = column.or_else(|| only().map(String::as_str)) else {
        let flag = match found.wanted {
            Wanted::Routes => "the prefix's field with --routes-column",
            _ => "the key's field with --column",
        };
        let fields = records.first().map(fields_of).unwrap_or_default();
        let cause = format!("this is JSON Lines; name {flag}{fields}");
        return Err(lines.notes.error(cause));
    };
    found.judge_column(&values(column));
    lines.each_data_line(|line| {
        let record = parse(line)?;
        if found.wanted != Wanted::Routes {
            found.push(&key(&record, column)?)
        } else if find(&record, column).is_empty() && !holds_prefix(&record) {
            // A published list says who made it, and when, in a record of its own.
            Err(Reject::Ignored("metadata line"))
        } else {
            found.push(&masked(&key(&record, column)?, &record))
        }
    })
}

fn key(record: &Value, column: &str) -> Result<String, String> {
    let name = || text::quoted(column);
    match find(record, column)[..] {
        [] => Err(format!("no field {}{}", name(), fields_of(record))),
        [Value::String(key)] if !key.is_empty() => Ok(key.clone()),
        [Value::Bool(key)] => Ok(key.to_string()),
        [Value::Number(key)] => match key.as_f64().filter(|_| key.is_f64()) {
            None => Ok(key.to_string()),
            // Past 2^53, neighbouring integers have been rounded to one float.
            Some(float) if float.abs() < (1_u64 << 53) as f64 => Ok(float.to_string()),
            Some(_) => Err(format!("{} is too large to read; quote it", name())),
        },
        [other] => {
            let other = text::quoted(&other.to_string());
            Err(format!("field {} is {other}, which is no key", name()))
        }
        _ => Err(format!("several fields match {}; spell it exactly", name())),
    }
}

/// `value`, with its netmask if `record` has a field for one.
fn masked(value: &str, record: &Value) -> String {
    let fields = record.as_object().into_iter().flatten();
    let masks = fields.filter(|(name, _)| name.to_lowercase().contains("mask"));
    let masks = masks.filter_map(|(_, mask)| mask.as_str());
    prefix::masked(
        value,
        masks.filter(|&mask| mask != value || mask == "0.0.0.0"),
    )
}

/// The fields that `column` names, such as `request.path`. Arrays count from 1, as columns do.
/// A name may be in another letter case, and may have dots of its own.
fn find<'a>(record: &'a Value, column: &str) -> Vec<&'a Value> {
    let step = |value: &'a Value, name: &str| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?.checked_sub(1)?),
        _ => value.get(name),
    };
    if let Some(exact) = step(record, column).or_else(|| column.split('.').try_fold(record, step)) {
        return vec![exact];
    }
    let named = |name: &str| {
        let fields = record.as_object().into_iter().flatten();
        let alike = fields.filter(|field| text::is_named(field.0, name));
        step(record, name).map_or_else(|| alike.map(|field| field.1).collect(), |one| vec![one])
    };
    let mut found = named(column);
    for (dot, _) in column.match_indices('.') {
        let parents = named(&column[..dot]).into_iter();
        found.extend(parents.flat_map(|parent| find(parent, &column[dot + 1..])));
    }
    found
}

fn holds_prefix(value: &Value) -> bool {
    match value {
        Value::String(text) => prefix::is_prefix(text),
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
