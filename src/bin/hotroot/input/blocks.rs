//! Block traces from the caching literature: ARC, LIRS and libCacheSim's oracleGeneral.

use std::io::{BufReader, Read};

use super::limits::{ARC_BLOCKS_PER_LINE, FREE_ARC_BLOCKS};
use super::lines::Lines;
use super::notes::{LineResult, Notes, Reject};
use super::text;
use super::trace::Collector;
use crate::error::Result;

/// First block, block count, an unused field and the request's number.
fn arc_fields(line: &str) -> Option<[u64; 4]> {
    let fields = line.split_whitespace().map(|field| field.parse().ok());
    fields.collect::<Option<Vec<u64>>>()?.try_into().ok()
}

/// Any table of four numbers has ARC's shape, so this also asks for a third field of 0, or for
/// numbered requests.
pub fn is_arc(sample: &[String]) -> bool {
    let fields = |line: &str| arc_fields(line).filter(|_| !line.contains('\t'));
    let third_is_zero = |line: &String| fields(line).is_some_and(|fields| fields[2] == 0);
    let numbered = |pair: &[String]| match (fields(&pair[0]), fields(&pair[1])) {
        (Some(this), Some(next)) => next[3].checked_sub(this[3]) == Some(1),
        _ => false,
    };
    text::mostly(sample, third_is_zero) || text::mostly(sample.windows(2), numbered)
}

pub fn read_arc(lines: &mut Lines, found: &mut Collector) -> Result<()> {
    let mut allowance = FREE_ARC_BLOCKS;
    lines.each_data_line(|line| {
        let Some([first, blocks, ..]) = arc_fields(line) else {
            let line = text::quoted(line);
            return Err(format!("{line} is not four whole numbers, `start count x y`").into());
        };
        let Some(left) = (allowance + ARC_BLOCKS_PER_LINE).checked_sub(blocks) else {
            let limit = format!("the limit of {ARC_BLOCKS_PER_LINE} a line on average");
            return Err(Reject::Fatal(format!("{blocks} blocks go past {limit}")));
        };
        allowance = left;
        let Some(last) = blocks.checked_sub(1).and_then(|n| first.checked_add(n)) else {
            return Err(format!("{blocks} blocks from {first} is no run of 64-bit numbers").into());
        };
        (first..=last).try_for_each(|block| found.push(&block.to_string()))
    })
}

pub fn lirs(line: &str, found: &mut Collector) -> LineResult {
    match line {
        "*" => Err(Reject::Ignored("checkpoint")),
        _ if text::is_digits(line) => found.push(line),
        _ => Err(format!("{} is neither a block number nor `*`", text::quoted(line)).into()),
    }
}

/// Little-endian: `u32` time, `u64` key, `u32` size, `i64` position of the key's next access.
const RECORD_BYTES: usize = 24;

fn u64_at(record: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| record[offset + i]))
}

/// The format has no signature. It is recognised by each record's last field, which is a small
/// position or a mark for "never". Eight bytes of text are neither.
pub fn is_oracle_general(head: &[u8]) -> bool {
    let plausible = |record| matches!(u64_at(record, 16) as i64, -1 | i64::MAX | 1..0xFF_FFFF_FFFF);
    head.len() >= RECORD_BYTES && head.chunks_exact(RECORD_BYTES).all(plausible)
}

pub fn read_oracle_general(
    stream: impl Read,
    notes: &mut Notes,
    found: &mut Collector,
) -> Result<()> {
    let mut reader = BufReader::new(stream);
    let mut record = Vec::new();
    for number in 1.. {
        record.clear();
        let mut next = reader.by_ref().take(RECORD_BYTES as u64);
        let read = next.read_to_end(&mut record);
        let outcome = match read.map_err(|error| notes.error_at(number, error))? {
            0 => break,
            RECORD_BYTES => found.push(&u64_at(&record, 4).to_string()),
            n => Err(format!("the file ends {n} bytes into a record of {RECORD_BYTES}").into()),
        };
        if !notes.record(number, outcome)? {
            break;
        }
    }
    Ok(())
}
