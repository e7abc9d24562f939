//! Versions and their swap, recording, learning and the worker.
//!
//! The engine serves any [`Table`], and knows no particular one. Readers load the current
//! [`Version`] under an epoch pin. Writers take turns to edit a [`Draft`] of the next. [`upkeep`]
//! turns recorded reads into a better shape, and [`reclaim`] frees dead versions.
//!
//! There are two locks. The upkeep lock is taken before the write lock, readers take neither, and
//! stored keys and values are dropped outside both.

mod amend;
mod draft;
#[allow(unsafe_code)]
mod epoch;
pub(crate) mod grace;
mod learn;
pub(crate) mod lock;
#[cfg(feature = "metrics")]
pub(crate) mod metrics;
#[allow(unsafe_code)]
mod once;
mod pace;
#[allow(unsafe_code)]
mod participant;
mod reclaim;
pub(crate) mod record;
mod retention;
pub(crate) mod settings;
mod sizing;
mod stats;
mod table;
mod upkeep;
mod wakers;
mod watch;
pub(crate) mod worker;
mod write;

use self::draft::Writer;
use self::epoch::Published;
use self::lock::Lock;
use self::pace::Pace;
use self::reclaim::{Footprint, VisitHistory};
use self::settings::Settings;
use self::upkeep::{TableJobs, Upkeep};
use self::wakers::Watchers;
use self::worker::JobHandle;
use crate::front::Compiler;
use crate::hash::{Generator, KeyHasher, generator};
use crate::oracle::subject::CountedSubject;
use crate::sync::Arc;

pub(crate) use draft::Draft;
pub(crate) use epoch::Pinned;
pub use settings::{BuildError, Maintenance, Recording, Tuning};
pub use stats::Stats;
pub(crate) use table::{Facade, Move, Reweighed, Table, TableTypes, Version};

/// What the handles of one table and its worker share.
struct Core<F: Facade> {
    current: Published<F>,
    writer: Lock<Writer<F::Table>>,
    upkeep: Upkeep,
    watchers: Watchers,
}

/// A handle to a table and all that serves it.
pub(crate) struct Engine<F: Facade> {
    /// Its last report comes before the table's jobs end.
    #[cfg(feature = "metrics")]
    monitor: Option<std::sync::Arc<metrics::Monitor>>,
    /// Dropped before the core: the last handle takes the worker's references to it away, so that
    /// everything is freed by the time that its drop returns.
    jobs: Option<std::sync::Arc<TableJobs>>,
    core: Arc<Core<F>>,
}

impl<F: Facade> Clone for Engine<F> {
    fn clone(&self) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            monitor: self.monitor.clone(),
            jobs: self.jobs.clone(),
            core: self.core.clone(),
        }
    }
}

impl<F: Facade> Engine<F> {
    /// The current version, for as long as the result is held. It never waits.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pinned<'_, F> {
        self.core.current.pin()
    }

    /// The current version, to keep.
    pub(crate) fn snapshot(&self) -> F {
        F::new(self.core.current.pin_by_call().version().clone())
    }

    /// The hasher that all of this table's versions share.
    pub(crate) fn hasher(&self) -> KeyHasher {
        self.core.current.pin_by_call().version().hasher().clone()
    }

    /// A place on the same worker thread for a job that is not held to the budget, if there is a worker.
    pub(crate) fn another_job(&self) -> Option<JobHandle> {
        self.jobs.as_ref().map(|jobs| jobs.freeing.another())
    }
}

