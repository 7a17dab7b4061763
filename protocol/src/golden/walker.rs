//! A deserializer that notes the names of all that it passes through. It either reads postcard
//! bytes, or invents a sample in which variants take turns and no two numbers or strings are equal.

use std::any::type_name;
use std::collections::BTreeMap;

use serde::de::value::Error;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

type Result<T> = std::result::Result<T, Error>;
type Names = &'static [&'static str];

/// A place in the frozen samples. No rename or regrouping of fields can change it.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) sample: String,
    pub(super) offset: usize,
}

/// The fields of a struct or a variant, as they lie where the walker first met them.
#[derive(Clone)]
pub(super) struct Fields {
    pub(super) start: Place,
    /// Each one's offset from the start, name and type.
    pub(super) list: Vec<(usize, &'static str, String)>,
}

/// What has been seen of one struct or enum.
#[derive(Clone)]
pub(super) struct Shape {
    pub(super) path: &'static str,
    /// An enum has only their start.
    pub(super) fields: Fields,
    pub(super) variants: Names,
    /// By position.
    pub(super) seen_variants: BTreeMap<usize, Fields>,
    visits: usize,
}

impl Shape {
    pub(super) fn unseen_variants(&self) -> Vec<&'static str> {
        let variants = self.variants.iter().enumerate();
        let unseen = variants.filter(|(position, _)| !self.seen_variants.contains_key(position));
        unseen.map(|(_, name)| *name).collect()
    }
}

/// A type's name without the paths in it, so that moving a type changes nothing.
pub(super) fn short_name(full: &str) -> String {
    let words = full.split_inclusive(|c: char| !(c.is_alphanumeric() || c == '_' || c == ':'));
    words.filter_map(|word| word.rsplit("::").next()).collect()
}

#[derive(Clone, Default)]
pub(super) struct Walker {
    /// `None` while inventing.
    input: Option<Vec<u8>>,
    sample: String,
    offset: usize,
    invented: u64,
    last_flag: bool,
    shapes: Vec<Shape>,
}

impl Walker {
    pub(super) fn read<T: DeserializeOwned>(&mut self, sample: String, bytes: &[u8]) {
        (self.input, self.sample, self.offset) = (Some(bytes.to_vec()), sample, 0);
        T::deserialize(&mut *self).unwrap();
        assert_eq!(self.offset, bytes.len());
        self.input = None;
    }

    /// `None` if a hand-written `Deserialize` refuses what was invented.
    pub(super) fn invent<T: DeserializeOwned>(&mut self) -> Option<T> {
        self.invented = 0;
        T::deserialize(self).ok()
    }

    /// In the order in which they were first met, which no rename changes.
    pub(super) fn shapes(&self) -> &[Shape] {
        &self.shapes
    }

    fn shape_of<T>(&mut self, variants: Names) -> usize {
        let path = type_name::<T>();
        let known = self.shapes.iter().position(|shape| shape.path == path);
        known.unwrap_or_else(|| {
            self.shapes.push(Shape {
                path,
                fields: self.no_fields_yet(),
                variants,
                seen_variants: BTreeMap::new(),
                visits: 0,
            });
            self.shapes.len() - 1
        })
    }

    fn no_fields_yet(&self) -> Fields {
        let (sample, offset) = (self.sample.clone(), self.offset);
        Fields {
            start: Place { sample, offset },
            list: Vec::new(),
        }
    }

    fn fresh(&mut self) -> u64 {
        self.invented += 1;
        self.invented
    }

    fn byte(&mut self) -> Option<u8> {
        let byte = self.input.as_ref()?[self.offset];
        self.offset += 1;
        Some(byte)
    }

    fn varint(&mut self) -> Option<u64> {
        let byte = u64::from(self.byte()?);
        Some(match byte {
            ..0x80 => byte,
            _ => byte & 0x7f | self.varint()? << 7,
        })
    }

    fn bytes(&mut self) -> Vec<u8> {
        match self.varint() {
            Some(length) => (0..length).filter_map(|_| self.byte()).collect(),
            None => format!("s{}", self.fresh()).into_bytes(),
        }
    }

