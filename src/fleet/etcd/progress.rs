//! How far a follower has come, and the waiting and waking between its threads and the user's.
//!
//! The lock is never held across a request or any of the user's code. Times are by [`uptime`].

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ureq::Agent;

use super::decoder::Rejects;
use super::error::EtcdError;
use crate::fleet::system::uptime;

/// The watch usually brings an awaited revision within this time. Only after it is etcd asked.
const WATCH_GRACE: Duration = Duration::from_millis(20);
const LONGEST_GRACE: Duration = Duration::from_secs(1);
/// etcd has this long to confirm a revision, or a caller that polls with no timeout would never
/// succeed.
const LEAST_TIME_TO_CONFIRM: Duration = Duration::from_millis(200);

/// The state of a [`Follower`](crate::fleet::Follower) at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FollowerStatus {
    /// The table holds the prefix as etcd had it at this revision, or a later one. It falls only if
    /// the cluster is restored or rebuilt.
    pub revision: i64,
    /// Whether a watch is open on a member that is in touch with its cluster. A silent failure
    /// shows here only after the [timeout](crate::fleet::Etcd::timeout).
    pub connected: bool,
    /// The table has every write that was committed longer ago than this. It is a bound, which
    /// holds whether or not a failure has been noticed; the usual delay is far less.
    pub staleness: Duration,
    /// How many entries have been ignored since the start because the key or the value did not
    /// parse. [`undecodable_keys`](crate::fleet::Follower::undecodable_keys) names those that remain.
    pub undecodable: u64,
    /// How many entries are left out now because a later key in etcd parses to the same key.
    pub shadowed: u64,
    /// How often the whole prefix has been loaded, which is done on each connection.
    pub loads: u64,
    /// The member that is followed, or was last.
    pub endpoint: String,
    /// The latest failure, while it is not connected.
    pub error: Option<EtcdError>,
}

/// A revision of the prefix.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Position {
    pub(super) revision: i64,
    /// How many keys etcd then had under the prefix.
    pub(super) keys: u64,
}

/// Why the monitor's wait ended.
pub(super) enum Wake {
    Heartbeat,
    /// A caller of `wait_for` has not had this revision from the watch.
    Wanted(i64),
    SessionEnded,
}

pub(super) struct Progress {
    state: Mutex<ProgressState>,
    /// Wakes those who wait for the position to change.
    advanced: Condvar,
    /// Wakes the follower's own thread.
    summoned: Condvar,
}

struct ProgressState {
    position: Position,
    /// The table has every write that was committed before this.
    current_as_of: Duration,
    /// The cluster had not been restored since the table's load at this time.
    confirmed_at: Duration,
    /// Whether a caller of `wait_for` needs a later `confirmed_at`.
    wants_confirmation: bool,
    /// A revision that the table has yet to reach, and a time at which the cluster was no
    /// further than that.
    ahead: Option<(i64, Duration)>,
    wanted: Option<i64>,
    undecodable: u64,
    shadowed: u64,
    loads: u64,
    endpoint: String,
    connected: bool,
    error: Option<EtcdError>,
    /// The connections of the session, until it ends.
    session: Option<Agent>,
    stopped: bool,
}

