//! Lets a node search byte strings as integers.
//!
//! The node keeps the prefix that all its keys share, and for each key its *head*: the next eight bytes,
//! as a number. A search visits a key only if its head ties with the query's.

/// The longest prefix that a node keeps.
const LONGEST: usize = 55;

/// Some bytes that every key of a node begins with.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct SharedPrefix {
    len: u8,
    bytes: [u8; LONGEST],
}

impl SharedPrefix {
    pub(super) const NONE: Self = Self {
        len: 0,
        bytes: [0; LONGEST],
    };

    /// What the keys from `first` to `last` all begin with.
    pub(super) fn between(first: &[u8], last: &[u8]) -> Self {
        let len = first
            .iter()
            .zip(last)
            .take(LONGEST)
            .take_while(|(a, b)| a == b)
            .count();
        let mut prefix = Self {
            len: len as u8,
            ..Self::NONE
        };
        prefix.bytes[..len].copy_from_slice(&first[..len]);
        prefix
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len).min(LONGEST)]
    }

    /// The eight bytes of `key` after the prefix, padded with zeros. Of two keys with the prefix, the
    /// lesser never has the greater head.
    #[inline(always)]
    pub(super) fn head_of(&self, key: &[u8]) -> u64 {
        let rest = key.get(self.len.into()..).unwrap_or_default();
        match (rest.first_chunk(), key.last_chunk()) {
            (Some(head), _) => u64::from_be_bytes(*head),
            (None, Some(end)) => {
                u64::from_be_bytes(*end).unbounded_shl(8 * (8 - rest.len() as u32))
            }
            (None, None) => (rest.iter().zip((0..8).rev())).fold(0, |head, (&byte, place)| {
                head | u64::from(byte) << (8 * place)
            }),
        }
    }
}
