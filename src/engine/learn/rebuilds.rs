//! Chooses the segments of the front to build again.
//!
//! Each segment has an account of the time that its reads have lost. It is due once that comes to about
//! as much as building it again would take.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use crate::oracle::subject::Subject;

/// What a front says of one of its segments.
#[derive(Clone, Copy)]
pub(crate) struct SegmentInfo {
    /// Whatever lets the front find it again.
    pub(crate) id: u64,
    /// The work of building it, in entries.
    pub(crate) cost: usize,
    /// Whether it holds only the hottest of its entries, and so must be told which those are.
    pub(crate) is_selective: bool,
}

/// A subject that may deserve a place in a selective segment, and its hash.
pub(crate) type Nominee = (u64, Subject);

pub(crate) struct RecompileRequest<'a> {
    /// A [`SegmentInfo::id`], which may be out of date.
    pub(crate) segment: u64,
    pub(crate) nominees: &'a [Nominee],
    /// The sketch's count for a hash.
    pub(crate) estimate: &'a dyn Fn(u64) -> u64,
}

/// What came of a [`RecompileRequest`]. The default is that nothing changed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Recompiled {
    /// Whether there is a new front to publish.
    pub(crate) is_changed: bool,
    /// Whether reads gain enough for the segment to be worth another look soon.
    pub(crate) was_worthwhile: bool,
    /// The estimate that a nominee must beat to get in; zero while there is room.
    pub(crate) threshold: u64,
}

#[derive(Default)]
struct Account {
    /// The time that reads have lost since the segment was built, counted in slow hits.
    lost: u64,
    /// What `lost` must come to for the segment to be due.
    price: u64,
    /// How often the price has doubled, for rebuilds in a row that gained little.
    backoff: u32,
    /// The last [`Recompiled::threshold`].
    threshold: u64,
    nominees: Vec<Nominee>,
    is_due: bool,
}

impl Account {
    fn make_due(&mut self, segment: u64, due: &mut VecDeque<u64>) {
        if !mem::replace(&mut self.is_due, true) {
            due.push_back(segment);
        }
    }
}

#[derive(Default)]
pub(in crate::engine) struct Rebuilds {
    accounts: BTreeMap<u64, Account>,
    due: VecDeque<u64>,
}

impl Rebuilds {
    /// Charges `segment` for `reads` reads of a subject, which the sketch now has at `estimate`. They were
    /// misses, or else slow hits. `subject` is called only if it stands a chance of getting in.
    pub(super) fn charge(
        &mut self,
        segment: SegmentInfo,
        is_miss: bool,
        (hash, reads, estimate): (u64, u64, u64),
        subject: impl FnOnce() -> Option<Subject>,
    ) {
        /// A miss loses as much time as this many slow hits.
        const MISS: u64 = 16;
        /// Building one entry takes as long as this many slow hits lose.
        const ENTRY: u64 = 2;
        const MOST_NOMINEES: usize = 1024;
        let account = self.accounts.entry(segment.id).or_default();
        if is_miss && segment.is_selective {
            // It must be clearly hotter, and not by these reads alone, or the coldest entries would churn.
            let needed = account.threshold.saturating_add(account.threshold / 8);
            if needed > 0 && estimate.saturating_sub(reads) <= needed {
                return;
            }
            let nominees = &mut account.nominees;
            // Looking for repeats among the latest few keeps the hottest keys from filling the list.
            let mut latest = nominees.iter().rev().take(64);
            if nominees.len() < MOST_NOMINEES && latest.all(|old| old.0 != hash) {
                nominees.extend(subject().map(|subject| (hash, subject)));
            }
        }
        let lost = if is_miss { reads * MISS } else { reads };
        account.lost = account.lost.saturating_add(lost);
        account.price = (segment.cost as u64 * ENTRY) << account.backoff;
        if account.lost >= account.price {
            account.make_due(segment.id, &mut self.due);
        }
    }

    /// Makes `segment` due whatever the reads say, and nominates `subject` if the segment is selective.
    pub(super) fn insist(&mut self, segment: SegmentInfo, hash: u64, subject: &Subject) {
        let account = self.accounts.entry(segment.id).or_default();
        (account.nominees).extend(segment.is_selective.then(|| (hash, subject.clone())));
        account.make_due(segment.id, &mut self.due);
    }

    /// Makes due every segment that has nominees, or has lost an eighth of its price. It is for
    /// `maintain`, whose caller has time to spare.
    pub(in crate::engine) fn hasten(&mut self) {
        for (id, account) in &mut self.accounts {
            if !account.nominees.is_empty() || account.lost > account.price / 8 {
                account.make_due(*id, &mut self.due);
            }
        }
    }

    /// The segment that has been due for longest. It stays due until it is [settled](Self::settle).
    pub(in crate::engine) fn next<'a>(
        &'a self,
        estimate: &'a dyn Fn(u64) -> u64,
    ) -> Option<RecompileRequest<'a>> {
        let segment = *self.due.front()?;
        Some(RecompileRequest {
            segment,
            nominees: &self.accounts.get(&segment)?.nominees,
            estimate,
        })
    }

    /// Closes the request for the [next](Self::next) segment, and returns its nominees to be dropped.
    pub(super) fn settle(&mut self, result: Recompiled) -> Option<Vec<Nominee>> {
        const MOST_BACKOFF: u32 = 5;
        let account = self.accounts.get_mut(&self.due.pop_front()?)?;
        account.backoff = if result.was_worthwhile {
            0
        } else {
            MOST_BACKOFF.min(account.backoff + 1)
        };
        (account.lost, account.is_due, account.threshold) = (0, false, result.threshold);
        Some(mem::take(&mut account.nominees))
    }

    /// Follows the sketch, whose counts have been halved `times` times.
    pub(super) fn age(&mut self, times: u32) {
        for account in self.accounts.values_mut() {
            account.threshold = account.threshold.unbounded_shr(times);
        }
    }

    /// Forgets everything, and returns the nominees to be dropped.
    pub(super) fn clear(&mut self) -> impl Iterator<Item = Subject> {
        let accounts = mem::take(self).accounts.into_values();
        (accounts.flat_map(|account| account.nominees)).map(|(_, subject)| subject)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let nominees = self.accounts.values().map(|each| each.nominees.capacity());
        self.accounts.len() * 2 * size_of::<Account>()
            + nominees.sum::<usize>() * size_of::<Nominee>()
    }
}
