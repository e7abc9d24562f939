//! Draws the headline rows as an SVG bar chart, all on one linear scale.

use crate::report::figure;

const WIDTH: usize = 760;
const MARGIN: usize = 16;
const BARS_START: usize = 170;
const LONGEST_BAR: f64 = 530.0;
const LINE: usize = 18;

#[derive(Clone, Copy)]
pub enum Kind {
    Ours,
    Ordered,
    Unordered,
}

impl Kind {
    fn colour(self) -> &'static str {
        match self {
            Self::Ours => "#d9480f",
            Self::Ordered => "#4c6e91",
            Self::Unordered => "#b4bcc4",
        }
    }
}

pub struct Bar {
    pub name: &'static str,
    pub kind: Kind,
    pub nanoseconds: f64,
}

pub struct Group {
    pub title: &'static str,
    pub bars: Vec<Bar>,
}

/// Returns `None` if there is nothing to draw.
pub fn render(groups: &[Group]) -> Option<String> {
    let bars = groups.iter().flat_map(|group| &group.bars);
    let slowest = bars.map(|bar| bar.nanoseconds).reduce(f64::max)?;

    let mut y = MARGIN + LINE;
    let title = "Nanoseconds a lookup, 1M keys (shorter is faster)";
    let mut shapes = vec![text(
        MARGIN,
        y,
        r#"font-size="16" font-weight="bold""#,
        title,
    )];
    y += LINE + 4;
    let legend = [
        (Kind::Ours, "hotroot"),
        (Kind::Ordered, "the fastest ordered peer, and the lock"),
        (Kind::Unordered, "the faster hash map (no order)"),
    ];
    for ((kind, meaning), x) in legend.into_iter().zip([MARGIN, 110, 390]) {
        shapes.push(bar(x, y, 12, kind));
        shapes.push(text(x + 18, y, "", meaning));
    }
    for group in groups {
        y += LINE + 12;
        shapes.push(text(MARGIN, y, r#"font-weight="bold""#, group.title));
        for entry in &group.bars {
            y += LINE;
            let length = (LONGEST_BAR * entry.nanoseconds / slowest).ceil() as usize;
            shapes.push(text(BARS_START - 8, y, r#"text-anchor="end""#, entry.name));
            shapes.push(bar(BARS_START, y, length, entry.kind));
            shapes.push(text(
                BARS_START + length + 6,
                y,
                "",
                &figure(entry.nanoseconds),
            ));
        }
    }

    let (height, shapes) = (y + MARGIN, shapes.join("\n"));
    Some(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" role="img">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" fill="white"/>
{shapes}
</svg>
"#
    ))
}

fn bar(x: usize, baseline: usize, length: usize, kind: Kind) -> String {
    let (top, colour) = (baseline - 11, kind.colour());
    format!(r#"<rect x="{x}" y="{top}" width="{length}" height="13" fill="{colour}"/>"#)
}

/// `markdown` may hold code spans, whose marks are dropped.
fn text(x: usize, baseline: usize, attributes: &str, markdown: &str) -> String {
    let escaped = markdown
        .replace('`', "")
        .replace('&', "&amp;")
        .replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{baseline}" {attributes}>{escaped}</text>"#)
}