impl<F> Engine<F>
where
    F: Facade<Table: Table> + Send + Sync + 'static,
{
    /// Starts to serve the table that `load` builds. The settings have been checked.
    pub(crate) fn start(
        settings: &Settings,
        load: impl FnOnce(&KeyHasher, &mut Generator) -> F::Table,
    ) -> Self {
        let mut generator = generator(settings.seed);
        let hasher = KeyHasher::new(&mut generator);
        let table = load(&hasher, &mut generator);
        Self::serve(settings, table, hasher, generator)
    }

    #[cold]
    fn serve(
        settings: &Settings,
        table: F::Table,
        hasher: KeyHasher,
        mut generator: Generator,
    ) -> Self {
        let mut compiler =
            draft::compile(&table, &hasher, settings.capacity(), &Default::default());
        let front = compiler.publish();
        let jobs = JobHandle::new(settings.maintenance).map(|freeing| TableJobs {
            learning: freeing.for_learning(),
            freeing,
        });
        let upkeep = Upkeep::new(
            settings,
            table.cardinality(),
            jobs.as_ref(),
            size_of::<Core<F>>(),
            &mut generator,
        );
        let writer = Writer::new(generator, compiler, settings.capacity());
        let version = Version {
            table,
            revision: 0,
            front,
            hasher,
            recorder: Some(upkeep.recorder.clone()),
            era: Some(writer.retention.era()),
        };
        let core = Arc::new(Core {
            current: Published::new(F::new(version), upkeep.freeing.clone()),
            writer: Lock::new(writer),
            upkeep,
            watchers: Watchers::default(),
        });
        if let Some(TableJobs { learning, freeing }) = &jobs {
            let (ours, mut pace) = (core.clone(), Pace::new());
            learning.install(move || ours.as_any_table().visit(&mut pace));
            let (ours, mut history) = (core.clone(), VisitHistory::default());
            freeing.install(move || ours.current.retired().free_some(&mut history));
        }
        Self {
            #[cfg(feature = "metrics")]
            monitor: settings.name.as_deref().map(|name| {
                let (core, job_handle) = (core.clone(), jobs.as_ref().map(|l| l.freeing.another()));
                metrics::Monitor::start(
                    name,
                    job_handle,
                    Box::new(move || core.as_any_table().stats().into()),
                )
            }),
            jobs: jobs.map(std::sync::Arc::new),
            core,
        }
    }

    /// Does all the upkeep that is due.
    #[track_caller]
    pub(crate) fn maintain(&self) {
        self.core.as_any_table().maintain();
        #[cfg(feature = "metrics")]
        self.monitor.iter().for_each(|monitor| monitor.report());
    }

    /// Counts the reads so far, unless another thread is at upkeep. Destructors may run.
    pub(crate) fn count_reads(&self) {
        self.core.as_any_table().count_reads();
    }

    /// The sketch's estimate for the subject with this hash.
    pub(crate) fn frequency(&self, hash: u64) -> u64 {
        self.core.as_any_table().frequency(hash)
    }

    /// Says that [`frequency`](Self::frequency) may soon be asked about this hash.
    pub(crate) fn prefetch_frequency(&self, hash: u64) {
        self.core.upkeep.recorder.sketch.prefetch(hash);
    }

    /// Shows `read` the hottest subjects, hottest first, and a version to find them in.
    #[track_caller]
    pub(crate) fn hottest<R>(
        &self,
        read: impl FnOnce(&[CountedSubject], &Version<F::Table>) -> R,
    ) -> R {
        let (hottest, view) = (self.core.as_any_table().hottest(), self.snapshot());
        read(&hottest, view.version())
    }

    /// Adds counts that come from outside, and does the upkeep that they call for.
    #[track_caller]
    pub(crate) fn warm(&self, weights: Vec<CountedSubject>) {
        self.core.as_any_table().warm(weights);
    }

    #[track_caller]
    pub(crate) fn tuning(&self) -> Tuning {
        self.core.as_any_table().tuning()
    }

    #[track_caller]
    pub(crate) fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        self.core.as_any_table().retune(tuning)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.core.as_any_table().stats()
    }

    /// Drops `garbage`, which holds about `entries`, once no reader that is pinned now remains.
    /// Destructors of earlier garbage may run.
    pub(crate) fn retire(&self, garbage: Box<dyn Send>, entries: usize) {
        let bytes = size_of_val(&*garbage) + entries * size_of::<[usize; 4]>();
        let is_due = self
            .core
            .current
            .retired()
            .retire(garbage, Footprint { entries, bytes });
        self.core
            .as_any_table()
            .after_write(is_due.then_some(entries));
    }
}
