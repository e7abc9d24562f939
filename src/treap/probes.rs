//! The search within a node. It takes the same steps for every node, and no branch depends on a comparison.
//!
//! The answer is a number from 0 to the node's length, and each round finds one digit of it. A round's
//! comparisons do not wait for each other. So for keys that compare in one instruction, two rounds of
//! three take about two thirds of the time of four rounds of one.

use std::hint::select_unpredictable;

use super::WIDTH;

/// One comparison. Both offsets are from the count that the earlier rounds have found.
#[derive(Clone, Copy)]
struct Probe {
    cell: u8,
    /// What the count grows by if the condition holds for that cell.
    gain: u8,
}

const MOST_PROBES: usize = 8;

#[inline(always)]
const fn rounds(radix: usize) -> usize {
    WIDTH.ilog(radix) as usize + 1
}

/// The probes for each length, round by round. The greatest gains of the rounds add up to the length.
const fn plan(radix: usize) -> [[Probe; MOST_PROBES]; WIDTH + 1] {
    let (mut plan, mut len) = ([[Probe { cell: 0, gain: 0 }; MOST_PROBES]; WIDTH + 1], 1);
    while len <= WIDTH {
        // The last round is filled first, so that it never gains nothing.
        let (mut round, mut place, mut left) = (rounds(radix), 1, len);
        while round > 0 {
            round -= 1;
            let (mut digit, mut gain) = (1, 0);
            while digit < radix {
                gain = if digit * place < left {
                    digit * place
                } else {
                    left
                };
                let cell = gain.saturating_sub(1) as u8;
                plan[len][round * (radix - 1) + digit - 1] = Probe {
                    cell,
                    gain: gain as u8,
                };
                digit += 1;
            }
            (place, left) = (place * radix, left - gain);
        }
        len += 1;
    }
    plan
}

/// For how many of a node's `len` cells of type `T` the condition `holds`, given that those come first.
///
/// Unsafe code relies on this: whatever `holds` says, it is given only indices below `len`, and the result
/// is at most `len`. That is so because the greatest gains add up to the length, and each gain of the last
/// round is at least one.
#[inline(always)]
pub(super) fn count<T>(len: usize, holds: impl Fn(usize) -> bool) -> usize {
    let (radix, plan) = if size_of::<T>() <= size_of::<usize>() {
        (4, const { &plan(4) })
    } else {
        (2, const { &plan(2) })
    };
    let Some(probes) = plan.get(len).filter(|_| len > 0) else {
        return 0;
    };
    let mut count = 0;
    for round in 0..rounds(radix) {
        let base = count;
        for probe in &probes[round * (radix - 1)..][..radix - 1] {
            let ahead = base + usize::from(probe.gain);
            let is_last = round + 1 == rounds(radix);
            let index = if is_last {
                ahead - 1
            } else {
                base + usize::from(probe.cell)
            };
            count = select_unpredictable(holds(index), ahead, count);
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_every_prefix_of_every_length() {
        for len in 0..=WIDTH {
            for expected in 0..=len {
                assert_eq!(count::<u32>(len, |index| index < expected), expected);
                assert_eq!(count::<u128>(len, |index| index < expected), expected);
            }
        }
    }

    #[test]
    fn no_answers_lead_outside_the_node() {
        for len in 0..=WIDTH {
            for answers in 0..1u32 << MOST_PROBES {
                let left = std::cell::Cell::new(answers * 0x101);
                let holds = |index| {
                    assert!(index < len);
                    left.replace(left.get() >> 1) & 1 == 1
                };
                assert!(count::<u32>(len, holds) <= len && count::<u128>(len, holds) <= len);
            }
        }
    }
}
