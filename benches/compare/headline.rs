//! The rows that are drawn in the chart.

#[derive(Clone, Copy)]
pub enum Kind {
    Ours,
    Unlearned,
    Ordered,
    Unordered,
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
