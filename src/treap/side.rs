//! The two sides of a key, which are also the two directions of a walk.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Before,
    After,
}

impl Side {
    /// The index that is `steps` to this side of `index`. Below zero, it wraps out of any range.
    #[inline]
    pub(super) fn step(self, index: usize, steps: usize) -> usize {
        match self {
            Self::Before => index.wrapping_sub(steps),
            Self::After => index + steps,
        }
    }

    #[inline]
    pub(crate) fn opposite(self) -> Self {
        if self == Self::Before {
            Self::After
        } else {
            Self::Before
        }
    }
}
