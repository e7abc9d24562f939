//! The lines of the table, each a figure beside its target.

use crate::support::Kind;

pub fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::Map => "map",
        Kind::Routes => "route table",
        Kind::Ranges => "range map",
        Kind::Cache => "cache",
    }
}

pub fn print_heading() {
    println!("| scenario | measured | at most | result |\n|---|--:|--:|---|");
}

/// `measured` is `None` if the system does not tell, and infinite if the benchmark gave up waiting.
pub fn print(scenario: &str, measured: Option<f64>, most: f64, unit: &str) {
    let (figure, result) = match measured {
        None => ("unavailable".to_owned(), "–"),
        Some(f64::INFINITY) => ("gave up".to_owned(), "**short**"),
        Some(figure) => {
            let result = if figure <= most { "met" } else { "**short**" };
            let decimals = if unit.is_empty() { 0 } else { 2 };
            (format!("{figure:.decimals$}{unit}"), result)
        }
    };
    println!("| {scenario} | {figure} | {most}{unit} | {result} |");
}

/// A peer's figure, which has no target.
pub fn print_for_comparison(scenario: &str, figure: f64, unit: &str) {
    println!("| {scenario} | {figure:.2}{unit} | – | – |");
}
