//! The map's promises about a whole process: its heap, its threads, and their wake-ups.
//!
//! Each test runs alone in a child process. They read `/proc`, so they are for Linux.

#![cfg(target_os = "linux")]

#[macro_use]
mod isolation;

mod allocator;
mod memory;
#[path = "../faults/support/mod.rs"]
mod support;
mod system;
mod worker;
