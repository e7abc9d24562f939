//! Draws the page's charts. Each is an SVG image that also stands alone, and holds no text from
//! the trace.

use std::collections::BTreeSet;
use std::error::Error;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::Report;
use super::sweep::{DEPTHS, SKETCHES};
use super::trial::{Setting, Trial};
use crate::output::{bytes, count, percent, ratio};
use crate::skew::Skew;

const FONT: (&str, u32) = ("sans-serif", 16);
const INK: RGBColor = RGBColor(31, 41, 51);
const GREY: RGBColor = RGBColor(123, 135, 148);
const BLUE: RGBColor = RGBColor(11, 105, 163);
const PALE_BLUE: RGBColor = RGBColor(150, 200, 235);
const ORANGE: RGBColor = RGBColor(217, 100, 10);

type Drawn<T = ()> = Result<T, Box<dyn Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// An axis from zero: its name, its end, and how it spells a value.
struct Axis<'a>(&'a str, f64, fn(&f64) -> String);

fn image(title: &str, height: u32, draw: impl FnOnce(&Area) -> Drawn) -> String {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (840, height)).into_drawing_area();
    let draw_all = move || -> Drawn {
        area.fill(&WHITE)?;
        draw(&area.titled(title, (FONT.0, 18))?)?;
        Ok(area.present()?)
    };
    draw_all().expect("drawing to a string cannot fail");
    svg
}

fn plot<'a, 'b: 'a>(area: &'a Area<'b>, x: Axis, y: Axis) -> Drawn<Chart<'a, 'b>> {
    let mut chart = ChartBuilder::on(area)
        .margin(12)
        .margin_right(36)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..x.1, 0.0..y.1)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(INK.mix(0.12))
        .label_style(FONT)
        .x_labels(8)
        .y_labels(6)
        .x_desc(x.0)
        .y_desc(y.0)
        .x_label_formatter(&x.2)
        .y_label_formatter(&y.2)
        .draw()?;
    Ok(chart)
}

fn centred(colour: &RGBColor) -> TextStyle<'_> {
    TextStyle::from(FONT)
        .color(colour)
        .pos(Pos::new(HPos::Center, VPos::Center))
}

pub fn time_by_memory(report: &Report) -> String {
    let mebibytes = |bytes: usize| bytes as f64 / f64::from(1 << 20);
    let mut points = Vec::new();
    for (trial, timed) in report.timed() {
        let at = (mebibytes(timed.memory_bytes), timed.ns_per_lookup);
        let is = |other: &Trial| other.setting == trial.setting;
        points.push(match (is(&report.recommended), is(&report.default)) {
            (true, true) => (at, ORANGE, "default, recommended".to_owned(), 18),
            (true, false) => (at, ORANGE, "recommended".to_owned(), 18),
            (false, true) => (at, BLUE, "default".to_owned(), -16),
            (false, false) => (
                at,
                PALE_BLUE,
                trial.setting.front.map(count).unwrap_or_default(),
                -14,
            ),
        });
    }
    let peers = report.peers.iter().map(|peer| {
        let at = (mebibytes(peer.memory_bytes), peer.ns_per_lookup);
        (at, INK, peer.name.to_owned(), -16)
    });
    points.extend(peers);
    // The pale points are drawn first, underneath.
    points.sort_by_key(|point| point.1 != PALE_BLUE);
    let (right, top) = points
        .iter()
        .fold((1e-3, 1.0), |(right, top), ((x, y), ..)| {
            (x.max(right), y.max(top))
        });
    let rounded = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
    image(
        "Lower and further left is better. A number is the size of a limited front.",
        400,
        |area| {
            let x = Axis("whole memory, MiB", right * 1.12, rounded);
            let mut chart = plot(area, x, Axis("ns a lookup", top * 1.15, rounded))?;
            chart.draw_series(points.into_iter().map(|(at, colour, name, rise)| {
                let dot = EmptyElement::at(at) + Circle::new((0, 0), 6, colour.filled());
                dot + Text::new(name, (0, rise), centred(&INK))
            }))?;
            Ok(())
        },
    )
}

/// A line's name, its pen, and its points.
type Line<'a> = (&'a str, ShapeStyle, Vec<(f64, f64)>);

/// Plots shares from 0 to 100%.
fn lines(title: &str, x: Axis, lines: Vec<Line>, legend: SeriesLabelPosition) -> String {
    image(title, 340, |area| {
        let mut chart = plot(
            area,
            x,
            Axis("", 1.0, |share| format!("{:.0}%", share * 100.0)),
        )?;
        for (name, pen, points) in lines {
            let key = move |(x, y)| PathElement::new([(x, y), (x + 22, y)], pen);
            chart
                .draw_series(LineSeries::new(points, pen))?
                .label(name)
                .legend(key);
        }
        let mut labels = chart.configure_series_labels();
        Ok(labels
            .position(legend)
            .label_font(FONT)
            .background_style(WHITE.mix(0.8))
            .draw()?)
    })
}

