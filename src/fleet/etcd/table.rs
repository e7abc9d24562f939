//! The kinds of table that can follow etcd.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use crate::{AdaptiveMap, RouteTable, Summary};

/// A table that [`Etcd::follow`](crate::fleet::Etcd::follow) can write, with keys `K` and values
/// `V`: an [`AdaptiveMap`] or a [`RouteTable`]. It cannot be implemented outside this crate.
pub trait LocalTable<K, V>: Writable<K, V> {}

impl<K, V, T: Writable<K, V>> LocalTable<K, V> for T {}

#[derive(Debug)]
pub enum Edit<K, V> {
    /// Adds a key, or fails with a [`Collision`] if the table has it already.
    Create(K, V),
    Update(K, V),
    Remove(K),
}

/// Two of etcd's keys parse to the same key of the table.
#[derive(Debug)]
pub struct Collision;

pub trait Writable<K, V>: Send + 'static {
    /// The form in which the table keeps `key`.
    fn canonical(&self, key: K) -> K {
        key
    }

    fn keys(&self) -> BTreeSet<K>;

    fn replace(&self, pairs: Vec<(K, V)>);

    /// Makes all of the edits in one write, or none.
    fn edit(&self, edits: Vec<Edit<K, V>>) -> Result<(), Collision>;
}

impl<K, V, S> Writable<K, V> for AdaptiveMap<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    fn keys(&self) -> BTreeSet<K> {
        self.snapshot().keys().cloned().collect()
    }

    fn replace(&self, pairs: Vec<(K, V)>) {
        self.replace_all(pairs);
    }

    fn edit(&self, edits: Vec<Edit<K, V>>) -> Result<(), Collision> {
        self.try_batch(|batch| {
            for edit in edits {
                match edit {
                    Edit::Create(key, _) if batch.contains_key(&key) => return Err(Collision),
                    Edit::Create(key, value) | Edit::Update(key, value) => batch.put(key, value),
                    Edit::Remove(key) => batch.delete(&key),
                };
            }
            Ok(())
        })
    }
}

impl<V: Clone + Send + Sync + 'static> Writable<IpNet, V> for RouteTable<V> {
    fn canonical(&self, net: IpNet) -> IpNet {
        let (net, length) = (net.trunc(), net.prefix_len());
        match net.addr().to_canonical() {
            // An IPv4-mapped prefix is an IPv4 route, except for the whole block, `::ffff:0:0/96`.
            IpAddr::V4(v4) if length > 96 => Ipv4Net::new_assert(v4, length - 96).into(),
            _ => net,
        }
    }

    fn keys(&self) -> BTreeSet<IpNet> {
        self.snapshot().iter().map(|(net, _)| net).collect()
    }

    fn replace(&self, routes: Vec<(IpNet, V)>) {
        drop(self.replace_all(routes));
    }

    fn edit(&self, edits: Vec<Edit<IpNet, V>>) -> Result<(), Collision> {
        self.try_batch(|batch| {
            for edit in edits {
                match edit {
                    Edit::Create(net, _) if batch.get(net).is_some() => return Err(Collision),
                    Edit::Create(net, value) | Edit::Update(net, value) => batch.put(net, value),
                    Edit::Remove(net) => batch.delete(net),
                };
            }
            Ok(())
        })
    }
}
