//! Versions and their swap, recording, learning and the worker.
//!
//! The engine serves any [`Table`], and knows no particular one. Readers load the current
//! [`Version`] under an epoch pin. Writers take turns to edit a [`Draft`] of the next. [`upkeep`]
//! turns recorded reads into a better shape, and the [`graveyard`] frees dead versions.
//!
//! There are two locks. The upkeep lock is taken before the write lock, readers take neither, and
//! stored keys and values are dropped outside both.

mod amend;
#[allow(unsafe_code)]
mod epoch;
pub(crate) mod grace;
mod graveyard;
mod learn;
pub(crate) mod lock;
#[cfg(feature = "metrics")]
pub(crate) mod metrics;
#[allow(unsafe_code)]
mod once;
mod participant;
pub(crate) mod record;
mod retention;
pub(crate) mod settings;
mod sizing;
mod stats;
mod table;
mod upkeep;
mod watch;
pub(crate) mod worker;
mod write;

use self::epoch::Published;
use self::graveyard::{Bulk, Watch};
use self::learn::Learner;
use self::lock::Lock;
use self::record::Recorder;
use self::settings::Settings;
use self::upkeep::{Pace, Upkeep};
use self::worker::{Lease, Signal};
use self::write::Writer;
use crate::front::Compiler;
use crate::hash::{Generator, KeyHasher, generator};
use crate::oracle::subject::Subject;
use crate::sync::Arc;

pub(crate) use epoch::Pinned;
pub use settings::{BuildError, Maintenance, Recording, Tuning};
pub use stats::Stats;
pub(crate) use table::{Facade, Move, Parts, Reweighed, Table, Version};
pub(crate) use write::Draft;

/// What the handles of one table and its worker share.
struct Core<F: Facade> {
    current: Published<F>,
    writer: Lock<Writer<F::Table>>,
    upkeep: Upkeep,
    watchers: watch::Watchers,
}

/// A table's two jobs with its worker.
struct Leases {
    learning: Lease,
    freeing: Lease,
}

/// A handle to a table and all that serves it.
pub(crate) struct Engine<F: Facade> {
    /// Its last report comes before the table's jobs end.
    #[cfg(feature = "metrics")]
    monitor: Option<std::sync::Arc<metrics::Monitor>>,
    /// Dropped before the core: the last handle takes the worker's references to it away, so that
    /// everything is freed by the time that its drop returns.
    leases: Option<std::sync::Arc<Leases>>,
    core: Arc<Core<F>>,
}

impl<F: Facade> Clone for Engine<F> {
    fn clone(&self) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            monitor: self.monitor.clone(),
            leases: self.leases.clone(),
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
        F::new(self.pin().version().clone())
    }

    /// A place on the same worker thread for a job that is not held to the budget, if there is a worker.
    pub(crate) fn another_lease(&self) -> Option<Lease> {
        self.leases.as_ref().map(|leases| leases.freeing.another())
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

    fn serve(
        settings: &Settings,
        table: F::Table,
        hasher: KeyHasher,
        mut generator: Generator,
    ) -> Self {
        let mut compiler =
            write::compile(&table, &hasher, settings.capacity(), &Default::default());
        let front = compiler.publish();
        let leases = Lease::new(settings.maintenance).map(|freeing| Leases {
            learning: freeing.for_learning(),
            freeing,
        });
        let upkeep = Upkeep::new(
            settings,
            table.spread(),
            leases.as_ref(),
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
            watchers: watch::Watchers::default(),
        });
        if let Some(Leases { learning, freeing }) = &leases {
            let (ours, mut pace) = (core.clone(), Pace::new());
            learning.install(move || ours.host().visit(&mut pace));
            let (ours, mut watch) = (core.clone(), Watch::default());
            freeing.install(move || ours.current.graveyard().free_some(&mut watch));
        }
        Self {
            #[cfg(feature = "metrics")]
            monitor: settings.name.as_deref().map(|name| {
                let (core, lease) = (core.clone(), leases.as_ref().map(|l| l.freeing.another()));
                metrics::Monitor::start(name, lease, Box::new(move || core.host().stats().into()))
            }),
            leases: leases.map(std::sync::Arc::new),
            core,
        }
    }

    /// Does all the upkeep that is due.
    #[track_caller]
    pub(crate) fn maintain(&self) {
        self.core.host().maintain();
        #[cfg(feature = "metrics")]
        self.monitor.iter().for_each(|monitor| monitor.report());
    }

    /// Counts the reads so far, unless another thread is at upkeep. Destructors may run.
    pub(crate) fn count_reads(&self) {
        self.core.host().count_reads();
    }

    /// The sketch's estimate for the subject with this hash.
    pub(crate) fn frequency(&self, hash: u64) -> u64 {
        self.core.host().frequency(hash)
    }

    /// Says that [`frequency`](Self::frequency) may soon be asked about this hash.
    pub(crate) fn prefetch_frequency(&self, hash: u64) {
        self.core.upkeep.recorder.sketch.prefetch(hash);
    }

    /// Shows `read` the hottest subjects with their hashes and estimates, hottest first, and a version.
    #[track_caller]
    pub(crate) fn hottest<R>(
        &self,
        read: impl FnOnce(Vec<(u64, &Subject, u64)>, &Version<F::Table>) -> R,
    ) -> R {
        let (hottest, view) = (self.core.host().hottest(), self.snapshot());
        let hottest = hottest
            .iter()
            .map(|(hash, subject, estimate)| (*hash, subject, *estimate));
        read(hottest.collect(), view.version())
    }

    /// Adds weights for subjects, each given with its hash, and acts on them.
    #[track_caller]
    pub(crate) fn warm(&self, weights: Vec<(Subject, u64, u64)>) {
        self.core.host().warm(weights);
    }

    #[track_caller]
    pub(crate) fn tuning(&self) -> Tuning {
        self.core.host().tuning()
    }

    #[track_caller]
    pub(crate) fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        self.core.host().retune(tuning)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.core.host().stats()
    }

    /// Drops `garbage`, which holds about `entries`, once no reader that is pinned now remains.
    /// Destructors of earlier garbage may run.
    pub(crate) fn retire(&self, garbage: Box<dyn Send>, entries: usize) {
        let bytes = size_of_val(&*garbage) + entries * size_of::<[usize; 4]>();
        let is_due = self
            .core
            .current
            .graveyard()
            .bury(garbage, Bulk { entries, bytes });
        self.core.host().after_write(is_due.then_some(entries));
    }
}

impl Upkeep {
    fn new(
        settings: &Settings,
        spread: usize,
        leases: Option<&Leases>,
        own_bytes: usize,
        generator: &mut Generator,
    ) -> Self {
        let (learning, freeing) = match leases {
            Some(leases) => (leases.learning.signal(), leases.freeing.signal()),
            None => (Signal::unheard(), Signal::unheard()),
        };
        let recorder = Arc::new(Recorder::new(settings, learning, generator));
        let learner = Learner::new(settings, spread, &recorder, generator);
        Self {
            learned: crate::sync::Mutex::new(learner.gauges()),
            has_learned: learner.has_sketch().into(),
            learner: Lock::new(learner),
            recorder,
            removals: Default::default(),
            is_front_behind: false.into(),
            writers_do_upkeep: leases.is_none() && settings.maintenance != Maintenance::Manual,
            versions: 1.into(),
            write_wait: 0.into(),
            freeing,
            own_bytes,
        }
    }
}
