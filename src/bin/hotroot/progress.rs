//! Progress bars. They draw on standard error, and only if it is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar over `total` steps, or a count of bytes if that is 0. It clears itself when dropped.
pub fn bar(message: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(match total {
        0 => "{msg} {bytes}",
        _ => "{msg} [{bar:30}] {percent}% {elapsed}",
    });
    let style = style.expect("both are valid").progress_chars("=> ");
    let bar = ProgressBar::new(total).with_style(style);
    (bar.with_message(message)).with_finish(ProgressFinish::AndClear)
}
