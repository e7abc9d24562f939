//! Keeps the sketch and the candidates at the size that the table and the settings call for,
//! without losing what they know.

use std::mem;
use std::sync::Arc;

use super::Learner;
use super::candidates::{Candidate, Candidates, WAYS};
use crate::engine::record::{Recorder, Sketch};
use crate::engine::settings::Settings;
use crate::engine::sizing::{Sizes, scale_of};
use crate::engine::{BuildError, Subjects, Tuning};

impl Learner {
    /// The settings in force for a table of this cardinality.
    pub(in crate::engine) fn tuning(&self, cardinality: usize) -> Tuning {
        Sizes::new(&self.settings, self.scale.max(scale_of(cardinality))).tuning
    }

    /// Fixes the fields of `tuning` that differ from those in force. The rest go on as they were.
    /// Returns the front's capacity, if that has changed.
    pub(in crate::engine) fn retune(
        &mut self,
        tuning: Tuning,
        cardinality: usize,
        recorder: &Recorder,
    ) -> Result<Option<usize>, BuildError> {
        let old = self.tuning(cardinality);
        let wanted = Settings {
            sketch: tuning.sketch,
            depth: tuning.depth,
            width: Some(tuning.width),
            half_life: Some(tuning.half_life),
            ..self.settings.clone()
        };
        wanted.check()?;
        self.settings = Settings {
            width: if tuning.width == old.width {
                self.settings.width
            } else {
                wanted.width
            },
            half_life: if tuning.half_life == old.half_life {
                self.settings.half_life
            } else {
                wanted.half_life
            },
            ..wanted
        };
        let is_front_changed = tuning.front_capacity != old.front_capacity;
        self.settings.front_capacity = tuning.front_capacity;
        self.resize(self.scale.max(scale_of(cardinality)), recorder);
        Ok(is_front_changed.then_some(tuning.front_capacity))
    }

    pub(super) fn grow(&mut self, version: &dyn Subjects, recorder: &Recorder) {
        self.len = version.len();
        self.peak_cardinality = self.peak_cardinality.max(version.cardinality());
        self.grow_to(version.cardinality(), recorder);
    }

    pub(super) fn grow_to(&mut self, cardinality: usize, recorder: &Recorder) {
        if scale_of(cardinality) > self.scale {
            self.resize(scale_of(cardinality), recorder);
        }
    }

    /// Shrinks the sizes if they are `factor` times too large.
    pub(super) fn shrink(&mut self, cardinality: usize, factor: usize, recorder: &Recorder) {
        if scale_of(cardinality) * factor <= self.scale {
            self.peak_cardinality = cardinality;
            self.resize(scale_of(cardinality), recorder);
        }
    }

    fn resize(&mut self, scale: usize, recorder: &Recorder) {
        (self.scale, self.sizes) = (scale, Sizes::new(&self.settings, scale));
        // The demand's thresholds are estimates of the old sketch, and its segments may be gone.
        self.forget_demand();
        if self.sketch.is_some() {
            self.sketch(recorder);
        }
        if self.candidates.buckets() > 0 {
            self.fit_candidates();
        }
    }

    /// Makes the candidates and the sketch if they are absent, and returns the sketch.
    pub(super) fn prepare(&mut self, recorder: &Recorder) -> Arc<Sketch> {
        self.fit_candidates();
        self.sketch(recorder)
    }

    /// The sketch, made or remade to fit the sizes.
    pub(super) fn sketch(&mut self, recorder: &Recorder) -> Arc<Sketch> {
        let Tuning {
            sketch: kind,
            width,
            depth,
            ..
        } = self.sizes.tuning;
        let old = self.sketch.as_ref();
        if let Some(old) =
            old.filter(|old| (old.kind(), old.width(), old.depth()) == (kind, width, depth))
        {
            return old.clone();
        }
        let new = Arc::new(Sketch::new(kind, width, depth, self.sketch_seed));
        recorder
            .sketch
            .replace(&new, self.is_exact(), || match old {
                // The old counts are all copied if readers made them, as those must never fall, or
                // if the sketch is only growing with its table. After the user has set a width,
                // only the candidates' are, which leaves the old noise behind.
                Some(old)
                    if new.can_absorb(old)
                        && (self.is_exact() || self.settings.width.is_none()) =>
                {
                    new.absorb(old, self.is_exact());
                }
                _ => self.candidates.iter().for_each(|candidate| {
                    self.add_to(&new, candidate.hash, candidate.count);
                }),
            });
        self.pending.review_soon();
        self.sketch.insert(new).clone()
    }

    fn fit_candidates(&mut self) {
        if self.candidates.buckets() == self.sizes.candidates / WAYS {
            return;
        }
        let mut old = mem::replace(
            &mut self.candidates,
            Candidates::new(self.sizes.candidates / WAYS),
        );
        self.pending.slots.clear();
        for from in old.slots() {
            let Some(Candidate { hash, count, .. }) = old.get(from) else {
                continue;
            };
            let Some(tracked) = old.take(from) else {
                continue;
            };
            let to = self.candidates.weakest(hash);
            let loser = if self.candidates.is_free(to) || self.candidates.count(to) < count {
                self.candidates
                    .put(to, tracked.subject, hash, count, tracked.log_weight)
            } else {
                Some(tracked)
            };
            self.dismiss(loser);
        }
        self.pending.review_soon();
    }
}
