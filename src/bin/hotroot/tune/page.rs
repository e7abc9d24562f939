//! The page that `--html` writes. It has no script and loads nothing.

use html_escape::encode_text;

use super::charts;
use super::report::{Report, TIMED_LEGEND};
use super::trial::Trial;
use crate::input::text;
use crate::output::count;
use crate::skew::{HotKey, Skew};

const STYLE: &str = "\
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
       max-width: 840px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin-top: 2em }
pre { background: #f5f7fa; padding: 1em; white-space: pre-wrap }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .5em; border-bottom: 1px solid #e4e7eb; text-align: right; white-space: pre }
th:first-child, td:first-child { text-align: left }
td:last-child { white-space: normal }
svg { max-width: 100%; height: auto }
";

pub fn render(report: &Report, skew: &Skew, hottest: &[HotKey]) -> String {
    let name = encode_text(&report.trace);
    let (scope, counted_legend) = (report.scope(), report.counted_legend());
    let (verdict, code) = (report.verdict().join("<br>"), report.code());
    let code = encode_text(&code);
    let time_by_memory = charts::time_by_memory(report);
    let timed = table(&report.timed_rows());
    let skew_curve = charts::skew_curve(skew);
    let hits = charts::heat_map(report, report.hits_name(), Trial::hits);
    let recall = charts::heat_map(report, "recall", |trial| trial.recall);
    let over_time = charts::hits_over_time(report);
    let counted = table(&report.counted_rows());
    let mut keys = vec![vec!["key".to_owned(), "accesses".to_owned()]];
    keys.extend(
        hottest
            .iter()
            .map(|hot| vec![text::printable(&hot.key), count(hot.accesses)]),
    );
    let keys = table(&keys);
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>hotroot tune: {name}</title>
<style>
{STYLE}</style>
<h1>Tuning for {name}</h1>
<p>{scope}</p>
<h2>Time against memory</h2>
{time_by_memory}
<p><strong>{verdict}</strong></p>
<pre>{code}</pre>
<p>{TIMED_LEGEND}</p>
{timed}
<h2>Skew</h2>
<p>The earlier the curve rises, the more learning pays.</p>
{skew_curve}
<h2>Width and depth</h2>
<p>Darker is better. Each cell also has the sketch's memory. The smallest that is nearly best is outlined.</p>
{hits}
{recall}
<h2>Hits over time</h2>
{over_time}
<h2>Every setting tried</h2>
<p>{counted_legend}</p>
{counted}
<h2>The hottest keys</h2>
{keys}
</html>
"#
    )
}

/// The first row is the header.
fn table(rows: &[Vec<String>]) -> String {
    let row = |(at, cells): (usize, &Vec<String>)| {
        let tag = if at == 0 { "th" } else { "td" };
        let cells = cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", encode_text(cell)));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let rows: String = rows.iter().enumerate().map(row).collect();
    format!("<div><table>\n{rows}</table></div>")
}
