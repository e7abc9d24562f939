//! Notes reads for the learner. A read writes only to its own thread's lane.
//!
//! Every read is counted. While the worker keeps up, every read also leaves a [`Record`]; when it
//! does not, it has readers sample at random, and each record then stands for several reads.
//!
//! Front hits and misses are sampled apart. Misses are few once the front is good, and it is they
//! that tell what it lacks, so they get as many records as the hits do.

mod lanes;
mod ring;
mod sketch;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use rand::Rng;

use self::lanes::{Lane, Lanes, RING_SIZES};
use self::ring::Ring;
use super::settings::Settings;
use super::worker::Signal;
use super::{Maintenance, Recording, participant};
use crate::hash::{Generator, SPARE_BITS};

pub(super) use sketch::{SharedSketch, Sketch};

/// How a read was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Front,
    Tree,
    /// By an ordered search, which the front could not have served.
    Ordered,
    /// There was no such key, so only the sketch has a use for it.
    Absent,
}

/// One read. It holds no pointer, so it may outlive what it is about.
#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    hash_and_outcome: u64,
    /// Whatever the table needs to tell the subject again. It must be checked against the hash.
    pub(crate) clue: u128,
}

impl Record {
    #[inline(always)]
    pub(crate) fn new(hash: u64, outcome: Outcome, clue: u128) -> Self {
        Self {
            hash_and_outcome: hash | outcome as u64,
            clue,
        }
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash_and_outcome & !SPARE_BITS
    }

    #[inline]
    pub(crate) fn outcome(&self) -> Outcome {
        [
            Outcome::Front,
            Outcome::Tree,
            Outcome::Ordered,
            Outcome::Absent,
        ][(self.hash_and_outcome & SPARE_BITS) as usize]
    }

    #[inline]
    fn to_words(self) -> [u64; 3] {
        [
            self.hash_and_outcome,
            self.clue as u64,
            (self.clue >> 64) as u64,
        ]
    }

    #[inline]
    fn from_words([hash_and_outcome, low, high]: [u64; 3]) -> Self {
        Self {
            hash_and_outcome,
            clue: u128::from(high) << 64 | u128::from(low),
        }
    }
}

/// The indices of a lane's two streams.
const HITS: usize = 0;
const MISSES: usize = 1;

#[inline]
fn stream_of(from_front: bool) -> usize {
    if from_front { HITS } else { MISSES }
}

/// What one pass over the rings found.
#[derive(Default)]
pub(super) struct Drained {
    pub(super) records: u64,
    pub(super) reads: u64,
    /// For each stream, the interval at which its records would have fitted.
    needed: [u64; 2],
}

pub(crate) struct Recorder {
    /// Kept off the line of this struct's reference count, which every write changes.
    lanes: CachePadded<Lanes>,
    /// For each stream, the mean number of reads from one sample to the next. Relaxed: any value will do.
    intervals: [AtomicU64; 2],
    pub(super) mode: Recording,
    pub(super) signal: Signal,
    pub(super) sketch: SharedSketch,
    /// Rings that wait for `maintain` are drained seldom, so they are a size larger.
    roomy: bool,
    seed: u64,
}

impl Recorder {
    pub(super) fn new(settings: &Settings, signal: Signal, generator: &mut Generator) -> Self {
        Self {
            lanes: CachePadded::default(),
            intervals: [1; 2].map(AtomicU64::new),
            mode: settings.recording,
            signal,
            sketch: SharedSketch::new(),
            roomy: settings.maintenance == Maintenance::Manual,
            seed: generator.next_u64(),
        }
    }

    /// Counts a read, and says whether the caller should go on to [`sample`](Self::sample) it.
    #[inline(always)]
    pub(crate) fn count(&self, from_front: bool) -> bool {
        let Some(lane) = self
            .lanes
            .get(participant::known_number())
            .or_else(|| self.open_lane())
        else {
            return self.mode == Recording::Exact;
        };
        let stream = &lane.streams[stream_of(from_front)];
        let reads = stream.reads.get() + 1;
        stream.reads.set(reads);
        reads >= stream.next_sample.get()
    }

    #[cold]
    fn open_lane(&self) -> Option<&Lane> {
        let number = participant::number()?;
        Some(self.lanes.get_or_init(number, || {
            let lane = Lane::default();
            lane.random
                .set(self.seed.wrapping_mul(2 * number as u64 + 1));
            if self.mode == Recording::Off {
                lane.streams
                    .iter()
                    .for_each(|stream| stream.next_sample.set(u64::MAX));
            }
            lane
        }))
    }

