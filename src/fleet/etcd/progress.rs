//! How far a follower has come, and the waiting and waking between its threads and the user's.
//!
//! The lock is never held across a request or any of the user's code. Times are by [`uptime`].

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ureq::Agent;

use super::decoder::Rejects;
use super::error::EtcdError;
use crate::fleet::system::{lock, uptime};

/// `wait_for` gives the watch this long to bring a revision before it has the monitor ask etcd. The
/// wait doubles after each time, up to the second figure.
const WATCH_GRACE: Duration = Duration::from_millis(20);
const LONGEST_GRACE: Duration = Duration::from_secs(1);
/// `wait_for` gives etcd at least this long to confirm a revision that the table has. Otherwise a
/// caller that polls with a timeout of zero would never succeed.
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

#[derive(Default)]
pub(super) struct Progress {
    state: Mutex<ProgressState>,
    /// Wakes those who wait for the position to change.
    advanced: Condvar,
    /// Wakes the follower's own thread.
    summoned: Condvar,
}

#[derive(Default)]
struct ProgressState {
    position: Position,
    /// The table has every write that was committed before this.
    current_as_of: Duration,
    /// The latest time at which the cluster is known not to have been restored since the load.
    confirmed_at: Duration,
    /// Whether a caller of `wait_for` needs a later `confirmed_at`.
    wants_confirmation: bool,
    /// A revision that the table has yet to reach, and a time at which the cluster was no further
    /// than that. When the table reaches the revision, the time becomes `current_as_of`.
    ahead: Option<(i64, Duration)>,
    /// The least revision that a caller of `wait_for` has not had from the watch in time.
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

type Locked<'a> = MutexGuard<'a, ProgressState>;

/// Waits on `signal` for up to `time`, while `condition` holds.
fn wait_while<'a>(
    signal: &Condvar,
    state: Locked<'a>,
    time: Duration,
    condition: impl Fn(&ProgressState) -> bool,
) -> Locked<'a> {
    let waited = signal.wait_timeout_while(state, time, |state| condition(state));
    waited.unwrap_or_else(PoisonError::into_inner).0
}

impl Progress {
    pub(super) fn status(&self) -> FollowerStatus {
        let state = lock(&self.state);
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
        lock(&self.state).position
    }

    /// Records that the table now shows `position`. If a load brought it there, the follower is
    /// connected to the member that it was `loaded_from`.
    pub(super) fn reached(&self, position: Position, rejects: &Rejects, loaded_from: Option<&str>) {
        let mut state = lock(&self.state);
        state.position = position;
        (state.undecodable, state.shadowed) = (rejects.undecodable_total, rejects.shadowed);
        if let Some(endpoint) = loaded_from {
            (state.endpoint, state.connected, state.error) = (endpoint.to_owned(), true, None);
            state.loads += 1;
        }
        if let Some((_, asked)) = state.ahead.take_if(|ahead| ahead.0 <= position.revision) {
            state.current_as_of = state.current_as_of.max(asked);
        }
        drop(state);
        self.advanced.notify_all();
    }

    /// Records that a linearizable read, begun at `asked`, found the cluster at `revision` and not
    /// restored since the load.
    pub(super) fn observed(&self, revision: i64, asked: Duration) {
        let mut state = lock(&self.state);
        state.confirmed_at = asked;
        self.advanced.notify_all();
        if revision <= state.position.revision {
            state.current_as_of = state.current_as_of.max(asked);
        } else {
            // An earlier target is kept. A table that is always a little behind would never reach
            // one that moved with each heartbeat.
            state.ahead.get_or_insert((revision, asked));
        }
    }

    /// The caller's `revision` may come from a restored cluster that the follower has yet to notice.
    /// So the table's revision counts only once etcd has answered a request made during this call.
    pub(super) fn wait_for(&self, revision: i64, timeout: Duration) -> bool {
        let (started, called_at) = (Instant::now(), uptime());
        let mut state = lock(&self.state);
        state.wants_confirmation = true;
        self.summoned.notify_all();
        // Most of a short timeout is left for asking etcd.
        let mut grace = (timeout / 4).clamp(Duration::from_micros(100), WATCH_GRACE);
        let mut limit = timeout;
        loop {
            let wait = grace.min(limit.saturating_sub(started.elapsed()));
            let is_pending = |state: &ProgressState| {
                state.position.revision < revision || state.confirmed_at < called_at
            };
            state = wait_while(&self.advanced, state, wait, is_pending);
            if !is_pending(&state) {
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
        let stays = |state: &ProgressState| state.session.is_some() && state.position == position;
        stays(&wait_while(&self.advanced, lock(&self.state), time, stays))
    }

    /// Waits for `pause`, or until a caller of `wait_for` needs etcd to be asked. Returns whether
    /// the session goes on.
    pub(super) fn await_heartbeat(&self, pause: Duration) -> bool {
        let mut state = wait_while(&self.summoned, lock(&self.state), pause, |state| {
            state.session.is_some() && state.wanted.is_none() && !state.wants_confirmation
        });
        state.wants_confirmation = false;
        state.session.is_some()
    }

    pub(super) fn take_wanted(&self) -> Option<i64> {
        lock(&self.state).wanted.take()
    }

    /// Keeps `connections`, so that the session can be ended from any thread.
    pub(super) fn begin_session(&self, connections: Agent) {
        let mut state = lock(&self.state);
        // The cluster may have been restored since this revision was seen.
        state.ahead = None;
        if state.stopped {
            connections.shutdown();
        } else {
            state.session = Some(connections);
        }
    }

    /// Interrupts the session's threads. They then fail too, so only the first error is kept.
    pub(super) fn end_session(&self, error: Option<EtcdError>) {
        let mut state = lock(&self.state);
        if let Some(connections) = state.session.take() {
            connections.shutdown();
            state.connected = false;
            state.error = error;
        }
        self.summoned.notify_all();
        self.advanced.notify_all();
    }

    pub(super) fn stop(&self) {
        lock(&self.state).stopped = true;
        self.end_session(None);
    }

    /// Waits for `pause`, unless the follower is dropped first. Returns whether it has been.
    pub(super) fn is_stopped_after(&self, pause: Duration) -> bool {
        wait_while(&self.summoned, lock(&self.state), pause, |state| {
            !state.stopped
        })
        .stopped
    }
}
