//! Reports a named table's statistics through the `metrics` facade.
//!
//! Reports have their own job with the worker, since a table that records nothing needs no upkeep.
//! They are also made by `maintain`, and when the table is built and dropped.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

use super::stats::Stats;
use super::worker::JobHandle;
use crate::sync::{Mutex, global};
use crate::unwind::contain;

/// The time to the next look at a table whose figures have just changed, and at a quiet one.
const BUSY_PERIOD: Duration = Duration::from_millis(250);
const QUIET_PERIOD: Duration = Duration::from_secs(1);

/// A metric's name, its HELP line, and its value now.
pub(crate) type Metric<T> = (&'static str, &'static str, T);

/// One table's metrics. Each call of its source lists the same ones, in the same order.
#[derive(PartialEq)]
pub(crate) struct Metrics {
    /// Totals since the table was built.
    pub(crate) counters: Vec<Metric<u64>>,
    pub(crate) gauges: Vec<Metric<f64>>,
}

#[rustfmt::skip]
impl Metrics {
    /// Those that a cache has too.
    pub(crate) fn of_engine(stats: &Stats) -> Self {
        let counters = vec![
            ("hotroot_reads_total", "Lookups and ordered searches.", stats.reads),
            ("hotroot_front_hits_total", "Reads that the front answered.", stats.front_hits),
            ("hotroot_worker_microseconds_total", "Processor time that the worker spent on this table.", stats.worker_time.as_micros() as u64),
        ];
        let gauges = vec![
            ("hotroot_entries", "Entries in the table.", stats.len as f64),
            ("hotroot_memory_bytes", "Estimated memory, less old versions and what keys and values own.", stats.memory_bytes as f64),
            ("hotroot_pending_bytes", "Estimated memory that waits to be freed.", stats.pending_bytes as f64),
            ("hotroot_sample_rate", "The share of reads that reach the sketch.", stats.sample_rate),
            ("hotroot_recent_hit_ratio", "The share of recent reads that the front answered.", stats.recent_hit_ratio),
            ("hotroot_learned_share", "The share of recent reads that went to keys which learning has made cheaper.", stats.learned_share),
            ("hotroot_sketch_noise", "The share of a modestly hot key's estimate that is noise.", stats.sketch_noise),
        ];
        Self { counters, gauges }
    }

    /// Those of a table that has a tree, a front and versions.
    pub(super) fn of_table(stats: &Stats) -> Self {
        let mut metrics = Self::of_engine(stats);
        metrics.counters.extend([
            ("hotroot_priority_updates_total", "Moves of a key up or down the treap.", stats.priority_updates),
            ("hotroot_versions_total", "Versions published, by writers and by upkeep.", stats.versions),
            ("hotroot_write_wait_microseconds_total", "Time that writers waited for the write lock.", stats.write_wait.as_micros() as u64),
        ]);
        metrics.gauges.extend([
            ("hotroot_front_entries", "Entries in the front.", stats.front_len as f64),
            ("hotroot_pending_versions", "Replaced versions that wait to be freed.", stats.pending_versions as f64),
        ]);
        metrics
    }
}

/// Reports on one table until it is dropped.
pub(crate) struct Monitor {
    /// Dropped first, so that the job does not hold the last report back.
    _job_handle: Option<JobHandle>,
    reporter: Arc<Mutex<Reporter>>,
}

impl Monitor {
    pub(crate) fn start(
        name: &str,
        job_handle: Option<JobHandle>,
        source: Box<dyn Fn() -> Metrics + Send>,
    ) -> Arc<Self> {
        let reporter = Arc::new(Mutex::new(Reporter::new(name, source)));
        if let Some(job_handle) = &job_handle {
            let reporter = Arc::clone(&reporter);
            job_handle.install(move || Some(reporter.lock().report_changes()));
            job_handle.signal().notify();
        }
        let monitor = Self {
            _job_handle: job_handle,
            reporter,
        };
        monitor.report();
        Arc::new(monitor)
    }

