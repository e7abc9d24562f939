//! Draws chosen rows of a table as SVG.

use crate::table::Table;

const WIDTH: f64 = 800.0;
const UNIT: &str = "comparisons per access";
const INK: &str = "#222";
const GRID: &str = "#e2e2e2";
/// Distinct under the common kinds of colour blindness. A chart's subject comes first.
const COLOURS: [&str; 8] = [
    "#d55e00", "#0072b2", "#009e73", "#b5588c", "#b07c00", "#3f97c9", "#222222", "#777777",
];

/// One line a row, over evenly spaced columns, each named at its right-hand end.
pub fn lines(table: &Table, rows: &[&str]) -> String {
    let (left, right, top, bottom) = (56.0, 570.0, 64.0, 380.0);
    let scale = Scale::covering(table, rows);
    let gaps = (table.columns.len() - 1).max(1) as f64;
    let x = |column: usize| left + (right - left) * column as f64 / gaps;
    let y = |value: f64| bottom - (bottom - top) * value / scale.end;

    let mut svg = Svg::new(&table.title, bottom + 56.0);
    for tick in scale.ticks() {
        svg.polyline(&[(left, y(tick)), (right, y(tick))], GRID, 1);
        svg.text((left - 10.0, y(tick)), "end", INK, &tick.to_string());
    }
    for (column, name) in table.columns.iter().enumerate() {
        svg.text((x(column), bottom + 16.0), "middle", INK, name);
    }
    svg.text(
        ((left + right) / 2.0, bottom + 38.0),
        "middle",
        INK,
        table.axis,
    );

    let mut ends = Vec::new();
    for (&name, colour) in rows.iter().zip(COLOURS.iter().cycle()) {
        let means = table.row(name).means.iter().enumerate();
        let points: Vec<_> = means.map(|(i, &mean)| (x(i), y(mean))).collect();
        svg.polyline(&points, colour, 2);
        points.iter().for_each(|&point| svg.dot(point, colour));
        ends.push((y(table.latest(name)), name, colour));
    }
    // Names of lines that end close together are stacked upwards, clear of the axis.
    ends.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut free = bottom;
    for (end, name, colour) in ends {
        let level = end.min(free);
        svg.polyline(&[(right + 6.0, end), (right + 20.0, level)], colour, 1);
        svg.text((right + 24.0, level), "start", colour, name);
        free = level - 16.0;
    }
    svg.finish()
}

/// One panel of bars a column, on a common scale. Each group of rows has a colour.
pub fn bars(table: &Table, groups: &[&[&str]]) -> String {
    let (left, top, pitch) = (230.0, 88.0, 22.0);
    let rows = groups.concat();
    let scale = Scale::covering(table, &rows);
    let panel = (WIDTH - left) / table.columns.len() as f64;
    let x = |column: usize| left + panel * column as f64;

    let mut svg = Svg::new(&table.title, top + pitch * rows.len() as f64 + 8.0);
    for (column, name) in table.columns.iter().enumerate() {
        svg.text((x(column), top - pitch), "start", INK, name);
    }
    let mut y = top;
    for (&group, colour) in groups.iter().zip(COLOURS.iter().cycle()) {
        for name in group {
            svg.text((left - 10.0, y), "end", INK, name);
            for (column, mean) in table.row(name).means.iter().enumerate() {
                let end = x(column) + (panel - 44.0) * mean / scale.end;
                svg.polyline(&[(x(column), y), (end, y)], colour, 15);
                svg.text((end + 4.0, y), "start", INK, &format!("{mean:.1}"));
            }
            y += pitch;
        }
    }
    svg.finish()
}

/// An axis from zero with round ticks.
struct Scale {
    step: f64,
    end: f64,
}

impl Scale {
    fn covering(table: &Table, rows: &[&str]) -> Self {
        let values = rows.iter().flat_map(|name| &table.row(name).means);
        let highest = values.copied().fold(1.0, f64::max);
        let step = 2f64.powf((highest / 8.0).log2().ceil());
        let end = (highest / step).ceil() * step;
        Self { step, end }
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        let ticks = (0..).map(|i| f64::from(i) * self.step);
        ticks.take_while(|&tick| tick <= self.end)
    }
}

type Point = (f64, f64);

struct Svg(Vec<String>);

impl Svg {
    fn new(title: &str, height: f64) -> Self {
        let title = escape(title);
        let mut svg = Self(vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, DejaVu Sans, sans-serif" font-size="13">"#
            ),
            format!("<title>{title}</title>"),
            r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
            format!(r#"<text x="16" y="24" font-size="16" font-weight="bold">{title}</text>"#),
        ]);
        svg.text((16.0, 41.0), "start", "#666", UNIT);
        svg
    }

    /// Writes `text` centred vertically on `y`.
    fn text(&mut self, (x, y): Point, anchor: &str, colour: &str, text: &str) {
        let (y, text) = (y + 4.5, escape(text));
        self.0.push(format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
        ));
    }

    fn polyline(&mut self, points: &[Point], colour: &str, width: u32) {
        let points: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.0.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
            points.join(" ")
        ));
    }

    fn dot(&mut self, (x, y): Point, colour: &str) {
        self.0.push(format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#
        ));
    }

    fn finish(self) -> String {
        self.0.join("\n") + "\n</svg>\n"
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
