//! Starts the command, feeds it, and reads what it printed.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use flate2::write::GzEncoder;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

pub struct Run {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hotroot"));
    command.stdin(Stdio::piped());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs `hotroot` with `args`, and `input` on its standard input.
pub fn hotroot(args: &[&str], input: impl AsRef<[u8]>) -> Run {
    stream(args, input.as_ref())
}

pub fn stream(args: &[&str], mut input: impl Read + Send) -> Run {
    let mut child = command().args(args).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let (stdout, stderr) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
    thread::scope(|scope| {
        // The command may rightly stop reading early.
        scope.spawn(move || std::io::copy(&mut input, &mut stdin).ok());
        let stdout = scope.spawn(|| std::io::read_to_string(stdout).unwrap());
        let stderr = scope.spawn(|| std::io::read_to_string(stderr).unwrap());
        let deadline = Instant::now() + Duration::from_secs(180);
        while child.try_wait().unwrap().is_none() {
            if Instant::now() > deadline {
                child.kill().unwrap();
            }
            thread::sleep(Duration::from_millis(1));
        }
        Run {
            code: child.wait().unwrap().code(),
            stdout: stdout.join().unwrap(),
            stderr: stderr.join().unwrap(),
        }
    })
}

pub fn inspect(flags: &[&str], input: impl AsRef<[u8]>) -> Run {
    hotroot(&[&["inspect", "-", "--json"], flags].concat(), input)
}

impl Run {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn read_as(&self, format: &str, rows: usize, distinct: usize) -> &Self {
        let report = self.json();
        assert_eq!(report["format"], format, "{report} {}", self.stderr);
        assert_eq!(report["rows"], rows, "{report} {}", self.stderr);
        assert_eq!(report["distinct_keys"], distinct, "{report}");
        self
    }

    #[track_caller]
    pub fn mentions(&self, phrases: &[&str]) {
        for phrase in phrases {
            assert!(
                self.stderr.contains(phrase),
                "no {phrase:?} in {:?}",
                self.stderr
            );
        }
    }

    #[track_caller]
    pub fn refused(&self, phrases: &[&str]) {
        assert_eq!(self.code, Some(2), "{}{}", self.stdout, self.stderr);
        assert_eq!(self.stdout, "");
        self.mentions(phrases);
    }
}

/// The bytes of a file in `files/`.
pub fn sample(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/files");
    std::fs::read(format!("{folder}/{name}")).unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// `accesses` numbers below `keys`, in a Zipf distribution. An exponent of 0 is uniform.
pub fn zipf(keys: u32, exponent: f64, accesses: usize) -> Vec<u32> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let ranks = rand_distr::Zipf::new(f64::from(keys), exponent).unwrap();
    (0..accesses)
        .map(|_| rng.sample(ranks) as u32 - 1)
        .collect()
}

pub fn lines(keys: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    keys.into_iter().map(|key| format!("{key}\n")).collect()
}

#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

pub fn real_data() -> Option<PathBuf> {
    let folder = std::env::var_os("HOTROOT_DATA").map(PathBuf::from);
    if folder.is_none() {
        eprintln!("skipped: HOTROOT_DATA is not set");
    }
    folder
}
