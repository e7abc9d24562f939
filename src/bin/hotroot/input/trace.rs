//! What a reader finds: a trace, with each distinct key once and four bytes an access, or routes.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use super::notes::{LineResult, Notes, Reject};
use super::options::Wanted;
use super::{Input, limits, prefix, text};
use crate::output::{count, plural};

/// An index into [`Trace::keys`].
pub type KeyId = u32;

pub struct Trace {
    /// In order of first access.
    pub keys: Vec<String>,
    pub accesses: Vec<KeyId>,
}

impl Trace {
    /// The accesses in order, with each one's index into `keys` mapped through `key`.
    pub fn spelt_out<Q>(&self, key: impl Fn(usize) -> Q) -> Vec<Q> {
        self.accesses.iter().map(|&id| key(id as usize)).collect()
    }

    /// The keys as integers in the same order, if each is the one plain spelling of a number:
    /// `007` and `+7` are not `7`.
    pub fn integer_keys(&self) -> Option<Vec<u64>> {
        fn plain<T: std::str::FromStr + ToString>(key: &str) -> Option<T> {
            key.parse().ok().filter(|n: &T| n.to_string() == key)
        }
        let signed = |key: &String| plain::<i64>(key).map(|n| n.abs_diff(i64::MIN));
        let unsigned: Option<_> = self.keys.iter().map(|key| plain(key)).collect();
        unsigned.or_else(|| self.keys.iter().map(signed).collect())
    }
}

pub struct Collector {
    pub wanted: Wanted,
    /// Whether a value such as `-` stands for no key.
    pub skips_none: bool,
    limit: usize,
    ids: HashMap<String, KeyId, ahash::RandomState>,
    accesses: Vec<KeyId>,
    key_bytes: usize,
    routes: Vec<IpNet>,
    with_host_bits: u64,
}

impl Collector {
    pub fn new(limit: usize, wanted: Wanted) -> Self {
        Self {
            wanted,
            skips_none: false,
            limit,
            ids: HashMap::with_hasher(ahash::RandomState::new()),
            accesses: Vec::new(),
            key_bytes: 0,
            routes: Vec::new(),
            with_host_bits: 0,
        }
    }

    /// Whether a column with these first `values` is a list of routes. Where the command could use
    /// either, prefixes that recur are a trace.
    fn lists_routes(&self, values: &[String]) -> bool {
        let are_prefixes = text::mostly(values, |value| prefix::is_prefix(value));
        let has_lengths = values.iter().any(|value| value.contains('/'));
        match self.wanted {
            Wanted::Routes => are_prefixes,
            Wanted::Anything => are_prefixes && has_lengths && !text::recur(values),
            Wanted::Keys | Wanted::Addresses => false,
        }
    }

    /// The column that lists routes, if just one of `columns` does.
    pub fn only_routes<C>(
        &self,
        columns: impl Iterator<Item = C>,
        values: impl Fn(&C) -> Vec<String>,
    ) -> Option<C> {
        let mut columns = columns.filter(|column| self.lists_routes(&values(column)));
        columns.next().filter(|_| columns.next().is_none())
    }

    /// Decides from a column's first `values` whether it lists routes, and whether a mark such as
    /// `-` in it is a missing value.
    pub fn judge_column(&mut self, values: &[String]) {
        if self.lists_routes(values) {
            self.wanted = Wanted::Routes;
        }
        let others = values.iter().filter(|value| !text::is_none(value));
        self.skips_none |= text::mostly(others, |value| text::is_value(value));
    }

