//! The command line.

use std::path::PathBuf;

use crate::contender::Contender;
use crate::row::Result;

const DEFAULT_ROUNDS: usize = 5;

pub fn usage(contenders: &[Contender]) -> String {
    format!(
        "\
Usage: cargo bench -p hotroot-compare -- [OPTIONS] [ROW]...

A ROW picks the row with that id, or else every row whose id contains it.

  --list         list the rows and measure nothing
  --all          add the rows and contenders that run only on request
  --only A,B     run only these contenders
  --rounds N     turns that each contender takes (default {DEFAULT_ROUNDS})
  --chart FILE   write an SVG bar chart of the headline rows
  --help         print this

Contenders: {}",
        ids(contenders)
    )
}

fn ids(contenders: &[Contender]) -> String {
    let ids: Vec<_> = contenders.iter().map(|contender| contender.id).collect();
    ids.join(", ")
}

#[derive(Default)]
pub struct Options {
    pub filters: Vec<String>,
    pub rounds: usize,
    pub chart: Option<PathBuf>,
    pub all: bool,
    pub list: bool,
    pub help: bool,
    only: Vec<Contender>,
}

impl Options {
    pub fn parse(arguments: impl Iterator<Item = String>, known: &[Contender]) -> Result<Self> {
        let mut arguments = arguments.filter(|argument| argument != "--bench");
        let mut options = Self {
            rounds: DEFAULT_ROUNDS,
            ..Self::default()
        };
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{argument} needs a value"));
            match argument.as_str() {
                "--help" | "-h" => options.help = true,
                "--all" => options.all = true,
                "--list" => options.list = true,
                "--chart" => options.chart = Some(value()?.into()),
                "--rounds" => {
                    let rounds = value()?.parse().ok().filter(|&rounds| rounds > 0);
                    options.rounds = rounds.ok_or("--rounds needs a number above 0")?;
                }
                "--only" => {
                    for id in value()?.split(',') {
                        let found = known.iter().find(|contender| contender.id == id);
                        let unknown = || format!("no contender `{id}`; there are {}", ids(known));
                        options.only.push(*found.ok_or_else(unknown)?);
                    }
                }
                flag if flag.starts_with('-') => {
                    return Err(format!("unknown option {flag}; try --help").into());
                }
                _ => options.filters.push(argument),
            }
        }
        Ok(options)
    }

    pub fn limits_contenders(&self) -> bool {
        !self.only.is_empty()
    }

    pub fn admits(&self, contender: Contender) -> bool {
        if self.only.is_empty() {
            self.all || !contender.on_request
        } else {
            self.only.contains(&contender)
        }
    }

    /// Those of `field` that take part in this run.
    pub fn admitted(&self, field: &[Contender]) -> impl Iterator<Item = Contender> {
        field
            .iter()
            .copied()
            .filter(|&contender| self.admits(contender))
    }
}
