//! Gives a test a process to itself, by running this binary again with only that test chosen.

use std::io::{Read, Seek};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::support::DEADLINE;

const IS_CHILD: &str = "HOTROOT_TEST_CHILD";

/// The stack of each thread in a child. It is set so that a test can refuse a thread just that much.
pub const STACK_BYTES: u64 = 16 << 20;

/// Declares `name` a test that runs the function of that name in a process of its own.
macro_rules! isolated {
    ($($name:ident),+ $(,)?) => {
        mod alone {$(
            #[test]
            fn $name() {
                crate::isolation::run(concat!(module_path!(), "::", stringify!($name)), super::$name);
            }
        )+}
    };
}

pub fn run(path: &str, test: fn()) {
    if env::var_os(IS_CHILD).is_some() {
        return test();
    }
    let (_crate, name) = path.split_once("::").unwrap();
    let mut log = tempfile::tempfile().unwrap();
    let mut child = Command::new(env::current_exe().unwrap())
        .args([name, "--exact", "--nocapture"])
        .env(IS_CHILD, "1")
        .env("RUST_MIN_STACK", STACK_BYTES.to_string())
        .stdout(log.try_clone().unwrap())
        .stderr(log.try_clone().unwrap())
        .spawn()
        .unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > DEADLINE {
            child.kill().unwrap();
        }
        thread::sleep(Duration::from_millis(10));
    }

    let (status, mut output) = (child.wait().unwrap(), String::new());
    log.rewind().unwrap();
    log.read_to_string(&mut output).unwrap();
    print!("{output}");
    assert!(status.success(), "{status} after {:?}", start.elapsed());
    assert!(output.contains(" 1 passed"), "the child ran no test");
}
