//! Makes user code panic or lie at a call that the input chooses.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use super::input::Input;

/// A piece of user code that a table may call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Compare,
    Hash,
    Borrow,
    Clone,
    Drop,
    Summary,
    /// A predicate, a loader, a weigher, a listener and the like.
    Closure,
}

#[derive(Clone, Copy)]
struct Fault {
    /// The kind of call that goes wrong, or any kind.
    only: Option<Call>,
    is_lie: bool,
    /// The calls that go right before the next time, and between later times.
    skip: u64,
    period: u64,
    times: u64,
}

thread_local! {
    static FAULT: Cell<Option<Fault>> = const { Cell::new(None) };
    static IS_ATTEMPTING: Cell<bool> = const { Cell::new(false) };
    static PANICS: Cell<u64> = const { Cell::new(0) };
    static HASH_MATTERS: Cell<bool> = const { Cell::new(false) };
    static IS_MISLED: Cell<bool> = const { Cell::new(false) };
    /// Whether anything but a [`Fault`] has panicked, even if the table caught it.
    static HAS_FAILED: Cell<bool> = const { Cell::new(false) };
    static LIVE: Cell<i64> = const { Cell::new(0) };
    /// Rust forgets the value that a function is returning if an argument's destructor then panics.
    static MAY_LEAK: Cell<i64> = const { Cell::new(0) };
}

/// Whether a table promises right answers under an inconsistent `Hash`.
#[derive(PartialEq)]
pub enum BadHash {
    IsHarmless,
    Misleads,
}

/// Runs one input, and checks that it left nothing behind.
pub fn supervise(bad_hash: BadHash, run: impl FnOnce()) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !(IS_ATTEMPTING.get() && is_misled()) {
                HAS_FAILED.set(true);
                report(info);
            }
        }));
    });
    FAULT.set(None);
    IS_MISLED.set(false);
    HASH_MATTERS.set(bad_hash == BadHash::Misleads);
    run();
    assert!(!HAS_FAILED.take(), "the table caught a panic of its own");
    let (live, allowed) = (LIVE.take(), 0..=MAY_LEAK.take());
    assert!(allowed.contains(&live), "{live} made and not dropped");
}

/// For a table that has been told to trust `Hash`, and so may miss a key after a lie.
pub fn trust_hash() {
    HASH_MATTERS.set(true);
}

/// Plans the next fault, in place of any that is still to come.
pub fn plan(input: &mut Input) {
    use Call::*;
    let only = input.pick(&[Compare, Hash, Borrow, Clone, Drop, Summary, Closure]);
    let (most_skipped, times) = input.pick(&[(4, 1), (32, 1), (1024, 1), (32, 3), (4, 100)]);
    FAULT.set(Some(Fault {
        only: input.one_in(2).then_some(only),
        is_lie: input.one_in(8),
        skip: input.below(most_skipped),
        period: input.pick(&[0, 1, 6, 50]),
        times,
    }));
}

/// Called by all user code. It may panic, or return a number to make a lie from.
pub fn enter(call: Call) -> Option<u64> {
    let applies = |fault: &Fault| fault.only.is_none_or(|only| only == call);
    let mut fault = FAULT.get().filter(applies)?;
    // A second panic while unwinding would abort, whatever the table did.
    if !IS_ATTEMPTING.get() || std::thread::panicking() || (fault.is_lie && call == Call::Drop) {
        return None;
    }
    if fault.skip > 0 {
        fault.skip -= 1;
        FAULT.set(Some(fault));
        return None;
    }
    (fault.skip, fault.times) = (fault.period, fault.times - 1);
    FAULT.set((fault.times > 0).then_some(fault));
    if !fault.is_lie {
        PANICS.set(PANICS.get() + 1);
        // Unlike `panic!`, this skips the hook, with which libFuzzer ends the process.
        panic::resume_unwind(Box::new(call));
    }
    if call != Call::Hash || HASH_MATTERS.get() {
        IS_MISLED.set(true);
    }
    Some((fault.times + fault.period).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40)
}

/// Runs `work` with faults on. If it panics, this returns the call that did.
pub fn attempt<R>(work: impl FnOnce() -> R) -> Result<R, Call> {
    let was_attempting = IS_ATTEMPTING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_ATTEMPTING.set(was_attempting);
    result.map_err(|payload| match payload.downcast() {
        Ok(call) => {
            MAY_LEAK.set(MAY_LEAK.get() + i64::from(*call == Call::Drop));
            *call
        }
        // A table that was lied to may panic, as `sort` does.
        Err(_) if is_misled() => Call::Compare,
        Err(payload) => panic::resume_unwind(payload),
    })
}

/// Runs `work` with faults off, to see what a table holds.
pub fn inspect<R>(work: impl FnOnce() -> R) -> R {
    let was_attempting = IS_ATTEMPTING.replace(false);
    let result = work();
    IS_ATTEMPTING.set(was_attempting);
    result
}

/// Whether a lie has been told, after which a table promises only memory safety.
pub fn is_misled() -> bool {
    IS_MISLED.get()
}

/// The panics so far, with those that a table caught.
pub fn panics() -> u64 {
    PANICS.get()
}

/// Counts things that are made, with 1, and dropped, with -1.
pub fn count_live(change: i64) {
    LIVE.set(LIVE.get() + change);
}

/// `assert!`, for as long as the table has not been lied to.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        assert!(super::faults::is_misled() || $holds, $($message)+)
    };
}
pub(super) use require;
