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
use crate::fleet::system::uptime;

/// Verifying makes etcd read each key. Unless a caller waits, the pause between two verifications is
/// these heartbeats, and this time for each key.
const PAUSE_HEARTBEATS: u32 = 4;
const PAUSE_PER_KEY: Duration = Duration::from_micros(100);

/// Before verifying, the watch is given about as long as that would take, and a few round trips. An
/// overloaded etcd is slow to bring events, and must not be given more work for it.
const GRACE_PER_KEY: Duration = Duration::from_micros(1);
const GRACE_ROUND_TRIPS: u32 = 4;

/// Returns when the session has ended, or with the reason to end it.
pub(super) fn run(
    cluster: &Cluster,
    cluster_id: u64,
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
        let latest = probe(cluster_id, member, replica)?;
        let round_trip = probed_at.elapsed();
        let position = progress.position();
        if position.revision >= latest {
            continue;
        }

        if let Some((_, since)) = outdated.filter(|&(left, _)| left == position) {
            // A table that is slow to write is not etcd's fault, so that write is awaited.
            if since.elapsed() > cluster.timeout && replica.settled_position() == position {
                return Err(member.error(Unavailable, "the watch has stopped bringing changes"));
            }
            continue;
        }

        let is_awaited =
            wanted.is_some_and(|wanted| position.revision < wanted && wanted <= latest);
        let pause =
            PAUSE_HEARTBEATS * cluster.heartbeat() + PAUSE_PER_KEY.mul_f64(position.keys as f64);
        let is_due = verified_at.elapsed() >= pause;
        let grace = GRACE_PER_KEY.mul_f64(position.keys as f64) + GRACE_ROUND_TRIPS * round_trip;
        if (is_awaited || is_due) && progress.stays_at(position, grace.min(cluster.timeout)) {
            let asked = uptime();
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

/// Reads the cluster's revision.
fn probe(cluster_id: u64, member: &mut Member, replica: &Replica) -> Result<i64, EtcdError> {
    let (reached, asked) = (replica.progress.position().revision, uptime());
    let header = member.probe()?;
    // A lagging member would have waited. So a proxy has kept the connection open, and leads it to
    // another history.
    if header.cluster_id != cluster_id || header.revision < reached {
        return Err(member.error(
            Unavailable,
            "the cluster was restored or replaced; reloading",
        ));
    }
    replica.progress.observed(header.revision, asked);
    Ok(header.revision)
}
