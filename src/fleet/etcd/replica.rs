//! The user's table, with the revision of etcd that it stands at.
//!
//! The two change together under one lock, and only a load can lower the revision.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::decoder::Sink;
use super::member::Listing;
use super::progress::{Position, Progress};
use super::table::Collision;
use super::wire::{Event, EventKind};

pub(super) struct Replica {
    pub(super) progress: Progress,
    state: Mutex<ReplicaState>,
}

struct ReplicaState {
    sink: Box<dyn Sink>,
    position: Position,
    loads: u64,
}

impl Replica {
    pub(super) fn new(sink: Box<dyn Sink>) -> Self {
        let state = ReplicaState {
            sink,
            position: Position::default(),
            loads: 0,
        };
        Self {
            progress: Progress::new(),
            state: Mutex::new(state),
        }
    }

    fn lock(&self) -> MutexGuard<'_, ReplicaState> {
        // A panic in a write ends the session, and the next one loads afresh.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn move_to(&self, state: &mut ReplicaState, position: Position) {
        state.position = position;
        self.progress
            .reached(position, state.sink.rejects(), state.loads);
    }

    /// The position, once any write that is under way has ended.
    pub(super) fn settled_position(&self) -> Position {
        self.lock().position
    }

    pub(super) fn replace(&self, contents: Listing) {
        let position = Position {
            revision: contents.header.revision,
            keys: contents.pairs.len() as u64,
        };
        let mut state = self.lock();
        let reached = state.position.revision;
        state.sink.replace(contents.pairs, reached);
        state.loads += 1;
        self.move_to(&mut state, position);
    }

    /// Applies those of `events` that are news, in one write.
    pub(super) fn apply(&self, events: &[Event]) -> Result<(), Collision> {
        let mut state = self.lock();
        let Position { revision, mut keys } = state.position;
        let events = &events[events.partition_point(|event| event.kv.mod_revision <= revision)..];
        let Some(last) = events.last() else {
            return Ok(());
        };
        for event in events {
            match event.kind {
                EventKind::Put => keys += u64::from(event.kv.version == 1),
                EventKind::Delete => keys = keys.saturating_sub(1),
            }
        }
        state.sink.apply(events)?;
        let revision = last.kv.mod_revision;
        self.move_to(&mut state, Position { revision, keys });
        Ok(())
    }

    /// Moves on to `revision`, at which the prefix is known to be as it was at `from`.
    pub(super) fn skip(&self, from: Position, revision: i64) {
        let mut state = self.lock();
        // Otherwise the table may show a key that came and went between the two.
        if state.position == from && revision > from.revision {
            self.move_to(&mut state, Position { revision, ..from });
        }
    }

    pub(super) fn undecodable_keys(&self) -> Vec<Vec<u8>> {
        let state = self.lock();
        state.sink.rejects().undecodable.keys().cloned().collect()
    }
}
