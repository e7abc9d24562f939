//! Keeps the sketch and the candidates at the size that the table and the settings call for,
//! without losing what they know.

use std::mem;
use std::sync::Arc;

use super::Learner;
use super::candidates::{Candidate, Candidates};
use crate::engine::record::{Recorder, Sketch};
use crate::engine::settings::Settings;
use crate::engine::sizing::{Sizes, scale_of};
use crate::engine::{BuildError, Table, Tuning};

impl<T: Table> Learner<T> {
    /// The settings in force for a table of this spread.
    pub(in crate::engine) fn tuning(&self, spread: usize) -> Tuning {
        Sizes::new(&self.settings, self.scale.max(scale_of(spread))).tuning
    }

    /// Fixes the fields of `tuning` that differ from those in force. The rest go on as they were.
    pub(in crate::engine) fn retune(
        &mut self,
        tuning: Tuning,
        spread: usize,
        recorder: &Recorder,
    ) -> Result<(), BuildError> {
        let old = self.tuning(spread);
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
        self.resize(self.scale.max(scale_of(spread)), recorder);
        Ok(())
    }

    pub(super) fn grow(&mut self, table: &T, recorder: &Recorder) {
        self.len = table.len();
        self.grow_to(table.spread(), recorder);
    }

    pub(super) fn grow_to(&mut self, spread: usize, recorder: &Recorder) {
        if scale_of(spread) > self.scale {
            self.resize(scale_of(spread), recorder);
        }
    }

    /// Called only as counts age, so that a table that is emptied and refilled loses nothing.
    pub(super) fn shrink(&mut self, spread: usize, recorder: &Recorder) {
        if scale_of(spread) * 4 <= self.scale {
            self.resize(scale_of(spread), recorder);
        }
    }

    fn resize(&mut self, scale: usize, recorder: &Recorder) {
        (self.scale, self.sizes) = (scale, Sizes::new(&self.settings, scale));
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
                // Only readers' own counts need be kept whole. Otherwise the old noise is better left behind.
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
        self.lifts.review_soon();
        self.sketch.insert(new).clone()
    }

    fn fit_candidates(&mut self) {
        if self.candidates.buckets() == self.sizes.candidate_buckets {
            return;
        }
        let mut old = mem::replace(
            &mut self.candidates,
            Candidates::new(self.sizes.candidate_buckets),
        );
        self.lifts.slots.clear();
        for from in old.slots() {
            let Some(Candidate { hash, count, .. }) = old.get(from) else {
                continue;
            };
            let Some(resident) = old.take(from) else {
                continue;
            };
            let to = self.candidates.weakest(hash);
            let loser = if self.candidates.is_free(to) || self.candidates.count(to) < count {
                self.candidates
                    .put(to, resident.subject, hash, count, resident.lift)
            } else {
                Some(resident)
            };
            self.dismiss(loser);
        }
        self.lifts.review_soon();
    }
}
