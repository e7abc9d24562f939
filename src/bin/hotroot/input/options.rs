//! What the user and the command ask of a reader.

use std::num::NonZeroUsize;

use super::format::Format;

#[derive(clap::Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Reading the file")]
pub struct Options {
    /// The file's format [default: detected]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// The key's column: a name, a number from 1, a JSON field such as request.path, or path, url
    /// or client in an access log
    #[arg(long, value_name = "NAME|N")]
    pub column: Option<String>,
    /// The character between a table's cells, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub delimiter: Option<char>,
    /// The first row names the columns [default: detected]
    #[arg(long, conflicts_with = "no_header")]
    pub header: bool,
    /// The first row is data
    #[arg(long)]
    pub no_header: bool,
    /// Count and report malformed lines instead of stopping at the first
    #[arg(long)]
    pub skip_bad_lines: bool,
    /// Read only the first N accesses or prefixes
    #[arg(long, value_name = "N")]
    pub limit: Option<NonZeroUsize>,
}

impl Options {
    /// Whether the first row is a header, if the user has said.
    pub fn has_header(&self) -> Option<bool> {
        (self.header || self.no_header).then_some(self.header)
    }
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok('\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(char::from(byte)),
        _ => Err("give one ASCII character other than a quote, or `tab`"),
    }
}

/// What a command can use.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Anything,
    Keys,
    Addresses,
    Routes,
}
