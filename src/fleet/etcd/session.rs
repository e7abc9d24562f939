//! Following one member for as long as it lasts, and finding the next.

use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::cluster::Cluster;
use super::error::EtcdError;
use super::error::EtcdErrorKind::{Denied, Unavailable, Unreachable};
use super::member::{Member, Watch};
use super::monitor;
use super::replica::Replica;
use super::wire::ResponseHeader;
use crate::fleet::system::uptime;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Session {
    /// The member's index among the endpoints.
    index: usize,
    member: Member,
    cluster_id: u64,
    watch: Watch,
}

impl Session {
    /// Tries each endpoint in turn. Goes round again, for up to three timeouts, only while some
    /// member answers that it is not ready: an election ends, but a wrong address stays wrong.
    pub(super) fn first(cluster: &Arc<Cluster>, replica: &Replica) -> Result<Self, EtcdError> {
        let (started, mut backoff) = (Instant::now(), Backoff::new());
        loop {
            let (mut kind, mut faults) = (Unreachable, Vec::new());
            for index in 0..cluster.endpoints.len() {
                let error = match Self::open(cluster, index, replica) {
                    Ok(session) => return Ok(session),
                    Err(error) if error.kind() == Denied => return Err(error),
                    Err(error) => error,
                };
                if error.kind() == Unavailable {
                    kind = Unavailable;
                }
                faults.push(error.to_string());
            }
            if kind == Unreachable || started.elapsed() > 3 * cluster.timeout {
                return Err(EtcdError::new(kind, faults.join("; ")));
            }
            thread::sleep(backoff.next_pause());
        }
    }

    /// Runs this session, and then one after another until the follower is dropped.
    pub(super) fn run_until_stopped(self, cluster: &Arc<Cluster>, replica: &Replica) {
        let (mut index, mut backoff) = (self.index, Backoff::new());
        let mut session = Some(self);
        loop {
            if let Some(session) = session {
                let started = Instant::now();
                session.run(cluster, replica);
                if started.elapsed() > LONGEST_PAUSE {
                    backoff = Backoff::new();
                }
            }
            if replica.progress.is_stopped_after(backoff.next_pause()) {
                return;
            }
            index = (index + 1) % cluster.endpoints.len();
            session = contain_panic(|| Self::open(cluster, index, replica))
                .inspect_err(|error| replica.progress.end_session(Some(error.clone())))
                .ok();
        }
    }

    /// On an error the table is as it was.
    fn open(cluster: &Arc<Cluster>, index: usize, replica: &Replica) -> Result<Self, EtcdError> {
        let progress = &replica.progress;
        let mut member = Member::new(cluster, index);
        progress.begin_session(member.connections());
        member.authenticate()?;
        // The watch comes first because it takes the open connection for itself, and the monitor
        // must use the one that the load did.
        let before = member.probe()?.revision;
        let watch = member.watch(before)?;
        let asked = uptime();
        let contents = member.load()?;
        let ResponseHeader {
            cluster_id,
            revision,
        } = contents.header;
        replica.replace(contents);
        // In this order, so that whoever `wait_for` releases sees the new connection in the status.
        progress.connected(member.endpoint());
        progress.observed(revision, asked);
        Ok(Self {
            index,
            member,
            cluster_id,
            watch,
        })
    }

    fn run(mut self, cluster: &Cluster, replica: &Replica) {
        let end = |result: Result<(), EtcdError>| replica.progress.end_session(result.err());
        let watch = &mut self.watch;
        thread::scope(|scope| {
            let watcher = thread::Builder::new()
                .name("hotroot-watch".to_owned())
                .spawn_scoped(scope, || {
                    end(contain_panic(|| apply_events(watch, replica)));
                });
            end(match watcher {
                Ok(_) => contain_panic(|| {
                    monitor::run(cluster, self.cluster_id, &mut self.member, replica)
                }),
                Err(fault) => Err(no_thread(&fault)),
            });
        });
    }
}

/// Returns only with the reason why the watch cannot go on.
fn apply_events(watch: &mut Watch, replica: &Replica) -> Result<(), EtcdError> {
    while replica.apply(&watch.receive()?).is_ok() {}
    let fault = "two of etcd's keys parse to the same key, and one has changed; reloading";
    Err(EtcdError::new(Unavailable, fault))
}

/// A key's `Ord` or a value's `Drop` may panic. That must not leave the status saying "connected".
fn contain_panic<T>(work: impl FnOnce() -> Result<T, EtcdError>) -> Result<T, EtcdError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        let fault = "a write to the table panicked; reloading";
        Err(EtcdError::new(Unavailable, fault))
    })
}

pub(super) fn no_thread(fault: &std::io::Error) -> EtcdError {
    EtcdError::new(Unavailable, format!("cannot start a thread: {fault}"))
}

/// Pauses that double, each cut by a random part so that a fleet does not retry in step.
struct Backoff(Duration);

impl Backoff {
    fn new() -> Self {
        Self(FIRST_PAUSE)
    }

    fn next_pause(&mut self) -> Duration {
        let random = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
        let pause = self.0.mul_f64(0.5 + random / 2.0);
        self.0 = (2 * self.0).min(LONGEST_PAUSE);
        pause
    }
}
