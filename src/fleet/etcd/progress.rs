//! How far a follower has come, and the waiting and waking between its threads and the user's.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ureq::Agent;

use super::error::EtcdError;
use crate::fleet::system::{lock, now};

/// `wait_for` gives the watch this long to bring a revision before it has the monitor ask etcd. The
/// wait doubles after each time, up to the second figure.
const WATCH_GRACE: Duration = Duration::from_millis(20);
const LONGEST_GRACE: Duration = Duration::from_secs(1);
/// `wait_for` gives etcd at least this long to confirm a revision that the table has. Otherwise a
/// caller that polls with a timeout of zero would never succeed.
const LEAST_TIME_TO_CONFIRM: Duration = Duration::from_millis(200);
const NO_REVISION: i64 = i64::MAX;

/// A revision of the prefix.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Position {
    pub(super) revision: i64,
    /// How many keys etcd then had under the prefix.
    pub(super) keys: u64,
}

#[derive(Default)]
pub(super) struct Progress {
    /// The keys of etcd that do not parse or whose values do not, each with whether the table has an
    /// earlier value of it. This lock is held for each write to the table and each change of the
    /// position, so its holder finds the keys, the table and the position in step.
    pub(super) undecodable: Mutex<BTreeMap<Vec<u8>, bool>>,
    /// This lock is never held across a request or any of the user's code.
    pub(super) state: Mutex<State>,
    /// Wakes those who wait for the position to change.
    advanced: Condvar,
    /// Wakes the follower's own thread.
    summoned: Condvar,
}

/// Times are by [`now`]. `FollowerStatus` describes the fields that it shows.
#[derive(Clone, Default)]
pub(super) struct State {
    pub(super) position: Position,
    /// The table has every write that was committed before this.
    pub(super) current_as_of: u64,
    pub(super) undecodable: u64,
    pub(super) shadowed: u64,
    pub(super) loads: u64,
    pub(super) endpoint: String,
    pub(super) error: Option<EtcdError>,
    /// The latest time at which the cluster is known not to have been restored since the load.
    confirmed_at: u64,
    /// A revision that the table has yet to reach, and a time at which the cluster was no further
    /// than that. When the table reaches the revision, the time becomes `current_as_of`.
    ahead: Option<(i64, u64)>,
    /// Set when a caller of `wait_for` needs a heartbeat. It is the least revision that such a caller
    /// has not had from the watch in time, or `NO_REVISION`.
    wanted: Option<i64>,
    /// The connections of the session, until it ends.
    session: Option<Agent>,
    stopped: bool,
}

impl State {
    /// Records that the position comes from a load that was asked of `endpoint` at the time `asked`.
    pub(super) fn loaded(&mut self, endpoint: &str, asked: u64) {
        (self.endpoint, self.error) = (endpoint.to_owned(), None);
        (self.confirmed_at, self.current_as_of, self.ahead) = (asked, asked, None);
        self.loads += 1;
    }
}

/// Waits on `signal` for up to `time`, while `condition` holds.
fn wait_while<'a>(
    signal: &Condvar,
    state: MutexGuard<'a, State>,
    time: Duration,
    condition: impl Fn(&State) -> bool,
) -> MutexGuard<'a, State> {
    let waited = signal.wait_timeout_while(state, time, |state| condition(state));
    waited.unwrap_or_else(PoisonError::into_inner).0
}

impl Progress {
    pub(super) fn position(&self) -> Position {
        lock(&self.state).position
    }

    /// Waits for any write to the table. If the table is then at `position`, it stays there until the
    /// result is dropped.
    pub(super) fn hold_at(&self, position: Position) -> Option<impl Drop> {
        Some(lock(&self.undecodable)).filter(|_| self.position() == position)
    }

    /// Changes the state, and wakes those who wait for the position.
    pub(super) fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let reached = state.position.revision;
        if let Some((_, asked)) = state.ahead.take_if(|ahead| ahead.0 <= reached) {
            state.current_as_of = asked;
        }
        drop(state);
        self.advanced.notify_all();
    }

    /// Records that a linearizable read, begun at `asked`, found the cluster at `revision` and not
    /// restored since the load.
    pub(super) fn observed(&self, revision: i64, asked: u64) {
        self.update(|state| {
            state.confirmed_at = asked;
            // An earlier target is kept. A table that is always a little behind would never reach
            // one that moved with each heartbeat.
            state.ahead.get_or_insert((revision, asked));
        });
    }

    /// The caller's `revision` may come from a restored cluster that the follower has yet to notice.
    /// So the table's revision counts only once etcd has answered a request made during this call.
    pub(super) fn wait_for(&self, revision: i64, timeout: Duration) -> bool {
        let (started, called_at) = (Instant::now(), now());
        let is_pending =
            |state: &State| state.position.revision < revision || state.confirmed_at < called_at;
        let mut state = lock(&self.state);
        state.wanted.get_or_insert(NO_REVISION);
        self.summoned.notify_all();
        // Most of a short timeout is left for asking etcd.
        let mut grace = (timeout / 4).clamp(Duration::from_micros(100), WATCH_GRACE);
        let mut limit = timeout;
        loop {
            let wait = grace.min(limit.saturating_sub(started.elapsed()));
            state = wait_while(&self.advanced, state, wait, is_pending);
            if !is_pending(&state) {
                return true;
            }
            let reached = state.position.revision;
            if reached < revision {
                let earlier = state.wanted.filter(|&wanted| wanted > reached);
                state.wanted = Some(revision.min(earlier.unwrap_or(NO_REVISION)));
                self.summoned.notify_all();
            } else if state.error.is_none() {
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
        let stays = |state: &State| state.session.is_some() && state.position == position;
        stays(&wait_while(&self.advanced, lock(&self.state), time, stays))
    }

    /// Waits for `pause`, or until a caller of `wait_for` needs etcd to be asked. Returns the least
    /// revision that is wanted, or `None` if the session has ended.
    pub(super) fn await_heartbeat(&self, pause: Duration) -> Option<i64> {
        let is_quiet = |state: &State| state.session.is_some() && state.wanted.is_none();
        let mut state = wait_while(&self.summoned, lock(&self.state), pause, is_quiet);
        state.session.as_ref()?;
        Some(state.wanted.take().unwrap_or(NO_REVISION))
    }

    /// Keeps `connections`, so that the session can be ended from any thread.
    pub(super) fn begin_session(&self, connections: Agent) {
        let mut state = lock(&self.state);
        if state.stopped {
            connections.shutdown();
        } else {
            state.session = Some(connections);
        }
    }

    /// Interrupts the session's threads. They then fail too, so only the first error is kept.
    pub(super) fn end_session(&self, error: Option<EtcdError>) {
        self.update(|state| {
            if let Some(connections) = state.session.take() {
                connections.shutdown();
                state.error = error;
            }
        });
        self.summoned.notify_all();
    }

    pub(super) fn stop(&self) {
        lock(&self.state).stopped = true;
        self.end_session(None);
    }

    /// Waits for `pause`, unless the follower is dropped first. Returns whether it has been.
    pub(super) fn is_stopped_after(&self, pause: Duration) -> bool {
        let is_running = |state: &State| !state.stopped;
        wait_while(&self.summoned, lock(&self.state), pause, is_running).stopped
    }
}
