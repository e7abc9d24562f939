//! Opens a file and undoes its compression and its text encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::GzDecoder;
use indicatif::ProgressBar;

use super::limits::{EXPANSION, FREE_EXPANSION};
use crate::output;

/// A stream, and a copy of its first bytes by which to recognise it.
pub struct Source {
    pub head: Vec<u8>,
    pub stream: Box<dyn Read>,
}

impl Source {
    /// Opens `path`, or standard input for `-`, and decompresses it.
    pub fn open(path: &Path) -> io::Result<Self> {
        let (inner, size): (Box<dyn Read>, _) = match path.to_str() {
            Some("-") => (Box::new(io::stdin().lock()), 0),
            _ => (Box::new(File::open(path)?), path.metadata()?.len()),
        };
        let consumed = output::progress("reading", size);
        let mut source = Self::peek(consumed.wrap_read(inner))?;
        let mut outer = String::new();
        if let Some(codec @ ("gzip" | "zstd")) = compression(&source.head) {
            outer = format!(" inside {codec}");
            source = Self::peek(Decompressed {
                member: Member::next(BufReader::new(source.stream))?,
                codec,
                consumed,
                produced: 0,
            })?;
        }
        match compression(&source.head) {
            Some(packing) => Err(io::Error::other(format!(
                "the file is {packing}{outer}, and only plain, gzip and zstd files are read; \
                 unpack it first"
            ))),
            None => Ok(source),
        }
    }

    fn peek(mut stream: impl Read + 'static) -> io::Result<Self> {
        let mut head = Vec::new();
        stream.by_ref().take(4096).read_to_end(&mut head)?;
        let stream = Box::new(Cursor::new(head.clone()).chain(stream));
        Ok(Self { head, stream })
    }

    /// Converts UTF-16 with a byte-order mark to UTF-8, and leaves any other bytes alone.
    pub fn into_utf8(self) -> io::Result<Self> {
        let mut decoder = DecodeReaderBytesBuilder::new();
        Self::peek(decoder.utf8_passthru(true).build(self.stream))
    }

    /// Whether the first bytes hold more control characters than text would.
    pub fn looks_binary(&self) -> bool {
        let is_odd = |byte: &&u8| **byte < b' ' && !b"\t\n\r\x1b".contains(byte);
        self.head.iter().filter(is_odd).count() * 20 > self.head.len()
    }
}

fn compression(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [0x1F, 0x8B, 8, ..] => "gzip",
        // The second is a skippable frame, with which `pzstd` begins.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => "zstd",
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => "bzip2",
        [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
        [b'P', b'K', 3, 4, ..] => "zip (or a spreadsheet)",
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => "tar",
        _ => return None,
    })
}

type Packed = BufReader<Box<dyn Read>>;

/// A compressed file is a series of gzip members or zstd frames.
enum Member {
    Gzip(GzDecoder<Packed>),
    Zstd(zstd::Decoder<'static, Packed>),
}

impl Member {
    /// Starts on the next member, past the zeros with which tapes and disk images pad a file.
    fn next(mut packed: Packed) -> io::Result<Option<Self>> {
        while packed.fill_buf()?.starts_with(&[0]) {
            packed.consume(1);
        }
        match packed.fill_buf()? {
            [] => Ok(None),
            [0x1F, ..] => Ok(Some(Self::Gzip(GzDecoder::new(packed)))),
            [0x28, 0xB5, ..] | [0x50..=0x5F, 0x2A, ..] | [0x28 | 0x50..=0x5F] => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?.single_frame();
                // The largest window that zstd can write, as it does for `--long=31`.
                decoder.window_log_max(if usize::BITS < 64 { 30 } else { 31 })?;
                Ok(Some(Self::Zstd(decoder)))
            }
            _ => Err(io::Error::other(
                "something else follows the compressed data; unpack the file first",
            )),
        }
    }
}

/// Reads each member in turn, names the codec in errors, and stops a decompression bomb.
struct Decompressed {
    member: Option<Member>,
    codec: &'static str,
    /// Counts the compressed bytes.
    consumed: ProgressBar,
    produced: u64,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let failed = |cause| io::Error::other(format!("the {} data {cause}", self.codec));
        loop {
            let read = match &mut self.member {
                Some(Member::Gzip(decoder)) if !buffer.is_empty() => decoder.read(buffer),
                Some(Member::Zstd(decoder)) if !buffer.is_empty() => decoder.read(buffer),
                _ => return Ok(0),
            };
            // zstd tells its errors apart only by their words.
            let length = read.map_err(|error| match error.to_string() {
                why if why.contains("Dictionary") || why.contains("memory") => {
                    failed(format!("cannot be unpacked here ({why}); unpack it first"))
                }
                why => failed(format!("is damaged or cut short ({why})")),
            })?;
            self.produced += length as u64;
            if self.produced > FREE_EXPANSION + self.consumed.position() * EXPANSION {
                let limit = format!("the limit of {EXPANSION} times its size");
                return Err(failed(format!("expands past {limit}; unpack it first")));
            }
            self.member = match self.member.take_if(|_| length == 0) {
                Some(Member::Gzip(decoder)) => Member::next(decoder.into_inner())?,
                Some(Member::Zstd(decoder)) => Member::next(decoder.finish())?,
                None => return Ok(length),
            };
        }
    }
}
