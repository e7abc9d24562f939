//! Finds and reads the real data.
//!
//! `HOTROOT_DATA` names a directory that holds
//! - `traces/*.txt.gz`, one key a line, each of which becomes a row, and
//! - `routes/routeviews-2015-v4.txt.gz` and `-v6.txt.gz`, one `prefix<TAB>value` a line.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use crate::row::Result;
use crate::workload::{Heat, Picker};

const SUFFIX: &str = ".txt.gz";

pub struct Data {
    root: Option<PathBuf>,
    /// In order of name. Without real data, a single generated one.
    pub traces: Vec<Trace>,
}

impl Data {
    pub fn locate() -> Result<Self> {
        let root = env::var_os("HOTROOT_DATA").filter(|root| !root.is_empty());
        let mut data = Self {
            root: root.map(PathBuf::from),
            traces: Vec::new(),
        };
        let names = match &data.root {
            Some(root) => names_in(&root.join("traces"))
                .map_err(|error| format!("HOTROOT_DATA: {}/traces: {error}", root.display()))?,
            None => vec!["generated".to_owned()],
        };
        for name in names {
            let path = data.file("traces", &name);
            data.traces.push(Trace { name, path });
        }
        Ok(data)
    }

    pub fn is_real(&self) -> bool {
        self.root.is_some()
    }

    pub fn file(&self, folder: &str, name: &str) -> Option<PathBuf> {
        Some(
            self.root
                .as_ref()?
                .join(folder)
                .join(format!("{name}{SUFFIX}")),
        )
    }
}

fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        names.extend(
            name.to_string_lossy()
                .strip_suffix(SUFFIX)
                .map(String::from),
        );
    }
    names.sort();
    Ok(names)
}

#[derive(Clone)]
pub struct Trace {
    pub name: String,
    path: Option<PathBuf>,
}

impl Trace {
    pub fn is_real(&self) -> bool {
        self.path.is_some()
    }

    /// The keys, one a line.
    pub fn text(&self) -> Result<String> {
        if let Some(path) = &self.path {
            return read_lines(path);
        }
        let mut picker = Picker::new(Heat::Drifting(100), 100_000, 1);
        Ok((0..1_000_000)
            .map(|_| picker.pick().to_string() + "\n")
            .collect())
    }
}

/// Unpacks a file that has at least one line.
pub fn read_lines(path: &Path) -> Result<String> {
    let mut text = String::new();
    match File::open(path).and_then(|file| MultiGzDecoder::new(file).read_to_string(&mut text)) {
        Ok(0) => Err(format!("{} is empty", path.display()).into()),
        Ok(_) => Ok(text),
        Err(error) => Err(format!("{}: {error}", path.display()).into()),
    }
}
