//! A share with what proves it genuine.
//!
//! The catalog holds one *commitment* for each dealt secret. It is the hash of a list that has the
//! hash of every seat's share, and then that of the secret. Each share travels with the list, so
//! anyone can check one share without the others.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::shamir::{self, Secret};
use crate::catalog::{Dealing, KeyspaceEntry, SEATS, Seat};
use crate::identity::{Principal, Right};
use crate::ids::Digest;
use crate::policy::CheckedPolicy;
use crate::runtime::Random;

/// Which of a keyspace's secrets is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Half {
    /// The key that decrypts, and encrypts too.
    Reading,
    /// In the public-key form, the key that only encrypts.
    Writing,
}

impl Half {
    /// The halves that a policy deals, each with its threshold.
    pub(super) fn dealt(policy: &CheckedPolicy) -> impl Iterator<Item = (Self, usize)> + use<> {
        let thresholds = [
            (Self::Reading, policy.secret()),
            (Self::Writing, policy.write_secret()),
        ];
        let dealt = |(half, threshold): (Self, Option<usize>)| Some((half, threshold?));
        thresholds.into_iter().filter_map(dealt)
    }

    pub(super) fn threshold(self, policy: &CheckedPolicy) -> Option<usize> {
        Self::dealt(policy).find_map(|(half, threshold)| (half == self).then_some(threshold))
    }

    /// A right that lets `principal` have shares of this half, if it has one. A node has none.
    pub(super) fn right_held_by(
        self,
        principal: &Principal,
        entry: &KeyspaceEntry,
    ) -> Option<Right> {
        let rights: &[Right] = if self == Self::Reading && entry.policy.write_secret().is_some() {
            &[Right::Read, Right::Admin]
        } else {
            &[Right::Read, Right::Write, Right::Admin]
        };
        let mut rights = rights.iter().copied();
        rights.find(|&right| principal.may(right, &entry.name))
    }

    fn commitment(self, dealing: &Dealing) -> Option<Digest> {
        match self {
            Self::Reading => Some(dealing.reading),
            Self::Writing => dealing.writing,
        }
    }
}

/// One seat's share of one half of a key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    /// Which of the key's shares this is.
    pub seat: Seat,
    /// The polynomial's value at that seat.
    pub value: Secret,
    /// The list behind the commitment, 32 bytes for each entry.
    hashes: Bytes,
}

impl Share {
    /// Splits a secret among all seats. Returns the commitment too.
    pub(super) fn deal(
        secret: &Secret,
        threshold: usize,
        random: &mut Random,
    ) -> (Digest, Vec<Self>) {
        let values = shamir::split(secret, threshold, random);
        debug_assert_eq!(values.len(), SEATS, "every seat gets a share");
        let listed = values.iter().chain([secret]).enumerate();
        let hashes: Vec<_> = listed.map(|(index, value)| hash(index, value).0).collect();
        let hashes = Bytes::from(hashes.into_flattened());
        let share = |(seat, value)| Self {
            seat: Seat(seat),
            value,
            hashes: hashes.clone(),
        };
        let shares = (0..SEATS as u8).zip(values).map(share).collect();
        (commit(&hashes), shares)
    }

    /// Whether this is what the dealer meant for `seat`.
    pub fn is_genuine(&self, dealing: &Dealing, half: Half, seat: Option<Seat>) -> bool {
        Some(self.seat) == seat
            && half.commitment(dealing) == Some(commit(&self.hashes))
            && self.lists(self.seat.0.into(), &self.value)
    }

    /// The secret behind genuine shares, if there are enough of them.
    pub(super) fn combine(shares: &[Self]) -> Option<Secret> {
        let first = shares.first()?;
        shamir::combine(&points(shares)).filter(|secret| first.lists(SEATS, secret))
    }

    /// Another seat's share, if there are enough genuine ones.
    pub(super) fn extend(shares: &[Self], seat: Seat) -> Option<Self> {
        let first = shares.first()?;
        let value = shamir::extend(&points(shares), seat)?;
        first.lists(seat.0.into(), &value).then(|| Self {
            seat,
            value,
            hashes: first.hashes.clone(),
        })
    }

    fn lists(&self, index: usize, value: &Secret) -> bool {
        self.hashes.chunks(32).nth(index) == Some(&hash(index, value).0)
    }
}

fn points(shares: &[Share]) -> Vec<(Seat, &Secret)> {
    let points = shares.iter().map(|share| (share.seat, &share.value));
    points.collect()
}

fn hash(index: usize, value: &Secret) -> Digest {
    Digest(blake3::keyed_hash(value.expose(), &[b's', index as u8]).into())
}

fn commit(hashes: &[u8]) -> Digest {
    Digest::of_parts("share hashes", &[hashes])
}
