//! A table's jobs with its worker. They see the table only as [`Served`], so this is compiled once.

use super::Served;
#[cfg(feature = "metrics")]
use super::metrics::{Metrics, Monitor};
use super::pace::Pace;
use super::settings::Settings;
use super::upkeep::Upkeep;
use super::worker::{JobHandle, Signal};
use crate::hash::Generator;
use crate::sync::Arc;

/// Stands for an `Arc<dyn Served>`, which loom's `Arc` cannot be coerced to.
pub(super) trait SharedTable: Send {
    fn served(&self) -> &dyn Served;
    fn share(&self) -> Box<dyn SharedTable>;
}

impl<C: Served> SharedTable for Arc<C> {
    fn served(&self) -> &dyn Served {
        &**self
    }

    fn share(&self) -> Box<dyn SharedTable> {
        Box::new(self.clone())
    }
}

/// One table's jobs. They are absent if no worker was wanted, or none could be started.
pub(super) struct Jobs {
    /// Dropped first, so that it makes its last report before the other jobs end.
    #[cfg(feature = "metrics")]
    pub(super) monitor: Option<std::sync::Arc<Monitor>>,
    learning: Option<JobHandle>,
    freeing: Option<JobHandle>,
}

impl Jobs {
    /// Reserves the jobs, and makes the upkeep that will wake them.
    pub(super) fn new(
        settings: &Settings,
        cardinality: usize,
        generator: &mut Generator,
    ) -> (Self, Upkeep) {
        let freeing = JobHandle::new(settings.maintenance);
        let learning = freeing.as_ref().map(JobHandle::for_learning);
        let signals = [&learning, &freeing].map(|job| job.as_ref().map(JobHandle::signal));
        let signals = signals.map(|signal| signal.unwrap_or_else(Signal::disconnected));
        let jobs = Self {
            #[cfg(feature = "metrics")]
            monitor: None,
            learning,
            freeing,
        };
        let upkeep = Upkeep::new(settings, cardinality, signals, generator);
        (jobs, upkeep)
    }

    /// Has the jobs serve `table`, until the result is dropped.
    #[cfg_attr(not(feature = "metrics"), expect(unused_mut, unused_variables))]
    pub(super) fn start(
        mut self,
        settings: &Settings,
        table: &dyn SharedTable,
    ) -> std::sync::Arc<Self> {
        if let (Some(learning), Some(freeing)) = (&self.learning, &self.freeing) {
            let (ours, mut pace) = (table.share(), Pace::new());
            learning.install(move || ours.served().learn_some(&mut pace));
            let ours = table.share();
            freeing.install(move || ours.served().free_some());
            // A call that came before the job was installed found nothing to run.
            if table.served().upkeep().reclaimer.pending().1 > 0 {
                freeing.signal().call();
            }
        }
        #[cfg(feature = "metrics")]
        if let Some(name) = &settings.name {
            let ours = table.share();
            let source = Box::new(move || Metrics::of_table(&ours.served().stats()));
            self.monitor = Some(Monitor::start(name, self.another(), source));
        }
        self.into()
    }

    pub(super) fn another(&self) -> Option<JobHandle> {
        self.freeing.as_ref().map(JobHandle::another)
    }
}