pub fn skew_curve(skew: &Skew) -> String {
    let keys = skew.ranked().len();
    let total = skew.ranked().iter().map(|&(_, count)| count).sum();
    let (mut curve, mut even) = (Vec::new(), Vec::new());
    let (mut sum, mut next_plotted) = (0, 1);
    for (rank, &(_, count)) in (1..).zip(skew.ranked()) {
        sum += count;
        if rank == next_plotted || rank == keys {
            let x = (rank as f64).log10();
            curve.push((x, ratio(sum, total)));
            even.push((x, ratio(rank as u64, keys as u64)));
            next_plotted = rank + rank.div_ceil(10);
        }
    }
    let decade = |power: &f64| match power.fract() == 0.0 {
        true => count(10_u64.pow(*power as u32)),
        false => String::new(),
    };
    let x = Axis(
        "hottest keys (log scale)",
        (keys.max(2) as f64).log10(),
        decade,
    );
    let series = vec![
        ("this trace", BLUE.stroke_width(3), curve),
        ("with no skew", GREY.into(), even),
    ];
    lines(
        "Share of accesses that go to the hottest keys",
        x,
        series,
        SeriesLabelPosition::UpperLeft,
    )
}

/// The front that the sketches were compared on, if it is limited.
fn with_front(report: &Report) -> String {
    let front = report.exact.setting.front;
    front.map_or_else(String::new, |front| {
        format!(", with a front of {}", count(front))
    })
}

pub fn hits_over_time(report: &Report) -> String {
    let points = |trial: &Trial| {
        trial
            .history
            .iter()
            .map(|&(end, hits)| (end as f64, hits))
            .collect()
    };
    let default = Setting {
        front: report.exact.setting.front,
        ..report.default.setting
    };
    let default = report.trials.iter().find(|trial| trial.setting == default);
    let default = default.map(|trial| ("default sketch", PALE_BLUE.stroke_width(7), points(trial)));
    let series = default.into_iter().chain([
        (
            "smallest that is nearly best",
            ORANGE.stroke_width(3),
            points(&report.grid_choice),
        ),
        ("exact counts", INK.into(), points(&report.exact)),
    ]);
    let x = Axis(
        "accesses (the second half is scored)",
        report.accesses as f64,
        |n| count(*n as u64),
    );
    let title = format!("Share of {}{}", report.hits_name(), with_front(report));
    lines(&title, x, series.collect(), SeriesLabelPosition::LowerRight)
}

/// A measure by width and depth, with a block of rows for each kind of sketch.
pub fn heat_map(report: &Report, name: &str, measure: fn(&Trial) -> f64) -> String {
    let grid = report.exact.setting;
    let in_grid = |trial: &&Trial| {
        let Setting {
            depth,
            half_life,
            front,
            ..
        } = trial.setting;
        (half_life, front) == (grid.half_life, grid.front) && DEPTHS.contains(&depth)
    };
    let trials: Vec<&Trial> = report.trials.iter().filter(in_grid).collect();
    // The default's width would add a column with one cell.
    let shown = trials
        .iter()
        .filter(|trial| trial.setting.depth == 1 || trial.setting == report.grid_choice.setting);
    let widths: BTreeSet<usize> = shown.map(|trial| trial.setting.width).collect();
    let values = || trials.iter().map(|trial| measure(trial));
    let best = values().fold(0.0, f64::max);
    // A spread of a point or two should not look like the difference between good and bad.
    let spread = (best - values().fold(1.0, f64::min)).max(0.1);
    let half_life = count(grid.half_life);
    let title = format!(
        "Counted {name}, at a half-life of {half_life}{}",
        with_front(report)
    );
    image(&title, 340, |area| {
        let write = |cell: &Area, text: &str, drop: i32, colour| {
            let (width, height) = cell.dim_in_pixel();
            cell.draw_text(
                text,
                &centred(colour),
                (width as i32 / 2, height as i32 / 2 + drop),
            )
        };
        let rows = area.split_evenly((1 + SKETCHES.len() * DEPTHS.len(), 1));
        let mut rows = rows.iter().map(|row| {
            let (label, rest) = row.split_horizontally(170);
            (label, rest.split_evenly((1, widths.len())))
        });
        for (label, cells) in rows.by_ref().take(1) {
            write(&label, "width", 8, &INK)?;
            for (cell, &width) in cells.iter().zip(&widths) {
                write(cell, &count(width), 8, &INK)?;
            }
        }
        let shapes = SKETCHES
            .into_iter()
            .flat_map(|sketch| DEPTHS.map(|depth| (sketch, depth)));
        for ((label, cells), (sketch, depth)) in rows.zip(shapes) {
            write(&label, &format!("{sketch}, depth {depth}"), 0, &INK)?;
            for (cell, &width) in cells.iter().zip(&widths) {
                let setting = Setting {
                    sketch,
                    width,
                    depth,
                    ..grid
                };
                let Some(trial) = trials.iter().find(|trial| trial.setting == setting) else {
                    continue;
                };
                let is_choice = setting == report.grid_choice.setting;
                if is_choice {
                    cell.fill(&ORANGE)?;
                }
                let (lightness, edge) = (
                    0.3 + 0.66 * (best - measure(trial)) / spread,
                    1 + 3 * i32::from(is_choice),
                );
                cell.margin(edge, edge, edge, edge)
                    .fill(&HSLColor(0.57, 0.7, lightness))?;
                let ink = if lightness < 0.53 { &WHITE } else { &INK };
                write(cell, &percent(measure(trial)), -8, ink)?;
                write(cell, &bytes(trial.sketch_bytes), 8, ink)?;
            }
        }
        Ok(())
    })
}
