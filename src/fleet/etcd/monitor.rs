//! Tells a quiet watch from a dead one, and moves the revision past writes outside the prefix.
//!
//! Each heartbeat reads the cluster's revision, which costs etcd little. If that is ahead while the
//! watch is quiet, either the writes were elsewhere or the watch is stuck. etcd's answer to a
//! progress request can't settle which: in many versions it overtakes the events that it vouches
//! for. So the monitor *verifies*: it asks etcd whether the prefix has changed.

use std::time::{Duration, Instant};

use super::cluster::Cluster;
use super::error::EtcdError;
use super::error::EtcdErrorKind::Unavailable;
use super::member::Member;
use super::progress::{Position, Wake};
use super::replica::Replica;
use super::wire::ResponseHeader;

/// Verifying makes etcd read each key. Unless a caller waits, it is paced to 10,000 keys a second.
const PAUSE_PER_KEY: Duration = Duration::from_micros(100);

/// Before verifying, the watch is given about as long as that would take, and a few round trips. An
/// overloaded etcd is slow to bring events, and must not be given more work for it.
const GRACE_PER_KEY: Duration = Duration::from_micros(1);
const GRACE_ROUND_TRIPS: u32 = 4;

/// Returns when the session has ended, or with the reason to end it.
pub(super) fn run(
    cluster: &Cluster,
    member: &mut Member,
    replica: &Replica,
) -> Result<(), EtcdError> {
    let progress = &replica.progress;
    let mut verified_at = Instant::now();
    // A position that the prefix is known to have moved on from, and when that was found. The watch
    // should bring the change soon after.
    let mut outdated: Option<(Position, Instant)> = None;
    loop {
        let wanted = match progress.next_wake(cluster.heartbeat()) {
            Wake::SessionEnded => return Ok(()),
            Wake::Wanted(revision) => Some(revision),
            Wake::Heartbeat => None,
        };
        let probed_at = Instant::now();
        let latest = probe(member, replica)?.revision;
        let round_trip = probed_at.elapsed();
        let position = progress.position();
        if position.revision >= latest {
            continue;
        }

        if let Some((_, since)) = outdated.filter(|&(left, _)| left == position) {
            // A table that is slow to write is not etcd's fault, so that write is awaited.
            if since.elapsed() > cluster.timeout && replica.settled_position() == position {
                replica.require_load();
                return Err(member.error(Unavailable, "the watch has stopped bringing changes"));
            }
            continue;
        }

        let is_awaited =
            wanted.is_some_and(|wanted| position.revision < wanted && wanted <= latest);
        let is_due = verified_at.elapsed() >= PAUSE_PER_KEY.mul_f64(position.keys as f64);
        let grace = GRACE_PER_KEY.mul_f64(position.keys as f64) + GRACE_ROUND_TRIPS * round_trip;
        if (is_awaited || is_due) && progress.stays_at(position, grace.min(cluster.timeout)) {
            let asked = Instant::now();
            match member.unchanged_until(position.revision, position.keys)? {
                Some(revision) => {
                    replica.skip(position, revision);
                    progress.observed(revision, asked);
                }
                None => outdated = Some((position, Instant::now())),
            }
            verified_at = Instant::now();
        }
    }
}

/// Reads the cluster's revision, and refuses one that is older than the table's.
pub(super) fn probe(member: &mut Member, replica: &Replica) -> Result<ResponseHeader, EtcdError> {
    let (reached, asked) = (replica.progress.position().revision, Instant::now());
    let header = member.probe()?;
    check_not_behind(member, replica, header, reached)?;
    if replica.can_resume(header) {
        replica.progress.observed(header.revision, asked);
    }
    Ok(header)
}

/// `header` is that of a read that began when the table had `reached` that revision.
pub(super) fn check_not_behind(
    member: &Member,
    replica: &Replica,
    header: ResponseHeader,
    reached: i64,
) -> Result<(), EtcdError> {
    if header.revision >= reached {
        return Ok(());
    }
    // A lagging member would have waited, so this is another history. Its revisions will come to
    // pass the table's, but its events will not apply to it.
    replica.require_load();
    let fault = format!(
        "it is at revision {}, behind the table's {reached}; \
         if it was rebuilt or restored from a backup, follow it anew",
        header.revision
    );
    Err(member.error(Unavailable, fault))
}
