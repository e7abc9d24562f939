//! Finds the rows of totals that reports and spreadsheets add to a table.
//!
//! Below numbers or dates, a label such as `Total` is proof enough. Among words it could be a key,
//! so the row must also hold the sum of a column.

use super::notes::{LineResult, Reject};
use super::rows::Row;
use super::text;

pub struct Totals {
    /// Whether a label that starts a row is enough to mark it as totals.
    label_is_proof: bool,
    /// Each column that may be totalled, and its sum so far.
    sums: Vec<(usize, f64)>,
    /// The line of the last row of the sample.
    last_sampled: u64,
    /// The note for the first row that has a label but was read as data.
    pub doubt: Option<String>,
}

impl Totals {
    pub fn new(sample: &[Row], starts_with_values: bool) -> Self {
        // After a first column of numbers, a label can only be for that column, as in `7 total`.
        let summed = if starts_with_values { 1 } else { usize::MAX };
        let cells = sample.iter().take(1).flat_map(Row::cells).take(summed);
        let numbers = cells.enumerate().filter(|(_, cell)| number(cell).is_some());
        Self {
            label_is_proof: starts_with_values,
            sums: numbers.map(|(at, _)| (at, 0.0)).collect(),
            last_sampled: sample.last().map_or(0, |row| row.number),
            doubt: None,
        }
    }

    /// Rejects `row` if it holds totals. Each row of data must come here, in order.
    pub fn check(&mut self, row: &Row) -> LineResult {
        let filled = row.cells().filter(|cell| !cell.is_empty());
        if let Some((place, label)) = filled.take(2).enumerate().find(|cell| is_label(cell.1)) {
            let is_first = place == 0;
            // The total below a list of the top few also counts the rows that were left out.
            let may_exceed = is_first && row.number >= self.last_sampled;
            let is_sum = |&(at, sum): &(usize, f64)| {
                let share = number(row.cell(at)).map_or(0.0, |total| total / sum);
                share.is_finite() && share > 0.99 && (share < 1.01 || may_exceed)
            };
            if (is_first && self.label_is_proof) || self.sums.iter().any(is_sum) {
                // A table with subtotals has more such rows, which the sums would not match.
                self.label_is_proof = true;
                return Err(rejection(label));
            } else if is_first && self.doubt.is_none() {
                let label = text::quoted(label);
                let (line, help) = (row.number, "if it marks a row of totals, remove that row");
                self.doubt = Some(format!("line {line}: {label} counts as data; {help}"));
            }
        }
        for (at, sum) in &mut self.sums {
            *sum += number(row.cell(*at)).unwrap_or(0.0);
        }
        Ok(())
    }
}

/// Whether `cell` is a label such as `Total:`, `Grand total` or `Total (3 rows)`.
pub fn is_label(cell: &str) -> bool {
    const WORDS: [&[u8]; 4] = [b"total", b"totals", b"subtotal", b"sum"];
    let is_word = |word: &[u8]| WORDS.iter().any(|one| one.eq_ignore_ascii_case(word));
    let cell = cell.strip_suffix(':').unwrap_or(cell).as_bytes();
    let mut words = cell.split(|&byte| byte == b' ');
    words.next().is_some_and(is_word) || words.next_back().is_some_and(is_word)
}

/// The error for a row of totals that has this label.
pub fn rejection(label: &str) -> Reject {
    format!("{} marks a row of totals", text::quoted(label)).into()
}

/// The value of a cell such as `7`, `1,024` or `12.5%`.
fn number(cell: &str) -> Option<f64> {
    let bare = || cell.replace([',', ' ', '\u{A0}', '\u{202F}', '\'', '%'], "");
    let number = cell.parse().or_else(|_| bare().parse());
    number.ok().filter(|number: &f64| number.is_finite())
}
