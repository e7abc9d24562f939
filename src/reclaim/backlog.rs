//! One table's garbage, and the rule that says which of it can be freed. It takes no lock itself.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::mem;

use super::garbage::{Garbage, Kind};
use super::holds::VersionHeader;

/// Who made a write. What upkeep replaces is counted apart, so that it can pause.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Author {
    Writer,
    Upkeep,
}

/// A write whose garbage has yet to be judged.
pub(super) struct Write {
    /// The version that it replaced, which begins with a [`VersionHeader`].
    pub(super) version: Option<Garbage>,
    /// The number of the version that it published, or zero if it published none.
    pub(super) died: u64,
    /// How many of [`Backlog::items`] are its own.
    pub(super) items: usize,
    pub(super) author: Author,
}

struct ByBirth(Garbage);

impl Ord for ByBirth {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.born.cmp(&other.0.born)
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
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Oldest first. The first `safe` of them have waited out a grace period.
    writes: VecDeque<Write>,
    items: VecDeque<Garbage>,
    pub(super) safe: usize,
    /// The parts of a whole, and what a released version has let go. Each comes with its death.
    loose: Vec<(Garbage, u64)>,
    /// By the number of the held version.
    parked: BTreeMap<u64, Parked>,
    /// The bytes of all of it, and about how many are parked after upkeep replaced them.
    pub(super) bytes: usize,
    pub(super) parked_by_upkeep: usize,
}

impl Backlog {
    /// Adds a write, whose garbage is `items`. Returns how many bytes that is.
    #[inline]
    pub(super) fn push(&mut self, write: Write, items: &mut Vec<Garbage>) -> usize {
        let bytes = items
            .iter()
            .chain(&write.version)
            .map(|item| item.bytes)
            .sum();
        self.items.extend(items.drain(..));
        self.writes.push_back(write);
        self.bytes += bytes;
        bytes
    }

    pub(super) fn unjudged_writes(&self) -> usize {
        self.writes.len()
    }

    pub(super) fn held_versions(&self) -> usize {
        self.parked.len()
    }

    /// Whether [`sweep`](Self::sweep) has anything to do.
    #[inline]
    pub(super) fn is_ready(&self) -> bool {
        self.safe > 0 || !self.loose.is_empty()
    }

    /// Takes out the garbage of the writes that published no version.
    pub(super) fn take_unversioned(&mut self) -> Vec<Garbage> {
        let (mut items, mut taken) = (mem::take(&mut self.items), Vec::new());
        for write in &mut self.writes {
            let own = items.drain(..write.items);
            if write.died == 0 {
                taken.extend(own);
                write.items = 0;
            } else {
                self.items.extend(own);
            }
        }
        taken
    }

    /// Judges about `allowance` bytes of what is ready, and passes what nobody can see to `free`.
    /// With `only_loose`, it leaves the queue of writes alone. Returns the allowance that is left.
    #[inline]
    pub(super) fn sweep(
        &mut self,
        mut allowance: usize,
        only_loose: bool,
        mut free: impl FnMut(Garbage),
    ) -> usize {
        while allowance > 0 {
            let (garbage, died, author) = if let Some((garbage, died)) = self.loose.pop() {
                (garbage, died, Author::Writer)
            } else if self.safe > 0
                && !only_loose
                && let Some(write) = self.writes.front_mut()
            {
                if let Some(version) = write.version.take() {
                    // SAFETY: a version begins with its header, and this one has not been freed.
                    let header = unsafe { version.address().cast::<VersionHeader>().as_ref() };
                    if header.await_release() {
                        self.parked.insert(header.number, Parked::default());
                    }
                    (version, write.died, write.author)
                } else if write.items > 0
                    && let Some(garbage) = self.items.pop_front()
                {
                    write.items -= 1;
                    (garbage, write.died, write.author)
                } else {
                    self.writes.pop_front();
                    self.safe -= 1;
                    continue;
                }
            } else {
                break;
            };

            let bytes = garbage.bytes;
            let unheld = if self.parked.is_empty() {
                Some(garbage)
            } else {
                self.park(garbage, died, author)
            };
            match unheld {
                None => allowance = allowance.saturating_sub(bytes.min(256)),
                Some(whole) if matches!(whole.kind, Kind::Whole(_)) => self.take_apart(whole, died),
                Some(garbage) => {
                    self.bytes -= bytes;
                    allowance = allowance.saturating_sub(bytes);
                    free(garbage);
                }
            }
        }
        allowance
    }

    #[inline(never)]
    fn take_apart(&mut self, whole: Garbage, died: u64) {
        self.bytes -= whole.bytes;
        whole.take_apart(&mut |part| {
            self.bytes += part.bytes;
            self.loose.push((part, died));
        });
    }

    /// Has `garbage` wait for the newest held version that has it, or returns it if there is none.
    #[inline(never)]
    fn park(&mut self, garbage: Garbage, died: u64, author: Author) -> Option<Garbage> {
        match self.parked.range_mut(..died).next_back() {
            Some((&held, parked)) if garbage.born <= held => {
                parked.bytes += garbage.bytes;
                if author == Author::Upkeep {
                    parked.upkeep_bytes += garbage.bytes;
                    self.parked_by_upkeep += garbage.bytes;
                }
                parked.heap.push(ByBirth(garbage));
                None
            }
            _ => Some(garbage),
        }
    }

    /// Lets go of what waited for `version`. What the next older held version has too now waits for
    /// that one. The smaller heap is merged into the larger, so releasing many versions does not cost
    /// their number times their garbage.
    pub(super) fn release(&mut self, version: u64) {
        let Some(mut released) = self.parked.remove(&version) else {
            return;
        };
        self.parked_by_upkeep -= released.upkeep_bytes;
        let Some((&held, older)) = self.parked.range_mut(..version).next_back() else {
            let all = released.heap.into_iter().map(|item| (item.0, version));
            return self.loose.extend(all);
        };
        while released
            .heap
            .peek()
            .is_some_and(|youngest| youngest.0.born > held)
            && let Some(ByBirth(garbage)) = released.heap.pop()
        {
            released.bytes -= garbage.bytes;
            self.loose.push((garbage, version));
        }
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

    pub(super) fn release_all(&mut self) {
        while let Some(&oldest) = self.parked.keys().next() {
            self.release(oldest);
        }
    }

    /// Gives back the room of the lists, apart from about `spare` places in each.
    pub(super) fn shrink(&mut self, spare: usize) {
        let is_roomy = |len: usize, capacity: usize| capacity > 4 * len + spare;
        if is_roomy(self.writes.len(), self.writes.capacity()) {
            self.writes.shrink_to(2 * self.writes.len());
        }
        if is_roomy(self.items.len(), self.items.capacity()) {
            self.items.shrink_to(2 * self.items.len());
        }
        if is_roomy(self.loose.len(), self.loose.capacity()) {
            self.loose.shrink_to(2 * self.loose.len());
        }
        if self.parked.is_empty() {
            // An emptied `BTreeMap` keeps a node.
            self.parked = BTreeMap::new();
        }
    }
}
