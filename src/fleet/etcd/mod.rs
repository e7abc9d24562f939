//! Follows a prefix of an etcd cluster, through etcd's JSON gateway.
//!
//! A [`session`] with one [`member`] opens a watch, loads the prefix, and then runs on two threads.
//! One applies the watch's events to the [`replica`]. The other is the [`monitor`], which finds out
//! whether the member is alive and how far the cluster has come. If either fails, the session ends
//! and another begins with the next member. Both report to [`progress`], which the user's
//! [`follower`] reads.
//!
//! A cluster that is restored from a backup keeps its ID and uses its revision numbers again, so
//! nothing in a reply shows that the history has changed. But a restore does end every connection.
//! A revision is therefore trusted only within a session, and a session never reconnects.

mod builder;
mod endpoint;
mod error;
mod follower;
mod member;
mod monitor;
mod progress;
mod replica;
mod session;
mod table;
mod tls;
mod transport;
mod wire;

pub use builder::Etcd;
pub use error::{EtcdError, EtcdErrorKind};
pub use follower::{Follower, FollowerStatus};
pub use table::LocalTable;
