//! Draws chosen rows of a table as SVG.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::table::Table;

const FONT: (&str, u32) = ("sans-serif", 16);
/// Distinct under the common kinds of colour blindness. A chart's subject comes first.
const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(181, 88, 140),
    RGBColor(176, 124, 0),
    RGBColor(63, 151, 201),
    RGBColor(34, 34, 34),
    RGBColor(119, 119, 119),
];

type Drawn = Result<(), Box<dyn Error>>;

/// One line a row, over evenly spaced columns, each named at its right-hand end.
pub fn lines(table: &Table, rows: &[&str]) -> String {
    let (last, top) = (table.columns.len() - 1, highest(table, rows) * 1.05);
    titled(table, 440, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin_right(230)
            .x_label_area_size(50)
            .y_label_area_size(56)
            .build_cartesian_2d(0..last.max(1), 0.0..top)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .y_max_light_lines(0)
            .label_style(FONT)
            .x_desc(table.axis)
            .x_labels(last + 1)
            .x_label_formatter(&|&at| table.columns.get(at).cloned().unwrap_or_default())
            .y_label_formatter(&f64::to_string)
            .draw()?;
        let mut ends = Vec::new();
        for (&name, colour) in rows.iter().zip(COLOURS.iter().cycle()) {
            let points = table.row(name).means.iter().copied().enumerate();
            chart.draw_series(
                LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3),
            )?;
            ends.push((table.latest(name), name, colour));
        }
        // Names of lines that end close together are stacked upwards, clear of the axis.
        ends.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut free = chart.backend_coord(&(last, 0.0)).1;
        for (end, name, colour) in ends {
            let level = chart.backend_coord(&(last, end)).1;
            let rise = (free - level).min(0);
            let link =
                EmptyElement::at((last, end)) + PathElement::new([(6, 0), (20, rise)], colour);
            let name = Text::new(name.to_owned(), (24, rise), font(HPos::Left).color(colour));
            chart.plotting_area().draw(&(link + name))?;
            free = level + rise - 16;
        }
        Ok(())
    })
}

/// One panel of bars a column, on a common scale. Each group of rows has a colour.
pub fn bars(table: &Table, groups: &[&[&str]]) -> String {
    let rows = groups.concat();
    let colours = groups.iter().zip(COLOURS.iter().cycle());
    let colours: Vec<_> = colours
        .flat_map(|(group, colour)| vec![colour; group.len()])
        .collect();
    titled(table, 22 * rows.len() as u32 + 90, |area| {
        let panels = area
            .margin(12, 12, 230, 0)
            .split_evenly((1, table.columns.len()));
        for (column, panel) in panels.iter().enumerate() {
            let chart = ChartBuilder::on(panel)
                .margin_right(44)
                .build_cartesian_2d(0.0..highest(table, &rows), rows.len()..0)?;
            let plot = chart.plotting_area();
            let label = |at, text: &str, shift, align| {
                plot.draw(
                    &(EmptyElement::at(at) + Text::new(text.to_owned(), (shift, 0), font(align))),
                )
            };
            label((0.0, 0), &table.columns[column], 0, HPos::Left)?;
            for ((line, name), colour) in (1..).zip(&rows).zip(&colours) {
                let mean = table.row(name).means[column];
                plot.draw(&PathElement::new(
                    [(0.0, line), (mean, line)],
                    colour.stroke_width(15),
                ))?;
                label((mean, line), &format!("{mean:.1}"), 4, HPos::Left)?;
                if column == 0 {
                    label((0.0, line), name, -10, HPos::Right)?;
                }
            }
        }
        Ok(())
    })
}

fn highest(table: &Table, rows: &[&str]) -> f64 {
    let values = rows.iter().flat_map(|name| &table.row(name).means);
    values.copied().fold(1.0, f64::max)
}

fn font(align: HPos) -> TextStyle<'static> {
    TextStyle::from(FONT).pos(Pos::new(align, VPos::Center))
}

fn titled(
    table: &Table,
    height: u32,
    draw: impl FnOnce(&DrawingArea<SVGBackend, Shift>) -> Drawn,
) -> String {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (800, height)).into_drawing_area();
    let draw_all = move || -> Drawn {
        area.fill(&WHITE)?;
        area.draw(&Text::new(
            &*table.title,
            (16, 12),
            (FONT.0, 20, FontStyle::Bold),
        ))?;
        area.draw(&Text::new("comparisons per access", (16, 34), FONT))?;
        draw(&area.margin(60, 0, 0, 0))?;
        Ok(area.present()?)
    };
    draw_all().expect("drawing to a string cannot fail");
    svg
}
