//! Encodes a key so that the bytes sort as a derived `Ord` sorts the keys.
//!
//! ```text
//! unsigned, bool, char    big-endian
//! signed, float           big-endian, with bits flipped so that negative ones come first
//! string, bytes           00 as 01 01, 01 as 01 02; then 00
//! option                  00, or 01 and the value
//! sequence, map           01 before each element or entry; then 00
//! tuple, struct           the fields in order
//! enum                    the variant's index (u32), then its fields
//! ```
//!
//! No encoding is a prefix of another of the same type, so tuples compare field by field.

use std::fmt;

use serde::ser::{self, Serialize};

#[derive(Debug)]
pub struct KeyError(pub String);

type Result<T = ()> = std::result::Result<T, KeyError>;

#[derive(Default)]
struct Encoder(Vec<u8>);

pub(super) fn encode(key: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let mut encoder = Encoder::default();
    key.serialize(&mut encoder)?;
    Ok(encoder.0)
}

impl Encoder {
    fn put(&mut self, bytes: &[u8]) -> Result {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn variant(&mut self, index: u32) -> Result<&mut Self> {
        self.put(&index.to_be_bytes())?;
        Ok(self)
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, number: $type) -> Result {
            self.put(&(number ^ <$type>::MIN).to_be_bytes())
        }
    )*};
}

macro_rules! floats {
    ($($method:ident: $type:ty as $bits:ty),*) => {$(
        fn $method(self, number: $type) -> Result {
            let flip = if number.is_sign_negative() { <$bits>::MAX } else { !(<$bits>::MAX >> 1) };
            self.put(&(number.to_bits() ^ flip).to_be_bytes())
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for &mut Encoder {
    type Ok = ();
    type Error = KeyError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    integers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    integers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    integers!(serialize_u128: u128, serialize_i128: i128);
    floats!(serialize_f32: f32 as u32, serialize_f64: f64 as u64);

    fn serialize_bool(self, truth: bool) -> Result {
        self.put(&[truth.into()])
    }

    fn serialize_char(self, letter: char) -> Result {
        self.serialize_u32(letter.into())
    }

    fn serialize_str(self, text: &str) -> Result {
        self.serialize_bytes(text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result {
        for &byte in bytes {
            match byte {
                0 | 1 => self.0.extend([1, byte + 1]),
                _ => self.0.push(byte),
            }
        }
        self.put(&[0])
    }

    fn serialize_none(self) -> Result {
        self.put(&[0])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.put(&[1])?;
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result {
        Ok(())
    }

    fn serialize_unit_struct(self, _: Name) -> Result {
        Ok(())
    }

    fn serialize_unit_variant(self, _: Name, index: u32, _: Name) -> Result {
        self.serialize_u32(index)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        _: Name,
        value: &T,
    ) -> Result {
        value.serialize(self.variant(index)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self> {
        Ok(self)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Self> {
        Ok(self)
    }

    fn serialize_tuple_variant(self, _: Name, index: u32, _: Name, _: usize) -> Result<Self> {
        self.variant(index)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self> {
        Ok(self)
    }

    fn serialize_struct(self, _: Name, _: usize) -> Result<Self> {
        Ok(self)
    }

    fn serialize_struct_variant(self, _: Name, index: u32, _: Name, _: usize) -> Result<Self> {
        self.variant(index)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// Implements a compound: each method puts its marker and then its part, and the last marker ends it.
macro_rules! compound {
    ($trait:ident, $($method:ident($($name:ty)?) $marker:literal),*; $end:literal) => {
        impl ser::$trait for &mut Encoder {
            type Ok = ();
            type Error = KeyError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Result {
                self.put($marker)?;
                part.serialize(&mut **self)
            })*

            fn end(self) -> Result {
                self.put($end)
            }
        }
    };
}

compound!(SerializeSeq, serialize_element() b"\x01"; b"\0");
compound!(SerializeMap, serialize_key() b"\x01", serialize_value() b""; b"\0");
compound!(SerializeTuple, serialize_element() b""; b"");
compound!(SerializeTupleStruct, serialize_field() b""; b"");
compound!(SerializeTupleVariant, serialize_field() b""; b"");
compound!(SerializeStruct, serialize_field(Name) b""; b"");
compound!(SerializeStructVariant, serialize_field(Name) b""; b"");

impl fmt::Display for KeyError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for KeyError {}

impl ser::Error for KeyError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }
}
