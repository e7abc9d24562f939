//! The side of the benchmark that runs under callgrind.

/// How many operations a row makes. Its figure is their mean, with the loop around them.
pub const OPERATIONS: usize = 50_000;

pub struct Rows {
    filters: Vec<String>,
}

impl Rows {
    pub fn matching(filters: Vec<String>) -> Self {
        Self { filters }
    }

    /// Counts what `work` does with the result of `prepare`, and names the row on standard output.
    pub fn count<T>(
        &self,
        name: &str,
        budget: Option<u64>,
        prepare: impl FnOnce() -> T,
        work: impl Fn(&T),
    ) {
        if self.filters.is_empty() || self.filters.iter().any(|filter| name.starts_with(filter)) {
            println!(
                "{name}\t{}",
                budget.map_or(String::new(), |budget| budget.to_string())
            );
            let prepared = prepare();
            counted(&|| work(&prepared));
        }
    }
}

/// Callgrind counts only inside this function, and writes a profile each time that it returns.
#[inline(never)]
fn counted(work: &dyn Fn()) {
    std::hint::black_box(work)();
    std::hint::black_box(());
}
