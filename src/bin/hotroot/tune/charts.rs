//! Draws the page's charts. Each is an SVG image that also stands alone, and holds no text from
//! the trace.

use std::collections::BTreeSet;

use super::sweep::{DEPTHS, SKETCHES, Sweep};
use super::trial::{Setting, Trial};
use crate::output::{bytes, count, percent, ratio};
use crate::skew::Skew;

const WIDTH: f64 = 840.0;
const INK: &str = "#1f2933";
const GREY: &str = "#7b8794";
const BLUE: &str = "#0b69a3";
const PALE_BLUE: &str = "#b3dcf5";
const ORANGE: &str = "#d9640a";

struct Svg(String);

impl Svg {
    fn new(title: &str, height: f64) -> Self {
        Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" \
             role=\"img\" font-family=\"system-ui, sans-serif\" font-size=\"13\">\n\
             <title>{title}</title>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
        ))
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, colour: &str, text: &str) {
        self.0 += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\" fill=\"{colour}\">{text}</text>\n"
        );
    }

    fn line(&mut self, points: impl IntoIterator<Item = (f64, f64)>, pen: &Pen) {
        let points: Vec<String> = points
            .into_iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        let (points, Pen(colour, width, dashes)) = (points.join(" "), pen);
        self.0 += &format!(
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" \
             stroke-width=\"{width}\" stroke-dasharray=\"{dashes}\"/>\n"
        );
    }

    fn tile(&mut self, (x, y): (f64, f64), size: (f64, f64), lightness: f64, outline: &str) {
        let (x, y, width, height) = (x + 1.5, y + 1.5, size.0 - 3.0, size.1 - 3.0);
        self.0 += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" \
             fill=\"hsl(205, 70%, {lightness:.0}%)\" stroke=\"{outline}\" stroke-width=\"4\"/>\n"
        );
    }

    fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// Colour, width and dashes.
struct Pen(&'static str, f64, &'static str);

