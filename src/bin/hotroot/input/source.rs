//! Opens a file and undoes its compression and its text encoding.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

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
        let consumed = Rc::new(Cell::new(0));
        let raw = Self::peek(Counted {
            inner,
            consumed: Rc::clone(&consumed),
            bar: progress::reading(size),
        })?;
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
        let high_bytes_at =
            |parity| zeros_at(parity) * 4 > self.head.len() && zeros_at(1 - parity) == 0;
        let unit = match self.head[..] {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
                return Err(io::Error::other("the text is UTF-32; save it as UTF-8"));
            }
            [0xFF, 0xFE, ..] => u16::from_le_bytes,
            [0xFE, 0xFF, ..] => u16::from_be_bytes,
            _ if high_bytes_at(1) => u16::from_le_bytes,
            _ if high_bytes_at(0) => u16::from_be_bytes,
            _ => return Ok(self),
        };
        Self::peek(Utf16 {
            inner: self.stream,
            unit,
            pending: Vec::new(),
            decoded: Cursor::default(),
        })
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

struct Counted {
    inner: Box<dyn Read>,
    consumed: Rc<Cell<u64>>,
    bar: ProgressBar,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let n = self.inner.read(buffer)?;
        self.consumed.set(self.consumed.get() + n as u64);
        self.bar.inc(n as u64);
        Ok(n)
    }
}

/// Names the codec in errors, and stops a decompression bomb.
struct Decompressed {
    decoder: Box<dyn Read>,
    codec: &'static str,
    consumed: Rc<Cell<u64>>,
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
        if self.produced > limits::FREE_EXPANSION + self.consumed.get() * limits::EXPANSION {
            return Err(io::Error::other(format!(
                "the {codec} data expands past the limit of {} times its size; \
                 if that is right, unpack it first",
                limits::EXPANSION
            )));
        }
        Ok(n)
    }
}

struct Utf16 {
    inner: Box<dyn Read>,
    unit: fn([u8; 2]) -> u16,
    /// Bytes read but not yet decoded, such as the first half of a surrogate pair.
    pending: Vec<u8>,
    decoded: Cursor<String>,
}

impl Utf16 {
    fn refill(&mut self) -> io::Result<()> {
        const CHUNK: usize = 1 << 14;
        let broken = || io::Error::other("the UTF-16 text is damaged or cut short");
        let mut chunk = self.inner.by_ref().take(CHUNK as u64);
        let ended = chunk.read_to_end(&mut self.pending)? < CHUNK;
        let (pairs, odd_byte) = self.pending.as_chunks::<2>();
        if !odd_byte.is_empty() {
            return Err(broken());
        }
        let mut units: Vec<u16> = pairs.iter().copied().map(self.unit).collect();
        units.pop_if(|last| !ended && (0xD800..0xDC00).contains(last));
        self.pending.drain(..units.len() * 2);
        self.decoded = Cursor::new(String::from_utf16(&units).map_err(|_| broken())?);
        Ok(())
    }
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            self.refill()?;
        }
        self.decoded.read(buffer)
    }
}
