//! Opens a file and undoes its compression and its text encoding.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;

use super::limits;
use crate::progress;

/// A stream, and a copy of its first bytes by which to recognise it.
pub struct Source {
    pub head: Vec<u8>,
    pub stream: Box<dyn Read>,
}

impl Source {
    /// Opens `path`, or standard input for `-`, and decompresses it.
    pub fn open(path: &Path) -> io::Result<Self> {
        let (inner, size): (Box<dyn Read>, _) = if path == Path::new("-") {
            (Box::new(io::stdin().lock()), None)
        } else {
            let file = File::open(path)?;
            let size = file.metadata()?.len();
            (Box::new(file), (size > 0).then_some(size))
        };
        let consumed = progress::reading(size);
        let raw = Self::peek(consumed.wrap_read(inner))?;
        let (codec, decoder): (_, Box<dyn Read>) = match compression(&raw.head) {
            Some(codec @ "gzip") => (
                codec,
                Box::new(flate2::read::MultiGzDecoder::new(raw.stream)),
            ),
            Some(codec @ "zstd") => (codec, Box::new(zstd::Decoder::new(raw.stream)?)),
            Some(other) => return Err(packed(other)),
            None => return Ok(raw),
        };
        let plain = Self::peek(Decompressed {
            decoder,
            codec,
            consumed,
            produced: 0,
        })?;
        match compression(&plain.head) {
            Some(inner) => Err(packed(&format!("{inner} inside {codec}"))),
            None => Ok(plain),
        }
    }

    fn peek(mut stream: impl Read + 'static) -> io::Result<Self> {
        let mut head = Vec::new();
        stream.by_ref().take(4096).read_to_end(&mut head)?;
        let stream = Box::new(Cursor::new(head.clone()).chain(stream));
        Ok(Self { head, stream })
    }

    /// Converts UTF-16 to UTF-8, and leaves any other bytes alone.
    pub fn into_utf8(self) -> io::Result<Self> {
        let zeros_at = |parity: usize| {
            let bytes = self.head.iter().skip(parity).step_by(2);
            bytes.filter(|&&byte| byte == 0).count()
        };
        // With no byte-order mark, the high bytes of ASCII characters give UTF-16 away.
        let unmarked = [UTF_16BE, UTF_16LE]
            .into_iter()
            .zip([0, 1])
            .find(|&(_, high)| zeros_at(high) * 4 > self.head.len() && zeros_at(1 - high) == 0);
        if matches!(
            self.head[..],
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]
        ) {
            return Err(io::Error::other("the text is UTF-32; save it as UTF-8"));
        }
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(unmarked.map(|(encoding, _)| encoding));
        Self::peek(decoder.utf8_passthru(true).build(self.stream))
    }

    /// Whether the first bytes hold more control characters than text would.
    pub fn looks_binary(&self) -> bool {
        let is_odd = |byte: &&u8| **byte < b' ' && !b"\t\n\r\x1b".contains(byte);
        let odd = self.head.iter().filter(is_odd).count();
        odd >= 4 && odd * 20 > self.head.len()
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

fn packed(how: &str) -> io::Error {
    io::Error::other(format!(
        "the file is {how}, and only plain, gzip and zstd files are read; unpack it first"
    ))
}

/// Names the codec in errors, and stops a decompression bomb.
struct Decompressed {
    decoder: Box<dyn Read>,
    codec: &'static str,
    /// Counts the compressed bytes.
    consumed: ProgressBar,
    produced: u64,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let codec = self.codec;
        let n = self.decoder.read(buffer).map_err(|error| {
            let message = format!("the {codec} data is damaged or cut short ({error})");
            io::Error::new(error.kind(), message)
        })?;
        self.produced += n as u64;
        if self.produced > limits::FREE_EXPANSION + self.consumed.position() * limits::EXPANSION {
            return Err(io::Error::other(format!(
                "the {codec} data expands past the limit of {} times its size; \
                 if that is right, unpack it first",
                limits::EXPANSION
            )));
        }
        Ok(n)
    }
}
