//! Chooses the segments of the front to build again: those whose slow reads have paid for the work.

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

/// How a segment failed a read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shortfall {
    /// It answered, but would be quicker in another order.
    SlowHit,
    /// It left the read to the treap.
    Miss,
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
struct SegmentDemand {
    /// The time that reads have lost since the segment was compiled, in slow hits.
    lost: u64,
    /// What `lost` must come to for the segment to be due.
    price: u64,
    /// How often the price has doubled, for recompiles in a row that gained little.
    backoff: u32,
    threshold: u64,
    nominees: Vec<Nominee>,
    is_due: bool,
}

#[derive(Default)]
pub(crate) struct Demand {
    accounts: BTreeMap<u64, SegmentDemand>,
    due: VecDeque<u64>,
}

impl Demand {
    /// A miss loses as much time as this many slow hits.
    const MISS: u64 = 16;
    /// Compiling one entry takes as long as this many slow hits lose.
    const ENTRY: u64 = 2;
    const MOST_BACKOFF: u32 = 5;
    const MOST_NOMINEES: usize = 1024;

    /// Notes that `segment` failed `reads` reads of a subject, which the sketch now has at
    /// `estimate`. `nominee` is asked for only if the subject stands a chance of getting in.
    pub(crate) fn note(
        &mut self,
        segment: SegmentInfo,
        shortfall: Shortfall,
        (hash, reads, estimate): (u64, u64, u64),
        nominee: impl FnOnce() -> Option<Subject>,
    ) {
        let account = self.accounts.entry(segment.id).or_default();
        if shortfall == Shortfall::Miss && segment.is_selective {
            // Clearly hotter, and not by these reads alone, or the coldest entries would churn.
            let needed = account.threshold.saturating_add(account.threshold / 8);
            if needed > 0 && estimate.saturating_sub(reads) <= needed {
                return;
            }
            let nominees = &mut account.nominees;
            // A look at the latest few keeps the hottest keys from filling the list.
            let mut latest = nominees.iter().rev().take(64);
            if nominees.len() < Self::MOST_NOMINEES && latest.all(|old| old.0 != hash) {
                nominees.extend(nominee().map(|subject| (hash, subject)));
            }
        }
        let loss = match shortfall {
            Shortfall::SlowHit => 1,
            Shortfall::Miss => Self::MISS,
        };
        account.lost = account.lost.saturating_add(reads * loss);
        account.price = (segment.cost as u64 * Self::ENTRY) << account.backoff;
        if account.lost >= account.price && !mem::replace(&mut account.is_due, true) {
            self.due.push_back(segment.id);
        }
    }

    /// Makes `segment` due whatever the reads say, with one more nominee if it takes any.
    pub(crate) fn insist(&mut self, segment: SegmentInfo, nominee: &Nominee) {
        let account = self.accounts.entry(segment.id).or_default();
        account
            .nominees
            .extend(segment.is_selective.then(|| nominee.clone()));
        if !mem::replace(&mut account.is_due, true) {
            self.due.push_back(segment.id);
        }
    }

    /// Makes due every segment that has nominees, or has lost an eighth of its price. It is for
    /// `maintain`, whose caller has time to spare.
    pub(crate) fn hasten(&mut self) {
        for (id, account) in &mut self.accounts {
            let has_claim = !account.nominees.is_empty() || account.lost > account.price / 8;
            if has_claim && !mem::replace(&mut account.is_due, true) {
                self.due.push_back(*id);
            }
        }
    }

    /// The segment that has been due for longest, and its nominees. It stays so until it is
    /// [settled](Self::settle).
    pub(crate) fn next<'a>(
        &'a self,
        estimate: &'a dyn Fn(u64) -> u64,
    ) -> Option<RecompileRequest<'a>> {
        let segment = *self.due.front()?;
        let account = self.accounts.get(&segment)?;
        Some(RecompileRequest {
            segment,
            nominees: &account.nominees,
            estimate,
        })
    }

    /// Closes the request for the [next](Self::next) segment, and returns its nominees to be dropped.
    pub(crate) fn settle(&mut self, result: Recompiled) -> Vec<Nominee> {
        let account = (self.due.pop_front()).and_then(|id| self.accounts.get_mut(&id));
        let Some(account) = account else {
            return Vec::new();
        };
        account.backoff = if result.was_worthwhile {
            0
        } else {
            Self::MOST_BACKOFF.min(account.backoff + 1)
        };
        (account.lost, account.is_due, account.threshold) = (0, false, result.threshold);
        mem::take(&mut account.nominees)
    }

    /// Follows the sketch, whose counts have been halved `times` times.
    pub(crate) fn age(&mut self, times: u32) {
        for account in self.accounts.values_mut() {
            account.threshold = account.threshold.unbounded_shr(times);
        }
    }

    /// Forgets everything, and returns the nominees to be dropped.
    pub(crate) fn clear(&mut self) -> impl Iterator<Item = Nominee> + use<> {
        let accounts = mem::take(self).accounts.into_values();
        accounts.flat_map(|account| account.nominees)
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        let nominees = self.accounts.values().map(|each| each.nominees.capacity());
        self.accounts.len() * 2 * size_of::<SegmentDemand>()
            + nominees.sum::<usize>() * size_of::<Nominee>()
    }
}
