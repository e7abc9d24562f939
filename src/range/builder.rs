//! Settings for a new range map.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::ops::RangeFull;
use std::sync::Arc;

use super::RangeMap;
use super::steps::Successor;
use crate::engine::BuildError;
use crate::engine::settings::{Settings, setting_methods};
use crate::unwind::Contained;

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
#[must_use = "a builder does nothing until `build` is called"]
pub struct RangeBuilder<K, V> {
    settings: Settings,
    successor: Option<Successor<K>>,
    builds: PhantomData<fn() -> V>,
}

impl<K, V> RangeBuilder<K, V> {
    setting_methods!(recording);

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

    /// Makes an empty map, and starts its worker if that is not running. To load many ranges at
    /// once, follow it with [`replace_all`](RangeMap::replace_all).
    ///
    /// # Errors
    ///
    /// If a setting is out of range.
    pub fn build(self) -> Result<RangeMap<K, V>, BuildError>
    where
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        self.settings.check()?;
        Ok(RangeMap::start::<RangeFull>(
            &self.settings,
            self.successor,
            [],
        ))
    }
}

impl<K, V> Default for RangeBuilder<K, V> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            successor: None,
            builds: PhantomData,
        }
    }
}

impl<K, V> Clone for RangeBuilder<K, V> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            successor: self.successor.clone(),
            builds: PhantomData,
        }
    }
}

impl<K, V> fmt::Debug for RangeBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RangeBuilder").field(&self.settings).finish()
    }
}
