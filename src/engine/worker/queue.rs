//! A worker's jobs, in the order in which they fall due.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::calls::Calls;
use super::job::{JobCell, JobId, JobKind};
use crate::sync::thread::Thread;

struct ListedJob {
    cell: Arc<JobCell>,
    timer: Option<Instant>,
    /// Until then the job does not run, even if it is called.
    resting_until: Option<Instant>,
}

#[derive(Default)]
pub(super) struct JobQueue {
    listed: Vec<Option<ListedJob>>,
    vacant: Vec<JobId>,
    /// The jobs of each kind that are to run again, soonest first.
    timers: [BTreeSet<(Instant, JobId)>; 2],
    calls: Calls,
}

impl JobQueue {
    /// Lists a new job, whose calls will unpark `worker`.
    pub(super) fn add(&mut self, kind: JobKind, worker: Thread) -> Arc<JobCell> {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.listed.push(None);
            self.listed.len() - 1
        });
        let cell = Arc::new(JobCell::new(id, kind, self.calls.bit_of(id), worker));
        self.listed[id] = Some(ListedJob {
            cell: cell.clone(),
            timer: None,
            resting_until: None,
        });
        cell
    }

    pub(super) fn remove(&mut self, id: JobId) {
        self.set_timer(id, None);
        self.listed[id] = None;
        self.vacant.push(id);
    }

    /// Sets when a job that has just run is next due, unless it has been removed meanwhile.
    pub(super) fn reschedule(&mut self, cell: &Arc<JobCell>, due: Option<Instant>, rest: Instant) {
        if let Some(job) = &mut self.listed[cell.id]
            && Arc::ptr_eq(&job.cell, cell)
        {
            job.resting_until = Some(rest);
            self.set_timer(cell.id, due.map(|due| due.max(rest)));
        }
    }

    /// Takes the job that has been due for longest, or else says when one will be. No learning job
    /// counts as due before `learning_resumes`.
    pub(super) fn next(
        &mut self,
        now: Instant,
        learning_resumes: Instant,
    ) -> Result<Arc<JobCell>, Option<Instant>> {
        for id in self.calls.take() {
            if let Some(job) = &self.listed[id] {
                let start = job.resting_until.map_or(now, |rest| rest.max(now));
                self.set_timer(id, Some(job.timer.map_or(start, |timer| timer.min(start))));
            }
        }
        let [required, learning] = self.timers.each_ref().map(|timers| timers.first().copied());
        let learning = learning.map(|(due, id)| (due.max(learning_resumes), id));
        match required.into_iter().chain(learning).min() {
            Some((due, id)) if due <= now => {
                self.set_timer(id, None);
                let job = self.listed[id].as_ref();
                Ok(job.expect("only a listed job has a timer").cell.clone())
            }
            later => Err(later.map(|(due, _)| due)),
        }
    }

    fn set_timer(&mut self, id: JobId, timer: Option<Instant>) {
        if let Some(job) = &mut self.listed[id] {
            let timers = &mut self.timers[job.cell.kind as usize];
            if let Some(old) = std::mem::replace(&mut job.timer, timer) {
                timers.remove(&(old, id));
            }
            timers.extend(timer.map(|timer| (timer, id)));
        }
    }
}
