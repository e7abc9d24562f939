//! Parses etcd's keys and values, and writes them to the user's table.
//!
//! Two cases need care:
//!
//! - If a value does not parse, its key keeps the last good value. Only the table has that value,
//!   so a load must leave the entry alone.
//! - If several keys parse alike, such as `7` and `007`, the last in etcd's order is kept. The
//!   others' values are stored nowhere, so a change to any of these keys takes a new load.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::table::{Collision, Edit, Writable};
use super::wire::{Event, EventKind, KeyValue};

/// A table and its parsers, with their types erased so that the rest of the follower is not generic.
pub(super) trait Sink: Send {
    /// Swaps in all of `pairs` at once. `reached` is the table's revision before the swap.
    fn replace(&mut self, pairs: Vec<KeyValue>, reached: i64);

    /// Applies all of `events` in one write, or changes nothing.
    fn apply(&mut self, events: &[Event]) -> Result<(), Collision>;

    fn rejects(&self) -> &Rejects;
}

/// The entries of etcd that are not in the table.
#[derive(Default)]
pub(super) struct Rejects {
    /// The keys that do not parse, or whose values do not.
    pub(super) undecodable: BTreeMap<Vec<u8>, Undecodable>,
    /// How many such entries there have been.
    pub(super) undecodable_total: u64,
    /// How many entries are hidden by a later key that parses alike.
    pub(super) shadowed: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Undecodable {
    mod_revision: i64,
    /// Whether the table has an earlier value of this key.
    has_good_value: bool,
}

type Parser<T> = Box<dyn Fn(&[u8]) -> Option<T> + Send>;

struct Decoder<T, K, V> {
    table: T,
    parse_key: Parser<K>,
    parse_value: Parser<V>,
    /// Each table key to which several of etcd's keys parse, and the etcd key whose value it has.
    contested: BTreeMap<K, Vec<u8>>,
    rejects: Rejects,
}

pub(super) fn sink<T: Writable<K, V>, K: Ord + Clone + Send + 'static, V: 'static>(
    table: T,
    prefix_len: usize,
    parse_key: impl Fn(&[u8]) -> Option<K> + Send + 'static,
    parse_value: impl Fn(&[u8]) -> Option<V> + Send + 'static,
) -> Box<dyn Sink> {
    Box::new(Decoder {
        table,
        parse_key: parser(move |key| parse_key(key.get(prefix_len..)?).map(T::canonical)),
        parse_value: parser(parse_value),
        contested: BTreeMap::new(),
        rejects: Rejects::default(),
    })
}

/// A parser that panics would do so on every retry, so its input counts as undecodable.
fn parser<T>(parse: impl Fn(&[u8]) -> Option<T> + Send + 'static) -> Parser<T> {
    Box::new(move |bytes| catch_unwind(AssertUnwindSafe(|| parse(bytes))).ok()?)
}

impl<T, K: Ord, V> Decoder<T, K, V> {
    /// Whether the table's entry for `key`, if it has one, is an earlier value of `pair`'s key. It is
    /// not if that key was created after revision `reached`, has never parsed, or was shadowed.
    fn is_source(&self, pair: &KeyValue, key: &K, reached: i64) -> bool {
        let noted = self.rejects.undecodable.get(&pair.key);
        pair.create_revision <= reached
            && noted.is_none_or(|noted| noted.has_good_value)
            && self.contested.get(key).is_none_or(|kept| *kept == pair.key)
    }
}

impl<T: Writable<K, V>, K: Ord + Clone + Send, V> Sink for Decoder<T, K, V> {
    fn replace(&mut self, pairs: Vec<KeyValue>, reached: i64) {
        let mut rejects = Rejects {
            undecodable_total: self.rejects.undecodable_total,
            ..Rejects::default()
        };
        // The table's present keys. They are listed only if an entry may have to keep its old value.
        let mut old_keys: Option<BTreeSet<K>> = None;
        // (The table's key, its new value or `None` to keep the old one, etcd's key)
        let mut entries = Vec::with_capacity(pairs.len());
        for pair in pairs {
            let key = (self.parse_key)(&pair.key);
            let value = key.as_ref().and_then(|_| (self.parse_value)(&pair.value));
            if value.is_none() {
                let counted = self.rejects.undecodable.get(&pair.key);
                let is_new = counted.is_none_or(|old| old.mod_revision != pair.mod_revision);
                rejects.undecodable_total += u64::from(is_new);
                let note = Undecodable {
                    mod_revision: pair.mod_revision,
                    has_good_value: false,
                };
                rejects.undecodable.insert(pair.key.clone(), note);
            }
            let Some(key) = key else { continue };
            let list = || self.table.keys().into_iter().collect();
            if value.is_some()
                || self.is_source(&pair, &key, reached)
                    && old_keys.get_or_insert_with(list).contains(&key)
            {
                entries.push((key, value, pair.key));
            }
        }

        let mut contested = BTreeMap::new();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|later, kept| {
            let alike = later.0 == kept.0;
            if alike {
                rejects.shadowed += u64::from(kept.1.is_some());
                mem::swap(later, kept);
                contested.insert(kept.0.clone(), kept.2.clone());
            }
            alike
        });

