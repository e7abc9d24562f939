//! Parses etcd's keys and values, and writes them to the user's table.
//!
//! Two cases need care. A value that does not parse leaves its key with the last good value, which
//! only the table has, so a load must leave that entry alone. And of several keys that parse alike,
//! such as `7` and `007`, the last in etcd's order is kept. Their values are not stored here, so a
//! change to one of them takes a new load.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::table::{Collision, Edit, Writable};
use super::wire::{Event, EventKind, KeyValue};

/// What the rest of the follower, which is compiled once, sees of a table and its parsers.
pub(super) trait Sink: Send {
    /// Swaps in all of `pairs` at once. The table had `reached` that revision.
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

pub(super) struct Decoder<T, K, V> {
    table: T,
    prefix_len: usize,
    parse_key: Parser<K>,
    parse_value: Parser<V>,
    /// The table's keys that more than one of etcd's stands for, each with the one that is kept.
    contested: BTreeMap<K, Vec<u8>>,
    rejects: Rejects,
}

impl<T: Writable<K, V>, K: Ord, V> Decoder<T, K, V> {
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
            contested: BTreeMap::new(),
            rejects: Rejects::default(),
        }
    }

    fn key(&self, pair: &KeyValue) -> Option<K> {
        parse(&self.parse_key, pair.key.get(self.prefix_len..)?).map(T::canonical)
    }

    fn value(&self, pair: &KeyValue) -> Option<V> {
        parse(&self.parse_value, &pair.value)
    }

    /// Whether the table's value for `key`, at the revision that it has `reached`, came from the key
    /// of `pair`, and that key has not been deleted since.
    fn is_source(&self, pair: &KeyValue, key: &K, reached: i64) -> bool {
        let noted = self.rejects.undecodable.get(&pair.key);
        pair.create_revision <= reached
            && noted.is_none_or(|noted| noted.has_good_value)
            && self.contested.get(key).is_none_or(|kept| *kept == pair.key)
    }
}

/// A parser that panics would do so on every retry, so its input counts as undecodable.
fn parse<T>(parser: &Parser<T>, bytes: &[u8]) -> Option<T> {
    catch_unwind(AssertUnwindSafe(|| parser(bytes))).ok()?
}

impl<T: Writable<K, V>, K: Ord + Clone + Send, V> Sink for Decoder<T, K, V> {
    fn replace(&mut self, pairs: Vec<KeyValue>, reached: i64) {
        let mut rejects = Rejects {
            undecodable_total: self.rejects.undecodable_total,
            ..Rejects::default()
        };
        // The table's keys, which are listed only if one of them may have to keep its value.
        let mut old_keys: Option<BTreeSet<K>> = None;
        // Each is the table's key, its value unless it keeps the old one, and etcd's key.
        let mut entries = Vec::with_capacity(pairs.len());
        for pair in pairs {
            let key = self.key(&pair);
            let value = key.as_ref().and_then(|_| self.value(&pair));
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
        // Changes to `rejects` wait here until the table has taken the edits.
        let (mut notes, mut undecodable) = (BTreeMap::new(), 0);
        for Event { kind, kv } in events {
            let is_put = *kind == EventKind::Put;
            let noted = notes.get(&kv.key).copied();
            let noted = noted.unwrap_or_else(|| self.rejects.undecodable.get(&kv.key).copied());
            let was_in_table =
                noted.map_or(!is_put || kv.version > 1, |noted| noted.has_good_value);
            let key = self.key(kv);
            let value = (is_put && key.is_some()).then(|| self.value(kv)).flatten();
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
