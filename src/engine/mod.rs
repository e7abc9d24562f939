//! Versions and their swap, recording, learning and the worker.
//!
//! Readers load the current [`Version`] of a [`Table`]. Writers take turns to edit a [`Draft`] of the
//! next. [`upkeep`] turns recorded reads into a better shape. The engine knows no particular table.
//!
//! Readers take no lock. Upkeep takes its own lock, then the write lock, and then the reclaimer's.
//! Stored keys and values are dropped outside all three.

#[allow(unsafe_code)]
mod draft;
mod learn;
mod line;
pub(crate) mod lock;
#[cfg(feature = "metrics")]
pub(crate) mod metrics;
mod pace;
pub(crate) mod record;
mod served;
pub(crate) mod settings;
mod sizing;
mod stats;
mod table;
mod upkeep;
mod wakers;
mod watch;
pub(crate) mod worker;
mod write;

use self::draft::Versions;
use self::pace::Pace;
use self::settings::Settings;
use self::upkeep::TableJobs;
use self::wakers::Watchers;
use self::worker::JobHandle;
use crate::hash::Generator;
use crate::reclaim::{Pinned, Viewed};
use crate::sync::Arc;

pub(crate) use draft::{Contents, Draft, DraftParts, Editable, Facade, Held, Version};
pub(crate) use learn::{RecompileRequest, Recompiled, RemovedSubjects, SegmentInfo};
pub(crate) use served::{Served, Subjects};
pub use settings::{BuildError, Maintenance, Recording, Tuning};
pub use stats::Stats;
pub(crate) use table::{Move, Reweighed, Table};
pub(crate) use upkeep::Upkeep;

/// A handle to a table, and to its jobs with the worker.
pub(crate) struct Service<C> {
    /// Its last report comes before the table's jobs end.
    #[cfg(feature = "metrics")]
    monitor: Option<std::sync::Arc<metrics::Monitor>>,
    /// Dropped before the core: the last handle takes the worker's references to it away, so that
    /// everything is freed by the time that its drop returns.
    jobs: Option<std::sync::Arc<TableJobs>>,
    pub(crate) core: Arc<C>,
}

impl<C> Clone for Service<C> {
    fn clone(&self) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            monitor: self.monitor.clone(),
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
        let jobs = JobHandle::new(settings.maintenance).map(|freeing| TableJobs {
            learning: freeing.for_learning(),
            freeing,
        });
        let core = Arc::new(make(Upkeep::new(
            settings,
            cardinality,
            jobs.as_ref(),
            generator,
        )));
        if let Some(TableJobs { learning, freeing }) = &jobs {
            let (ours, mut pace) = (core.clone(), Pace::new());
            learning.install(move || (&*ours as &dyn Served).visit(&mut pace));
            let ours = core.clone();
            freeing.install(move || (&*ours as &dyn Served).free_some());
            // A call that came before the job was installed found nothing to run.
            if core.upkeep().reclaimer.pending().1 > 0 {
                freeing.signal().call();
            }
        }
        Self {
            #[cfg(feature = "metrics")]
            monitor: settings.name.as_deref().map(|name| {
                let (core, job_handle) = (
                    core.clone(),
                    jobs.as_ref().map(|jobs| jobs.freeing.another()),
                );
                metrics::Monitor::start(
                    name,
                    job_handle,
                    Box::new(move || (&*core as &dyn Served).stats().into()),
                )
            }),
            jobs: jobs.map(std::sync::Arc::new),
            core,
        }
    }

    /// The table's sketch, settings and statistics.
    #[inline(always)]
    pub(crate) fn served(&self) -> &dyn Served {
        &*self.core
    }

    /// A place on the same worker thread for a job that is not held to the budget, if there is a worker.
    pub(crate) fn another_job(&self) -> Option<JobHandle> {
        self.jobs.as_ref().map(|jobs| jobs.freeing.another())
    }

    /// Does all the upkeep that is due.
    #[track_caller]
    pub(crate) fn maintain(&self) {
        self.served().maintain();
        #[cfg(feature = "metrics")]
        self.monitor.iter().for_each(|monitor| monitor.report());
    }
}

/// A table that is published in versions.
pub(crate) struct Core<F: Facade> {
    versions: Versions<F>,
    upkeep: Upkeep,
    watchers: Watchers,
}

pub(crate) type Engine<F> = Service<Core<F>>;

impl<F: Facade> Engine<F> {
    /// The current version, for a read that lasts one call. It never waits, and nor do the next two.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, F> {
        self.core.versions.current().pin()
    }

    /// The current version, for as long as the result is kept on this thread.
    #[inline(always)]
    pub(crate) fn view(&self) -> Viewed<'_, F> {
        self.core.versions.current().view()
    }

    /// The current version, to keep.
    pub(crate) fn snapshot(&self) -> Held<F> {
        self.core.versions.hold()
    }
}
