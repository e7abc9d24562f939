//! The user's handle on a running follower.

use std::fmt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::cluster::Cluster;
use super::decoder::Sink;
use super::error::EtcdError;
use super::progress::FollowerStatus;
use super::replica::Replica;
use super::session::{Session, no_thread};

/// Keeps a table equal to a prefix of etcd. [`Etcd::follow`](crate::fleet::Etcd::follow) makes one.
///
/// Dropping it stops following, and leaves the table as it is: nothing is written once the drop has
/// returned. The drop interrupts requests, but waits for a write to the table that is under way, or
/// for an attempt to connect.
#[must_use = "dropping a follower stops it"]
pub struct Follower {
    replica: Arc<Replica>,
    thread: Option<JoinHandle<()>>,
}

impl Follower {
    pub(super) fn start(cluster: Cluster, sink: Box<dyn Sink>) -> Result<Self, EtcdError> {
        let (cluster, replica) = (Arc::new(cluster), Arc::new(Replica::new(sink)));
        let session = Session::first(&cluster, &replica)?;
        let shared = Arc::clone(&replica);
        let thread = thread::Builder::new()
            .name("hotroot-etcd".to_owned())
            .spawn(move || session.run_until_stopped(&cluster, &shared))
            .map_err(|fault| no_thread(&fault))?;
        Ok(Self {
            replica,
            thread: Some(thread),
        })
    }

    /// Waits until the table has every write up to `etcd_revision`, and returns whether it did so
    /// within `timeout`. Pass the revision in the header of a write's response, to read that write.
    ///
    /// Any revision will do. For one that changed nothing under the prefix, etcd must read all of
    /// the prefix's keys to show that, so the wait grows with the table.
    pub fn wait_for(&self, etcd_revision: i64, timeout: Duration) -> bool {
        self.replica.progress.wait_for(etcd_revision, timeout)
    }

    /// The revision, the state of the connection, and how stale the table may be. It waits neither
    /// for etcd nor for the table.
    pub fn status(&self) -> FollowerStatus {
        self.replica.progress.status()
    }

    /// The keys of etcd, with their prefix, that are missing from the table because they or their
    /// values do not parse. It waits for a write to the table that is under way.
    pub fn undecodable_keys(&self) -> Vec<Vec<u8>> {
        self.replica.undecodable_keys()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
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
