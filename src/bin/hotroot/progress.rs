//! Progress bars. They draw on standard error, and only if it is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar over `total` steps, which clears itself when dropped.
pub fn bar(message: &'static str, total: u64) -> ProgressBar {
    styled(
        ProgressBar::new(total),
        message,
        "{msg} [{bar:30}] {percent}% {elapsed}",
    )
}

/// A count of bytes read, out of `size` if that is known.
pub fn reading(size: Option<u64>) -> ProgressBar {
    match size {
        Some(size) => bar("reading", size),
        None => styled(ProgressBar::no_length(), "reading", "{msg} {bytes}"),
    }
}

fn styled(bar: ProgressBar, message: &'static str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    bar.with_style(style.progress_chars("=> "))
        .with_message(message)
        .with_finish(ProgressFinish::AndClear)
}
