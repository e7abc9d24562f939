//! One table's garbage, and the rule that says which of it can be freed.
//!
//! Each backlog belongs to one [reclaimer](super::reclaimer), which chooses when to ask. That keeps the backlog
//! for as long as it has readers, and passes it only its own [`Holds`].

use std::cmp::Ordering;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::mem;

use super::garbage::{Author, Garbage, Unseen};
use super::grace::Period;
use super::pool::Pool;
use super::published::{Closing, Holds, VersionHeader};

struct ByBirth(Garbage);

impl Ord for ByBirth {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.born().cmp(&other.0.born())
    }
}

impl PartialOrd for ByBirth {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ByBirth {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ByBirth {}

/// The garbage for which one version is the newest held version that has it.
#[derive(Default)]
struct Parked {
    /// The youngest is on top.
    heap: BinaryHeap<ByBirth>,
    bytes: usize,
    /// About how many of those bytes upkeep replaced.
    upkeep_bytes: usize,
    /// When a reload replaced its table, if one has. The new table's births may be earlier, since it was
    /// built while the old one served, but this version has nothing that outlived the old one.
    reloaded: Option<u64>,
}

impl Parked {
    fn may_have(&self, died: u64) -> bool {
        self.reloaded.is_none_or(|reloaded| died <= reloaded)
    }
}

/// Each of the first three lists is in the order of the writes, and each write begins with the version
/// that it replaced. So when an item is judged, every version before its death has been.
#[derive(Default)]
pub(super) struct Backlog {
    /// What waits for a grace period to begin, what waits for one to end, and what is past that.
    fresh: Vec<Garbage>,
    ageing: Vec<Garbage>,
    safe: VecDeque<Garbage>,
    /// The grace period that `ageing` waits for, and the last version that is in that list or before it.
    awaited: Option<(Period, u64)>,
    /// The number of the last version that was replaced.
    last_replaced: u64,
    /// How many versions those lists have.
    unjudged_versions: usize,
    /// The number of the last version that was judged, and who replaced it.
    last_judged: (u64, Author),
    /// The parts of a whole, and what a released version has let go. No list is empty, and each comes with
    /// the death of its items.
    loose: Vec<(Vec<ByBirth>, u64)>,
    /// By the number of the held version.
    parked: BTreeMap<u64, Parked>,
    /// Set once the table is gone. It has what belongs to no version, which the readers of snapshots may
    /// still see.
    closed: Option<Vec<Garbage>>,
    /// The bytes of all of it, and about how many are parked after upkeep replaced them.
    pub(super) bytes: usize,
    pub(super) parked_by_upkeep: usize,
}

impl Backlog {
    /// Adds what one write has replaced, and returns how many bytes that is.
    #[inline(always)]
    pub(super) fn push(&mut self, version: Option<Garbage>, items: &mut Vec<Garbage>) -> usize {
        let mut bytes = 0;
        if let Some(version) = version {
            (bytes, self.unjudged_versions) = (version.bytes(), self.unjudged_versions + 1);
            self.last_replaced = version.born();
            self.fresh.push(version);
        }
        items.iter().for_each(|item| bytes += item.bytes());
        self.fresh.append(items);
        self.bytes += bytes;
        bytes
    }

    /// The replaced versions that have not been freed.
    pub(super) fn versions(&self) -> usize {
        self.unjudged_versions + self.parked.len()
    }

    /// Whether anything has yet to wait out a grace period.
    pub(super) fn is_waiting(&self) -> bool {
        !self.fresh.is_empty() || !self.ageing.is_empty()
    }

    /// Whether [`sweep`](Self::sweep) has anything to do.
    #[inline(always)]
    pub(super) fn is_ready(&self) -> bool {
        !self.safe.is_empty() || !self.loose.is_empty()
    }

    /// Whether a pinned reader has kept the last call of [`age`](Self::age) from finishing.
    pub(super) fn is_held_up(&self) -> bool {
        self.awaited.is_some()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.is_some()
    }

    /// Makes ready as many writes as pinned readers allow. If a grace period has ended, it returns how many
    /// view slots it had to read.
    pub(super) fn age(&mut self, holds: &Holds) -> Option<usize> {
        let mut view_slots = None;
        // An earlier period may have to end first.
        for _ in 0..2 {
            if self.awaited.is_none() && !self.fresh.is_empty() && !self.is_closed() {
                mem::swap(&mut self.fresh, &mut self.ageing);
                self.awaited = Some((Period::next(), self.last_replaced));
            }
            let Some((_, last)) = self.awaited.take_if(|(period, _)| period.has_ended()) else {
                break;
            };
            // SAFETY: only `&mut self` judges a version, and until the table is closed, only one that has
            // come through here. After that no period begins.
            view_slots = Some(unsafe { holds.count_views(last + 1) });
            if self.safe.is_empty() {
                let spent = mem::replace(&mut self.safe, mem::take(&mut self.ageing).into());
                self.ageing = spent.into();
            } else {
                self.safe.extend(self.ageing.drain(..));
            }
        }
        view_slots
    }

