//! A worker's jobs of one kind, and their timers.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::calls::Calls;
use super::job::JobCell;
use crate::sync::Mutex;
use crate::sync::thread::Thread;

/// A job's place in its queue. A later job may get the same.
pub(super) type JobId = usize;

struct ListedJob {
    cell: Arc<JobCell>,
    timer: Option<Instant>,
    /// Until then it does not run, even if it is called.
    resting_until: Option<Instant>,
}

#[derive(Default)]
struct Jobs {
    listed: Vec<Option<ListedJob>>,
    vacant: Vec<JobId>,
    timers: BTreeSet<(Instant, JobId)>,
    calls: Calls,
}

impl Jobs {
    fn set_timer(&mut self, id: JobId, timer: Option<Instant>) {
        let Some(job) = &mut self.listed[id] else {
            return;
        };
        if let Some(old) = std::mem::replace(&mut job.timer, timer) {
            self.timers.remove(&(old, id));
        }
        self.timers.extend(timer.map(|timer| (timer, id)));
    }
}

#[derive(Default)]
pub(super) struct JobQueue(Mutex<Jobs>);

impl JobQueue {
    /// Lists a new job, whose calls will unpark `worker`.
    pub(super) fn add(&self, worker: Thread) -> (JobId, Arc<JobCell>) {
        let jobs = &mut *self.0.lock();
        let id = jobs.vacant.pop().unwrap_or_else(|| {
            jobs.listed.push(None);
            jobs.listed.len() - 1
        });
        let cell = Arc::new(JobCell::new(jobs.calls.bit_of(id), worker));
        jobs.listed[id] = Some(ListedJob {
            cell: cell.clone(),
            timer: None,
            resting_until: None,
        });
        (id, cell)
    }

    pub(super) fn remove(&self, id: JobId) {
        let mut jobs = self.0.lock();
        jobs.set_timer(id, None);
        jobs.listed[id] = None;
        jobs.vacant.push(id);
    }

    /// Sets when a job that has just run is next due, and how long it rests whatever is due.
    pub(super) fn reschedule(
        &self,
        (id, cell): (JobId, &Arc<JobCell>),
        timer: Option<Instant>,
        resting_until: Instant,
    ) {
        let mut jobs = self.0.lock();
        if let Some(job) = jobs.listed[id]
            .as_mut()
            .filter(|job| Arc::ptr_eq(&job.cell, cell))
        {
            job.resting_until = Some(resting_until);
            jobs.set_timer(id, timer.map(|timer| timer.max(resting_until)));
        }
    }

    /// Adds the jobs that should run now to `due`, and returns when the next of the others should.
    pub(super) fn due(
        &self,
        now: Instant,
        due: &mut VecDeque<(JobId, Arc<JobCell>)>,
    ) -> Option<Instant> {
        let jobs = &mut *self.0.lock();
        let mut called = Vec::new();
        jobs.calls.take(|id| {
            if let Some(job) = jobs.listed[id].as_ref().filter(|job| job.cell.is_called()) {
                called.push((id, job.resting_until.map_or(now, |time| time.max(now))));
            }
        });
        for (id, start) in called {
            jobs.set_timer(id, Some(start));
        }
        while let Some(&(_, id)) = jobs.timers.first().filter(|(timer, _)| *timer <= now) {
            jobs.set_timer(id, None);
            due.extend(jobs.listed[id].as_ref().map(|job| (id, job.cell.clone())));
        }
        jobs.timers.first().map(|(timer, _)| *timer)
    }
}
