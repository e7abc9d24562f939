//! Notes reads for the learner.
//!
//! Every read is counted, in its own thread's stripe. While the worker keeps up, every read also
//! leaves a [`Record`] in the table's ring. When it does not, readers sample at random, and each
//! record stands for several reads. So however fast they read, they seldom write to the ring.
//!
//! Front hits and misses are sampled apart. Misses are few once the front is good, and it is they
//! that tell what it lacks, so they get as many records as the hits do.
//!
//! A table that is seldom read has only a tiny ring, and its reads wake the worker only to empty that.

mod event;
mod ring;
mod shared_sketch;
mod stripes;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::Rng;

use self::ring::Ring;
use self::stripes::{Stripe, Stripes};
use super::settings::Settings;
use super::worker::Signal;
use super::{Maintenance, Recording};
use crate::hash::Generator;
use crate::reclaim::once::OnceBox;
use crate::reclaim::{Reclaimer, participant};
use crate::sync::{Arc, MODEL, tiny_or};

pub(crate) use event::{Outcome, Record};
pub(super) use shared_sketch::{SharedSketch, Sketch};

/// The indices of the two streams of reads: those that the front answered, and the rest.
const HITS: usize = 0;
const MISSES: usize = 1;

#[inline]
fn stream_of(from_front: bool) -> usize {
    if from_front { HITS } else { MISSES }
}

/// The capacity of the ring that a table has until its reads come too fast for it. Fewer records teach
/// nothing, so the worker is called only when this ring is nearly full.
const FIRST_RING: usize = 8;

/// Which of the four sizes of ring a table of this cardinality uses after that.
#[inline]
fn ring_class(cardinality: usize) -> usize {
    usize::from(cardinality > 256)
        + usize::from(cardinality > 4096)
        + usize::from(cardinality > 32_768)
}

/// The capacity of each size of ring. Those that wait for `maintain` are larger, as they are seldom drained.
fn ring_capacities(maintenance: Maintenance) -> [usize; 4] {
    match maintenance {
        _ if MODEL => [2; 4],
        Maintenance::Manual => [2048, 2048, 4096, 16_384].map(|size| tiny_or(size / 16, size)),
        Maintenance::Shared | Maintenance::Dedicated => [64, 512, 2048, 8192],
    }
}

/// What one pass over the rings found.
#[derive(Default)]
pub(super) struct Drained {
    pub(super) records: u64,
    pub(super) reads: u64,
    /// Whether some ring was over a quarter full.
    pub(super) is_busy: bool,
    /// How much the earlier records improved the table, counted in moves of a key.
    pub(super) improvements: u64,
    /// For each stream, the sampling interval at which its records would just have fitted the ring.
    needed: [u64; 2],
}

/// Aligned to keep it off the line of its reference count, which every snapshot changes.
#[repr(align(64))]
pub(crate) struct Recorder {
    stripes: Stripes,
    /// For each stream, a ring of each size that the table has grown through.
    rings: [[OnceBox<Ring>; 4]; 2],
    /// It serves both streams, until a read finds it full.
    first_ring: OnceBox<Ring>,
    maintenance: Maintenance,
    /// For each stream, the mean number of reads from one sample to the next. Relaxed: any value will do.
    intervals: [AtomicU64; 2],
    mode: Recording,
    pub(super) signal: Signal,
    pub(super) sketch: SharedSketch,
    seed: u64,
}

impl Recorder {
    pub(super) fn new(
        settings: &Settings,
        signal: Signal,
        reclaimer: Arc<Reclaimer>,
        generator: &mut Generator,
    ) -> Self {
        Self {
            stripes: Stripes::default(),
            rings: Default::default(),
            first_ring: OnceBox::default(),
            maintenance: settings.maintenance,
            intervals: [1; 2].map(AtomicU64::new),
            mode: settings.recording,
            signal,
            sketch: SharedSketch::new(settings.recording == Recording::Exact, reclaimer),
            seed: generator.next_u64(),
        }
    }

    /// Counts a read, and says whether the caller should go on to [`sample`](Self::sample) it.
    #[inline(always)]
    pub(crate) fn count(&self, from_front: bool) -> bool {
        match self.stripes.get(participant::known_number()) {
            Some(stripe) => stripe.count(stream_of(from_front)),
            None => self.count_first(from_front),
        }
    }

    #[cold]
    fn count_first(&self, from_front: bool) -> bool {
        match self.open_stripe() {
            Some(stripe) => stripe.count(stream_of(from_front)),
            None => self.mode == Recording::Exact,
        }
    }

    fn open_stripe(&self) -> Option<&Stripe> {
        let number = participant::number()?;
        Some(self.stripes.get_or_init(number, || {
            let stripe = Stripe::default();
            // Seeded by how many stripes there are, so that runs repeat. The thread's number would
            // depend on what other threads there have been.
            let stripes = self.stripes.iter().count() as u64;
            stripe.random.set(self.seed.wrapping_mul(2 * stripes + 1));
            if self.mode == Recording::Off {
                for stream in &stripe.streams {
                    stream.next_sample.set(u64::MAX);
                }
            }
            stripe
        }))
    }

    #[inline]
    pub(crate) fn sample_one(&self, cardinality: usize, from_front: bool, record: Record) {
        self.sample(cardinality, from_front, &[record]);
    }

