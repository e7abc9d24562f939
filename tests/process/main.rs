//! The structures' promises about a whole process: its heap, its threads, and their wake-ups.
//!
//! Each test runs alone in a child process. They read `/proc`, so they are for Linux.

#![cfg(target_os = "linux")]

#[macro_use]
mod isolation;
#[macro_use]
#[path = "../faults/support/mod.rs"]
mod support;

mod allocator;
mod garbage;
mod holding;
mod memory;
mod scale;
mod stall;
mod system;
mod worker;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../support/mod.rs"]
mod workload;

use isolation::run as run_test;