    /// Adds an access, or the route that `key` spells if routes are wanted.
    pub fn push(&mut self, key: &str) -> LineResult {
        if self.skips_none && text::is_none(key) {
            return Err(Reject::Ignored("missing value"));
        } else if self.wanted == Wanted::Routes {
            return self.push_route(prefix::parse(key)?);
        }
        self.check_room(self.accesses.len(), limits::ACCESSES, "accesses")?;
        if let Some(&id) = self.ids.get(key) {
            self.accesses.push(id);
            return Ok(());
        } else if self.wanted == Wanted::Addresses && text::address(key).is_none() {
            return Err(format!("{} is not an IP address", text::quoted(key)).into());
        }
        self.key_bytes += key.len() + limits::KEY_OVERHEAD;
        if self.key_bytes > limits::KEY_BYTES {
            return Err(too_large(limits::KEY_BYTES >> 30, "GiB of distinct keys"));
        }
        // The limit on bytes keeps the number of keys far below 2^32.
        self.accesses.push(self.ids.len() as KeyId);
        self.ids.insert(key.to_owned(), self.ids.len() as KeyId);
        Ok(())
    }

    /// Stores `net` as a route table would: without host bits, and IPv4-mapped as IPv4. The whole
    /// mapped block, `::ffff:0:0/96`, stays an IPv6 route.
    pub fn push_route(&mut self, net: IpNet) -> LineResult {
        self.check_room(self.routes.len(), limits::PREFIXES, "prefixes")?;
        self.with_host_bits += u64::from(net != net.trunc());
        let (net, length) = (net.trunc(), net.prefix_len());
        self.routes.push(match net.addr().to_canonical() {
            IpAddr::V4(v4) if length > 96 => Ipv4Net::new_assert(v4, length - 96).into(),
            _ => net,
        });
        Ok(())
    }

    pub fn has_routes(&self) -> bool {
        !self.routes.is_empty()
    }

    fn check_room(&self, rows: usize, most: usize, what: &str) -> LineResult {
        match rows {
            _ if rows == self.limit => Err(Reject::Enough),
            _ if rows == most => Err(too_large(most, what)),
            _ => Ok(()),
        }
    }

    pub fn finish(self, mut notes: Notes) -> Input {
        if self.with_host_bits > 0 {
            let routes = plural(self.with_host_bits, "route");
            notes.add(format_args!("dropped the host bits of {routes}"));
        }
        let (mut keys, accesses) = (vec![String::new(); self.ids.len()], self.accesses);
        for (key, id) in self.ids {
            keys[id as usize] = key;
        }
        if let Some(key) = formatted_number(&keys).map(|key| text::quoted(key)) {
            notes.add(format_args!("numbers such as {key} are kept as strings"));
        }
        let none = keys.iter().find(|key| text::is_none(key));
        if let Some(key) = none.filter(|_| notes.format.has_columns()) {
            notes.add(format_args!("`{key}` counts as a key, among words"));
        }
        let (trace, routes) = (Trace { keys, accesses }, self.routes);
        Input {
            trace,
            routes,
            notes,
        }
    }
}

/// A key such as `7.0`, `1,024` or `1E+15`, if all keys are numbers. A spreadsheet may have
/// written it for an integer, and may have rounded it.
fn formatted_number(keys: &[String]) -> Option<&String> {
    let is_number = |key: &String| {
        let bare = key.replace([',', '.', ' ', '\u{A0}', '\u{202F}', '\''], "");
        bare.parse().is_ok_and(f64::is_finite) && text::address(key).is_none()
    };
    let formatted = keys.iter().find(|key| key.parse::<i128>().is_err())?;
    keys.iter().all(is_number).then_some(formatted)
}

fn too_large(limit: usize, what: &str) -> Reject {
    let help = "--limit N reads only its first N rows";
    let limit = count(limit);
    Reject::Fatal(format!(
        "the file is past the limit of {limit} {what}; {help}"
    ))
}

#[test]
fn new_keys_are_refused_once_their_memory_is_spent() {
    let mut found = Collector::new(usize::MAX, Wanted::Keys);
    found.key_bytes = limits::KEY_BYTES - limits::KEY_OVERHEAD - 1;
    assert!(found.push("a").is_ok() && found.push("a").is_ok());
    assert!(matches!(found.push("b"), Err(Reject::Fatal(_))));
}
