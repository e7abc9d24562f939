//! The command's file readers, on any file with any options.
//!
//! They are private to the command, so their source is compiled in. It looks for `error`, `output`
//! and `progress` at the root of the crate.

#[allow(dead_code)]
#[path = "../../src/bin/hotroot/error.rs"]
pub mod error;
#[allow(dead_code, unused_imports)]
#[path = "../../src/bin/hotroot/input/mod.rs"]
mod input;
#[allow(dead_code)]
#[path = "../../src/bin/hotroot/output.rs"]
mod printing;
#[path = "../../src/bin/hotroot/progress.rs"]
pub mod progress;

use std::collections::HashSet;
use std::io::Write;

use clap::{Parser, ValueEnum};
use flate2::{Compression, write::GzEncoder};
use ipnet::IpNet;

use self::error::Error;
use self::input::{Contents, Format, Options, Trace, Wanted, text};

/// The command's own, but remarks are checked and not printed.
pub mod output {
    pub use super::printing::{count, plural};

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

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
}

/// Most bytes choose no option, so that detection gets most of the inputs.
fn options([format, column, delimiter, flags]: [u8; CHOICES]) -> (Options, usize) {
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
    let delimiter = [",", ";", " ", "|", "tab"].get(usize::from(delimiter % 32));
    let header = ["--header", "--no-header"].get(usize::from(flags % 8));
    // One line of a block trace may name a million blocks.
    let limit = if flags / 8 % 8 == 0 { 3 } else { 1000 };
    let arguments = [
        Some(format!("--limit={limit}")),
        format.map(|format| format!("--format={format}")),
        column.map(|column| format!("--column={column}")),
        delimiter.map(|delimiter| format!("--delimiter={delimiter}")),
        header.map(|header| header.to_string()),
        (flags >= 128).then(|| "--skip-bad-lines".to_owned()),
    ];
    let command = ["hotroot".to_owned()].into_iter();
    let parsed = Arguments::try_parse_from(command.chain(arguments.into_iter().flatten()));
    (parsed.unwrap().options, limit)
}

#[derive(Debug, PartialEq)]
enum Found {
    Accesses(Vec<String>),
    Routes(Vec<IpNet>),
}

fn accesses(trace: Trace, limit: usize) -> Found {
    assert!((1..=limit).contains(&trace.accesses.len()));
    let accesses = trace.spelt_out(|id| trace.keys[id].clone());
    let mut seen = HashSet::new();
    let firsts = accesses.iter().filter(|key| seen.insert(*key));
    assert!(firsts.eq(&trace.keys), "{:?}", trace.keys);
    if let Some(integers) = trace.integer_keys() {
        assert_eq!(HashSet::<u64>::from_iter(integers).len(), trace.keys.len());
    }
    Found::Accesses(accesses)
}

fn routes(routes: Vec<IpNet>, limit: usize) -> Found {
    assert!((1..=limit).contains(&routes.len()));
    assert!(routes.iter().all(|net| *net == net.trunc()), "{routes:?}");
    Found::Routes(routes)
}

/// Reads `contents` in one of the ways that the commands do.
fn read(contents: &[u8], choices: [u8; CHOICES]) -> Result<Found, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(contents).unwrap();
    let (path, (options, limit)) = (file.path(), options(choices));
    let any = |(contents, _)| match contents {
        Contents::Trace(trace) => accesses(trace, limit),
        Contents::Routes(found) => routes(found, limit),
    };
    let trace = |wanted| input::read_trace(path, &options, wanted).map(|(trace, _)| trace);
    let found = match choices[0] / 64 {
        0 => input::read(path, &options, Wanted::Anything).map(any),
        1 => trace(Wanted::Keys).map(|trace| accesses(trace, limit)),
        2 => input::read_routes(path, &options).map(|(found, _)| routes(found, limit)),
        _ => trace(Wanted::Addresses).map(|trace| {
            assert!(trace.keys.iter().all(|key| text::address(key).is_some()));
            accesses(trace, limit)
        }),
    };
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