    /// Records the read that was just counted, for each subject that it credits. `cardinality` is the
    /// table's [`Subjects::cardinality`](super::Subjects::cardinality).
    pub(crate) fn sample(&self, cardinality: usize, from_front: bool, records: &[Record]) {
        let exact = self.mode == Recording::Exact;
        if exact {
            records
                .iter()
                .for_each(|record| self.sketch.increment(record.hash()));
        }
        let Some(stripe) = self.stripes.get(participant::known_number()) else {
            return;
        };

        let (which, class) = (stream_of(from_front), ring_class(cardinality));
        let stream = &stripe.streams[which];
        let Some(ring) = (self.rings[which][class].get())
            .or_else(|| self.open_ring(which, class, stripe, records))
        else {
            return;
        };
        let (reads, mut interval) = (stream.reads.get(), self.intervals[which].load(Relaxed));
        let weight = reads.saturating_sub(stream.last_sample.get()).max(1);
        for record in records {
            let waiting = ring.push(*record, weight, stream.interval.get().max(1), || {
                stripe.random()
            });
            if waiting > ring.capacity() && !exact && !MODEL {
                // Most samples would be turned away from a ring that is full.
                interval = interval.max((waiting >> ring.capacity().ilog2()).min(1 << 20));
            } else if waiting == ring.capacity() / 2 && interval == 1 {
                // The worker is called before its timer is due, so that this burst need not be
                // sampled.
                self.signal.call();
            }
        }
        // The number of reads to the next sample is random, so that no rhythm in the traffic can
        // hide a key.
        let gap = if interval > 1 {
            1 + (((stripe.random() >> 32) * (2 * interval - 1)) >> 32)
        } else {
            1
        };
        stream.interval.set(interval);
        stream.last_sample.set(reads);
        stream.next_sample.set(reads + gap);
        self.signal.nudge();
    }

    /// Makes a stream's ring, unless the first ring can take `records` instead.
    #[cold]
    #[inline(never)]
    fn open_ring(
        &self,
        which: usize,
        class: usize,
        stripe: &Stripe,
        records: &[Record],
    ) -> Option<&Ring> {
        /// The places that are left for reads which come before the worker does.
        const SPARE: u64 = 2;
        let first =
            (self.is_quiet()).then(|| self.first_ring.get_or_init(|| Ring::new(FIRST_RING)));
        let Some(first) =
            first.filter(|first| first.len() + records.len() as u64 <= first.capacity())
        else {
            let make = || Ring::new(ring_capacities(self.maintenance)[class]);
            return Some(self.rings[which][class].get_or_init(make));
        };
        for record in records {
            first.push(*record, 1, 1, || stripe.random());
        }
        let stream = &stripe.streams[which];
        stream.last_sample.set(stream.reads.get());
        if first.len() + SPARE >= first.capacity() {
            self.signal.call();
        }
        None
    }

    /// Whether the first ring has been enough so far. Its readers call the worker when they need it.
    /// Under `Recording::Exact` the sketch is ahead of the ring, and the learner must keep up with it.
    pub(super) fn is_quiet(&self) -> bool {
        !MODEL
            && self.mode != Recording::Exact
            && self.rings(HITS).chain(self.rings(MISSES)).next().is_none()
    }

    fn rings(&self, stream: usize) -> impl Iterator<Item = &Ring> {
        self.rings[stream].iter().filter_map(OnceBox::get)
    }

    /// Cuts short the runs of unsampled reads that threads are in, so that the next drain accounts
    /// for every read so far, and the next read of each thread is recorded. Only the holder of the
    /// learner's lock may call this.
    pub(super) fn end_gaps(&self, cardinality: usize) {
        for which in [HITS, MISSES] {
            let Some(ring) = self.rings[which][ring_class(cardinality)].get() else {
                continue;
            };
            for stream in self.stripes.iter().map(|stripe| &stripe.streams[which]) {
                let (last, next) = (stream.last_sample.get(), stream.next_sample.get());
                if next > last + 1 {
                    let reads = stream.reads.get();
                    ring.add_surplus(reads.saturating_sub(last));
                    stream.last_sample.set(reads);
                    stream.next_sample.set(0);
                    stream.interval.set(1);
                }
            }
        }
    }

    /// Empties every ring. Only the holder of the learner's lock may call this.
    pub(super) fn drain(&self, mut take: impl FnMut(&[(Record, u32)])) -> Drained {
        let mut drained = Drained::default();
        if let Some(first) = self.first_ring.get() {
            (drained.records, drained.reads) = first.drain(&mut take);
        }
        for stream in [HITS, MISSES] {
            for ring in self.rings(stream) {
                let (records, reads) = ring.drain(&mut take);
                drained.records += records;
                drained.reads += reads;
                drained.is_busy |= records > ring.capacity() / 4;
                drained.needed[stream] =
                    reads.div_ceil(ring.capacity()).max(drained.needed[stream]);
            }
        }
        drained
    }

    /// Sets the sampling rates from what a visit of the worker found, and says if reads are sampled.
    ///
    /// The worker's budget decides how often it comes. Readers are then told to leave no more
    /// records than fit the rings in that time.
    pub(super) fn adjust_sampling(&self, drained: &Drained) -> bool {
        const MAX_INTERVAL: u64 = 1024;
        let most = if self.mode == Recording::Exact {
            1
        } else {
            MAX_INTERVAL
        };
        let mut sampling = false;
        for (interval, needed) in self.intervals.iter().zip(drained.needed) {
            let old = interval.load(Relaxed);
            // It rises fourfold at most, or one long pause of the worker would leave its next visit
            // few samples.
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
        self.stripes.iter().fold((0, 0), |(reads, hits), stripe| {
            let [more_hits, misses] = stripe.streams.each_ref().map(|stream| stream.reads.get());
            (reads + more_hits + misses, hits + more_hits)
        })
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let rings = (self.rings(HITS).chain(self.rings(MISSES))).chain(self.first_ring.get());
        size_of::<Self>()
            + self.stripes.iter().count() * size_of::<Stripe>()
            + rings.map(Ring::memory_bytes).sum::<usize>()
    }
}
