//! Reads metrics as Prometheus would, from the real exporter.

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

pub fn exporter() -> PrometheusRecorder {
    PrometheusBuilder::new().build_recorder()
}

/// The value of `hotroot_{metric}` for the table called `name`, if the page has it.
pub fn scrape(exporter: &PrometheusRecorder, metric: &str, name: &str) -> Option<f64> {
    let series = format!("hotroot_{metric}{{name=\"{name}\"}} ");
    let page = exporter.handle().render();
    let value = page.lines().find_map(|line| line.strip_prefix(&series));
    value.map(|value| value.parse().unwrap())
}

/// Checks that the page has `expected` metrics, each with a HELP line.
#[track_caller]
pub fn assert_all_have_help(exporter: &PrometheusRecorder, expected: usize) {
    let page = exporter.handle().render();
    for kind in ["# TYPE hotroot_", "# HELP hotroot_"] {
        assert_eq!(page.matches(kind).count(), expected, "{page}");
    }
}
