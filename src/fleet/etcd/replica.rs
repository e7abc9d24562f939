//! The user's table, with the revision of etcd that it stands at.
//!
//! The position in [`Progress`] changes only while the table is locked, so whoever holds that lock
//! finds the two in step. Only a load can lower the revision.

use std::sync::Mutex;

use super::decoder::Sink;
use super::error::EtcdError;
use super::error::EtcdErrorKind::Unavailable;
use super::progress::{Position, Progress};
use super::table::Collision;
use super::wire::{Event, EventKind, Range};
use crate::fleet::system::lock;

pub(super) struct Replica {
    pub(super) progress: Progress,
    pub(super) sink: Mutex<Box<dyn Sink>>,
}

impl Replica {
    /// The position, once any write that is under way has ended.
    pub(super) fn settled_position(&self) -> Position {
        let _sink = lock(&self.sink);
        self.progress.position()
    }

    /// Replaces the table's contents with those that were loaded from `endpoint`.
    pub(super) fn replace(&self, contents: Range, endpoint: &str) {
        let (revision, keys) = (contents.header.revision, contents.kvs.len() as u64);
        let (mut sink, position) = (lock(&self.sink), Position { revision, keys });
        sink.replace(contents.kvs, self.progress.position().revision);
        (self.progress).reached(position, sink.rejects(), Some(endpoint));
    }

    /// Applies those of `events` that are newer than the table, in one write.
    pub(super) fn apply(&self, events: &[Event]) -> Result<(), EtcdError> {
        let mut sink = lock(&self.sink);
        let mut position = self.progress.position();
        let seen = events.partition_point(|event| event.kv.mod_revision <= position.revision);
        if seen == events.len() {
            return Ok(());
        }
        for Event { kind, kv } in &events[seen..] {
            position.revision = kv.mod_revision;
            match kind {
                EventKind::Put => position.keys += u64::from(kv.version == 1),
                EventKind::Delete => position.keys = position.keys.saturating_sub(1),
            }
        }
        let fault = "two of etcd's keys parse to the same key, and one has changed; reloading";
        (sink.apply(&events[seen..])).map_err(|Collision| Unavailable.error(fault))?;
        self.progress.reached(position, sink.rejects(), None);
        Ok(())
    }

    /// Moves on to `revision`, at which the prefix is known to be as it was at `from`.
    pub(super) fn skip(&self, from: Position, revision: i64) {
        let (sink, to) = (lock(&self.sink), Position { revision, ..from });
        // A table that has left `from` may show a key that came and went before `revision`.
        if self.progress.position() == from && revision > from.revision {
            self.progress.reached(to, sink.rejects(), None);
        }
    }
}
