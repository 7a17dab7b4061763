//! Alters one field of any value that has an encoding.
//!
//! A change to a random byte mostly hits a hash or a certificate, or leaves bytes that do not
//! decode. The serializer's calls show where the numbers, tags and strings lie.

use std::ops::Range;

use bytes::Bytes;
use postcard::ser_flavors::Flavor;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::runtime::{MAX_KEY_BYTES, Random};
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::Serialize;
use serde::de::DeserializeOwned;

const ATTEMPTS: usize = 8;
/// What a new variant or element takes its fields from.
const FILLER_BYTES: usize = 160;

pub fn alter<T: Serialize + DeserializeOwned>(value: &mut T, random: &mut Random) {
    let Map { bytes, fields } = postcard::serialize_with_flavor(value, Map::default()).unwrap();
    for _ in 0..ATTEMPTS {
        let Some(field) = fields.choose(random) else {
            return;
        };
        let (range, mut new) = replacement(field, &bytes, random);
        if random.random_ratio(1, 4) {
            new.resize(new.len() + random.random_range(1..40), 0);
        }
        let (before, after) = (&bytes[..range.start], &bytes[range.end..]);
        let filler = [random.random_range(0..2); FILLER_BYTES];
        let altered = [before, &new, after, &filler].concat();
        if let Ok((altered, _)) = postcard::take_from_bytes(&altered) {
            *value = altered;
            return;
        }
    }
}

/// Changes the value that `bytes` encode, if they do.
pub fn edit<T: Serialize + DeserializeOwned>(bytes: &mut Bytes, change: impl FnOnce(&mut T)) {
    if let Ok(mut value) = decode(bytes) {
        change(&mut value);
        *bytes = encode(&value);
    }
}

enum Field {
    /// An integer, the length of a collection, or the tag of an enum.
    Number(Range<usize>, u64),
    /// With the length before it.
    String(Range<usize>),
    /// Single bytes: booleans, the tags of options, and arrays.
    Run(Range<usize>),
}

fn replacement(field: &Field, bytes: &[u8], random: &mut Random) -> (Range<usize>, Vec<u8>) {
    match field {
        Field::Number(range, old) => {
            let power = 1_u64 << [7, 8, 16, 31, 32, 63].choose(random).unwrap();
            let numbers = [
                0,
                random.random_range(0..16),
                old.wrapping_add(1),
                old.wrapping_sub(1),
                old.wrapping_add(1 << random.random_range(0..40)),
                power - random.random_range(0..2),
                u64::from(u32::MAX),
                u64::MAX - 1,
                u64::MAX,
            ];
            (
                range.clone(),
                encode(numbers.choose(random).unwrap()).into(),
            )
        }
        Field::String(range) => {
            let mut string = decode::<&[u8]>(&bytes[range.clone()]).unwrap().to_vec();
            let long = [MAX_KEY_BYTES, MAX_KEY_BYTES + 1, 1 << 16];
            let len = match random.random_range(0..8) {
                0 => 0,
                1 => *long.choose(random).unwrap(),
                2 => string.len() + 1,
                3 => string.len().saturating_sub(1),
                _ => string.len(),
            };
            if len == string.len() && len > 0 {
                string[random.random_range(0..len)] = random.random();
            }
            string.resize(len, *[0, b'a', 0xff].choose(random).unwrap());
            (range.clone(), encode(&string[..]).into())
        }
        Field::Run(range) => {
            let places = [
                range.start,
                range.end - 1,
                random.random_range(range.clone()),
            ];
            let place = *places.choose(random).unwrap();
            let values = [bytes[place] ^ 1, bytes[place] ^ 1, 0xff, random.random()];
            (place..place + 1, vec![*values.choose(random).unwrap()])
        }
    }
}

#[derive(Default)]
struct Map {
    bytes: Vec<u8>,
    fields: Vec<Field>,
}

impl Flavor for Map {
    type Output = Self;

    fn try_extend(&mut self, data: &[u8]) -> postcard::Result<()> {
        let range = self.bytes.len()..self.bytes.len() + data.len();
        self.bytes.extend(data);
        // A short string can pass for a number. It is then altered as one.
        if let Ok(number) = decode(data) {
            self.fields.push(Field::Number(range, number));
        } else if let Some(last) = self.fields.last_mut()
            && let Field::Number(length, len) = last
            && *len == data.len() as u64
        {
            *last = Field::String(length.start..range.end);
        }
        Ok(())
    }

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        let place = self.bytes.len();
        self.bytes.push(byte);
        match self.fields.last_mut() {
            Some(Field::Run(run)) => run.end = place + 1,
            _ => self.fields.push(Field::Run(place..place + 1)),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Self> {
        Ok(self)
    }
}
