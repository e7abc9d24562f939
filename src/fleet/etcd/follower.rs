//! The user's handle on a running follower.

use std::fmt;
use std::time::Duration;

use super::error::{EtcdError, EtcdErrorKind::Unavailable};
use super::progress::{Progress, State};
use crate::fleet::system::{Background, lock, now};

/// Keeps a table equal to a prefix of etcd. [`Etcd::follow`](crate::fleet::Etcd::follow) makes one.
///
/// Dropping it stops following, and leaves the table as it is: nothing is written once the drop has
/// returned. The drop interrupts requests, but waits for a write to the table that is under way, or
/// for an attempt to connect.
///
/// In a forked child it follows nothing, and its status says so. Call `follow` there again.
#[must_use = "dropping a follower stops it"]
pub struct Follower {
    pub(super) progress: Background<Progress>,
    /// The state after the first load. A forked child reports this one, since it may not take the
    /// lock on the present one.
    pub(super) first_state: Box<State>,
}

/// The state of a [`Follower`] at one moment.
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
    /// parse. [`undecodable_keys`](Follower::undecodable_keys) names those that remain.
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

impl Follower {
    /// Waits until the table has every write up to `etcd_revision`, and returns whether it did so
    /// within `timeout`. Pass the revision in the header of a write's response, to read that write.
    ///
    /// A restored cluster uses its revisions again, so this always makes one request to etcd, which
    /// callers share. It is false while etcd cannot be reached. If the table has the revision, that
    /// request is given 200 ms even if `timeout` is shorter.
    ///
    /// The revision need not have touched the prefix. If it did not, etcd must read all of the
    /// prefix's keys to show that, so the wait grows with the table.
    pub fn wait_for(&self, etcd_revision: i64, timeout: Duration) -> bool {
        (self.progress.get()).is_some_and(|progress| progress.wait_for(etcd_revision, timeout))
    }

    /// The revision, the state of the connection, and how stale the table may be. It waits neither
    /// for etcd nor for the table.
    pub fn status(&self) -> FollowerStatus {
        let state = self.progress.get().map(|progress| lock(&progress.state));
        let fault = "this follower was made before a fork; call `follow` again in this process";
        let (state, error) = match state.as_deref() {
            Some(state) => (state, state.error.clone()),
            None => (&*self.first_state, Some(Unavailable.error(fault))),
        };
        FollowerStatus {
            revision: state.position.revision,
            connected: error.is_none(),
            staleness: Duration::from_nanos(now().saturating_sub(state.current_as_of)),
            undecodable: state.undecodable,
            shadowed: state.shadowed,
            loads: state.loads,
            endpoint: state.endpoint.clone(),
            error,
        }
    }

    /// The keys of etcd, with their prefix, that do not parse or whose present values do not. The
    /// table has the last good value of each, or lacks it. This waits for a write that is under way.
    pub fn undecodable_keys(&self) -> Vec<Vec<u8>> {
        self.progress.get().map_or_else(Vec::new, |progress| {
            lock(&progress.undecodable).keys().cloned().collect()
        })
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Follower").field(&self.status()).finish()
    }
}
