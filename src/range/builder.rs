//! Settings for a new range map.

use std::hash::Hash;
use std::ops::RangeFull;
use std::sync::Arc;

use super::RangeMap;
use super::bounds::Successor;
use crate::family::builder_type;
use crate::unwind::Contained;

builder_type! {
    /// Settings for a [`RangeMap`]. They are the map's, but for those of the front, which a range map does
    /// not have. What is counted is the ranges' starts.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{Maintenance, RangeMap};
    ///
    /// let shards = RangeMap::builder().maintenance(Maintenance::Manual).build()?;
    /// shards.insert(0..10, "a");
    /// shards.get(&5);
    /// shards.maintain();
    /// assert_eq!((shards.stats().len, shards.stats().reads), (1, 1));
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    RangeBuilder<K, V> { successor: Option<Successor<K>> },
    settings: recording,
    builds: RangeMap where [
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    ],
    start: |builder| RangeMap::start::<RangeFull>(&builder.settings, builder.successor, []),
}

impl<K, V> RangeBuilder<K, V> {
    /// Says that the keys go in steps, so that the map keeps no range between two neighbours.
    /// `successor` gives the least key that is greater than its argument, or `None` for the greatest.
    ///
    /// It does not show which key is the least, so `..key` is taken to hold one.
    ///
    /// # Examples
    ///
    /// ```
    /// #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    /// struct Day(u32);
    ///
    /// let rates = hotroot::RangeMap::builder()
    ///     .successor(|day: &Day| day.0.checked_add(1).map(Day))
    ///     .build()?;
    /// rates.insert(Day(0)..Day(10), "old");
    /// rates.extend([(Day(0)..=Day(4), "low"), (Day(5)..=Day(9), "high")]);
    /// assert_eq!(rates.len(), 2);
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    pub fn successor(
        mut self,
        successor: impl Fn(&K) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        self.successor = Some(Arc::new(Contained::new(Box::new(successor))));
        self
    }
}
