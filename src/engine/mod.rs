//! Versions and their swap, recording, learning and the worker.
//!
//! Readers load the current [`Version`] of a [`Table`]. Writers take turns to edit a [`Draft`] of the
//! next. [`upkeep`] turns recorded reads into a better shape. The engine knows no particular table.
//!
//! Readers take no lock. There are two [`Lock`]s for each table: the learner's, and the write lock. Upkeep
//! takes them in that order, and stored keys and values are dropped outside both.

#[allow(unsafe_code)]
mod draft;
mod jobs;
mod journal;
mod learn;
pub(crate) mod lock;
#[cfg(feature = "metrics")]
pub(crate) mod metrics;
mod pace;
pub(crate) mod record;
mod served;
pub(crate) mod settings;
mod stats;
mod table;
mod upkeep;
mod wait_queue;
mod wakers;
mod watch;
pub(crate) mod worker;
mod write;

use self::draft::Core;
use self::jobs::Jobs;
use self::settings::Settings;
use self::worker::JobHandle;
use crate::hash::Generator;
use crate::reclaim::{Pinned, Viewed};
use crate::sync::Arc;

pub(crate) use draft::{Contents, Draft, DraftState, Editable, Held, Version, view_type};
pub(crate) use learn::{RecompileRequest, Recompiled, RemovedSubjects, SegmentInfo};
pub(crate) use served::{Served, Subjects};
pub use settings::{BuildError, Maintenance, Recording, Tuning};
pub use stats::Stats;
pub(crate) use table::{Move, Reweighed, Table};
pub(crate) use upkeep::Upkeep;

/// A handle to a table, and to its jobs with the worker.
pub(crate) struct Service<C> {
    /// Dropped before the core: the last handle takes the worker's references to it away, so that
    /// everything is freed by the time that its drop returns.
    jobs: std::sync::Arc<Jobs>,
    pub(crate) core: Arc<C>,
}

impl<C> Clone for Service<C> {
    fn clone(&self) -> Self {
        Self {
            jobs: self.jobs.clone(),
            core: self.core.clone(),
        }
    }
}

impl<C: Served> Service<C> {
    /// Starts to serve the table that `make` builds around its upkeep. The settings have been checked.
    pub(crate) fn serve(
        settings: &Settings,
        cardinality: usize,
        generator: &mut Generator,
        make: impl FnOnce(Upkeep) -> C,
    ) -> Self {
        let (jobs, upkeep) = Jobs::new(settings, cardinality, generator);
        let core = Arc::new(make(upkeep));
        let jobs = jobs.start(settings, &core);
        Self { jobs, core }
    }

    /// The table's sketch, settings and statistics.
    #[inline(always)]
    pub(crate) fn served(&self) -> &dyn Served {
        &*self.core
    }

    /// A place on the same worker thread for a job that is not held to the budget, if there is a worker.
    pub(crate) fn another_job(&self) -> Option<JobHandle> {
        self.jobs.another()
    }

    /// Does all the upkeep that is due.
    #[track_caller]
    pub(crate) fn maintain(&self) {
        self.served().maintain();
        #[cfg(feature = "metrics")]
        self.jobs
            .monitor
            .as_ref()
            .inspect(|monitor| monitor.report());
    }
}

pub(crate) type Engine<T> = Service<Core<T>>;

impl<T: Contents> Engine<T> {
    /// The current version, for a read that lasts one call. It never waits, and nor do the next two.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, Version<T>> {
        self.core.pin()
    }

    /// The current version, for as long as the result is kept on this thread.
    #[inline(always)]
    pub(crate) fn view(&self) -> Viewed<'_, Version<T>> {
        self.core.view()
    }

    /// The current version, to keep.
    pub(crate) fn snapshot(&self) -> Held<T> {
        self.core.hold()
    }
}
