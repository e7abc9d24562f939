//! `RouteTable` against a scan of all routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;

use hotroot::{IpNet, RouteBatch, RouteChange, RouteSnapshot, RouteTable, RouteView};

use super::faults::require;
use super::input::{Input, configured};
use super::types::{Heap, Numbered, is_kept};
use super::versioned::{
    self, Answer, Borrowed, Difference, Model, Specification, Table, When, from_both_ends,
};

#[inline]
pub fn run(bytes: &[u8]) {
    // Each type takes seconds to compile, so `cargo test` has only some.
    let types: &[fn(Input)] = &[
        versioned::run::<RouteTable<Heap>>,
        #[cfg(fuzzing)]
        versioned::run::<RouteTable<u32>>,
    ];
    let mut input = Input::new(bytes);
    input.pick(types)(input);
}

#[derive(Debug)]
pub enum Write {
    Insert(IpNet, u64),
    Put(IpNet, u64),
    Remove(IpNet),
    Delete(IpNet),
    /// Keeps the routes whose values are not multiples of this.
    Retain(u64),
    Clear,
}

#[derive(Debug)]
pub enum Read {
    Lookup(IpAddr),
    LookupMany(Vec<IpAddr>),
    Get(IpNet),
    Covering(IpNet),
    CoveredBy(IpNet),
}

/// Numbers the prefixes of one length near one address, so that routes nest and lie side by side.
/// They may have host bits, or be IPv4-mapped.
fn choose_prefixes(input: &mut Input) -> impl Fn(u64) -> IpNet + use<> {
    let (width, base): (u8, u128) = input.pick(&[
        (32, 0x0a00_0000),
        (32, 0x0a00_0000),
        (32, 0xffff_ffff),
        (128, 0x2001_0db8 << 96),
        (128, 0x2001_0db8 << 96),
        (128, 0xffff_0a00_0000),
        (128, u128::MAX),
        (128, 0),
    ]);
    let len = match input.below(4) {
        0 | 1 if width == 32 => input.pick(&[24, 16, 32, 22]),
        0 | 1 => input.pick(&[48, 32, 64, 128]),
        _ => input.below(u64::from(width) + 1) as u8,
    };
    move |number| {
        let bits = base ^ u128::from(number).unbounded_shl((width - len).into());
        let address = match width {
            32 => IpAddr::from(Ipv4Addr::from_bits(bits as u32)),
            _ => IpAddr::from(Ipv6Addr::from_bits(bits)),
        };
        IpNet::new(address, len).unwrap()
    }
}

fn choose_prefix(input: &mut Input) -> IpNet {
    let number = if input.one_in(4) { 0 } else { input.key() };
    choose_prefixes(input)(number)
}

/// The prefix that a table takes `net` for.
fn canonical(net: IpNet) -> IpNet {
    match (net.addr().to_canonical(), net.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(len @ 1..)) => IpNet::new(address, len).unwrap().trunc(),
        _ => net.trunc(),
    }
}

fn ends_of(net: IpNet) -> [IpAddr; 2] {
    [net.network(), net.broadcast()]
}

pub struct Routes;

impl Specification for Routes {
    type Key = IpNet;
    type Write = Write;
    type Read = Read;

    fn choose_write(input: &mut Input) -> Write {
        match input.below(32) {
            0..8 => Write::Insert(choose_prefix(input), input.value()),
            8..16 => Write::Put(choose_prefix(input), input.value()),
            16..23 => Write::Remove(choose_prefix(input)),
            23..29 => Write::Delete(choose_prefix(input)),
            29 | 30 => Write::Retain(1 + input.below(40)),
            _ => Write::Clear,
        }
    }

    fn choose_read(input: &mut Input) -> Read {
        match input.below(8) {
            0..4 => Read::Lookup(choose_prefix(input).addr()),
            4 => {
                let prefixes = input.keys().into_iter().map(choose_prefixes(input));
                Read::LookupMany(prefixes.take(70).map(|net| net.addr()).collect())
            }
            5 => Read::Get(choose_prefix(input)),
            6 => Read::Covering(choose_prefix(input)),
            _ => Read::CoveredBy(choose_prefix(input)),
        }
    }

