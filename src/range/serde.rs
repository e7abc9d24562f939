//! A range map is written and read as a plain list, as a `Vec<((Bound<K>, Bound<K>), V)>` is.

use std::hash::Hash;
use std::ops::Bound;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{RangeMap, RangeView};

impl<K: Serialize + 'static, V: Serialize + 'static> Serialize for RangeView<K, V> {
    fn serialize<T: Serializer>(&self, serializer: T) -> Result<T::Ok, T::Error> {
        serializer.collect_seq(self)
    }
}

/// Makes a map with the default settings and no [`successor`](super::RangeBuilder::successor). Later
/// ranges overwrite earlier ones.
///
/// # Examples
///
/// ```
/// let text = r#"[[[{"Included":10},{"Excluded":20}],"a"],[[{"Included":20},"Unbounded"],"b"]]"#;
/// let shards: hotroot::RangeMap<u32, String> = serde_json::from_str(text)?;
/// assert_eq!(shards.get(&99).as_deref(), Some("b"));
/// assert_eq!(serde_json::to_string(&shards)?, text);
/// # Ok::<(), serde_json::Error>(())
/// ```
impl<'de, K, V> Deserialize<'de> for RangeMap<K, V>
where
    K: Deserialize<'de> + Ord + Hash + Clone + Send + Sync + 'static,
    V: Deserialize<'de> + Clone + Send + Sync + 'static,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::<((Bound<K>, Bound<K>), V)>::deserialize(deserializer).map(Self::from_iter)
    }
}
