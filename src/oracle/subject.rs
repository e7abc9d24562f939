//! What is counted, in a form that does not depend on a table's types.

use std::any::Any;
use std::sync::Arc;

use crate::unwind::Contained;

/// A key or a route, as the learner keeps it. Its hash is kept beside it.
#[derive(Clone)]
pub(crate) enum Subject {
    /// Bits from which, with the hash, its table can find it again.
    Bits([u64; 2]),
    /// A clone of a key that can be found in no other way.
    Key(Arc<dyn Any + Send + Sync>),
}

impl Subject {
    pub(crate) fn of_bits(bits: u128) -> Self {
        Self::Bits([bits as u64, (bits >> 64) as u64])
    }

    pub(crate) fn of_key<K: Send + Sync + 'static>(key: K) -> Self {
        Self::Key(Arc::new(Contained::new(key)))
    }

    pub(crate) fn bits(&self) -> Option<u128> {
        match *self {
            Self::Bits([low, high]) => Some(u128::from(high) << 64 | u128::from(low)),
            Self::Key(_) => None,
        }
    }

    pub(crate) fn key<K: 'static>(&self) -> Option<&K> {
        match self {
            Self::Bits(_) => None,
            Self::Key(key) => key.downcast_ref::<Contained<K>>().map(|key| &**key),
        }
    }
}

/// A subject, and how often it was read: by the sketch's estimate, or by a weight given to `warm`.
pub(crate) struct CountedSubject {
    pub(crate) subject: Subject,
    pub(crate) hash: u64,
    pub(crate) count: u64,
}