    /// Takes the last version of a table. No grace period is needed any more.
    pub(super) fn close(&mut self, table: Closing) {
        let (last, mut contents) = table.into_garbage();
        self.push(Some(last), &mut contents);
        self.skip_periods();
    }

    fn skip_periods(&mut self) {
        let unversioned = self.closed.get_or_insert_default();
        for item in self.ageing.drain(..).chain(self.fresh.drain(..)) {
            match item.born() {
                Garbage::UNVERSIONED => unversioned.push(item),
                _ => self.safe.push_back(item),
            }
        }
        self.awaited = None;
    }

    /// The common case of [`sweep`](Self::sweep), at a third of its cost: gives `pool` about `allowance`
    /// bytes, for as long as they are blocks and no version is held. Returns how many it gave.
    #[inline(always)]
    pub(super) fn recycle(&mut self, allowance: usize, pool: &mut Pool) -> usize {
        if !self.parked.is_empty() {
            return 0;
        }
        let (mut freed, mut count) = (0, 0);
        for garbage in self.safe.as_slices().0 {
            if freed >= allowance || !garbage.is_block() {
                break;
            }
            if let Some((header, author)) = as_version(garbage) {
                if header.is_held() {
                    break;
                }
                self.last_judged = (header.number, author);
                self.unjudged_versions -= 1;
            }
            (freed, count) = (freed + garbage.bytes(), count + 1);
            // SAFETY: it is past its grace period, no version before its death is held, and it leaves the
            // list below.
            pool.put(unsafe { std::ptr::read(garbage).into_unseen() });
        }
        self.safe.drain(..count);
        self.bytes -= freed;
        freed
    }

    /// Judges about `allowance` bytes of what is ready, and passes what nobody can see to `free`.
    /// With `only_loose`, it leaves the writes' own lists alone. Returns how many bytes it got through.
    #[inline(always)]
    pub(super) fn sweep(
        &mut self,
        allowance: usize,
        only_loose: bool,
        mut free: impl FnMut(Unseen),
    ) -> usize {
        /// To park an item costs about as much as to free this many bytes.
        const PARKING: usize = 256;
        let (mut freed, mut spent) = (0, 0);
        while freed + spent < allowance {
            let (garbage, died) = if let Some(loose) = self.pop_loose() {
                loose
            } else if !only_loose && let Some(garbage) = self.safe.pop_front() {
                if let Some((header, author)) = as_version(&garbage) {
                    self.judge_version(header, author);
                }
                (garbage, self.last_judged.0 + 1)
            } else {
                break;
            };
            match self.judge(garbage, died) {
                Some(garbage) => {
                    freed += garbage.bytes();
                    // SAFETY: it is past its grace period, and no held version has it.
                    free(unsafe { garbage.into_unseen() });
                }
                None => spent += PARKING,
            }
        }
        self.bytes -= freed;
        freed + spent
    }

    #[inline]
    fn pop_loose(&mut self) -> Option<(Garbage, u64)> {
        let (list, died) = self.loose.last_mut()?;
        let loose = (list.pop()?.0, *died);
        self.loose.pop_if(|(list, _)| list.is_empty());
        Some(loose)
    }

    #[inline(always)]
    fn judge_version(&mut self, header: &VersionHeader, author: Author) {
        (self.last_judged, self.unjudged_versions) =
            ((header.number, author), self.unjudged_versions - 1);
        if header.await_release() {
            self.parked.insert(header.number, Parked::default());
        }
        if author == Author::Reload {
            let since_last_reload = self
                .parked
                .values_mut()
                .rev()
                .take_while(|parked| parked.reloaded.is_none());
            since_last_reload.for_each(|parked| parked.reloaded = Some(header.number + 1));
        }
    }

    /// Returns `garbage` if it can be freed as it is.
    #[inline]
    fn judge(&mut self, garbage: Garbage, died: u64) -> Option<Garbage> {
        let unheld = self.park(garbage, died)?;
        if !unheld.is_whole() {
            return Some(unheld);
        }
        self.take_apart(unheld, died);
        None
    }

