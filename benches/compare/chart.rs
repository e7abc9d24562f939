//! Draws the headline rows as an SVG bar chart, all on one linear scale.

use std::error::Error;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::headline::{Group, Kind};
use crate::report::figure;

const WIDTH: u32 = 760;
const LINE: u32 = 19;

impl Kind {
    fn fill(self) -> ShapeStyle {
        match self {
            Self::Ours => RGBColor(217, 72, 15).filled(),
            Self::Unlearned => RGBColor(247, 178, 140).filled(),
            Self::Ordered => RGBColor(76, 110, 145).filled(),
            Self::Unordered => RGBColor(180, 188, 196).filled(),
        }
    }
}

/// Returns `None` if there is nothing to draw.
pub fn render(groups: &[Group]) -> Option<String> {
    let bars = groups.iter().flat_map(|group| &group.bars);
    let slowest = bars.map(|bar| bar.nanoseconds).reduce(f64::max)?;
    let mut svg = String::new();
    draw(&mut svg, groups, slowest).expect("drawing to a string cannot fail");
    Some(svg)
}

fn draw(svg: &mut String, groups: &[Group], slowest: f64) -> Result<(), Box<dyn Error>> {
    let lines: i32 = groups.iter().map(|group| group.bars.len() as i32 + 2).sum();
    let area = SVGBackend::with_string(svg, (WIDTH, (lines as u32 + 3) * LINE)).into_drawing_area();
    area.fill(&WHITE)?;
    let font = |style, align| {
        TextStyle::from(("sans-serif", 15, style)).pos(Pos::new(align, VPos::Center))
    };
    let plain = font(FontStyle::Normal, HPos::Left);
    let title = "Nanoseconds an operation, 1M keys (shorter is faster)";
    area.draw(&Text::new(
        title,
        (16, 14),
        ("sans-serif", 20, FontStyle::Bold),
    ))?;

    let mut chart = ChartBuilder::on(&area);
    chart
        .margin_top(2 * LINE)
        .margin_bottom(LINE)
        .margin_left(170)
        .margin_right(60);
    let chart = chart.build_cartesian_2d(0.0..slowest, lines..0)?;
    let plot = chart.plotting_area();
    // Names are written in Markdown, for the tables.
    let label = |at, name: &str, shift, font| {
        plot.draw(&(EmptyElement::at(at) + Text::new(name.replace('`', ""), (shift, 0), font)))
    };
    let mut line = 0;
    for group in groups {
        line += 1;
        label(
            (0.0, line),
            group.title,
            -154,
            font(FontStyle::Bold, HPos::Left),
        )?;
        line += 1;
        for bar in &group.bars {
            let (start, end) = ((0.0, line), (bar.nanoseconds, line));
            plot.draw(&PathElement::new(
                [start, end],
                bar.kind.fill().stroke_width(13),
            ))?;
            label(start, bar.name, -8, font(FontStyle::Normal, HPos::Right))?;
            label(end, &figure(bar.nanoseconds), 6, plain.clone())?;
            line += 1;
        }
    }
    Ok(area.present()?)
}
