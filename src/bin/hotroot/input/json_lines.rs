//! JSON Lines: one object or array a line.

use serde_json::Value;

use super::scanner::Scanner;
use super::text;
use super::trace::TraceBuilder;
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
        return Err(scanner.ledger.error(
            "this is one JSON document, not JSON Lines; `jq -c '.[]'` turns an array into lines",
        ));
    }
    let Some(column) = column else {
        let first = sample.iter().find_map(|line| parse(line).ok());
        return Err(scanner.ledger.error(format_args!(
            "this is JSON Lines; name the key's field with --column{}",
            first.as_ref().map(fields_of).unwrap_or_default()
        )));
    };
    scanner.each_data_line(|line| {
        let record = parse(line)?;
        let name = || text::quoted(column);
        let value = find(&record, column)
            .ok_or_else(|| format!("no field {} for --column{}", name(), fields_of(&record)))?;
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

/// A field by its name, or by a path such as `request.path`. Arrays count from 1, as columns do.
fn find<'a>(record: &'a Value, column: &str) -> Option<&'a Value> {
    let step = |value: &'a Value, name: &str| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?.checked_sub(1)?),
        _ => value.get(name),
    };
    step(record, column).or_else(|| column.split('.').try_fold(record, step))
}

fn fields_of(record: &Value) -> String {
    record.as_object().map_or_else(String::new, |fields| {
        let names = text::listed(fields.keys().map(String::as_str));
        format!(" (the fields are {names})")
    })
}
