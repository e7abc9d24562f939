//! Parses etcd's keys and values, and writes them to the user's table.
//!
//! The table must depend on etcd's state alone, not on the history that led to it, or two followers
//! could disagree. Two cases need care. An entry that does not parse is left out. And of several
//! keys that parse alike, such as `7` and `007`, the last in etcd's order is kept. Their values are
//! not stored here, so a change to one of them takes a new load.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::table::{Collision, Edit, Writable};
use super::wire::{Event, EventKind, KeyValue};

/// What the rest of the follower, which is compiled once, sees of a table and its parsers.
pub(super) trait Sink: Send {
    /// Swaps in all of `pairs` at once.
    fn replace(&mut self, pairs: Vec<KeyValue>);

    /// Applies all of `events` in one write. After an error only `replace` may follow.
    fn apply(&mut self, events: &[Event]) -> Result<(), Collision>;

    fn rejects(&self) -> &Rejects;
}

/// The entries of etcd that are not in the table.
#[derive(Default)]
pub(super) struct Rejects {
    /// The keys that do not parse, or whose values do not, with the revisions that wrote them.
    pub(super) undecodable: BTreeMap<Vec<u8>, i64>,
    /// How many such entries there have been.
    pub(super) undecodable_total: u64,
    /// How many entries are hidden by a later key that parses alike.
    pub(super) shadowed: u64,
}

type Parser<T> = Box<dyn Fn(&[u8]) -> Option<T> + Send>;

pub(super) struct Decoder<T, K, V> {
    table: T,
    prefix_len: usize,
    parse_key: Parser<K>,
    parse_value: Parser<V>,
    /// The table's keys that more than one of etcd's stands for.
    contested: BTreeSet<K>,
    rejects: Rejects,
}

impl<T: Writable<K, V>, K, V> Decoder<T, K, V> {
    pub(super) fn new(
        table: T,
        prefix_len: usize,
        parse_key: Parser<K>,
        parse_value: Parser<V>,
    ) -> Self {
        Self {
            table,
            prefix_len,
            parse_key,
            parse_value,
            contested: BTreeSet::new(),
            rejects: Rejects::default(),
        }
    }

    fn key(&self, pair: &KeyValue) -> Option<K> {
        parse(&self.parse_key, pair.key.get(self.prefix_len..)?).map(T::canonical)
    }

    fn value(&self, pair: &KeyValue) -> Option<V> {
        parse(&self.parse_value, &pair.value)
    }
}

/// A parser that panics would do so on every retry, so its input counts as undecodable.
fn parse<T>(parser: &Parser<T>, bytes: &[u8]) -> Option<T> {
    catch_unwind(AssertUnwindSafe(|| parser(bytes))).ok()?
}

impl<T: Writable<K, V>, K: Ord + Clone + Send, V> Sink for Decoder<T, K, V> {
    fn replace(&mut self, pairs: Vec<KeyValue>) {
        let counted = mem::take(&mut self.rejects.undecodable);
        let mut entries = Vec::with_capacity(pairs.len());
        for pair in pairs {
            match self
                .key(&pair)
                .and_then(|key| Some((key, self.value(&pair)?)))
            {
                Some(entry) => entries.push(entry),
                None => {
                    let is_new = counted.get(&pair.key) != Some(&pair.mod_revision);
                    self.rejects.undecodable_total += u64::from(is_new);
                    self.rejects.undecodable.insert(pair.key, pair.mod_revision);
                }
            }
        }

        let decoded = entries.len();
        self.contested.clear();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|later, kept| {
            let alike = later.0 == kept.0;
            if alike {
                self.contested.insert(kept.0.clone());
                mem::swap(later, kept);
            }
            alike
        });
        self.rejects.shadowed = (decoded - entries.len()) as u64;
        self.table.replace(entries);
    }

    fn apply(&mut self, events: &[Event]) -> Result<(), Collision> {
        let mut edits = Vec::with_capacity(events.len());
        for Event { kind, kv } in events {
            let is_put = *kind == EventKind::Put;
            let existed = !is_put || kv.version > 1;
            let was_in_table = self.rejects.undecodable.remove(&kv.key).is_none() && existed;
            let key = self.key(kv);
            let value = (is_put && key.is_some()).then(|| self.value(kv)).flatten();
            if is_put && value.is_none() {
                let rejects = &mut self.rejects;
                rejects.undecodable_total += 1;
                rejects.undecodable.insert(kv.key.clone(), kv.mod_revision);
            }
            let Some(key) = key else { continue };
            edits.push(match (was_in_table, value) {
                (false, None) => continue,
                (false, Some(value)) => Edit::Create(key, value),
                (true, _) if self.contested.contains(&key) => return Err(Collision),
                (true, Some(value)) => Edit::Update(key, value),
                (true, None) => Edit::Remove(key),
            });
        }
        if edits.is_empty() {
            return Ok(());
        }
        self.table.edit(edits)
    }

    fn rejects(&self) -> &Rejects {
        &self.rejects
    }
}
