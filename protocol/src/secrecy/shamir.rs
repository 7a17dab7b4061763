//! Shamir's scheme on 32-byte secrets, byte by byte in GF(2⁸). Seat `s` holds the value at `s + 1`.

use std::fmt;

use rand::Rng;
use serde::{Deserialize, Serialize};
use vsss_rs::Gf256;
use zeroize::{Zeroize, Zeroizing};

use crate::catalog::{SEATS, Seat};
use crate::runtime::Random;

/// A key or a share. It is erased from memory when dropped, and never printed.
///
/// It is boxed so that moving it leaves no copy behind.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret(Box<[u8; 32]>);

impl Secret {
    /// Draws a new secret.
    pub fn random(random: &mut Random) -> Self {
        Self::filled(|bytes| random.fill_bytes(bytes))
    }

    /// `None` unless there are exactly 32 bytes.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        (bytes.len() == 32).then(|| Self::filled(|own| own.copy_from_slice(bytes)))
    }

    pub(super) fn filled(fill: impl FnOnce(&mut [u8; 32])) -> Self {
        let mut secret = Self(Box::default());
        fill(&mut secret.0);
        secret
    }

    /// The bytes. A copy of them is not erased.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

/// The share of every seat, from a fresh polynomial.
pub(super) fn split(secret: &Secret, threshold: usize, random: &mut Random) -> Vec<Secret> {
    if threshold == 1 {
        return vec![secret.clone(); SEATS];
    }
    let shares = Gf256::split_bytes(threshold, SEATS, secret.expose(), random);
    let shares = Zeroizing::new(shares.expect("a threshold is at most the number of seats"));
    // Each starts with its coordinate, and they count from 1.
    let values = shares.iter().map(|share| &share[1..]);
    values.filter_map(Secret::from_slice).collect()
}

/// The secret, if there is a threshold of shares. With fewer, the result is unrelated to it.
pub fn combine(shares: &[(Seat, &Secret)]) -> Option<Secret> {
    value_at(0, shares)
}

/// The share of one more seat, on the polynomial through `shares`.
pub(super) fn extend(shares: &[(Seat, &Secret)], seat: Seat) -> Option<Secret> {
    match shares.iter().find(|(held, _)| *held == seat) {
        Some((_, share)) => Some((*share).clone()),
        None => value_at(seat.0.checked_add(1)?, shares),
    }
}

/// The library evaluates only at 0, so the points are shifted to put `x` there. In this field,
/// subtraction is exclusive or.
fn value_at(x: u8, shares: &[(Seat, &Secret)]) -> Option<Secret> {
    if let [(_, only)] = shares {
        return Some((*only).clone());
    }
    let mut points = Zeroizing::new(Vec::with_capacity(shares.len()));
    for (seat, share) in shares {
        points.push([&[seat.0.checked_add(1)? ^ x], &share.expose()[..]].concat());
    }
    let value = Zeroizing::new(Gf256::combine_bytes(&*points).ok()?);
    Secret::from_slice(&value)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::seq::IndexedRandom;

    use super::*;

    #[test]
    fn any_threshold_of_shares_gives_the_secret_and_every_other_share() {
        let mut random = Random::seed_from_u64(1);
        for threshold in [1, 2, 3, 7, 64] {
            let secret = Secret::random(&mut random);
            let shares = split(&secret, threshold, &mut random);
            let seated: Vec<_> = (0..SEATS as u8).map(Seat).zip(&shares).collect();
            let chosen: Vec<_> = seated.sample(&mut random, threshold).copied().collect();
            assert_eq!(combine(&chosen).unwrap().expose(), secret.expose());
            for (seat, share) in seated.iter().step_by(21) {
                assert_eq!(extend(&chosen, *seat).unwrap().expose(), share.expose());
            }
            let too_few = combine(&chosen[1..]);
            assert!(too_few.is_none_or(|guess| guess.expose() != secret.expose()));
        }
    }

    /// Shares are stored, so the field must never change. In the AES field, the line
    /// 0x2a + 0x57·x has these values at 0x13 and 2, as FIPS 197 section 4.2.1 works out.
    #[test]
    fn the_field_is_fixed() {
        let share = |product: u8| Secret::filled(|bytes| bytes.fill(0x2a ^ product));
        let secret = combine(&[(Seat(0x12), &share(0xfe)), (Seat(1), &share(0xae))]);
        assert_eq!(secret.unwrap().expose(), &[0x2a; 32]);
    }
}
