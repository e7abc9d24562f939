//! `RouteTable` against a scan of all routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;

use hotroot::{IpNet, RouteBatch, RouteChange, RouteSnapshot, RouteTable, RouteView};

use super::faults::{Call, enter, require};
use super::input::{Input, configured};
use super::types::{Heap, Numbered};
use super::versioned::{
    self, Answer, Borrowed, Difference, Model, Specification, Table, from_both_ends,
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
    Remove(IpNet),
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

fn lookups_at_the_ends(net: IpNet) -> [Read; 2] {
    [net.network(), net.broadcast()].map(Read::Lookup)
}

pub struct Routes;

impl Specification for Routes {
    type Key = IpNet;
    type Write = Write;
    type Read = Read;

    fn choose_write(input: &mut Input) -> Write {
        match input.below(32) {
            0..16 => Write::Insert(choose_prefix(input), input.value()),
            16..29 => Write::Remove(choose_prefix(input)),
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
            Write::Insert(net, _) | Write::Remove(net) => lookups_at_the_ends(net).into(),
            Write::Retain(_) | Write::Clear => Vec::new(),
        }
    }

    fn reads_of_all(model: &Model<IpNet>, _: u64) -> Vec<Read> {
        let with_parent = |net: &IpNet| [*net, net.supernet().unwrap_or(*net)];
        (model.keys().flat_map(with_parent))
            .flat_map(lookups_at_the_ends)
            .collect()
    }

    fn write(model: &mut Model<IpNet>, write: &Write) -> Answer<IpNet> {
        match *write {
            Write::Insert(net, value) => return Answer::value(model.insert(canonical(net), value)),
            Write::Remove(net) => return Answer::value(model.remove(&canonical(net))),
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
        let builder = configured!(Self::builder(), input);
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
            Write::Insert(net, new) => value(self.insert(net, V::new(new))),
            Write::Remove(net) => value(self.remove(net)),
            Write::Retain(_) => self.batch(|batch| Self::edit(batch, write)),
            Write::Clear => {
                self.clear();
                Answer::Nothing
            }
        }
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
            Write::Retain(divisor) => batch.retain(|_, value| {
                let number = enter(Call::Closure).unwrap_or(value.number());
                !number.is_multiple_of(divisor)
            }),
            Write::Clear => batch.clear(),
        }
        Answer::Nothing
    }

    fn read<'a>(view: &'a Self::View, read: &Read) -> Borrowed<'a, IpNet> {
        match *read {
            Read::Lookup(address) => {
                let found = view.lookup(address);
                Box::new(move || Answer::entries(found.map(numbered)))
            }
            Read::LookupMany(ref addresses) => {
                let found: Vec<_> = view.lookup_many(addresses.iter().copied()).collect();
                let values = found.into_iter().map(|route| Some(route?.1.number()));
                Box::new(|| Answer::Values(values.collect()))
            }
            Read::Get(net) => {
                let found = view.get(net);
                Box::new(move || Answer::value(found.map(V::number)))
            }
            Read::Covering(net) => {
                let found = view.covering(net).map(numbered);
                Box::new(|| Answer::Entries(from_both_ends(found)))
            }
            Read::CoveredBy(net) => {
                let found = view.covered_by(net).map(numbered);
                Box::new(|| Answer::Entries(from_both_ends(found)))
            }
        }
    }

    fn contents(view: &Self::View) -> Model<IpNet> {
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
