//! The messages of etcd's JSON gateway.
//!
//! Bytes travel as base64 and 64-bit integers as strings. A field at its default value is left out.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::error::EtcdError;
use super::error::EtcdErrorKind::{Denied, Unavailable};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ResponseHeader {
    #[serde(deserialize_with = "integer")]
    pub(super) cluster_id: u64,
    #[serde(deserialize_with = "integer")]
    pub(super) revision: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct KeyValue {
    #[serde(deserialize_with = "bytes")]
    pub(super) key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub(super) value: Vec<u8>,
    #[serde(deserialize_with = "integer")]
    pub(super) create_revision: i64,
    #[serde(deserialize_with = "integer")]
    pub(super) mod_revision: i64,
    /// 1 for the put that created the key, and 0 for its deletion.
    #[serde(deserialize_with = "integer")]
    pub(super) version: i64,
}

#[derive(Deserialize)]
pub(super) struct Range {
    pub(super) header: ResponseHeader,
    #[serde(default)]
    pub(super) kvs: Vec<KeyValue>,
    #[serde(default)]
    pub(super) more: bool,
    /// All the keys in the range, whatever the request's limit and filters.
    #[serde(default, deserialize_with = "integer")]
    pub(super) count: u64,
}

#[derive(Deserialize)]
pub(super) struct Event {
    pub(super) kv: KeyValue,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct WatchResponse {
    pub(super) events: Vec<Event>,
    pub(super) canceled: bool,
    pub(super) cancel_reason: String,
    #[serde(deserialize_with = "integer")]
    pub(super) compact_revision: i64,
}

/// One line of a watch's stream.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum WatchLine {
    Result(WatchResponse),
    Error(Refusal),
}

/// The gRPC status of a request that failed.
#[derive(Deserialize)]
pub(super) struct Refusal {
    #[serde(alias = "grpc_code")]
    code: u32,
    pub(super) message: String,
}

impl Refusal {
    const UNAUTHENTICATED: u32 = 16;

    /// Whether logging in again would help. etcd gives several such faults the code for an invalid
    /// argument, so they are known by their text, as in etcd's own client.
    pub(super) fn wants_token(&self) -> bool {
        self.code == Self::UNAUTHENTICATED
            || self.message.contains("user name is empty")
            || self.message.contains("revision of auth store is old")
            || self.message.contains("revision in header is old")
    }

    pub(super) fn needs_no_token(&self) -> bool {
        self.message.contains("authentication is not enabled")
    }
}

impl From<Refusal> for EtcdError {
    fn from(Refusal { code, message }: Refusal) -> Self {
        const PERMISSION_DENIED: u32 = 7;
        let is_denied = code == PERMISSION_DENIED || message.contains("authentication failed");
        if is_denied { Denied } else { Unavailable }.error(message)
    }
}

pub(super) fn encode(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<u8>, D::Error> {
    let decoded = STANDARD.decode(String::deserialize(json)?);
    decoded.map_err(|_| D::Error::custom("a malformed base64 string"))
}

fn integer<'de, D: Deserializer<'de>, T: std::str::FromStr>(json: D) -> Result<T, D::Error> {
    let parsed = String::deserialize(json)?.parse();
    parsed.map_err(|_| D::Error::custom("a malformed number"))
}