    fn choose_inserts(input: &mut Input) -> Vec<Write> {
        let prefixes = input.keys().into_iter().map(choose_prefixes(input));
        prefixes
            .map(|net| Write::Insert(net, input.new_value()))
            .collect()
    }

    fn reads_near(write: &Write, _: u64) -> Vec<Read> {
        match *write {
            Write::Insert(net, _)
            | Write::Put(net, _)
            | Write::Remove(net)
            | Write::Delete(net) => ends_of(net).map(Read::Lookup).into(),
            Write::Retain(_) | Write::Clear => Vec::new(),
        }
    }

    fn reads_of_all(model: &Model<IpNet>, _: u64) -> Vec<Read> {
        let with_parent = |net: &IpNet| [*net, net.supernet().unwrap_or(*net)];
        let mut ends = Vec::from_iter(model.keys().flat_map(with_parent).flat_map(ends_of));
        ends.sort_unstable();
        ends.dedup();
        ends.into_iter().map(Read::Lookup).collect()
    }

    fn write(model: &mut Model<IpNet>, write: &Write) -> Answer<IpNet> {
        match *write {
            Write::Insert(net, value) => return Answer::value(model.insert(canonical(net), value)),
            Write::Remove(net) => return Answer::value(model.remove(&canonical(net))),
            Write::Put(net, value) => {
                return Answer::flag(model.insert(canonical(net), value).is_some());
            }
            Write::Delete(net) => return Answer::flag(model.remove(&canonical(net)).is_some()),
            Write::Retain(divisor) => model.retain(|_, value| *value % divisor != 0),
            Write::Clear => model.clear(),
        }
        Answer::Nothing
    }

    fn read(model: &Model<IpNet>, read: &Read) -> Answer<IpNet> {
        let copied = |(net, value): (&IpNet, &u64)| (*net, *value);
        // Routes sort after those that hold them, so the last that holds a prefix is the longest.
        let covering = |net| {
            let net = canonical(net);
            let earlier = model.range(..=net).map(copied);
            earlier.filter(move |(route, _)| route.contains(&net))
        };
        let lookup = |address: &IpAddr| covering(IpNet::from(*address)).next_back();
        match read {
            Read::Lookup(address) => Answer::entries(lookup(address)),
            Read::LookupMany(addresses) => {
                let found = addresses.iter().map(lookup);
                Answer::Values(found.map(|route| Some(route?.1)).collect())
            }
            Read::Get(net) => Answer::value(model.get(&canonical(*net)).copied()),
            Read::Covering(net) => Answer::entries(covering(*net)),
            Read::CoveredBy(net) => {
                let (net, all) = (canonical(*net), model.iter().map(copied));
                Answer::entries(all.filter(|(route, _)| net.contains(route)))
            }
        }
    }
}

fn numbered<V: Numbered>((net, value): (IpNet, &V)) -> (IpNet, u64) {
    (net, value.number())
}

fn value<V: Numbered>(value: Option<V>) -> Answer<IpNet> {
    Answer::value(value.map(|value| value.number()))
}

fn pairs<V: Numbered>(inserts: &[Write]) -> impl Iterator<Item = (IpNet, V)> {
    inserts.iter().map(|insert| match *insert {
        Write::Insert(net, value) => (net, V::new(value)),
        _ => unreachable!("`choose_inserts` gives no other"),
    })
}

impl<V: Numbered> Table for RouteTable<V> {
    type Spec = Routes;
    type View = RouteView<V>;
    type Snapshot = RouteSnapshot<V>;
    type Batch<'a> = RouteBatch<'a, V>;

    fn build(input: &mut Input) -> Self {
        let builder = configured!(Self::builder(), input).front_capacity(input.front_capacity());
        builder.recording(input.recording()).build().unwrap()
    }

    fn view(&self) -> impl Deref<Target = Self::View> {
        self.view()
    }

