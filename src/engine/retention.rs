//! Keeps learning from filling memory with what snapshots hold.
//!
//! Each step of learning replaces some nodes or a segment, and a snapshot keeps the old ones alive.
//! Learning is optional, so it pauses while they may come to much.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

/// The time between two steps of learning. Each version holds the era that it was published in, so
/// an era that is still held shows how old the oldest snapshot is.
#[derive(Clone, Default)]
pub(super) struct Era(Arc<()>);

/// What a step of learning replaces.
#[derive(Clone, Copy)]
pub(super) enum Part {
    Tree,
    Front,
}

#[derive(Default)]
pub(super) struct Retention {
    current: Era,
    /// For each part, the bytes that learning has ever replaced.
    replaced: [usize; 2],
    /// Earlier eras, oldest first, each with `replaced` as it was then.
    past: VecDeque<(Weak<()>, [usize; 2])>,
}

impl Retention {
    pub(super) fn era(&self) -> Era {
        self.current.clone()
    }

    /// Notes a step of learning, which begins a new era.
    pub(super) fn note(&mut self, part: Part, bytes: usize) {
        let ended = std::mem::take(&mut self.current);
        self.past
            .push_back((Arc::downgrade(&ended.0), self.replaced));
        self.replaced[part as usize] = self.replaced[part as usize].wrapping_add(bytes);
    }

    /// Forgets the versions so far, which share nothing with a table that has been replaced whole.
    pub(super) fn reset(&mut self) {
        *self = Self::default();
    }

    /// Whether learning may replace more of `part`. `sizes` gives the bytes of each part now.
    pub(super) fn allows(&mut self, part: Part, sizes: &dyn Fn() -> [usize; 2]) -> bool {
        /// So few bytes are never worth a pause.
        const TRIFLE: usize = 1 << 14;
        self.past.retain(|(era, _)| era.strong_count() > 0);
        let Some((_, then)) = self.past.front() else {
            self.past.shrink_to(4);
            return true;
        };
        let since = self.replaced[part as usize].wrapping_sub(then[part as usize]);
        since < TRIFLE || {
            let sizes = sizes();
            // No version holds more than one whole copy.
            let held = since.min(sizes[part as usize].saturating_mul(self.past.len()));
            held <= sizes.iter().sum::<usize>() / 5
        }
    }
}
