#![no_main]

#[path = "../../readers.rs"]
mod readers;

use readers::{error, output};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readers::run(bytes));
