//! Repeats the experiments of "Learning-Augmented Binary Search Trees" (Lin, Luo and
//! Woodruff) by counting comparisons. `docs/paper.md` discusses the results.
//!
//! ```text
//! cargo run --release --example paper -- [FOLDER] [--trials N] [--trace FILE]...
//! ```

mod chart;
mod cost;
mod model;
mod real;
mod synthetic;
mod table;
mod theory;
mod trace;
mod two_three;
mod workload;

use std::error::Error;
use std::io::{self, Write};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use model::CharacterModel;
use synthetic::{AVL, B_TREE, ENTROPY_BOUND, LEARNED, RANDOM, RED_BLACK, SPLAY, TIERED};
use table::Table;
use trace::Trace;

const USAGE: &str = "\
usage: paper [FOLDER] [--trials N] [--trace FILE]...

  FOLDER        where to write the SVG charts (default target/paper)
  --trials N    seeded runs to average for each figure (default 20)
  --trace FILE  a trace with one key a line, plain or gzip; may be repeated
                (default: three under $HOTROOT_DATA/traces, or generated ones)";

struct Options {
    folder: PathBuf,
    trials: u32,
    traces: Vec<PathBuf>,
}

fn main() -> ExitCode {
    if env::args_os().any(|arg| arg == "--help" || arg == "-h") {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    let options = parse_options().map_err(|problem| format!("{problem}\n\n{USAGE}").into());
    match options.and_then(|options| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn parse_options() -> Result<Options, String> {
    let (mut folder, mut trials, mut traces) = (None, 20, Vec::new());
    let mut args = env::args_os().skip(1);
    while let Some(arg) = args.next() {
        if arg == "--trace" {
            traces.push(args.next().ok_or("--trace needs a file")?.into());
        } else if arg == "--trials" {
            let count: Option<NonZeroU32> = args.next().and_then(|n| n.to_str()?.parse().ok());
            trials = count.ok_or("--trials needs a whole number above 0")?.get();
        } else if folder.is_none() && !arg.as_encoded_bytes().starts_with(b"-") {
            folder = Some(arg.into());
        } else {
            return Err(format!("unexpected argument `{}`", arg.display()));
        }
    }
    Ok(Options {
        folder: folder.unwrap_or_else(|| "target/paper".into()),
        trials,
        traces,
    })
}

fn run(options: &Options) -> Result<(), Box<dyn Error>> {
    let Options { folder, trials, .. } = options;
    let traces = match &*options.traces {
        [] => Trace::standard()?,
        paths => paths
            .iter()
            .map(|path| Trace::read(path))
            .collect::<Result<_, _>>()?,
    };
    fs::create_dir_all(folder).map_err(|e| format!("cannot create {}: {e}", folder.display()))?;
    let save = |name: &str, svg: String| {
        let path = folder.join(format!("paper-{name}.svg"));
        fs::write(&path, svg).map_err(|e| format!("cannot write {}: {e}", path.display()))
    };
    let show = |table: Table| writeln!(io::stdout(), "{table}").map(|()| table);
    writeln!(
        io::stdout(),
        "Comparisons per access. Trials for each figure: {trials}. \
         ± is the largest standard error in its row.\n"
    )?;

    let trees = [
        LEARNED,
        SPLAY,
        RED_BLACK,
        AVL,
        B_TREE,
        RANDOM,
        TIERED,
        ENTROPY_BOUND,
    ];
    for exponent in [1.0, 1.25] {
        let table = show(synthetic::varying_size(exponent, *trials))?;
        save(&format!("zipf-{exponent}"), chart::lines(&table, &trees))?;
    }
    let table = show(synthetic::varying_exponent(*trials))?;
    save("skew", chart::lines(&table, &trees))?;
    show(synthetic::top_k(*trials))?;
    show(synthetic::sorted_heat(*trials))?;

    let train = |trace: Trace| {
        let model = CharacterModel::train(&trace.training);
        (trace, model)
    };
    let traces: Vec<_> = traces.into_iter().map(train).collect();
    let table = show(real::growing_error(&traces, *trials))?;
    save("error", chart::lines(&table, &table.row_names()))?;

    show(real::model_scores(&traces))?;
    let table = show(real::whole_traces(&traces, *trials))?;
    let mut groups: Vec<&[&str]> = real::ORACLES.iter().map(|rows| &rows[..]).collect();
    groups.extend([&[TIERED][..], &trees[1..6], &[ENTROPY_BOUND]]);
    save("traces", chart::bars(&table, &groups))?;
    for trace in &traces {
        show(real::hottest_keys(trace, *trials))?;
    }
    eprintln!("The charts are in {}.", folder.display());
    Ok(())
}