impl Progress {
    pub(super) fn new() -> Self {
        let state = ProgressState {
            position: Position::default(),
            current_as_of: uptime(),
            confirmed_at: Duration::ZERO,
            wants_confirmation: false,
            ahead: None,
            wanted: None,
            undecodable: 0,
            shadowed: 0,
            loads: 0,
            endpoint: String::new(),
            connected: false,
            error: None,
            session: None,
            stopped: false,
        };
        Self {
            state: Mutex::new(state),
            advanced: Condvar::new(),
            summoned: Condvar::new(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, ProgressState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn status(&self) -> FollowerStatus {
        let state = self.lock();
        FollowerStatus {
            revision: state.position.revision,
            connected: state.connected,
            staleness: uptime().saturating_sub(state.current_as_of),
            undecodable: state.undecodable,
            shadowed: state.shadowed,
            loads: state.loads,
            endpoint: state.endpoint.clone(),
            error: state.error.clone(),
        }
    }

    pub(super) fn position(&self) -> Position {
        self.lock().position
    }

    /// Call it once the table shows `position`.
    pub(super) fn reached(&self, position: Position, rejects: &Rejects, loads: u64) {
        let mut state = self.lock();
        state.position = position;
        state.undecodable = rejects.undecodable_total;
        state.shadowed = rejects.shadowed;
        state.loads = loads;
        if let Some((_, asked)) = state.ahead.take_if(|ahead| ahead.0 <= position.revision) {
            state.current_as_of = state.current_as_of.max(asked);
        }
        drop(state);
        self.advanced.notify_all();
    }

    /// A linearizable read that began at `asked` found the cluster at `revision`, in the history
    /// that the table was loaded from.
    pub(super) fn observed(&self, revision: i64, asked: Duration) {
        let mut state = self.lock();
        state.confirmed_at = asked;
        self.advanced.notify_all();
        if revision <= state.position.revision {
            state.current_as_of = state.current_as_of.max(asked);
        } else {
            // The earlier one stays, or a table that is always a little behind would reach neither.
            state.ahead.get_or_insert((revision, asked));
        }
    }

    /// The revision may be of a restored cluster that the follower has yet to notice. So the table's
    /// revision counts only once etcd has answered a request that was sent after this call began.
    pub(super) fn wait_for(&self, revision: i64, timeout: Duration) -> bool {
        let (started, called_at) = (Instant::now(), uptime());
        let mut state = self.lock();
        state.wants_confirmation = true;
        self.summoned.notify_all();
        // A short timeout must leave time to ask.
        let mut grace = (timeout / 4).clamp(Duration::from_micros(100), WATCH_GRACE);
        let mut limit = timeout;
        loop {
            let wait = grace.min(limit.saturating_sub(started.elapsed()));
            let is_pending = |state: &mut ProgressState| {
                state.position.revision < revision || state.confirmed_at < called_at
            };
            let waited = self.advanced.wait_timeout_while(state, wait, is_pending);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if !is_pending(&mut state) {
                return true;
            }
            let reached = state.position.revision;
            if reached < revision {
                let earlier = state.wanted.filter(|&wanted| wanted > reached);
                state.wanted = Some(earlier.map_or(revision, |wanted| wanted.min(revision)));
                self.summoned.notify_all();
            } else if state.connected {
                limit = limit.max(LEAST_TIME_TO_CONFIRM);
            }
            if started.elapsed() >= limit {
                return false;
            }
            grace = (2 * grace).min(LONGEST_GRACE);
        }
    }

    /// Whether the session goes on for `time` with the table still at `position`.
    pub(super) fn stays_at(&self, position: Position, time: Duration) -> bool {
        let stays =
            |state: &mut ProgressState| state.session.is_some() && state.position == position;
        let waited = self.advanced.wait_timeout_while(self.lock(), time, stays);
        stays(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }

    /// Waits for up to `heartbeat`, for a reason to ask etcd.
    pub(super) fn next_wake(&self, heartbeat: Duration) -> Wake {
        let is_idle = |state: &mut ProgressState| {
            state.session.is_some() && state.wanted.is_none() && !state.wants_confirmation
        };
        let waited = self
            .summoned
            .wait_timeout_while(self.lock(), heartbeat, is_idle);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        if state.session.is_none() {
            return Wake::SessionEnded;
        }
        state.wants_confirmation = false;
        state.wanted.take().map_or(Wake::Heartbeat, Wake::Wanted)
    }

    /// Keeps `connections`, so that the session can be ended from any thread.
    pub(super) fn begin_session(&self, connections: Agent) {
        let mut state = self.lock();
        // It may be a revision of another history.
        state.ahead = None;
        if state.stopped {
            connections.shutdown();
        } else {
            state.session = Some(connections);
        }
    }

    pub(super) fn connected(&self, endpoint: &str) {
        let mut state = self.lock();
        endpoint.clone_into(&mut state.endpoint);
        state.connected = true;
        state.error = None;
    }

    /// Interrupts the session's threads. They then fail too, so only the first error is kept.
    pub(super) fn end_session(&self, error: Option<EtcdError>) {
        let mut state = self.lock();
        if let Some(connections) = state.session.take() {
            connections.shutdown();
            state.connected = false;
            state.error = error;
        }
        self.summoned.notify_all();
        self.advanced.notify_all();
    }

    pub(super) fn stop(&self) {
        self.lock().stopped = true;
        self.end_session(None);
    }

    /// Waits for `pause`, unless the follower is dropped first. Returns whether it has been.
    pub(super) fn is_stopped_after(&self, pause: Duration) -> bool {
        let waited = self
            .summoned
            .wait_timeout_while(self.lock(), pause, |state| !state.stopped);
        waited.unwrap_or_else(PoisonError::into_inner).0.stopped
    }
}