    fn take_apart(&mut self, whole: Garbage, died: u64) {
        /// A longer list may be a released heap, whose memory would double if it grew.
        const LONGEST: usize = 1024;
        self.bytes -= whole.bytes();
        let siblings = (self.loose).pop_if(|(list, death)| *death == died && list.len() < LONGEST);
        let mut parts = siblings.unwrap_or_default().0;
        let part = &mut |part: Garbage| {
            self.bytes += part.bytes();
            parts.push(ByBirth(part));
        };
        // SAFETY: its parts left the table with it, and are in no other list.
        unsafe { whole.take_apart(part) };
        self.loose.push((parts, died));
    }

    /// Has `garbage` wait for the newest held version that has it, or returns it if there is none.
    fn park(&mut self, garbage: Garbage, died: u64) -> Option<Garbage> {
        match self.parked.range_mut(..died).next_back() {
            Some((&held, parked)) if garbage.born() <= held && parked.may_have(died) => {
                parked.bytes += garbage.bytes();
                if self.last_judged == (died - 1, Author::Upkeep) {
                    parked.upkeep_bytes += garbage.bytes();
                    self.parked_by_upkeep += garbage.bytes();
                }
                // The heap can be a good part of what a held version costs, so it does not double.
                if parked.heap.len() == parked.heap.capacity() {
                    parked.heap.reserve_exact(4 + parked.heap.len() / 16);
                }
                parked.heap.push(ByBirth(garbage));
                None
            }
            _ => Some(garbage),
        }
    }

    /// Lets go of what waited for the versions that have lost their last holder.
    #[inline]
    pub(super) fn note_releases(&mut self, holds: &Holds) {
        if holds.has_released() {
            // SAFETY: a version that is awaited is parked, and only `release` lets go of it.
            unsafe { holds.take_released(|version| self.release(version)) };
        }
    }

    /// Lets go of what waited for `version`. What the next older held version has too now waits for
    /// that one. The smaller heap is merged into the larger, so releasing many versions does not cost
    /// their number times their garbage.
    fn release(&mut self, version: u64) {
        let Some(mut released) = self.parked.remove(&version) else {
            return;
        };
        self.parked_by_upkeep -= released.upkeep_bytes;
        let older = self.parked.range_mut(..version).next_back();
        let Some((&held, older)) = older.filter(|(_, older)| older.may_have(version)) else {
            // It is not empty, since the version itself waits there.
            return self.loose.push((released.heap.into_vec(), version));
        };
        let mut younger = Vec::new();
        while released
            .heap
            .peek()
            .is_some_and(|youngest| youngest.0.born() > held)
            && let Some(item) = released.heap.pop()
        {
            released.bytes -= item.0.bytes();
            younger.push(item);
        }
        self.loose
            .extend((!younger.is_empty()).then_some((younger, version)));
        let upkeep_bytes = released.upkeep_bytes.min(released.bytes);
        older.heap.append(&mut released.heap);
        older.bytes += released.bytes;
        older.upkeep_bytes += upkeep_bytes;
        self.parked_by_upkeep += upkeep_bytes;
    }

    pub(super) fn forget_upkeep(&mut self) {
        if mem::take(&mut self.parked_by_upkeep) > 0 {
            self.parked
                .values_mut()
                .for_each(|parked| parked.upkeep_bytes = 0);
        }
    }

    /// Gives back the room of the lists, apart from about `spare` places in each.
    pub(super) fn shrink(&mut self, spare: usize) {
        let is_roomy = |len: usize, capacity: usize| capacity > 4 * len + spare;
        for list in [&mut self.fresh, &mut self.ageing] {
            if is_roomy(list.len(), list.capacity()) {
                list.shrink_to(2 * list.len());
            }
        }
        if is_roomy(self.safe.len(), self.safe.capacity()) {
            self.safe.shrink_to(2 * self.safe.len());
        }
        if self.loose.is_empty() {
            self.loose = Vec::new();
        }
        if self.parked.is_empty() {
            // An emptied `BTreeMap` keeps a node.
            self.parked = BTreeMap::new();
        }
    }
}

impl Drop for Backlog {
    /// Every reader keeps the reclaimer alive, and so its backlog. A count that remains now is that of a
    /// view that was forgotten.
    fn drop(&mut self) {
        self.skip_periods();
        self.sweep(usize::MAX, false, drop);
        while let Some(&oldest) = self.parked.keys().next() {
            self.release(oldest);
        }
        self.safe.extend(self.closed.take().into_iter().flatten());
        self.sweep(usize::MAX, false, drop);
    }
}

/// The header of `garbage` and who replaced it, if it is a version.
#[inline(always)]
fn as_version(garbage: &Garbage) -> Option<(&VersionHeader, Author)> {
    let author = garbage.replaced_by()?;
    // SAFETY: a version begins with its header, and is allocated for as long as it is garbage.
    Some((unsafe { garbage.address().cast().as_ref() }, author))
}
