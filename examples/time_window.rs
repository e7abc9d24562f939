//! Totals over any window of time, in logarithmic time, with old seconds dropped in one step.

use hotroot::{AdaptiveMap, BuildError, Sum};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

fn main() -> Result<(), BuildError> {
    // Bytes sent in each second. The sums are `u64`, so they do not wrap where a `u32` would.
    let sent: AdaptiveMap<u64, u32, Sum<u64>> = AdaptiveMap::builder().summary().build()?;
    sent.replace_all((0..2 * DAY).map(|second| (second, 1_000_000 + (second % DAY) as u32 * 10)));

    let now = 2 * DAY;
    sent.compute(now, |bytes| Some(bytes.unwrap_or(&0) + 1500));

    let view = sent.view();
    for (name, length) in [("minute", 60), ("hour", HOUR), ("day", DAY)] {
        let Sum(bytes) = view.range_summary(now - length + 1..=now);
        println!("last {name:<6} {bytes:>15} bytes");
    }
    drop(view);

    sent.batch(|batch| println!("dropped {} old seconds", batch.remove_range(..=now - DAY)));
    println!(
        "{} remain, with {} bytes",
        sent.len(),
        sent.view().range_summary(..).0
    );
    Ok(())
}
