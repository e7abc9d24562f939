//! Versions and their swap, the hot front, recording, learning and the worker.
//!
//! The engine serves any [`Table`]: the map's is [`Keyed`], and the route table brings its own.
//! Readers load the current [`Version`] under an epoch pin. Writers take turns to edit a [`Draft`]
//! of the next. [`upkeep`] turns recorded reads into a better shape, and frees dead versions.
//!
//! There are two locks. The upkeep lock is taken before the write lock, readers take neither, and
//! stored keys and values are dropped outside both.

#[allow(unsafe_code)]
mod epoch;
pub(crate) mod front;
pub(crate) mod keyed;
mod learn;
mod lock;
#[cfg(feature = "metrics")]
mod metrics;
#[allow(unsafe_code)]
mod once;
mod participant;
pub(crate) mod record;
pub(crate) mod settings;
mod sizing;
mod stats;
mod table;
mod upkeep;
mod watch;
pub(crate) mod worker;
mod write;

use std::sync::atomic::AtomicU64;

use self::epoch::Published;
use self::learn::Learner;
use self::lock::Lock;
use self::record::Recorder;
use self::settings::Settings;
use self::worker::{Lease, Signal};
use self::write::Writer;
use crate::hash::{Generator, KeyHasher, generator};
use crate::sync::Arc;

pub(crate) use epoch::Pinned;
pub use settings::{BuildError, Maintenance, Recording, Tuning};
pub use stats::Stats;
pub(crate) use table::{Facade, Parts, Reweighed, Table, Version};
pub(crate) use write::Draft;

/// What the handles of one table and its worker share.
struct Core<F: Facade> {
    current: Published<F>,
    writer: Lock<Writer<F::Table>>,
    learner: Lock<Learner<F::Table>>,
    recorder: Arc<Recorder>,
    watchers: watch::Watchers,
    /// Set if a worker was wanted but could not be started.
    writers_do_upkeep: bool,
    versions: AtomicU64,
    gauges: stats::Gauges,
    #[cfg(feature = "metrics")]
    reporter: Option<metrics::Reporter>,
}

/// A handle to a table and all that serves it.
pub(crate) struct Engine<F: Facade> {
    /// Dropped first: the last handle takes the worker's reference to the core away, so that
    /// everything is freed by the time that its drop returns.
    lease: Option<std::sync::Arc<Lease>>,
    core: Arc<Core<F>>,
}

impl<F: Facade> Clone for Engine<F> {
    fn clone(&self) -> Self {
        Self {
            lease: self.lease.clone(),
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
        self.core.snapshot()
    }

    /// A place on the same worker thread for another job, if there is a worker.
    pub(crate) fn another_lease(&self) -> Option<Lease> {
        self.lease.as_deref().map(Lease::another)
    }
}

impl<F: Facade> Core<F> {
    fn snapshot(&self) -> F {
        F::new(self.current.pin().version().clone())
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

        let lease = Lease::new(settings.maintenance);
        let signal = lease.as_ref().map_or_else(Signal::unheard, Lease::signal);
        let recorder = Arc::new(Recorder::new(settings, signal, &mut generator));
        let learner = Learner::new(settings, table.spread(), &recorder, &mut generator);
        let version = Version {
            table,
            revision: 0,
            front: None,
            hasher,
            recorder: Some(recorder.clone()),
        };
        let core = Arc::new(Core {
            current: Published::new(F::new(version)),
            gauges: stats::Gauges::new(learner.gauges()),
            writer: Lock::new(Writer::new(generator)),
            learner: Lock::new(learner),
            recorder,
            watchers: watch::Watchers::default(),
            writers_do_upkeep: lease.is_none() && settings.maintenance != Maintenance::Manual,
            versions: AtomicU64::new(1),
            #[cfg(feature = "metrics")]
            reporter: settings.name.as_deref().map(metrics::Reporter::new),
        });
        if let Some(lease) = &lease {
            let core = core.clone();
            let mut quiet = upkeep::Quiet::default();
            lease.install(move || core.visit(&mut quiet));
        }
        Self {
            lease: lease.map(std::sync::Arc::new),
            core,
        }
    }
}
