//! Parses etcd's keys and values, and writes them to the user's table.
//!
//! Two cases need care:
//!
//! - If a value does not parse, its key keeps the last good value. Only the table has that value,
//!   so a load must leave the entry alone.
//! - If several keys parse alike, such as `7` and `007`, the last in etcd's order is kept. The
//!   others' values are stored nowhere, so a change to any of these keys takes a new load.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::error::EtcdError;
use super::error::EtcdErrorKind::Unavailable;
use super::progress::{Position, Progress};
use super::table::{Collision, Edit, Writable};
use super::wire::{Event, KeyValue, Range};
use crate::fleet::system::lock;

type Parser<T> = Box<dyn Fn(&[u8]) -> Option<T> + Send>;

pub(super) struct Replica<K, V> {
    table: Box<dyn Writable<K, V>>,
    parse_key: Parser<K>,
    parse_value: Parser<V>,
    /// Each table key to which several of etcd's keys parse, and the etcd key whose value it has.
    contested: BTreeMap<K, Vec<u8>>,
}

impl<K: Ord + Clone + 'static, V: 'static> Replica<K, V> {
    pub(super) fn new(
        table: impl Writable<K, V>,
        prefix_len: usize,
        parse_key: impl Fn(&[u8]) -> Option<K> + Send + 'static,
        parse_value: impl Fn(&[u8]) -> Option<V> + Send + 'static,
    ) -> Self {
        Self {
            table: Box::new(table),
            parse_key: parser(move |key| parse_key(key.get(prefix_len..)?)),
            parse_value: parser(parse_value),
            contested: BTreeMap::new(),
        }
    }

    /// Swaps in all of `contents` at once. They were asked of `endpoint` at the time `asked`.
    pub(super) fn load(
        &mut self,
        contents: Range,
        endpoint: &str,
        asked: u64,
        progress: &Progress,
    ) {
        let mut noted = lock(&progress.undecodable);
        let reached = progress.position().revision;
        let (revision, keys) = (contents.header.revision, contents.kvs.len() as u64);
        let (mut undecodable, mut contested) = (BTreeMap::new(), BTreeMap::new());
        let (mut ignored, mut shadowed) = (0, 0);
        let old_keys = LazyCell::new(|| self.table.keys());
        // (The table's key, its new value or `None` to keep the old one, etcd's key)
        let mut entries = Vec::with_capacity(contents.kvs.len());
        for pair in contents.kvs {
            let (key, value) = self.parse(&pair);
            if value.is_none() {
                // The table's entry is not an earlier value of this key of etcd if that key was
                // created after the table's revision, has never parsed, or was shadowed.
                let has_good_value = key.as_ref().is_some_and(|key| {
                    pair.create_revision <= reached
                        && noted.get(&pair.key) != Some(&false)
                        && self.contested.get(key).is_none_or(|kept| *kept == pair.key)
                        && old_keys.contains(key)
                });
                ignored += u64::from(pair.mod_revision > reached || !noted.contains_key(&pair.key));
                undecodable.insert(pair.key.clone(), has_good_value);
                if !has_good_value {
                    continue;
                }
            }
            entries.extend(key.map(|key| (key, value, pair.key)));
        }

        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|later, kept| {
            let alike = later.0 == kept.0;
            if alike {
                shadowed += u64::from(kept.1.is_some());
                mem::swap(later, kept);
                contested.insert(kept.0.clone(), kept.2.clone());
            }
            alike
        });
        let new_pair = |(key, value, _)| Some((key, value?));
        if entries.iter().all(|entry| entry.1.is_some()) {
            (self.table).replace(entries.into_iter().filter_map(new_pair).collect());
        } else {
            let is_gone = |key: &&K| entries.binary_search_by(|entry| entry.0.cmp(key)).is_err();
            let gone = old_keys.iter().filter(is_gone).cloned();
            let mut edits: Vec<_> = gone.map(Edit::Remove).collect();
            let pairs = entries.into_iter().filter_map(new_pair);
            edits.extend(pairs.map(|(key, value)| Edit::Update(key, value)));
            // Only `Edit::Create` can collide.
            let _ = self.table.edit(edits);
        }
        (*noted, self.contested) = (undecodable, contested);
        progress.update(|state| {
            state.position = Position { revision, keys };
            state.undecodable += ignored;
            state.shadowed = shadowed;
            state.loaded(endpoint, asked);
        });
    }

    /// Applies those of `events` that are newer than the table in one write, or changes nothing.
    pub(super) fn apply(&self, events: &[Event], progress: &Progress) -> Result<(), EtcdError> {
        let fault = "two of etcd's keys parse to the same key, and one has changed; reloading";
        let mut noted = lock(&progress.undecodable);
        let mut position = progress.position();
        let seen = events.partition_point(|event| event.kv.mod_revision <= position.revision);
        let mut edits = Vec::with_capacity(events.len());
        // Changes to `noted` are held back, since the table may refuse the edits.
        let (mut notes, mut ignored) = (BTreeMap::new(), 0);
        for Event { kv } in &events[seen..] {
            let (is_put, is_new) = (kv.version > 0, kv.version == 1);
            position.revision = kv.mod_revision;
            position.keys = (position.keys + u64::from(is_new)).saturating_sub(u64::from(!is_put));
            let note = notes.get(&kv.key).copied();
            let note = note.unwrap_or_else(|| noted.get(&kv.key).copied());
            let was_in_table = note.unwrap_or(!is_new);
            let (key, value) = self.parse(kv);
            if is_put && value.is_none() {
                notes.insert(&kv.key, Some(was_in_table));
                ignored += 1;
            } else if note.is_some() {
                notes.insert(&kv.key, None);
            }
            let Some(key) = key else { continue };
            edits.push(match (was_in_table, value) {
                (true, _) if self.contested.contains_key(&key) => {
                    return Err(Unavailable.error(fault));
                }
                (true, Some(value)) => Edit::Update(key, value),
                (true, None) if !is_put => Edit::Remove(key),
                (false, Some(value)) => Edit::Create(key, value),
                (_, None) => continue,
            });
        }
        if !edits.is_empty() {
            (self.table.edit(edits)).map_err(|Collision| Unavailable.error(fault))?;
        }
        for (key, note) in notes {
            match note {
                Some(has_good_value) => noted.insert(key.clone(), has_good_value),
                None => noted.remove(key),
            };
        }
        progress.update(|state| {
            state.position = position;
            state.undecodable += ignored;
        });
        Ok(())
    }

    /// A deletion has no value, and neither has a key that does not parse.
    fn parse(&self, pair: &KeyValue) -> (Option<K>, Option<V>) {
        let key = (self.parse_key)(&pair.key).map(|key| self.table.canonical(key));
        let value = (pair.version > 0 && key.is_some()).then(|| (self.parse_value)(&pair.value));
        (key, value.flatten())
    }
}

/// A parser that panics would do so on every retry, so its input counts as undecodable.
fn parser<T>(parse: impl Fn(&[u8]) -> Option<T> + Send + 'static) -> Parser<T> {
    Box::new(move |bytes| catch_unwind(AssertUnwindSafe(|| parse(bytes))).ok()?)
}
