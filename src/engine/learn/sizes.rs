//! Keeps the sketch and the candidates at the sizes that the table and the settings call for, without
//! losing what they know. The default sizes are here.

use std::mem;
use std::sync::Arc;

use super::Learner;
use super::candidates::Candidates;
use crate::engine::record::Sketch;
use crate::engine::settings::Settings;
use crate::engine::{BuildError, Tuning};
use crate::oracle::counters::MAX_COUNTERS;
use crate::sync::MODEL;

/// The power of two nearest to a table's cardinality. Sizes change only in these steps, so that
/// resizing is rare.
pub(super) fn scale_of(cardinality: usize) -> usize {
    const SMALLEST: usize = if MODEL { 4 } else { 16 };
    let rounded = cardinality.saturating_add(cardinality / 2);
    1 << rounded.clamp(SMALLEST, 1 << 28).ilog2()
}

impl Learner {
    /// The settings, with the defaults worked out for the present scale, or for `cardinality` if the
    /// table has outgrown that.
    pub(in crate::engine) fn tuning(&self, cardinality: usize) -> Tuning {
        let (settings, scale) = (&self.settings, self.scale.max(scale_of(cardinality)));
        // A small table can afford a counter for every key. A large one has one for every eight.
        let width = scale.clamp((4 * scale).min(128), 1 << 16).max(scale / 8);
        Tuning {
            sketch: settings.sketch,
            width: (settings.width).unwrap_or(width.min(MAX_COUNTERS / settings.depth)),
            depth: settings.depth,
            half_life: (settings.half_life).unwrap_or((scale as u64 * 16).max(1 << 20)),
            front_capacity: settings.front_capacity,
        }
    }

    /// Applies `tuning`, and returns the front's capacity if that has changed. A default width or
    /// half-life that `tuning` leaves as it is goes on following the table's size.
    pub(in crate::engine) fn retune(
        &mut self,
        tuning: Tuning,
        cardinality: usize,
    ) -> Result<Option<usize>, BuildError> {
        let old = self.tuning(cardinality);
        let mut settings = Settings {
            sketch: tuning.sketch,
            width: Some(tuning.width),
            depth: tuning.depth,
            half_life: Some(tuning.half_life),
            front_capacity: tuning.front_capacity,
            ..self.settings.clone()
        };
        settings.check()?;
        if tuning.width == old.width {
            settings.width = self.settings.width;
        }
        if tuning.half_life == old.half_life {
            settings.half_life = self.settings.half_life;
        }
        self.settings = settings;
        self.resize(self.scale.max(scale_of(cardinality)));
        Ok((tuning.front_capacity != old.front_capacity).then_some(tuning.front_capacity))
    }

    pub(super) fn grow_to(&mut self, cardinality: usize) {
        if scale_of(cardinality) > self.scale {
            self.resize(scale_of(cardinality));
        }
    }

    /// Shrinks the sizes if they are `factor` times too large.
    pub(super) fn shrink_to(&mut self, cardinality: usize, factor: usize) {
        if scale_of(cardinality) * factor <= self.scale {
            self.peak_cardinality = cardinality;
            self.resize(scale_of(cardinality));
        }
    }

    fn resize(&mut self, scale: usize) {
        self.scale = scale;
        // Their thresholds are estimates of the old sketch, and their segments may be gone.
        self.discarded.extend(self.rebuilds.clear());
        if self.sketch.is_some() {
            self.fit_sketch();
        }
        if self.candidates.capacity() > 0 {
            self.fit_candidates();
        }
    }

    /// The sketch, which is first made or remade if it lacks the right shape.
    pub(super) fn fit_sketch(&mut self) -> Arc<Sketch> {
        let (tuning, old) = (self.tuning(0), self.sketch.as_ref());
        let (kind, width, depth) = (tuning.sketch, tuning.width, tuning.depth);
        if let Some(old) = old
            && (old.kind(), old.width(), old.depth()) == (kind, width, depth)
        {
            return old.clone();
        }
        let new = Arc::new(Sketch::new(kind, width, depth, self.sketch_seed));
        // Exact counts must never fall, so they are all copied, and so are those of a sketch that is
        // only growing with its table. After the user has set a width, only the candidates' counts are
        // copied, which leaves the old noise behind.
        let keeps_all = self.is_exact() || self.settings.width.is_none();
        self.recorder.sketch.replace(&new, || match old {
            Some(old) if keeps_all && new.can_absorb(old) => new.absorb(old, self.is_exact()),
            _ => (self.candidates.iter())
                .for_each(|(each, count)| _ = self.add_to(&new, each.hash, count)),
        });
        self.review_soon();
        self.sketch.insert(new).clone()
    }

    /// Makes or remakes the table of candidates, if it lacks the right size.
    pub(super) fn fit_candidates(&mut self) {
        let capacity = (self.scale / 8).clamp(1024, 1 << 15).min(2 * self.scale);
        if self.candidates.capacity() == capacity {
            return;
        }
        let mut old = mem::replace(&mut self.candidates, Candidates::new(capacity));
        self.outdated.clear();
        for (candidate, count) in old.drain() {
            let slot = self.candidates.weakest(candidate.hash);
            let mut loser = Some(candidate);
            if self.candidates.count(slot) < Some(count) {
                loser = self.candidates.replace(slot, loser, count);
            }
            self.dismiss(loser);
        }
        self.review_soon();
    }
}