    fn snapshot(&self) -> Self::Snapshot {
        self.snapshot()
    }

    fn maintain(&self) {
        self.maintain();
    }

    fn tune(&self, input: &mut Input) {
        match input.below(4) {
            0 | 1 => self.retune(input.retuned(self.tuning())).unwrap(),
            2 => {
                let prefixes = input.keys().into_iter().map(choose_prefixes(input));
                let weight = input.weight();
                self.warm(
                    prefixes
                        .zip(0..)
                        .map(|(net, n)| (net, weight / (1 + n % 8))),
                );
            }
            _ => {
                let stats = self.stats();
                require!(stats.front_len <= stats.len, "{stats:?}");
                for (net, _) in self.hot_routes(4) {
                    require!(self.view().get(net).is_some(), "{net} is hot but absent");
                }
            }
        }
    }

    fn write(&self, write: &Write) -> Answer<IpNet> {
        match *write {
            Write::Insert(net, new) => return value(self.insert(net, V::new(new))),
            Write::Put(net, new) => return Answer::flag(self.put(net, V::new(new))),
            Write::Remove(net) => return value(self.remove(net)),
            Write::Delete(net) => return Answer::flag(self.delete(net)),
            Write::Retain(divisor) => self.retain(|_, value| is_kept(value, divisor)),
            Write::Clear => self.clear(),
        }
        Answer::Nothing
    }

    fn extend(&self, inserts: &[Write]) {
        self.extend(pairs(inserts));
    }

    fn replace_all(&self, inserts: &[Write]) -> Self::Snapshot {
        self.replace_all(pairs(inserts))
    }

    fn try_batch(&self, edit: &mut dyn FnMut(&mut Self::Batch<'_>) -> Result<(), ()>) {
        _ = self.try_batch(edit);
    }

    fn edit(batch: &mut Self::Batch<'_>, write: &Write) -> Answer<IpNet> {
        match *write {
            Write::Insert(net, new) => return value(batch.insert(net, V::new(new))),
            Write::Remove(net) => return value(batch.remove(net)),
            Write::Put(net, new) => return Answer::flag(batch.put(net, V::new(new))),
            Write::Delete(net) => return Answer::flag(batch.delete(net)),
            Write::Retain(divisor) => batch.retain(|_, value| is_kept(value, divisor)),
            Write::Clear => batch.clear(),
        }
        Answer::Nothing
    }

    fn read<'a>(view: &'a Self::View, read: &Read, when: When) -> Borrowed<'a, IpNet> {
        match *read {
            Read::Lookup(address) => {
                let found = view.lookup(address);
                when.answer(move || Answer::entries(found.map(numbered)))
            }
            Read::LookupMany(ref addresses) => {
                let found: Vec<_> = view.lookup_many(addresses.iter().copied()).collect();
                let values = found.into_iter().map(|route| Some(route?.1.number()));
                when.answer(|| Answer::Values(values.collect()))
            }
            Read::Get(net) => {
                let found = view.get(net);
                when.answer(move || Answer::value(found.map(V::number)))
            }
            Read::Covering(net) => {
                let found = view.covering(net).map(numbered);
                when.answer(|| Answer::entries(from_both_ends(found)))
            }
            Read::CoveredBy(net) => {
                let found = view.covered_by(net).map(numbered);
                when.answer(|| Answer::entries(from_both_ends(found)))
            }
        }
    }

    fn contents(view: &Self::View) -> Vec<(IpNet, u64)> {
        view.iter().map(numbered).collect()
    }

    fn diff(new: &Self::View, old: &Self::View) -> Vec<Difference<IpNet>> {
        let difference = |change: RouteChange<V>| match change {
            RouteChange::Added(net, new) => (net, None, Some(new.number())),
            RouteChange::Removed(net, old) => (net, Some(old.number()), None),
            RouteChange::Updated(net, old, new) => (net, Some(old.number()), Some(new.number())),
        };
        new.diff(old).map(difference).collect()
    }
}
