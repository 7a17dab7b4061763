//! Keys and values that are computed from a number, so that every read can be checked.

use crate::Result;

pub type Key = [u8; 16];

/// Consecutive numbers give keys that are scattered over the whole range.
pub fn key(number: u64) -> Key {
    (u128::from(scatter(number)) << 64 | u128::from(number)).to_be_bytes()
}

/// Fills `value` with its generation, then with bytes that do not compress.
pub fn fill(value: &mut [u8], number: u64, generation: u32) {
    let (head, rest) = value.split_at_mut(4);
    head.copy_from_slice(&generation.to_le_bytes());
    let (words, tail) = rest.as_chunks_mut::<8>();
    for (word, bytes) in words.iter_mut().zip(noise(number, generation)) {
        *word = bytes;
    }
    tail.fill(number as u8);
}

pub fn value(size_bytes: usize, number: u64, generation: u32) -> Vec<u8> {
    let mut value = vec![0; size_bytes];
    fill(&mut value, number, generation);
    value
}

/// The generation of `value`, if it is one that [`fill`] makes for this key.
pub fn check(value: Option<&[u8]>, size_bytes: usize, number: u64) -> Result<u32> {
    let sized = value.filter(|value| value.len() == size_bytes);
    if let Some((head, rest)) = sized.and_then(<[u8]>::split_first_chunk) {
        let generation = u32::from_le_bytes(*head);
        let (words, tail) = rest.as_chunks::<8>();
        if words
            .iter()
            .zip(noise(number, generation))
            .all(|(word, bytes)| *word == bytes)
            && tail.iter().all(|&byte| byte == number as u8)
        {
            return Ok(generation);
        }
    }
    Err(format!("key {number} is missing or has a wrong value").into())
}

pub fn check_generation(
    value: Option<&[u8]>,
    size_bytes: usize,
    number: u64,
    expected: u32,
) -> Result {
    match check(value, size_bytes, number)? {
        found if found == expected => Ok(()),
        found => Err(format!("key {number} has generation {found}, not {expected}").into()),
    }
}

fn noise(number: u64, generation: u32) -> impl Iterator<Item = [u8; 8]> {
    let start = scatter(scatter(number) ^ u64::from(generation));
    (0..).map(move |step| scatter(start.wrapping_add(step)).to_le_bytes())
}

/// The output function of SplitMix64, which maps no two numbers to the same.
pub fn scatter(number: u64) -> u64 {
    let mut bits = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_catches_any_wrong_value() {
        let right = value(256, 7, 3);
        assert_eq!(check(Some(&right), 256, 7).unwrap(), 3);
        assert!(check(None, 256, 7).is_err());
        assert!(check(Some(&right), 256, 8).is_err());
        assert!(check(Some(&right[..255]), 256, 7).is_err());
        assert!(check_generation(Some(&right), 256, 7, 4).is_err());
        for place in 0..right.len() {
            let mut wrong = right.clone();
            wrong[place] ^= 1;
            assert!(check(Some(&wrong), 256, 7).is_err(), "byte {place}");
        }
    }
}
