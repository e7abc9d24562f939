//! A worker's jobs of one kind, and their timers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::job::JobCell;
use crate::sync::{AtomicBool, Mutex, Ordering};

pub(super) type JobId = u64;

struct ListedJob {
    cell: Arc<JobCell>,
    timer: Option<Instant>,
    /// Until then it does not run, even if it is called.
    resting_until: Option<Instant>,
}

#[derive(Default)]
struct Jobs {
    listed: BTreeMap<JobId, ListedJob>,
    timers: BTreeSet<(Instant, JobId)>,
    next_id: JobId,
}

impl Jobs {
    fn set_timer(&mut self, id: JobId, timer: Option<Instant>) {
        let Some(job) = self.listed.get_mut(&id) else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut job.timer, timer) {
            self.timers.remove(&(old, id));
        }
        self.timers.extend(timer.map(|timer| (timer, id)));
    }
}

#[derive(Default)]
pub(super) struct JobQueue {
    jobs: Mutex<Jobs>,
    /// Some job has been called, so they are worth a scan.
    pub(super) any_called: Arc<AtomicBool>,
}

impl JobQueue {
    pub(super) fn add(&self, cell: Arc<JobCell>) -> JobId {
        let mut jobs = self.jobs.lock();
        jobs.next_id += 1;
        let (id, timer, resting_until) = (jobs.next_id, None, None);
        jobs.listed.insert(
            id,
            ListedJob {
                cell,
                timer,
                resting_until,
            },
        );
        id
    }

    pub(super) fn remove(&self, id: JobId) {
        let mut jobs = self.jobs.lock();
        jobs.set_timer(id, None);
        jobs.listed.remove(&id);
    }

    /// Sets when a job that has just run is next due, and how long it rests whatever is due.
    pub(super) fn reschedule(&self, id: JobId, timer: Option<Instant>, resting_until: Instant) {
        let mut jobs = self.jobs.lock();
        jobs.set_timer(id, timer.map(|timer| timer.max(resting_until)));
        if let Some(job) = jobs.listed.get_mut(&id) {
            job.resting_until = Some(resting_until);
        }
    }

    /// Adds the jobs that should run now to `due`, and returns when the next of the others should.
    pub(super) fn due(
        &self,
        now: Instant,
        due: &mut VecDeque<(JobId, Arc<JobCell>)>,
    ) -> Option<Instant> {
        let mut jobs = self.jobs.lock();
        // Acquire pairs with the Release swap in `Signal::call`: the scan sees who was called.
        if self.any_called.swap(false, Ordering::Acquire) {
            let called = jobs.listed.iter().filter(|(_, job)| job.cell.is_called());
            let start = |job: &ListedJob| job.resting_until.map_or(now, |time| time.max(now));
            let called: Vec<_> = called.map(|(id, job)| (*id, start(job))).collect();
            called
                .into_iter()
                .for_each(|(id, start)| jobs.set_timer(id, Some(start)));
        }
        while let Some(&(_, id)) = jobs.timers.first().filter(|(timer, _)| *timer <= now) {
            jobs.set_timer(id, None);
            due.push_back((id, jobs.listed[&id].cell.clone()));
        }
        jobs.timers.first().map(|(timer, _)| *timer)
    }
}
