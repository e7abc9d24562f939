//! Settings for a new map.

use std::hash::Hash;
use std::marker::PhantomData;

use super::AdaptiveMap;
use crate::family::builder_type;
use crate::treap::Summary;

builder_type! {
    /// Settings for an [`AdaptiveMap`]. The defaults suit most uses; `docs/tuning.md` says when not.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{AdaptiveMap, Maintenance, SketchKind};
    ///
    /// let map: AdaptiveMap<u64, String> = AdaptiveMap::builder()
    ///     .sketch(SketchKind::CountSketch)
    ///     .sketch_width(1 << 16)
    ///     .maintenance(Maintenance::Dedicated)
    ///     .build()?;
    /// assert_eq!(map.tuning().width, 1 << 16);
    ///
    /// let error = AdaptiveMap::<u64, String>::builder().sketch_depth(0).build().unwrap_err();
    /// assert_eq!(error.to_string(), "sketch_depth is 0, but must be from 1 to 32");
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    MapBuilder<K, V; S = ()> {},
    settings: front,
    builds: AdaptiveMap where [
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: Summary<K, V>,
    ],
    start: |builder| AdaptiveMap::start(&builder.settings, []),
}

impl<K, V, S> MapBuilder<K, V, S> {
    /// Keeps a [`Summary`] of type `T` for every subtree, so that `range_summary` is logarithmic.
    pub fn summary<T>(self) -> MapBuilder<K, V, T> {
        MapBuilder {
            settings: self.settings,
            builds: PhantomData,
        }
    }

    /// Says that the key's `Hash` agrees with its `Ord`: keys that compare equal hash alike, and so do
    /// their borrowed forms. The front can then say that a key is absent, with no search of the tree.
    ///
    /// That is known of integers, strings and addresses without this. For other keys the default is
    /// `false`, so that one whose derived `Hash` disagrees with its `Ord` gets the answers that it had in a
    /// `BTreeMap`. With `true` such a key may be missed, and nothing worse happens.
    ///
    /// # Examples
    ///
    /// ```
    /// #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    /// struct UserId(u64);
    ///
    /// let banned = hotroot::AdaptiveMap::<UserId, ()>::builder().trust_hash(true).build()?;
    /// assert!(!banned.contains_key(&UserId(7)));
    /// assert_eq!(banned.stats().front_hits, 1);
    /// # Ok::<(), hotroot::BuildError>(())
    /// ```
    pub fn trust_hash(mut self, is_trusted: bool) -> Self {
        self.settings.trusts_hash = is_trusted;
        self
    }
}
