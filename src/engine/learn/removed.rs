//! How writers tell the learner what they have removed.

/// The subjects that writers have taken out of a table.
pub(crate) enum RemovedSubjects {
    Hashes(Vec<u64>),
    /// Too many to list.
    Any,
}

impl Default for RemovedSubjects {
    fn default() -> Self {
        Self::Hashes(Vec::new())
    }
}

impl RemovedSubjects {
    #[inline]
    pub(in crate::engine) fn is_empty(&self) -> bool {
        matches!(self, Self::Hashes(hashes) if hashes.is_empty())
    }

    pub(in crate::engine) fn append(&mut self, other: Self) {
        match other {
            Self::Hashes(hashes) => self.extend(hashes.into_iter()),
            Self::Any => *self = Self::Any,
        }
    }

    pub(crate) fn extend(&mut self, more: impl Iterator<Item = u64>) {
        const MOST: usize = 1 << 13;
        if let Self::Hashes(hashes) = self {
            hashes.extend(more.take(MOST));
            if hashes.len() >= MOST {
                *self = Self::Any;
            }
        }
    }
}
