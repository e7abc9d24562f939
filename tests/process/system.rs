//! What Linux tells of this process, and the two things that tests ask it to do.

#![allow(unsafe_code)]

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::isolation::STACK_BYTES;
use crate::support::{DEADLINE, WORKER_NAME};

/// The `status` file of each thread.
fn threads() -> impl Iterator<Item = String> {
    let tasks = fs::read_dir("/proc/self/task").unwrap();
    tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok())
}

fn number_in(status: &str, field: &str) -> u64 {
    let rest = status.lines().find_map(|line| line.strip_prefix(field));
    let number = rest.and_then(|rest| rest.split_whitespace().next());
    number.unwrap().parse().unwrap()
}

pub fn thread_count() -> usize {
    threads().count()
}

/// How often the one worker has left a core, unless it is running or has yet to take its name.
pub fn sleeping_workers_switches() -> Option<u64> {
    let status = threads().find(|status| status.contains(WORKER_NAME))?;
    let fields = ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"];
    let switches = fields.iter().map(|field| number_in(&status, field)).sum();
    status.contains("(sleeping)").then_some(switches)
}

/// Runs `work` with too little address space left for another thread's stack. Unlike a limit on
/// threads, that binds root too.
pub fn while_threads_cannot_start<T>(work: impl FnOnce() -> T) -> T {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let room = number_in(&status, "VmSize:") * 1024 + STACK_BYTES / 2;
    let mut usual = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut usual) }, 0);
    // SAFETY: as above.
    let set = |limit| assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);

    set(libc::rlimit {
        rlim_cur: room as libc::rlim_t,
        ..usual
    });
    assert!(std::thread::Builder::new().spawn(|| ()).is_err());
    let result = work();
    set(usual);
    result
}

/// Forks, runs `test` on `shared` in the child, and gives the parent's copy back once that passed.
pub fn in_forked_child<T>(shared: T, test: impl FnOnce(T)) -> T {
    // SAFETY: the other threads are asleep and hold no lock, so the child may run any code.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "fork failed");
    if child == 0 {
        // SAFETY: it only sets a timer, whose signal ends a child that hangs.
        unsafe { libc::alarm(DEADLINE.as_secs() as u32 / 2) };
        let failed = catch_unwind(AssertUnwindSafe(|| test(shared))).is_err();
        // SAFETY: it ends the process without running the parent's exit handlers.
        unsafe { libc::_exit(failed.into()) };
    }
    let mut status = 0;
    // SAFETY: the pointer is to a live integer.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0, "the forked child failed");
    shared
}
