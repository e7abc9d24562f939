//! What an update decides.

/// What to do with an entry, as the closure of an `update` decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op<V> {
    /// Store this value.
    Put(V),
    /// Remove the entry, if there is one.
    Remove,
    /// Write nothing. There is no new revision, no watcher wakes, and in a cache no listener is called and
    /// no lifetime is renewed.
    Keep,
}
