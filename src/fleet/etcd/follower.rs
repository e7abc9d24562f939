//! The user's handle on a running follower.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, mem};

use super::cluster::Cluster;
use super::decoder::Sink;
use super::error::{EtcdError, EtcdErrorKind};
use super::progress::FollowerStatus;
use super::replica::Replica;
use super::session::{Session, no_thread};
use crate::fleet::system::{Process, uptime};

/// Keeps a table equal to a prefix of etcd. [`Etcd::follow`](crate::fleet::Etcd::follow) makes one.
///
/// Dropping it stops following, and leaves the table as it is: nothing is written once the drop has
/// returned. The drop interrupts requests, but waits for a write to the table that is under way, or
/// for an attempt to connect.
///
/// In a forked child it follows nothing, and its status says so. Call `follow` there again.
#[must_use = "dropping a follower stops it"]
pub struct Follower {
    replica: Arc<Replica>,
    thread: Option<JoinHandle<()>>,
    process: Process,
    /// The status after the first load, and its time. A forked child can't lock the present one.
    first_status: (FollowerStatus, Duration),
}

impl Follower {
    pub(super) fn start(cluster: Cluster, sink: Box<dyn Sink>) -> Result<Self, EtcdError> {
        let (cluster, replica) = (Arc::new(cluster), Arc::new(Replica::new(sink)));
        let session = Session::first(&cluster, &replica)?;
        let (now, process) = (uptime(), Process::current());
        let first_status = (replica.progress.status(), now);
        let shared = Arc::clone(&replica);
        let thread = thread::Builder::new()
            .name("hotroot-etcd".to_owned())
            .spawn(move || session.run_until_stopped(&cluster, &shared))
            .map_err(|fault| no_thread(&fault))?;
        Ok(Self {
            replica,
            thread: Some(thread),
            process,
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
    /// Any revision will do. For one that changed nothing under the prefix, etcd must read all of
    /// the prefix's keys to show that, so the wait grows with the table.
    pub fn wait_for(&self, etcd_revision: i64, timeout: Duration) -> bool {
        !self.process.is_ancestor() && self.replica.progress.wait_for(etcd_revision, timeout)
    }

    /// The revision, the state of the connection, and how stale the table may be. It waits neither
    /// for etcd nor for the table.
    pub fn status(&self) -> FollowerStatus {
        if !self.process.is_ancestor() {
            return self.replica.progress.status();
        }
        let (first, at) = self.first_status.clone();
        let fault = "this follower was made before a fork; call `follow` again in this process";
        FollowerStatus {
            connected: false,
            staleness: first.staleness + uptime().saturating_sub(at),
            error: Some(EtcdError::new(EtcdErrorKind::Unavailable, fault)),
            ..first
        }
    }

    /// The keys of etcd, with their prefix, that do not parse or whose present values do not. The
    /// table has the last good value of each, or lacks it. This waits for a write that is under way.
    pub fn undecodable_keys(&self) -> Vec<Vec<u8>> {
        if self.process.is_ancestor() {
            return Vec::new();
        }
        self.replica.undecodable_keys()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        if self.process.is_ancestor() {
            // Stopping would shut down the parent's sockets, and wait for a thread that isn't here.
            return mem::forget((self.thread.take(), Arc::clone(&self.replica)));
        }
        self.replica.progress.stop();
        if let Some(thread) = self.thread.take() {
            // The panic hook has reported any panic already.
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Follower").field(&self.status()).finish()
    }
}
