//! The page that `--html` writes. It has no script and loads nothing.

use super::charts;
use super::report::{COLUMNS, Report};
use crate::input::text;
use crate::output::count;
use crate::skew::{HotKey, Skew};

const STYLE: &str = "\
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
       max-width: 840px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin-top: 2em }
pre { background: #f5f7fa; padding: 1em; overflow-x: auto }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .6em; border-bottom: 1px solid #e4e7eb; text-align: right; white-space: pre }
th:last-child, td:last-child { text-align: left }
";

pub fn render(report: &Report, skew: &Skew, hottest: &[HotKey]) -> String {
    let name = escape(&report.trace);
    let (scope, legend) = (report.scope(), report.legend());
    let verdict = report.verdict().join("<br>");
    let code = escape(&report.builder_code());
    let skew_curve = charts::skew_curve(skew);
    let hits = charts::heat_map(&report.sweep, "Front hit ratio", |trial| {
        trial.front_hit_ratio
    });
    let recall = charts::heat_map(&report.sweep, "Recall", |trial| trial.recall);
    let over_time = charts::hits_over_time(&report.sweep, report.accesses);
    let trials = table(COLUMNS, report.rows());
    let key_row = |hot: &HotKey| [count(hot.accesses), text::printable(&hot.key)];
    let hottest = table(["accesses", "key"], hottest.iter().map(key_row));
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
<p><strong>{verdict}</strong></p>
<pre>{code}</pre>
<h2>Skew</h2>
<p>The share of accesses that go to the hottest keys. The earlier it rises, the more learning pays.</p>
{skew_curve}
<h2>Width and depth</h2>
<p>Darker is better. Each cell also has the sketch's memory, and the recommended one is outlined.</p>
{hits}
{recall}
<h2>Front hit ratio over time</h2>
{over_time}
<h2>Every setting tried</h2>
<p>{legend}</p>
{trials}
<h2>The hottest keys</h2>
{hottest}
</html>
"#
    )
}

fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let row = |tag: &str, cells: [String; N]| {
        let cells = cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell)));
        format!("<tr>{}</tr>\n", cells.concat())
    };
    let body: String = rows.into_iter().map(|cells| row("td", cells)).collect();
    let head = row("th", head.map(str::to_owned));
    format!("<div><table>\n{head}{body}</table></div>")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