        let mut pairs = Vec::with_capacity(entries.len());
        for (key, value, source) in entries {
            if let Some(old_keys) = &mut old_keys {
                old_keys.remove(&key);
            }
            if let Some(note) = rejects.undecodable.get_mut(&source) {
                note.has_good_value = true;
            }
            pairs.extend(value.map(|value| (key, value)));
        }
        match old_keys {
            None => self.table.replace(pairs),
            Some(gone) => {
                let updates = pairs
                    .into_iter()
                    .map(|(key, value)| Edit::Update(key, value));
                let edits = gone.into_iter().map(Edit::Remove).chain(updates);
                // Only `Edit::Create` can collide.
                let _ = self.table.edit(edits.collect());
            }
        }
        (self.rejects, self.contested) = (rejects, contested);
    }

    fn apply(&mut self, events: &[Event]) -> Result<(), Collision> {
        let mut edits = Vec::with_capacity(events.len());
        // Changes to `rejects` are held back, since the table may refuse the edits.
        let (mut notes, mut undecodable) = (BTreeMap::new(), 0);
        for Event { kind, kv } in events {
            let is_put = *kind == EventKind::Put;
            let noted = notes.get(&kv.key).copied();
            let noted = noted.unwrap_or_else(|| self.rejects.undecodable.get(&kv.key).copied());
            let was_in_table =
                noted.map_or(!is_put || kv.version > 1, |noted| noted.has_good_value);
            let key = (self.parse_key)(&kv.key);
            let value = (is_put && key.is_some()).then_some(&kv.value);
            let value = value.and_then(|value| (self.parse_value)(value));
            if is_put && value.is_none() {
                let note = Undecodable {
                    mod_revision: kv.mod_revision,
                    has_good_value: was_in_table,
                };
                notes.insert(&kv.key, Some(note));
                undecodable += 1;
            } else if noted.is_some() {
                notes.insert(&kv.key, None);
            }
            let Some(key) = key else { continue };
            edits.push(match (was_in_table, value) {
                (true, _) if self.contested.contains_key(&key) => return Err(Collision),
                (true, Some(value)) => Edit::Update(key, value),
                (true, None) if !is_put => Edit::Remove(key),
                (false, Some(value)) => Edit::Create(key, value),
                (_, None) => continue,
            });
        }
        if !edits.is_empty() {
            self.table.edit(edits)?;
        }
        self.rejects.undecodable_total += undecodable;
        for (key, note) in notes {
            match note {
                Some(note) => self.rejects.undecodable.insert(key.clone(), note),
                None => self.rejects.undecodable.remove(key),
            };
        }
        Ok(())
    }

    fn rejects(&self) -> &Rejects {
        &self.rejects
    }
}
