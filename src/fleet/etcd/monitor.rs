//! Tells a quiet watch from a dead one, and moves the revision past writes outside the prefix.
//!
//! Each heartbeat reads the cluster's revision, which costs etcd little. If that is ahead while the
//! watch is quiet, either the writes were elsewhere or the watch is stuck. etcd's answer to a
//! progress request can't settle which: in many versions it overtakes the events that it vouches
//! for. So the monitor *verifies*: it asks etcd whether the prefix has changed. If it has, and the
//! watch does not bring that change within the timeout, the watch is stuck.

use std::time::{Duration, Instant};

use super::error::EtcdError;
use super::error::EtcdErrorKind::Unavailable;
use super::member::Member;
use super::progress::{Position, Progress};
use crate::fleet::system::now;

/// Verifying makes etcd read each key. So unless a caller of `wait_for` is waiting, verifications are
/// this many timeouts apart, plus this time for each key.
const PAUSE_TIMEOUTS: u32 = 2;
const PAUSE_PER_KEY: Duration = Duration::from_micros(100);

/// Before verifying, the monitor waits for the watch for about as long as verifying would take, plus
/// a few round trips. An overloaded etcd is slow to send events, and verifying would slow it further.
const GRACE_PER_KEY: Duration = Duration::from_micros(1);
const GRACE_ROUND_TRIPS: u32 = 4;

/// Returns when the session has ended, or with the reason to end it.
pub(super) fn run(member: &mut Member, progress: &Progress) -> Result<(), EtcdError> {
    let (timeout, mut verified_at) = (member.etcd.timeout, Instant::now());
    // Set when verifying finds a change that the table lacks: the table's position then, and the time.
    let mut outdated: Option<(Position, Instant)> = None;
    while let Some(wanted) = progress.await_heartbeat(timeout / 2) {
        let (probed_at, asked) = (Instant::now(), now());
        let latest = member.revision(progress.position().revision)?;
        let round_trip = probed_at.elapsed();
        progress.observed(latest, asked);

        let position = progress.position();
        if let Some((_, since)) = outdated.filter(|&(left, _)| left == position) {
            // The change may have arrived and be slow to write, which `hold_at` waits for.
            if since.elapsed() > timeout && progress.hold_at(position).is_some() {
                return Err(Unavailable.error("the watch has stopped bringing changes"));
            }
            continue;
        }

        let is_awaited = position.revision < wanted && wanted <= latest;
        let pause = PAUSE_TIMEOUTS * timeout + PAUSE_PER_KEY.mul_f64(position.keys as f64);
        let is_due = position.revision < latest && verified_at.elapsed() >= pause;
        let grace = GRACE_PER_KEY.mul_f64(position.keys as f64) + GRACE_ROUND_TRIPS * round_trip;
        if !(is_awaited || is_due) || !progress.stays_at(position, grace.min(timeout)) {
            continue;
        }

        let asked = now();
        match member.unchanged_until(position)? {
            Some(revision) => {
                // A table that has left `position` may show a key that was deleted by `revision`.
                if let Some(_held) = progress.hold_at(position) {
                    let revision = revision.max(position.revision);
                    progress.update(|state| state.position.revision = revision);
                }
                progress.observed(revision, asked);
            }
            None => outdated = Some((position, Instant::now())),
        }
        verified_at = Instant::now();
    }
    Ok(())
}