    pub(crate) fn report(&self) {
        let mut reporter = self.reporter.lock();
        let metrics = (reporter.source)();
        reporter.report(metrics);
    }
}

/// Tells recorders apart. It is only ever compared.
fn current_recorder() -> usize {
    metrics::with_recorder(|recorder| std::ptr::from_ref(recorder).addr())
}

/// A table's recorder, name and serial number. In this order, tables that share series are
/// neighbours, with the newest last.
type TableId = (usize, Arc<str>, u64);

global! { static LIVE_TABLES: Mutex<BTreeSet<TableId>> = Mutex::default(); }

struct Reporter {
    id: TableId,
    source: Box<dyn Fn() -> Metrics + Send>,
    /// What was last reported. It has no gauges if they were another table's to set.
    reported: Metrics,
    counters: Vec<Counter>,
    gauges: Vec<Gauge>,
}

impl Reporter {
    fn new(name: &str, source: Box<dyn Fn() -> Metrics + Send>) -> Self {
        // Relaxed: it orders nothing, and only has to give each table another number.
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let mut reported = source();
        for (metric, help, total) in &mut reported.counters {
            describe_counter!(*metric, *help);
            *total = 0;
        }
        for (metric, help, _) in &reported.gauges {
            describe_gauge!(*metric, *help);
        }
        let id = (
            current_recorder(),
            name.into(),
            SERIAL.fetch_add(1, Relaxed),
        );
        LIVE_TABLES.lock().insert(id.clone());
        Self {
            id,
            source,
            reported,
            counters: Vec::new(),
            gauges: Vec::new(),
        }
    }

    /// While a table and its replacement are both alive, the gauges are the replacement's.
    fn owns_gauges(&self) -> bool {
        let namesakes = |serial| (self.id.0, Arc::clone(&self.id.1), serial);
        let live = LIVE_TABLES.lock();
        let newest = live.range(namesakes(0)..namesakes(u64::MAX)).next_back();
        newest.is_none_or(|newest| *newest == self.id)
    }

    /// Leaves a quiet table's series alone. Returns the time until it should be called again.
    fn report_changes(&mut self) -> Duration {
        let metrics = (self.source)();
        let are_gauges_right = !self.owns_gauges() || metrics.gauges == self.reported.gauges;
        if are_gauges_right && metrics.counters == self.reported.counters {
            return QUIET_PERIOD;
        }
        self.report(metrics);
        BUSY_PERIOD
    }

    fn report(&mut self, mut metrics: Metrics) {
        // An exporter forgets a series that has been idle, and the handles to it are then dead. So
        // they are looked up anew, unless the table was built under a local recorder that is out of
        // reach here.
        if current_recorder() == self.id.0 {
            let label = [("name", self.id.1.to_string())];
            self.counters = Vec::from_iter(metrics.counters.iter().map(|m| counter!(m.0, &label)));
            self.gauges = Vec::from_iter(metrics.gauges.iter().map(|m| gauge!(m.0, &label)));
        }
        // Counters are raised by the difference, since another table of this name may have raised them too.
        let totals = metrics.counters.iter_mut().zip(&self.reported.counters);
        for (counter, ((.., total), (.., reported))) in self.counters.iter().zip(totals) {
            // A total that is summed over threads can dip for an instant.
            *total = (*total).max(*reported);
            counter.increment(*total - reported);
        }
        if !self.owns_gauges() {
            metrics.gauges.clear();
        }
        for (gauge, (.., value)) in self.gauges.iter().zip(&metrics.gauges) {
            gauge.set(*value);
        }
        self.reported = metrics;
    }
}

impl Drop for Reporter {
    /// The facade cannot remove a series, so the last table of a name leaves its gauges at zero.
    fn drop(&mut self) {
        LIVE_TABLES.lock().remove(&self.id);
        contain(|| {
            let mut metrics = (self.source)();
            metrics.gauges.iter_mut().for_each(|gauge| gauge.2 = 0.0);
            self.report(metrics);
        });
    }
}
