//! Counts the instructions of single operations with callgrind, and holds them to budgets. Counts repeat
//! where times do not.
//!
//! ```text
//! cargo bench -p hotroot-instructions             # every row; it fails if one is over its budget
//! cargo bench -p hotroot-instructions -- insert   # the rows whose name begins so
//! ```
//!
//! It needs `valgrind`. The profile of each row is left in Cargo's temporary folder, for
//! `callgrind_annotate`.

mod cache;
mod map;
mod rows;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use rows::{OPERATIONS, Rows};

/// Tells the copy of this program that runs under callgrind to do the work.
const UNDER_CALLGRIND: &str = "--under-callgrind";

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let filters = Vec::from_iter(
        arguments
            .iter()
            .filter(|argument| !argument.starts_with("--"))
            .cloned(),
    );
    if arguments.iter().any(|argument| argument == UNDER_CALLGRIND) {
        let rows = Rows::matching(filters);
        map::measure(&rows);
        cache::measure(&rows);
        return ExitCode::SUCCESS;
    }
    // `cargo bench` passes this flag and `cargo test --all-targets` does not.
    if !arguments.iter().any(|argument| argument == "--bench") {
        eprintln!("nothing measured: use `cargo bench -p hotroot-instructions`");
        return ExitCode::SUCCESS;
    }
    match count(&filters) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

/// Prints a table of the rows, and says whether all kept to their budgets.
fn count(filters: &[String]) -> Result<bool, Box<dyn std::error::Error>> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("instructions");
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)?;
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--quiet", "--collect-atstart=no"])
        .args([
            "--toggle-collect=instructions::rows::counted",
            "--dump-after=instructions::rows::counted",
        ])
        .arg(format!(
            "--callgrind-out-file={}",
            folder.join("row").display()
        ))
        .arg(env::current_exe()?)
        .arg(UNDER_CALLGRIND)
        .args(filters)
        .output()
        .map_err(|error| format!("cannot run valgrind, which this benchmark needs: {error}"))?;
    if !output.status.success() || output.stdout.is_empty() {
        return Err(format!(
            "no row was measured\n{}",
            String::from_utf8_lossy(&output.stderr)
        )
        .into());
    }

    println!("| operation | instructions | budget |\n|---|--:|--:|");
    let mut all_kept = true;
    for (line, number) in String::from_utf8(output.stdout)?.lines().zip(1..) {
        let (name, budget) = line.split_once('\t').ok_or("a row has no budget column")?;
        let each = total(folder.join(format!("row.{number}")))? / OPERATIONS as u64;
        let is_over = budget.parse().is_ok_and(|budget: u64| each > budget);
        println!(
            "| {name} | {each} | {budget}{} |",
            if is_over { ", OVER" } else { "" }
        );
        all_kept &= !is_over;
    }
    Ok(all_kept)
}

fn total(profile: PathBuf) -> Result<u64, String> {
    let text =
        fs::read_to_string(&profile).map_err(|error| format!("{}: {error}", profile.display()))?;
    let total = text
        .lines()
        .find_map(|line| line.strip_prefix("totals: ")?.parse().ok());
    total
        .filter(|total| *total > 0)
        .ok_or_else(|| format!("{} counts nothing", profile.display()))
}