/// A line's name, its pen, and its points with both coordinates from 0 to 1.
struct Series(&'static str, Pen, Vec<(f64, f64)>);

/// Plots shares from 0 to 100% over an axis that has `ticks` from 0 to 1.
fn line_chart(title: &str, axis: &str, ticks: &[(f64, String)], series: &[Series]) -> String {
    const GRID: Pen = Pen("#e4e7eb", 1.0, "none");
    let place = |(x, y): (f64, f64)| (52.0 + x * (WIDTH - 92.0), 270.0 - y * 234.0);
    let mut svg = Svg::new(title, 320.0);
    for quarter in 0..=4 {
        let share = f64::from(quarter) / 4.0;
        let (x, y) = place((0.0, share));
        svg.line([(x, y), place((1.0, share))], &GRID);
        svg.text(
            (x - 8.0, y + 4.0),
            "end",
            INK,
            &format!("{}%", quarter * 25),
        );
    }
    for (along, label) in ticks {
        let (x, y) = place((*along, 0.0));
        svg.line([(x, y), place((*along, 1.0))], &GRID);
        svg.text((x, y + 18.0), "middle", INK, label);
    }
    svg.text((WIDTH / 2.0, 312.0), "middle", INK, axis);
    for (slot, Series(name, pen, points)) in (0..).zip(series) {
        let x = 52.0 + f64::from(slot) * 190.0;
        svg.line([(x, 14.0), (x + 26.0, 14.0)], pen);
        svg.text((x + 32.0, 18.0), "start", INK, name);
        svg.line(points.iter().copied().map(place), pen);
    }
    svg.finish()
}

pub fn skew_curve(skew: &Skew) -> String {
    let keys = skew.ranked().len();
    let total = skew.ranked().iter().map(|&(_, count)| count).sum();
    let along = |rank: usize| (rank as f64).ln() / (keys.max(2) as f64).ln();
    let (mut curve, mut even) = (Vec::new(), Vec::new());
    let (mut sum, mut next_plotted) = (0, 1);
    for (rank, &(_, count)) in (1..).zip(skew.ranked()) {
        sum += count;
        if rank == next_plotted || rank == keys {
            curve.push((along(rank), ratio(sum, total)));
            even.push((along(rank), ratio(rank as u64, keys as u64)));
            next_plotted = rank + rank.div_ceil(10);
        }
    }
    let decades = (0..=keys.ilog10()).map(|power| 10_usize.pow(power));
    let ticks: Vec<_> = decades.map(|rank| (along(rank), count(rank))).collect();
    let series = [
        Series("this trace", Pen(BLUE, 2.5, "none"), curve),
        Series("with no skew", Pen(GREY, 1.5, "5 4"), even),
    ];
    let title = "Share of accesses that go to the hottest keys";
    line_chart(title, "hottest keys (log scale)", &ticks, &series)
}

pub fn hits_over_time(sweep: &Sweep, accesses: usize) -> String {
    let points = |trial: &Trial| {
        let point = |&(end, hits): &(usize, f64)| (ratio(end as u64, accesses as u64), hits);
        trial.history.iter().map(point).collect()
    };
    let tick = |quarter: usize| (quarter as f64 / 4.0, count(accesses * quarter / 4));
    let series = [
        Series(
            "default",
            Pen(PALE_BLUE, 7.0, "none"),
            points(&sweep.default),
        ),
        Series(
            "recommended",
            Pen(ORANGE, 2.5, "none"),
            points(&sweep.recommended),
        ),
        Series("exact counts", Pen(INK, 1.2, "5 4"), points(&sweep.exact)),
    ];
    let ticks = [0, 1, 2, 3, 4].map(tick);
    let axis = "accesses (the second half is scored)";
    line_chart("Front hit ratio over time", axis, &ticks, &series)
}

/// A measure by width and depth, with a block of rows for each kind of sketch.
pub fn heat_map(sweep: &Sweep, name: &str, measure: fn(&Trial) -> f64) -> String {
    const LEFT: f64 = 170.0;
    const TOP: f64 = 56.0;
    const ROW: f64 = 44.0;
    const GAP: f64 = 14.0;
    let half_life = sweep.exact.setting.half_life;
    let in_grid = |trial: &&Trial| {
        trial.setting.half_life == half_life && DEPTHS.contains(&trial.setting.depth)
    };
    let trials: Vec<&Trial> = sweep.trials.iter().filter(in_grid).collect();
    let widths: BTreeSet<usize> = trials.iter().map(|trial| trial.setting.width).collect();
    let column = (WIDTH - LEFT - 4.0) / widths.len() as f64;
    let values = || trials.iter().map(|trial| measure(trial));
    let best = values().fold(0.0, f64::max);
    // A spread of a point or two should not look like the difference between good and bad.
    let spread = (best - values().fold(1.0, f64::min)).max(0.1);

    let title = format!(
        "{name} by width and depth, at a half-life of {}",
        count(half_life)
    );
    let block = DEPTHS.len() as f64 * ROW + GAP;
    let mut svg = Svg::new(&title, TOP + SKETCHES.len() as f64 * block);
    svg.text((WIDTH / 2.0, 18.0), "middle", INK, &title);
    svg.text((LEFT - 10.0, TOP - 8.0), "end", INK, "width");
    let columns = || (0..).map(|i| LEFT + f64::from(i) * column).zip(&widths);
    for (x, width) in columns() {
        svg.text((x + column / 2.0, TOP - 8.0), "middle", INK, &count(*width));
    }
    let mut y = TOP;
    for sketch in SKETCHES {
        for depth in DEPTHS {
            svg.text(
                (LEFT - 10.0, y + 26.0),
                "end",
                INK,
                &format!("{sketch}, depth {depth}"),
            );
            for (x, &width) in columns() {
                let setting = Setting {
                    sketch,
                    width,
                    depth,
                    half_life,
                };
                let Some(trial) = trials.iter().find(|trial| trial.setting == setting) else {
                    continue;
                };
                let lightness = 30.0 + 66.0 * (best - measure(trial)) / spread;
                let outline = if setting == sweep.recommended.setting {
                    ORANGE
                } else {
                    "none"
                };
                svg.tile((x, y), (column, ROW), lightness, outline);
                let ink = if lightness < 48.0 { "#fff" } else { INK };
                let middle = x + column / 2.0;
                svg.text((middle, y + 19.0), "middle", ink, &percent(measure(trial)));
                svg.text(
                    (middle, y + 35.0),
                    "middle",
                    ink,
                    &bytes(trial.sketch_bytes),
                );
            }
            y += ROW;
        }
        y += GAP;
    }
    svg.finish()
}
