//! The page that `--html` writes. It has no script and loads nothing.

use std::error::Error;

use html_escape::encode_text;
use plotters::prelude::*;

use super::advice::Advice;
use super::trial::{Setting, Trial};
use crate::input::Trace;
use crate::output::count;
use crate::race::PEER_NAMES;
use crate::skew::Skew;

/// A named line of points. A line of one point is a dot.
type Series = (String, Vec<(f64, f64)>);

pub fn render(advice: &Advice, text: &str, trace: &Trace) -> String {
    let hottest = Skew::of(&trace.accesses, trace.keys.len()).hottest(trace, 10);
    let text = format!("{text}\nThe hottest keys:\n{}", hottest.1);
    let (text, by_width, by_memory) = (encode_text(&text), by_width(advice), by_memory(advice));
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>hotroot tune</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>body {{ font-family: sans-serif; max-width: 840px; margin: 2em auto; padding: 0 1em }}
pre {{ overflow-x: auto }} svg {{ max-width: 100%; height: auto }}</style>
<h2>What width and depth buy</h2>
{by_width}<h2>Time against memory</h2>
{by_memory}<h2>Figures and advice</h2><pre>{text}</pre></html>
"#
    )
}

fn by_width(advice: &Advice) -> String {
    let point = |t: &Trial| ((t.setting.width as f64).log2(), advice.measure(t).1);
    let lines = advice.sweep.grid.iter().map(|row| {
        let Setting { sketch, depth, .. } = row[0].setting;
        let name = format!("{sketch}, depth {depth}");
        (name, row.iter().map(point).collect())
    });
    let width = |power: &f64| match power.fract() == 0.0 {
        true => count(power.exp2() as u64),
        false => String::new(),
    };
    let measure = advice.measure(&advice.sweep.exact).0;
    chart(["width", measure], width, lines.collect())
}

fn by_memory(advice: &Advice) -> String {
    let dot = |t: &Trial| vec![(t.memory_bytes as f64 / f64::from(1 << 20), t.ns_per_lookup)];
    let ours = advice.timed.iter().map(|trial| {
        let (Setting { width, depth, .. }, role) = (trial.setting, advice.role(trial));
        let front = trial.setting.front.map_or("all".to_owned(), count);
        let name = format!("{width} by {depth}, front {front} {role}");
        (name, dot(trial))
    });
    let peers = PEER_NAMES.iter().zip(&advice.peers);
    let dots = ours.chain(peers.map(|(name, peer)| (name.to_string(), dot(peer))));
    let size = |size: &f64| format!("{size:.2}");
    chart(["whole memory, MiB", "ns a lookup"], size, dots.collect())
}

/// An SVG image that stands alone, with no text from the trace.
fn chart([x, y]: [&str; 2], spell_x: fn(&f64) -> String, series: Vec<Series>) -> String {
    const FONT: (&str, u32) = ("sans-serif", 16);
    let range = |pick: fn(&(f64, f64)) -> f64| {
        let values = series.iter().flat_map(|line| &line.1).map(pick);
        let (least, most) = values.fold((f64::MAX, 0.0), |(a, b), v| (v.min(a), v.max(b)));
        let margin = ((most - least) / 20.0).max(0.01);
        least - margin..most + margin
    };
    let mut svg = String::new();
    let mut draw = || -> Result<(), Box<dyn Error>> {
        let area = SVGBackend::with_string(&mut svg, (840, 360)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder.margin(12).margin_right(280);
        builder.x_label_area_size(44).y_label_area_size(64);
        let mut chart = builder.build_cartesian_2d(range(|p| p.0), range(|p| p.1))?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).label_style(FONT).y_labels(6);
        mesh.x_desc(x)
            .y_desc(y)
            .x_label_formatter(&spell_x)
            .draw()?;
        for (at, (name, points)) in series.iter().enumerate() {
            let (pen, row) = (Palette99::pick(at).filled(), 24 + 26 * at as i32);
            chart
                .draw_series(LineSeries::new(points.clone(), pen.stroke_width(2)).point_size(4))?;
            area.draw(&Circle::new((582, row + 6), 5, pen))?;
            area.draw_text(name, &FONT.into(), (594, row))?;
        }
        Ok(area.present()?)
    };
    draw().expect("drawing to a string cannot fail");
    svg
}
