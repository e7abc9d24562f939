//! The user's handle on a running follower.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::cluster::Cluster;
use super::decoder::Sink;
use super::error::{EtcdError, EtcdErrorKind};
use super::progress::{FollowerStatus, Progress};
use super::replica::Replica;
use super::session::{Session, no_thread};
use crate::fleet::system::{Background, lock, uptime};

/// Keeps a table equal to a prefix of etcd. [`Etcd::follow`](crate::fleet::Etcd::follow) makes one.
///
/// Dropping it stops following, and leaves the table as it is: nothing is written once the drop has
/// returned. The drop interrupts requests, but waits for a write to the table that is under way, or
/// for an attempt to connect.
///
/// In a forked child it follows nothing, and its status says so. Call `follow` there again.
#[must_use = "dropping a follower stops it"]
pub struct Follower {
    replica: Background<Replica>,
    /// The status after the first load, and when it was taken. A forked child reports this one,
    /// since it may not take the lock on the present one.
    first_status: (FollowerStatus, Duration),
}

impl Follower {
    pub(super) fn start(cluster: Cluster, sink: Box<dyn Sink>) -> Result<Self, EtcdError> {
        let (progress, sink) = (Progress::default(), Mutex::new(sink));
        let (cluster, replica) = (Arc::new(cluster), Replica { progress, sink });
        let session = Session::first(&cluster, &replica)?;
        let now = uptime();
        let first_status = (replica.progress.status(), now);
        let run = move |replica: &Replica| session.run_until_stopped(&cluster, replica);
        let stop = |replica: &Replica| replica.progress.stop();
        Ok(Self {
            replica: Background::spawn("hotroot-etcd", replica, run, stop).map_err(no_thread)?,
            first_status,
        })
    }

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
        (self.replica.get())
            .is_some_and(|replica| replica.progress.wait_for(etcd_revision, timeout))
    }

    /// The revision, the state of the connection, and how stale the table may be. It waits neither
    /// for etcd nor for the table.
    pub fn status(&self) -> FollowerStatus {
        if let Some(replica) = self.replica.get() {
            return replica.progress.status();
        }
        let (first, at) = self.first_status.clone();
        let fault = "this follower was made before a fork; call `follow` again in this process";
        FollowerStatus {
            connected: false,
            staleness: first.staleness + uptime().saturating_sub(at),
            error: Some(EtcdErrorKind::Unavailable.error(fault)),
            ..first
        }
    }

    /// The keys of etcd, with their prefix, that do not parse or whose present values do not. The
    /// table has the last good value of each, or lacks it. This waits for a write that is under way.
    pub fn undecodable_keys(&self) -> Vec<Vec<u8>> {
        self.replica.get().map_or_else(Vec::new, |replica| {
            let sink = lock(&replica.sink);
            sink.rejects().undecodable.keys().cloned().collect()
        })
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Follower").field(&self.status()).finish()
    }
}
