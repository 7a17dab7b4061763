//! The encoding of everything that is sent, signed or stored: postcard, with no trailing bytes.
//!
//! Values carry no version of their own: a connection agrees on the wire version when it opens,
//! and a node's database records the version of its tables. Variants and fields are encoded by
//! position, so reordering them, or adding a field, changes the format. A new variant goes at the
//! end of its enum, and an older peer cannot decode it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Bytes that are not an encoding of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes cannot be decoded")]
pub struct Malformed;

/// Encodes `value`. Digests and signatures rely on equal values giving equal bytes.
///
/// # Panics
///
/// If `value` cannot be serialized. Every type of this crate can.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    // Measuring first is cheaper than growing the buffer around a large value.
    let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect("postcard can serialize every type of the protocols");
    let mut buffer = vec![0; size];
    postcard::to_slice(value, &mut buffer).expect("the buffer has the measured size");
    buffer.into()
}

/// Decodes one value that takes up all of `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Malformed> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Malformed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_encoding_decodes() {
        let encoded = encode(&(7_u32, "seven"));
        assert_eq!(decode(&encoded), Ok((7_u32, "seven")));
        assert_eq!(decode::<u32>(&encoded), Err(Malformed));
        assert_eq!(decode::<(u32, &str)>(&encoded[..4]), Err(Malformed));
    }
}
