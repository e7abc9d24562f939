//! The heap order.

/// A place in the heap order: by `level`, and among equals by `tie`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority {
    pub(crate) level: u64,
    pub(crate) tie: u32,
}

impl Priority {
    /// The same place in the next level up, if there is one.
    pub(super) fn promoted(self) -> Option<Self> {
        let level = self.level.checked_add(1)?;
        Some(Self { level, ..self })
    }
}