    fn items(&mut self, count: usize) -> Items<'_> {
        Items {
            start: self.offset,
            walker: self,
            owner: None,
            names: &[],
            next: 0,
            count,
        }
    }

    /// An invented collection has one element, so that it is in order.
    fn collection(&mut self) -> Items<'_> {
        let count = self.varint().unwrap_or(1);
        self.items(count as usize)
    }

    fn fields(&mut self, owner: Owner, names: Names, count: usize) -> Items<'_> {
        let owner = Some(owner);
        Items {
            owner,
            names,
            ..self.items(count)
        }
    }
}

/// A shape's index, and the position of a variant of it.
type Owner = (usize, Option<usize>);

impl<'de> de::Deserializer<'de> for &mut Walker {
    type Error = Error;

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 f64 char identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        panic!("teach the walker about {}", type_name::<V::Value>())
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.shape_of::<V::Value>(&[]);
        visitor.visit_unit()
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.last_flag = self.byte().map_or(!self.last_flag, |byte| byte == 1);
        visitor.visit_bool(self.last_flag)
    }

    // An invented number fits no narrower type, so that narrowing a field shows in the bytes.

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u8(self.byte().unwrap_or_else(|| (self.fresh() + 128) as u8))
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u16(self.varint().unwrap_or_else(|| self.fresh() + (1 << 8)) as u16)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u32(self.varint().unwrap_or_else(|| self.fresh() + (1 << 16)) as u32)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u64(self.varint().unwrap_or_else(|| self.fresh() + (1 << 32)))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_string(visitor)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_byte_buf(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_string(String::from_utf8(self.bytes()).unwrap())
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_byte_buf(self.bytes())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.byte() {
            Some(0) => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.collection())
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(self.collection())
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, count: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.items(count))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple_struct(name, 1, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value> {
        let shape = self.shape_of::<V::Value>(&[]);
        visitor.visit_seq(self.fields((shape, None), &[], count))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let shape = self.shape_of::<V::Value>(&[]);
        visitor.visit_seq(self.fields((shape, None), names, names.len()))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let (index, read) = (self.shape_of::<V::Value>(variants), self.varint());
        let fields = self.no_fields_yet();
        let shape = &mut self.shapes[index];
        let position = read.map_or(shape.visits % variants.len(), |read| read as usize);
        shape.visits += 1;
        shape.seen_variants.entry(position).or_insert(fields);
        visitor.visit_enum(Variant {
            walker: self,
            shape: index,
            position,
        })
    }
}

/// The elements of a collection or a tuple, or the fields of an owner.
struct Items<'a> {
    walker: &'a mut Walker,
    owner: Option<Owner>,
    names: Names,
    start: usize,
    next: usize,
    count: usize,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let index = self.next;
        if index == self.count {
            return Ok(None);
        }
        self.next += 1;
        if let Some((shape, variant)) = self.owner {
            let offset = self.walker.offset - self.start;
            let shape = &mut self.walker.shapes[shape];
            let fields = match variant {
                Some(position) => shape.seen_variants.get_mut(&position).unwrap(),
                None => &mut shape.fields,
            };
            if fields.list.len() == index {
                let name = self.names.get(index).unwrap_or(&"_");
                let kind = short_name(type_name::<S::Value>());
                fields.list.push((offset, name, kind));
            }
        }
        seed.deserialize(&mut *self.walker).map(Some)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.walker)
    }
}

struct Variant<'a> {
    walker: &'a mut Walker,
    shape: usize,
    position: usize,
}

impl<'a> Variant<'a> {
    fn fields(self, names: Names, count: usize) -> Items<'a> {
        let owner = (self.shape, Some(self.position));
        self.walker.fields(owner, names, count)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let position = IntoDeserializer::<Error>::into_deserializer(self.position as u32);
        Ok((seed.deserialize(position)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        de::SeqAccess::next_element_seed(&mut self.fields(&[], 1), seed).map(Option::unwrap)
    }

    fn tuple_variant<V: Visitor<'de>>(self, count: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.fields(&[], count))
    }

    fn struct_variant<V: Visitor<'de>>(self, names: Names, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.fields(names, names.len()))
    }
}
