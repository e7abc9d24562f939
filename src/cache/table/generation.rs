//! Keeps garbage alive for whoever may have seen it, by ownership alone.
//!
//! Time is cut into generations. Each owns what was thrown away while it was the latest, and the
//! generation after it. So holding one keeps all that is thrown away from then on.

use std::sync::OnceLock;

use crate::sync::Arc;

pub(super) struct Generation<G>(OnceLock<(G, Arc<Self>)>);

impl<G> Generation<G> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(OnceLock::new()))
    }

    /// Leaves `garbage` with the latest generation, and starts the next.
    pub(super) fn advance(latest: &mut Arc<Self>, garbage: G) -> Arc<Self> {
        let next = Self::new();
        let was_latest = latest.0.set((garbage, next.clone())).is_ok();
        debug_assert!(was_latest);
        std::mem::replace(latest, next)
    }
}

impl<G> Drop for Generation<G> {
    /// Unlinks the whole chain first, so that a slow destructor does not hold the generation that is
    /// still in use, and with it all later garbage.
    fn drop(&mut self) {
        let mut unlinked = Vec::new();
        let mut rest = self.0.take();
        while let Some((garbage, next)) = rest {
            unlinked.push(garbage);
            rest = Arc::try_unwrap(next)
                .ok()
                .and_then(|mut next| next.0.take());
        }
    }
}
