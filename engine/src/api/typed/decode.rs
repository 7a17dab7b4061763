//! Decodes what [`encode`](super::encode) makes.

use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, IntoDeserializer, Visitor};

use super::encode::KeyError;

type Result<T> = std::result::Result<T, KeyError>;
type Name = &'static str;

struct Decoder<'a>(&'a [u8]);

/// The parts of a compound: `Some` number of them, or as many as are marked.
struct Parts<'a, 'b>(&'a mut Decoder<'b>, Option<usize>);

pub(super) fn decode<K: DeserializeOwned>(bytes: &[u8]) -> Result<K> {
    let mut decoder = Decoder(bytes);
    let key = K::deserialize(&mut decoder)?;
    (decoder.0.is_empty().then_some(key)).ok_or_else(|| KeyError::custom("it is too long"))
}

impl Decoder<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let split = self.0.split_first_chunk();
        let (taken, rest) = split.ok_or_else(|| KeyError::custom("it is too short"))?;
        self.0 = rest;
        Ok(*taken)
    }

    fn flag(&mut self) -> Result<bool> {
        match self.take()? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err(KeyError::custom("a marker is neither 0 nor 1")),
        }
    }

    fn escaped(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            bytes.push(match self.take()? {
                [0] => return Ok(bytes),
                [1] => match self.take()? {
                    [escaped @ (1 | 2)] => escaped - 1,
                    _ => return Err(KeyError::custom("it has an unknown escape")),
                },
                [byte] => byte,
            });
        }
    }
}

/// Defines `deserialize_*` methods, given the names that their bodies use for the arguments.
macro_rules! methods {
    ($decoder:ident, $visitor:ident; $($method:ident($($name:tt: $type:ty),*) => $body:expr;)*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* $visitor: V) -> Result<V::Value> {
            let $decoder = self;
            $body
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'_> {
    type Error = KeyError;

    methods! { input, visitor;
        deserialize_u8() => visitor.visit_u8(u8::from_be_bytes(input.take()?));
        deserialize_u16() => visitor.visit_u16(u16::from_be_bytes(input.take()?));
        deserialize_u32() => visitor.visit_u32(u32::from_be_bytes(input.take()?));
        deserialize_u64() => visitor.visit_u64(u64::from_be_bytes(input.take()?));
        deserialize_u128() => visitor.visit_u128(u128::from_be_bytes(input.take()?));
        deserialize_i8() => visitor.visit_i8(i8::from_be_bytes(input.take()?) ^ i8::MIN);
        deserialize_i16() => visitor.visit_i16(i16::from_be_bytes(input.take()?) ^ i16::MIN);
        deserialize_i32() => visitor.visit_i32(i32::from_be_bytes(input.take()?) ^ i32::MIN);
        deserialize_i64() => visitor.visit_i64(i64::from_be_bytes(input.take()?) ^ i64::MIN);
        deserialize_i128() => visitor.visit_i128(i128::from_be_bytes(input.take()?) ^ i128::MIN);
        deserialize_f32() => {
            let bits = u32::from_be_bytes(input.take()?);
            visitor.visit_f32(f32::from_bits(if bits >> 31 == 1 { bits ^ 1 << 31 } else { !bits }))
        };
        deserialize_f64() => {
            let bits = u64::from_be_bytes(input.take()?);
            visitor.visit_f64(f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits }))
        };
        deserialize_bool() => visitor.visit_bool(input.flag()?);
        deserialize_char() => {
            let letter = char::try_from(u32::from_be_bytes(input.take()?));
            visitor.visit_char(letter.map_err(KeyError::custom)?)
        };
        deserialize_str() => input.deserialize_string(visitor);
        deserialize_string() => {
            visitor.visit_string(String::from_utf8(input.escaped()?).map_err(KeyError::custom)?)
        };
        deserialize_bytes() => input.deserialize_byte_buf(visitor);
        deserialize_byte_buf() => visitor.visit_byte_buf(input.escaped()?);
        deserialize_option() => if input.flag()? { visitor.visit_some(input) } else { visitor.visit_none() };
        deserialize_newtype_struct(_: Name) => visitor.visit_newtype_struct(input);
        deserialize_seq() => visitor.visit_seq(Parts(input, None));
        deserialize_map() => visitor.visit_map(Parts(input, None));
        deserialize_tuple(count: usize) => visitor.visit_seq(Parts(input, Some(count)));
        deserialize_tuple_struct(_: Name, count: usize) => input.deserialize_tuple(count, visitor);
        deserialize_struct(_: Name, fields: &'static [Name]) => input.deserialize_tuple(fields.len(), visitor);
        deserialize_enum(_: Name, _: &'static [Name]) => visitor.visit_enum(input);
        deserialize_identifier() => input.deserialize_any(visitor);
        deserialize_ignored_any() => input.deserialize_any(visitor);
    }

    methods! { _input, visitor;
        deserialize_unit() => visitor.visit_unit();
        deserialize_unit_struct(_: Name) => visitor.visit_unit();
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(KeyError::custom("its type needs a self-describing format"))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de> de::SeqAccess<'de> for Parts<'_, '_> {
    type Error = KeyError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let more = match &mut self.1 {
            None => self.0.flag()?,
            Some(left) => std::mem::replace(left, left.saturating_sub(1)) > 0,
        };
        more.then(|| seed.deserialize(&mut *self.0)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_, '_> {
    type Error = KeyError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.0)
    }
}

impl<'de> de::EnumAccess<'de> for &mut Decoder<'_> {
    type Error = KeyError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let index = u32::from_be_bytes(self.take()?);
        let variant: Result<_> = seed.deserialize(index.into_deserializer());
        Ok((variant?, self))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'_> {
    type Error = KeyError;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    methods! { input, visitor;
        tuple_variant(count: usize) => visitor.visit_seq(Parts(input, Some(count)));
        struct_variant(fields: &'static [Name]) => input.tuple_variant(fields.len(), visitor);
    }
}

impl de::Error for KeyError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }
}
