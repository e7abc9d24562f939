//! Forks the test's process, and makes its clocks read as they would after a suspension.

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;
use std::{env, thread};

/// Runs the calling test again in a process of its own, where a fork or a jump of the clock
/// disturbs no other test.
pub fn isolated(test: impl FnOnce()) {
    const MARK: &str = "HOTROOT_ISOLATED_TEST";
    if env::var_os(MARK).is_some() {
        return test();
    }
    rerun(&[(MARK, "1")]);
}

/// Runs the calling test in a new process that has these variables, and fails unless it passes.
pub fn rerun(variables: &[(&str, &str)]) {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let output = command.envs(variables.iter().copied()).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(out.contains("ok. 1 passed"), "{out}{err}");
}

/// Forks, and runs `child` and `parent` at once, each on its own copy of `shared`. Returns the
/// parent's copy when the child has passed.
pub fn fork<T>(shared: T, child: impl FnOnce(T), parent: impl FnOnce(&T)) -> T {
    // SAFETY: the C library keeps its allocator usable in the child. A lock that another thread held
    // can only make the child hang, and the alarm ends it then.
    let id = unsafe { libc::fork() };
    assert!(id >= 0, "fork failed");
    if id == 0 {
        // SAFETY: it only sets a timer.
        unsafe { libc::alarm(60) };
        let failed = catch_unwind(AssertUnwindSafe(|| child(shared))).is_err();
        // SAFETY: it ends the process, without the destructors that would stop the parent's servers.
        unsafe { libc::_exit(failed.into()) };
    }
    parent(&shared);
    let mut status = 0;
    // SAFETY: the pointer is to a live integer.
    assert_eq!(unsafe { libc::waitpid(id, &mut status, 0) }, id);
    assert_eq!(status, 0, "the forked child failed");
    shared
}

static SECONDS_SUSPENDED: AtomicI64 = AtomicI64::new(0);

/// Moves on the clocks that count a suspension. `Instant`'s does not.
pub fn wake_after(suspension: Duration) {
    SECONDS_SUSPENDED.fetch_add(suspension.as_secs() as i64, Ordering::Relaxed);
}

/// Takes the place of the C library's function in this program.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    // SAFETY: the caller passes a writable `timespec`, whose layout is the kernel's on 64-bit Linux.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time);
        if matches!(clock, libc::CLOCK_BOOTTIME | libc::CLOCK_REALTIME) {
            (*time).tv_sec += SECONDS_SUSPENDED.load(Ordering::Relaxed);
        }
        result as i32
    }
}
