//! The lines of the table, each a figure beside its target.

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
