//! A map is written and read as a plain map, as a `BTreeMap` is. Settings and counts are not part of it.

use std::collections::BTreeMap;
use std::hash::Hash;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{AdaptiveMap, View};
use crate::engine::settings::Settings;
use crate::treap::Summary;

impl<K: Serialize, V: Serialize, S> Serialize for View<K, V, S> {
    fn serialize<T: Serializer>(&self, serializer: T) -> Result<T::Ok, T::Error> {
        serializer.collect_map(self)
    }
}

/// Makes a map with the default settings. Of several entries for one key, the last wins.
impl<'de, K, V, S> Deserialize<'de> for AdaptiveMap<K, V, S>
where
    K: Deserialize<'de> + Ord + Hash + Clone + Send + Sync + 'static,
    V: Deserialize<'de> + Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::start(
            &Settings::default(),
            BTreeMap::deserialize(deserializer)?,
        ))
    }
}
