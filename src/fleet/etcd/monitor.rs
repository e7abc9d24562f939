//! Tells a quiet watch from a dead one, and moves the revision past writes outside the prefix.
//!
//! Each heartbeat reads the cluster's revision, which costs etcd little. If that is ahead while the
//! watch is quiet, either the writes were elsewhere or the watch is stuck. etcd's answer to a
//! progress request can't settle which: in many versions it overtakes the events that it vouches
//! for. So the monitor *verifies*: it asks etcd whether the prefix has changed.

use std::time::{Duration, Instant};

use super::error::EtcdError;
use super::error::EtcdErrorKind::Unavailable;
use super::member::Member;
use super::progress::Position;
use super::replica::Replica;
use crate::fleet::system::uptime;

/// Verifying makes etcd read each key. So unless a caller of `wait_for` is waiting, verifications are
/// this many timeouts apart, plus this time for each key.
const PAUSE_TIMEOUTS: u32 = 2;
const PAUSE_PER_KEY: Duration = Duration::from_micros(100);

/// Before verifying, the monitor waits for the watch for about as long as verifying would take, plus
/// a few round trips. An overloaded etcd is slow to send events, and verifying would slow it further.
const GRACE_PER_KEY: Duration = Duration::from_micros(1);
const GRACE_ROUND_TRIPS: u32 = 4;

/// Returns when the session has ended, or with the reason to end it.
pub(super) fn run(
    member: &mut Member,
    cluster_id: u64,
    replica: &Replica,
) -> Result<(), EtcdError> {
    let (progress, timeout) = (&replica.progress, member.cluster.timeout);
    let mut verified_at = Instant::now();
    // Set when verifying finds a change that the table lacks: the table's position then, and the
    // time. If the watch does not bring that change within the timeout, it is stuck.
    let mut outdated: Option<(Position, Instant)> = None;
    while progress.await_heartbeat(timeout / 2) {
        let (wanted, reached) = (progress.take_wanted(), progress.position().revision);
        let (probed_at, asked) = (Instant::now(), uptime());
        let header = member.probe()?;
        let (latest, round_trip) = (header.revision, probed_at.elapsed());
        // A member that merely lags would have delayed its answer. So an older revision means that
        // the cluster was restored behind a proxy, which kept our connection open.
        if header.cluster_id != cluster_id || latest < reached {
            return Err(Unavailable.error("the cluster was restored or replaced; reloading"));
        }
        progress.observed(latest, asked);
        let position = progress.position();
        if position.revision >= latest {
            continue;
        }

        if let Some((_, since)) = outdated.filter(|&(left, _)| left == position) {
            // The change may have arrived and be slow to write, so any write is allowed to end first.
            if since.elapsed() > timeout && replica.settled_position() == position {
                return Err(Unavailable.error("the watch has stopped bringing changes"));
            }
            continue;
        }

        let is_awaited =
            wanted.is_some_and(|wanted| position.revision < wanted && wanted <= latest);
        let pause = PAUSE_TIMEOUTS * timeout + PAUSE_PER_KEY.mul_f64(position.keys as f64);
        let is_due = verified_at.elapsed() >= pause;
        let grace = GRACE_PER_KEY.mul_f64(position.keys as f64) + GRACE_ROUND_TRIPS * round_trip;
        if (is_awaited || is_due) && progress.stays_at(position, grace.min(timeout)) {
            let asked = uptime();
            match member.unchanged_until(position)? {
                Some(revision) => {
                    replica.skip(position, revision);
                    progress.observed(revision, asked);
                }
                None => outdated = Some((position, Instant::now())),
            }
            verified_at = Instant::now();
        }
    }
    Ok(())
}
