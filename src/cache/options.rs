//! What a cache is built from.

use super::expiry::Limits;
use super::listener::Callback;
use super::refresh::Refresher;

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

pub(super) struct Options<K, V> {
    pub(super) capacity: u64,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) limits: Limits<K, V>,
    pub(super) listener: Option<Callback<K, V>>,
    pub(super) refresher: Option<Refresher<K, V>>,
}
