//! What can go wrong in following etcd.

use std::fmt;

/// Why following could not begin, or was interrupted. It never holds a password, a key or a token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdError {
    kind: EtcdErrorKind,
    message: String,
}

/// The cause of an [`EtcdError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EtcdErrorKind {
    /// An endpoint, a certificate or the timeout is not valid.
    Settings,
    /// The user or the password is wrong or missing, or the user may not read the prefix.
    Denied,
    /// No etcd answered: the address is wrong, the network or the member is down, or TLS failed.
    Unreachable,
    /// etcd answered, but could not be followed just then. It may have had no leader.
    Unavailable,
}

impl EtcdErrorKind {
    pub(super) fn error(self, message: impl ToString) -> EtcdError {
        let (kind, message) = (self, message.to_string());
        EtcdError { kind, message }
    }
}

impl EtcdError {
    /// Names the member that the error is about.
    pub(super) fn at(self, endpoint: &str) -> Self {
        self.kind.error(format!("etcd at {endpoint}: {self}"))
    }

    /// The kind of fault.
    pub fn kind(&self) -> EtcdErrorKind {
        self.kind
    }
}

impl fmt::Display for EtcdError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for EtcdError {}
