//! Puts off making a table's learner until it has work. A process may have thousands of tables that
//! are seldom read.

use super::Learner;
use crate::engine::Recording;
use crate::engine::record::Recorder;
use crate::engine::settings::Settings;

/// What a learner is made from.
pub(in crate::engine) struct Plan {
    settings: Settings,
    cardinality: usize,
    sketch_seed: u64,
}

pub(in crate::engine) enum LazyLearner {
    Planned(Box<Plan>),
    Started(Box<Learner>),
}

impl LazyLearner {
    pub(in crate::engine) fn new(
        settings: &Settings,
        cardinality: usize,
        recorder: &Recorder,
        sketch_seed: u64,
    ) -> Self {
        let mut lazy = Self::Planned(Box::new(Plan {
            settings: settings.clone(),
            cardinality,
            sketch_seed,
        }));
        if settings.recording == Recording::Exact {
            // Readers add to the sketch themselves, from the first read on.
            lazy.get().sketch(recorder);
        }
        lazy
    }

    pub(in crate::engine) fn get(&mut self) -> &mut Learner {
        match self {
            Self::Started(learner) => learner,
            Self::Planned(plan) => {
                let learner = Learner::new(&plan.settings, plan.cardinality, plan.sketch_seed);
                *self = Self::Started(Box::new(learner));
                self.get()
            }
        }
    }

    pub(in crate::engine) fn started(&self) -> Option<&Learner> {
        match self {
            Self::Started(learner) => Some(learner),
            Self::Planned(_) => None,
        }
    }
}
