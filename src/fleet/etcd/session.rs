//! Follows one member for as long as it lasts, and then finds the next.

use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustls::ClientConfig;

use super::builder::Etcd;
use super::error::EtcdError;
use super::error::EtcdErrorKind::{Denied, Unavailable, Unreachable};
use super::follower::Follower;
use super::member::{Member, Watch};
use super::monitor;
use super::progress::Progress;
use super::replica::Replica;
use crate::fleet::system::{Background, lock, now};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What the follower's own thread keeps from one session to the next.
pub(super) struct Sessions<K, V> {
    /// The settings, once checked. The endpoint that is to be tried next comes first.
    pub(super) etcd: Etcd,
    /// Present if any endpoint is `https`.
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) replica: Replica<K, V>,
}

type Session = (Member, Watch);

impl<K: Ord + Clone + Send + 'static, V: 'static> Sessions<K, V> {
    /// Loads the table, and then hands over to a thread that runs until the follower is dropped.
    pub(super) fn start(mut self) -> Result<Follower, EtcdError> {
        let progress = Progress::default();
        let first = self.open_first(&progress)?;
        let first_state = Box::new(lock(&progress.state).clone());
        let run = move |progress: &Progress| self.run_until_stopped(first, progress);
        let progress = Background::spawn("hotroot-etcd", progress, run, Progress::stop);
        Ok(Follower {
            progress: progress.map_err(no_thread)?,
            first_state,
        })
    }

    /// Tries each endpoint in turn. It goes round again, for up to three timeouts, only while some
    /// member answers that it is not ready: an election ends, but a wrong address stays wrong.
    fn open_first(&mut self, progress: &Progress) -> Result<Session, EtcdError> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let mut errors = Vec::new();
            for _ in 0..self.etcd.endpoints.len() {
                match self.open_next(progress) {
                    Err(error) if error.kind() != Denied => errors.push(error),
                    opened_or_denied => return opened_or_denied,
                }
            }
            let may_pass = errors.iter().any(|error| error.kind() == Unavailable);
            if !may_pass || started.elapsed() > 3 * self.etcd.timeout {
                let kind = if may_pass { Unavailable } else { Unreachable };
                let faults: Vec<_> = errors.iter().map(EtcdError::to_string).collect();
                return Err(kind.error(faults.join("; ")));
            }
            thread::sleep(back_off(&mut pause));
        }
    }

    fn run_until_stopped(mut self, first: Session, progress: &Progress) {
        let (mut pause, mut session) = (FIRST_PAUSE, Ok(first));
        loop {
            let started = Instant::now();
            match session.map(|session| self.run(session, progress)) {
                Ok(()) if started.elapsed() > LONGEST_PAUSE => pause = FIRST_PAUSE,
                Ok(()) => {}
                Err(error) => progress.end_session(Some(error)),
            }
            if progress.is_stopped_after(back_off(&mut pause)) {
                return;
            }
            session = contain_panic(|| self.open_next(progress));
        }
    }

    /// Connects to the next member and loads the table from it. On an error the table is as it was.
    fn open_next(&mut self, progress: &Progress) -> Result<Session, EtcdError> {
        let mut member = Member::new(self.etcd.clone(), self.tls.clone());
        self.etcd.endpoints.rotate_left(1);
        progress.begin_session(member.agent.clone());
        let endpoint = member.etcd.endpoints[0].clone();
        let failed = |error: EtcdError| error.at(&endpoint);
        member.authenticate().map_err(failed)?;
        // The watch is opened before the load because it keeps the open connection for itself. The
        // load then makes a second one, which the monitor goes on to use.
        let before = member.revision(0).map_err(failed)?;
        let watch = member.watch(before).map_err(failed)?;
        let asked = now();
        let contents = member.load().map_err(failed)?;
        self.replica.load(contents, &endpoint, asked, progress);
        Ok((member, watch))
    }

    /// Runs the watch and the monitor until either fails, which ends the other too.
    fn run(&self, (mut member, mut watch): Session, progress: &Progress) {
        let endpoint = member.etcd.endpoints[0].clone();
        let failed = |error: EtcdError| error.at(&endpoint);
        let end = |result: Result<(), EtcdError>| progress.end_session(result.err());
        let monitor = || monitor::run(&mut member, progress).map_err(failed);
        let apply_events = || loop {
            (self.replica).apply(&watch.receive().map_err(failed)?, progress)?;
        };
        thread::scope(|scope| {
            let builder = thread::Builder::new().name("hotroot-monitor".to_owned());
            match builder.spawn_scoped(scope, || end(contain_panic(monitor))) {
                Ok(_) => end(contain_panic(apply_events)),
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

fn no_thread(fault: std::io::Error) -> EtcdError {
    Unavailable.error(format!("cannot start a thread: {fault}"))
}

/// Doubles `pause`, and returns its old length cut by a random part, so that a fleet does not retry
/// in step.
fn back_off(pause: &mut Duration) -> Duration {
    let random = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
    let doubled = LONGEST_PAUSE.min(2 * *pause);
    std::mem::replace(pause, doubled).mul_f64(0.5 + random / 2.0)
}
