//! The command's file readers, on any file with any options.
//!
//! They are private to the command, so their source is compiled in. It looks for `error` and
//! `output` at the root of the crate.

#[allow(dead_code)]
#[path = "../../src/bin/hotroot/error.rs"]
pub mod error;
#[allow(dead_code, unused_imports)]
#[path = "../../src/bin/hotroot/input/mod.rs"]
mod input;
#[allow(dead_code)]
#[path = "../../src/bin/hotroot/output.rs"]
mod printing;

use std::collections::HashSet;
use std::io::{Seek, Write};
use std::num::NonZeroUsize;

use clap::ValueEnum;
use flate2::{Compression, write::GzEncoder};
use ipnet::IpNet;
use tempfile::NamedTempFile;

use self::error::Error;
use self::input::{Format, Input, KeyId, Options, Wanted, text};

/// The command's own, but remarks are checked and not printed.
pub mod output {
    use indicatif::ProgressBar;

    pub use super::printing::{count, plural};

    /// The readers use a bar to count bytes. One serves every input, since a new one is slow to make.
    pub fn progress(_message: &str, _total: u64) -> ProgressBar {
        thread_local!(static BAR: ProgressBar = ProgressBar::hidden());
        BAR.with(ProgressBar::clone).with_position(0)
    }

    pub fn remark(_label: &str, message: impl std::fmt::Display) {
        let message = message.to_string();
        assert!(
            !message.contains(char::is_control),
            "{message:?} could command a terminal"
        );
    }
}

/// The bytes at the end of an input, which choose the options. The rest is the file.
pub const CHOICES: usize = 4;

/// Most bytes choose no option, so that detection gets most of the inputs.
fn options([format, column, delimiter, flags]: [u8; CHOICES]) -> Options {
    const COLUMNS: [&str; 10] = [
        "1",
        "2",
        "9",
        "key",
        "path",
        "url",
        "client",
        "request.path",
        "c-ip",
        "cidr",
    ];
    let format = Format::value_variants().get(usize::from(format % 64));
    let column = COLUMNS.get(usize::from(column % 32));
    let delimiter = [',', ';', ' ', '|', '\t'].get(usize::from(delimiter % 32));
    Options {
        format: format.copied(),
        column: column.map(|column| column.to_string()),
        delimiter: delimiter.copied(),
        header: flags % 8 == 0,
        no_header: flags % 8 == 1,
        skip_bad_lines: flags >= 128,
        // One line of a block trace may name a million blocks.
        limit: NonZeroUsize::new(if flags / 8 % 8 == 0 { 3 } else { 1000 }),
    }
}

/// A trace's keys and accesses, and the routes.
type Found = (Vec<String>, Vec<KeyId>, Vec<IpNet>);

fn checked(Input { trace, routes, .. }: Input, wanted: Wanted, limit: usize) -> Found {
    assert!((1..=limit).contains(&(trace.accesses.len() + routes.len())));
    assert_ne!(trace.accesses.is_empty(), routes.is_empty());
    assert!(wanted == Wanted::Anything || (wanted == Wanted::Routes) != routes.is_empty());
    assert!(routes.iter().all(|net| *net == net.trunc()), "{routes:?}");

    let mut seen = HashSet::new();
    let accesses = trace.spelt_out(|id| &trace.keys[id]);
    let firsts = accesses.into_iter().filter(|key| seen.insert(*key));
    assert!(firsts.eq(&trace.keys), "{:?}", trace.keys);
    if let Some(integers) = trace.integer_keys() {
        assert_eq!(HashSet::<u64>::from_iter(integers).len(), trace.keys.len());
    }
    if wanted == Wanted::Addresses {
        assert!(trace.keys.iter().all(|key| text::address(key).is_some()));
    }
    (trace.keys, trace.accesses, routes)
}

thread_local! {
    /// Each input overwrites the last, since creating a file takes longer than reading one.
    static FILE: NamedTempFile = NamedTempFile::new().unwrap();
}

/// Reads `contents` in one of the ways that the commands do.
fn read(contents: &[u8], choices: [u8; CHOICES]) -> Result<Found, String> {
    use Wanted::*;
    let wanted = [Anything, Keys, Routes, Addresses][usize::from(choices[0] / 64)];
    let options = options(choices);
    let input = FILE.with(|mut file| {
        file.rewind().unwrap();
        file.write_all(contents).unwrap();
        file.as_file().set_len(contents.len() as u64).unwrap();
        input::read(file.path(), &options, wanted)
    });
    let found = input.map(|input| checked(input, wanted, options.limit.unwrap().get()));
    found.map_err(|(Error::Input(message) | Error::Failed(message))| {
        output::remark("error", &message);
        message
    })
}

pub fn run(bytes: &[u8]) {
    let Some((contents, &choices)) = bytes.split_last_chunk() else {
        return;
    };
    if let (Ok(found), 224..) = (read(contents, choices), choices[1]) {
        let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
        packed.write_all(contents).unwrap();
        match read(&packed.finish().unwrap(), choices) {
            Ok(again) => assert_eq!(again, found, "gzip changed what was read"),
            Err(message) => assert!(message.contains("inside gzip"), "{message}"),
        }
    }
}
