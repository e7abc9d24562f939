//! A trace in memory: each distinct key once, and four bytes an access.

use std::collections::HashMap;
use std::fmt;

use serde::Serialize;

use super::notes::{LineResult, Reject};
use super::options::Wanted;
use super::{limits, prefix, text};
use crate::output::count;

/// An index into [`Trace::keys`].
pub type KeyId = u32;

/// Never empty.
pub struct Trace {
    /// In order of first access.
    pub keys: Vec<String>,
    pub accesses: Vec<KeyId>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyType {
    Integer,
    String,
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Integer => "integers",
            Self::String => "strings",
        })
    }
}

impl Trace {
    /// The accesses, each as `key` gives it for an index into `keys`.
    pub fn spelt_out<Q>(&self, key: impl Fn(usize) -> Q) -> Vec<Q> {
        self.accesses.iter().map(|&id| key(id as usize)).collect()
    }

    /// A key such as `7.0`, `1,024` or `1E+15`, if all keys are numbers. A spreadsheet may have
    /// written it for an integer, and may have rounded it.
    pub fn formatted_number(&self) -> Option<&str> {
        let is_number = |key: &String| {
            let groups = || key.split([',', '.', ' ', '\u{A0}', '\u{202F}', '\'']);
            let is_grouped =
                groups().all(text::is_digits) && groups().skip(1).all(|g| g.len() == 3);
            (is_grouped || key.parse::<f64>().is_ok_and(f64::is_finite))
                && text::address(key).is_none()
        };
        let is_formatted = |key: &&String| key.parse::<i128>().is_err();
        let all_numbers = self.keys.iter().all(is_number);
        all_numbers
            .then(|| self.keys.iter().find(is_formatted))?
            .map(String::as_str)
    }

    /// The keys as integers in the same order, if each is the one plain spelling of a number:
    /// `007` and `+7` are not `7`.
    pub fn integer_keys(&self) -> Option<Vec<u64>> {
        fn plain<T: std::str::FromStr + ToString>(key: &str) -> Option<T> {
            key.parse().ok().filter(|n: &T| n.to_string() == key)
        }
        let keys = || self.keys.iter();
        let signed = |key: &String| plain::<i64>(key).map(|n| n.abs_diff(i64::MIN));
        let unsigned: Option<_> = keys().map(|key| plain(key)).collect();
        unsigned.or_else(|| keys().map(signed).collect())
    }
}

pub struct TraceBuilder {
    ids: HashMap<String, KeyId, ahash::RandomState>,
    accesses: Vec<KeyId>,
    key_bytes: usize,
    limit: usize,
    /// For addresses and routes, each key is checked to be one.
    pub wanted: Wanted,
}

impl TraceBuilder {
    pub fn new(limit: usize, wanted: Wanted) -> Self {
        Self {
            ids: HashMap::with_hasher(ahash::RandomState::new()),
            accesses: Vec::new(),
            key_bytes: 0,
            limit,
            wanted,
        }
    }

    pub fn push(&mut self, key: &str) -> LineResult {
        if self.accesses.len() == self.limit {
            return Err(Reject::Enough);
        }
        if self.accesses.len() == limits::ACCESSES {
            return Err(too_large(&format!("{} accesses", count(limits::ACCESSES))));
        }
        let id = match self.ids.get(key) {
            Some(&id) => id,
            None => self.add_key(key)?,
        };
        self.accesses.push(id);
        Ok(())
    }

    fn add_key(&mut self, key: &str) -> Result<KeyId, Reject> {
        if self.wanted == Wanted::Routes {
            prefix::parse(key)?;
        } else if self.wanted == Wanted::Addresses && text::address(key).is_none() {
            return Err(format!("{} is not an IP address", text::quoted(key)).into());
        }
        self.key_bytes += key.len() + limits::KEY_OVERHEAD;
        if self.key_bytes > limits::KEY_BYTES {
            let gib = limits::KEY_BYTES >> 30;
            return Err(too_large(&format!("{gib} GiB of distinct keys")));
        }
        // The limit on bytes keeps the number of keys far below 2^32.
        let id = self.ids.len() as KeyId;
        self.ids.insert(key.to_owned(), id);
        Ok(id)
    }

    pub fn finish(self) -> Option<Trace> {
        let mut keys = vec![String::new(); self.ids.len()];
        for (key, id) in self.ids {
            keys[id as usize] = key;
        }
        let accesses = self.accesses;
        (!accesses.is_empty()).then_some(Trace { keys, accesses })
    }
}

pub fn too_large(limit: &str) -> Reject {
    Reject::Fatal(format!(
        "the file is past the limit of {limit}; --limit N reads only its first N rows"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_keys_are_refused_once_their_memory_is_spent() {
        let mut trace = TraceBuilder::new(usize::MAX, Wanted::Keys);
        trace.key_bytes = limits::KEY_BYTES - limits::KEY_OVERHEAD - 1;
        assert!(trace.push("a").is_ok());
        assert!(trace.push("a").is_ok());
        assert!(matches!(trace.push("b"), Err(Reject::Fatal(_))));
    }
}