    #[inline(never)]
    pub(crate) fn sample_one(&self, spread: usize, record: Record) {
        self.sample(
            spread,
            record.outcome() == Outcome::Front,
            std::iter::once(record),
        );
    }

    /// Records the read that was just counted, for each subject that it credits. `spread` is the
    /// table's [`Table::spread`](super::Table::spread).
    #[inline]
    pub(crate) fn sample(
        &self,
        spread: usize,
        from_front: bool,
        records: impl Iterator<Item = Record>,
    ) {
        let exact = self.mode == Recording::Exact;
        let records = records.inspect(|record| {
            if exact {
                self.sketch.increment(record.hash());
            }
        });
        let number = participant::known_number();
        let Some(lane) = self.lanes.get(number) else {
            return records.for_each(drop);
        };

        let which = stream_of(from_front);
        let stream = &lane.streams[which];
        let (reads, interval) = (stream.reads.get(), self.intervals[which].load(Relaxed));
        let weight = (reads - stream.last_sample.get()).max(1);
        // Gaps are random, so that no rhythm in the traffic can hide a key.
        let gap = if interval > 1 {
            1 + (((lane.random() >> 32) * (2 * interval - 1)) >> 32)
        } else {
            1
        };
        stream.last_sample.set(reads);
        stream.next_sample.set(reads + gap);

        let size = self.ring_size(spread, number);
        let ring = stream.rings[size].get_or_init(|| Ring::new(RING_SIZES[size]));
        for record in records {
            if ring.push(record, weight, || lane.random()) == ring.capacity() / 2 && interval == 1 {
                // Sooner than its timer would, or this burst will have to be sampled.
                self.signal.call();
            }
        }
        self.signal.nudge();
    }

    /// An index into [`RING_SIZES`]. Among many threads each gets a small share of the worker's
    /// time, so only the first few need the largest rings.
    #[inline]
    fn ring_size(&self, spread: usize, number: usize) -> usize {
        let size = usize::from(spread > 32) + usize::from(spread > 512) + usize::from(self.roomy);
        if number < 32 || self.roomy {
            size
        } else {
            size.min(1)
        }
    }

    /// Empties every ring. Only the holder of the upkeep lock may call this.
    pub(super) fn drain(&self, mut take: impl FnMut(&[(Record, u32)])) -> Drained {
        /// About as many as the worker counts in half a millisecond.
        const MOST_PER_STREAM: u64 = 16_384;
        let mut drained = Drained::default();
        for stream in [HITS, MISSES] {
            let (mut all_reads, mut needed) = (0, 0);
            for ring in self.lanes.rings(stream) {
                let (records, reads) = ring.drain(&mut take);
                drained.records += records;
                all_reads += reads;
                needed = reads.div_ceil(ring.capacity()).max(needed);
            }
            drained.reads += all_reads;
            drained.needed[stream] = all_reads.div_ceil(MOST_PER_STREAM).max(needed);
        }
        drained
    }

    /// Sets the sampling rates from what a visit of the worker found, and says if reads are sampled.
    ///
    /// The worker's budget decides how often it comes. Readers are then told to leave no more
    /// records than fit the rings in that time, and than it can count in one visit.
    pub(super) fn pace(&self, drained: &Drained) -> bool {
        const MAX_INTERVAL: u64 = 1024;
        let most = if self.mode == Recording::Exact {
            1
        } else {
            MAX_INTERVAL
        };
        let mut sampling = false;
        for (interval, needed) in self.intervals.iter().zip(drained.needed) {
            let old = interval.load(Relaxed);
            // One long pause should not blind the next visit.
            let new = needed.clamp(1, most.min(4 * old));
            if new != old {
                interval.store(new, Relaxed);
            }
            sampling |= new > 1;
        }
        sampling
    }

    /// All reads so far, and those that the front answered.
    pub(super) fn totals(&self) -> (u64, u64) {
        let total = |stream: usize| {
            self.lanes
                .iter()
                .map(|lane| lane.streams[stream].reads.get())
                .sum::<u64>()
        };
        let hits = total(HITS);
        (hits + total(MISSES), hits)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let rings = self.lanes.rings(HITS).chain(self.lanes.rings(MISSES));
        size_of::<Self>()
            + self.lanes.iter().count() * size_of::<Lane>()
            + rings.map(Ring::memory_bytes).sum::<usize>()
    }
}
