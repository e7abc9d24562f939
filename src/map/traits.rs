//! The standard traits of the map and its views.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::Index;

use super::{AdaptiveMap, View};
use crate::engine::settings::Settings;
use crate::family::table_traits;
use crate::treap::{Iter, Summary};

table_traits!(AdaptiveMap, View<K, V, S>);

impl<K, V, S> Default for AdaptiveMap<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn default() -> Self {
        Self::start(&Settings::default(), [])
    }
}

/// Of several pairs with one key, the last wins. O(n) if they are sorted, otherwise O(n log n).
impl<K, V> FromIterator<(K, V)> for AdaptiveMap<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self::start(&Settings::default(), pairs)
    }
}

impl<K, V, const N: usize> From<[(K, V); N]> for AdaptiveMap<K, V>
where
    Self: FromIterator<(K, V)>,
{
    fn from(pairs: [(K, V); N]) -> Self {
        Self::from_iter(pairs)
    }
}

impl<K, V> From<std::collections::BTreeMap<K, V>> for AdaptiveMap<K, V>
where
    Self: FromIterator<(K, V)>,
{
    fn from(map: std::collections::BTreeMap<K, V>) -> Self {
        Self::from_iter(map)
    }
}

impl<K, V, S> Extend<(K, V)> for AdaptiveMap<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        Self::extend(self, pairs);
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for View<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<'v, K, V, S> IntoIterator for &'v View<K, V, S> {
    type Item = (&'v K, &'v V);
    type IntoIter = Iter<'v, K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        self.tree().iter()
    }
}

/// Compares every entry, as `BTreeMap` does, in O(n). [`diff`](View::diff) is the quick way to find changes.
impl<K: PartialEq, V: PartialEq, S> PartialEq for View<K, V, S> {
    fn eq(&self, other: &Self) -> bool {
        self.tree().len() == other.tree().len() && self.into_iter().eq(other)
    }
}

impl<K: Eq, V: Eq, S> Eq for View<K, V, S> {}

/// As [`View::get`], but panics if the key is absent.
impl<K: Hash + Borrow<Q>, Q: Ord + Hash + ?Sized, V, S> Index<&Q> for View<K, V, S> {
    type Output = V;

    #[track_caller]
    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("no entry found for key")
    }
}
