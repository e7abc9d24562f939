//! Follows one member for as long as it lasts, and then finds the next.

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
    /// Tries each endpoint in turn. It goes round again, for up to three timeouts, only while some
    /// member answers that it is not ready: an election ends, but a wrong address stays wrong.
    pub(super) fn first(cluster: &Arc<Cluster>, replica: &Replica) -> Result<Self, EtcdError> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let mut errors = Vec::new();
            for index in 0..cluster.endpoints.len() {
                match Self::open(cluster, index, replica) {
                    Err(error) if error.kind() != Denied => errors.push(error),
                    opened_or_denied => return opened_or_denied,
                }
            }
            let may_pass = errors.iter().any(|error| error.kind() == Unavailable);
            if !may_pass || started.elapsed() > 3 * cluster.timeout {
                let kind = if may_pass { Unavailable } else { Unreachable };
                let faults: Vec<_> = errors.iter().map(EtcdError::to_string).collect();
                return Err(kind.error(faults.join("; ")));
            }
            thread::sleep(back_off(&mut pause));
        }
    }

    /// Runs this session, and then one after another until the follower is dropped.
    pub(super) fn run_until_stopped(self, cluster: &Arc<Cluster>, replica: &Replica) {
        let (mut index, mut pause, mut session) = (self.index, FIRST_PAUSE, Ok(self));
        loop {
            let started = Instant::now();
            match session.map(|session| session.run(replica)) {
                Ok(()) if started.elapsed() > LONGEST_PAUSE => pause = FIRST_PAUSE,
                Ok(()) => {}
                Err(error) => replica.progress.end_session(Some(error)),
            }
            if replica.progress.is_stopped_after(back_off(&mut pause)) {
                return;
            }
            index = (index + 1) % cluster.endpoints.len();
            session = contain_panic(|| Self::open(cluster, index, replica));
        }
    }

    /// Connects to a member and loads the table from it. On an error the table is as it was.
    fn open(cluster: &Arc<Cluster>, index: usize, replica: &Replica) -> Result<Self, EtcdError> {
        let endpoint = &cluster.endpoints[index];
        let failed = |error: EtcdError| error.at(endpoint);
        let mut member = Member::new(cluster, endpoint);
        replica.progress.begin_session(member.agent.clone());
        member.authenticate().map_err(failed)?;
        // The watch is opened before the load because it keeps the open connection for itself. The
        // load then makes a second one, which the monitor goes on to use.
        let before = member.probe().map_err(failed)?.revision;
        let watch = member.watch(before).map_err(failed)?;
        let asked = uptime();
        let contents = member.load().map_err(failed)?;
        let header = contents.header;
        replica.replace(contents, endpoint);
        replica.progress.observed(header.revision, asked);
        Ok(Self {
            index,
            member,
            cluster_id: header.cluster_id,
            watch,
        })
    }

    /// Runs the watch and the monitor until either fails, which ends the other too.
    fn run(mut self, replica: &Replica) {
        let endpoint = self.member.endpoint.clone();
        let failed = |error: EtcdError| error.at(&endpoint);
        let end = |result: Result<(), EtcdError>| replica.progress.end_session(result.err());
        let apply_events = || loop {
            replica.apply(&self.watch.receive().map_err(failed)?)?;
        };
        let monitor = || monitor::run(&mut self.member, self.cluster_id, replica).map_err(failed);
        thread::scope(|scope| {
            let watcher = thread::Builder::new().name("hotroot-watch".to_owned());
            match watcher.spawn_scoped(scope, || end(contain_panic(apply_events))) {
                Ok(_) => end(contain_panic(monitor)),
                Err(fault) => end(Err(no_thread(fault))),
            }
        });
    }
}

/// A key's `Ord` or a value's `Drop` may panic. That must not leave the status saying "connected".
fn contain_panic<T>(work: impl FnOnce() -> Result<T, EtcdError>) -> Result<T, EtcdError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Unavailable.error("a write to the table panicked; reloading")))
}

pub(super) fn no_thread(fault: std::io::Error) -> EtcdError {
    Unavailable.error(format!("cannot start a thread: {fault}"))
}

/// Doubles `pause`, and returns its old length cut by a random part, so that a fleet does not retry
/// in step.
fn back_off(pause: &mut Duration) -> Duration {
    let random = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
    let doubled = LONGEST_PAUSE.min(2 * *pause);
    std::mem::replace(pause, doubled).mul_f64(0.5 + random / 2.0)
}
