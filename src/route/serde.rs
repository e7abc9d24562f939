//! A route table is written and read as a plain map from prefixes to values.

use std::fmt;
use std::marker::PhantomData;

use ipnet::IpNet;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{RouteTable, RouteView};

/// Writes the routes of one instant, in order.
///
/// # Examples
///
/// ```
/// let routes: hotroot::RouteTable<u32> = serde_json::from_str(r#"{"::/0": 2, "10.1.2.3/8": 1}"#)?;
/// assert_eq!(serde_json::to_string(&routes)?, r#"{"10.0.0.0/8":1,"::/0":2}"#);
/// # Ok::<(), serde_json::Error>(())
/// ```
impl<V: Serialize> Serialize for RouteView<V> {
    fn serialize<T: Serializer>(&self, serializer: T) -> Result<T::Ok, T::Error> {
        serializer.collect_map(self)
    }
}

/// Makes a table with the default settings. Of several routes for one prefix, the last wins.
impl<'de, V: Deserialize<'de> + Send + Sync + 'static> Deserialize<'de> for RouteTable<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let routes = deserializer.deserialize_map(InWrittenOrder(PhantomData))?;
        Ok(Self::from_iter(routes))
    }
}

/// A `BTreeMap` would sort two spellings of one prefix, and lose which came last.
struct InWrittenOrder<V>(PhantomData<V>);

impl<'de, V: Deserialize<'de>> Visitor<'de> for InWrittenOrder<V> {
    type Value = Vec<(IpNet, V)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map from IP prefixes to values")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
