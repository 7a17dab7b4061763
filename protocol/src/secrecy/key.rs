//! One epoch's key, and the format of what is sealed under it.
//!
//! ```text
//! by a holder of the reading key:   1 | salt (24)         | ciphertext | tag (16)
//! by a holder of the writing key:   2 | HPKE key (32)     | ciphertext | tag (16)
//! ```
//!
//! Each value has an AES-256-GCM key of its own, so the nonce is constant. That key depends on
//! the header and on the value's place: its cluster, keyspace, key epoch and key.

use bytes::Bytes;
use hpke::aead::ExportOnlyAead;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as X25519;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use rand::Rng;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::shamir::Secret;
use crate::catalog::RetiredKey;
use crate::ids::{Digest, KeyEpoch, KeyspaceId};
use crate::runtime::Random;

/// A sealed value is at most this much longer than the value.
pub(crate) const SEAL_OVERHEAD: usize = 64;

const SYMMETRIC: u8 = 1;
const PUBLIC: u8 = 2;
const SALT_BYTES: usize = 24;
const HPKE_KEY_BYTES: usize = 32;
const TAG_BYTES: usize = 16;

/// The keyspace that a key belongs to.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub(super) cluster: Digest,
    pub(super) keyspace: KeyspaceId,
}

impl Scope {
    /// What a value's ciphertext is bound to, so that it opens nowhere else.
    pub(super) fn place_of_value(&self, epoch: KeyEpoch, key: &[u8]) -> Digest {
        self.place("sealed value", epoch, key)
    }

    fn place(&self, domain: &str, epoch: KeyEpoch, key: &[u8]) -> Digest {
        let (keyspace, epoch) = (self.keyspace.0.to_le_bytes(), epoch.0.to_le_bytes());
        Digest::of_parts(domain, &[&self.cluster.0, &keyspace, &epoch, key])
    }
}

/// Decrypts, and encrypts symmetrically. The HPKE key pair is derived from it.
#[derive(Clone)]
pub(super) struct ReadingKey(pub(super) Secret);

/// The public key of that pair, which only encrypts.
#[derive(Clone)]
pub(super) struct WritingKey(<X25519 as Kem>::PublicKey);

impl ReadingKey {
    pub(super) fn seal(&self, place: Digest, value: &[u8], random: &mut Random) -> Bytes {
        let mut header = [SYMMETRIC; 1 + SALT_BYTES];
        random.fill_bytes(&mut header[1..]);
        encrypt(&self.derive(b'v', place, &header), &header, value)
    }

    /// `None` if the ciphertext was altered, or is for another place or key.
    pub(super) fn open(&self, place: Digest, sealed: &[u8]) -> Option<Vec<u8>> {
        let (key, body) = match *sealed.first()? {
            SYMMETRIC => {
                let (header, body) = sealed.split_at_checked(1 + SALT_BYTES)?;
                (self.derive(b'v', place, header), body)
            }
            PUBLIC => {
                let (encapsulated, body) = sealed[1..].split_at_checked(HPKE_KEY_BYTES)?;
                (self.decapsulate(place, encapsulated)?, body)
            }
            _ => return None,
        };
        let mut value = body.to_vec();
        let opened = aes(&key).open_in_place(nonce(), Aad::empty(), &mut value);
        let length = opened.ok()?.len();
        value.truncate(length);
        Some(value)
    }

    /// The bytes of the [`WritingKey`], as they are dealt.
    pub(super) fn writing_half(&self) -> Secret {
        Secret::filled(|bytes| self.pair().1.write_exact(bytes))
    }

    /// Encrypts an older key under this one, for the catalog.
    pub(super) fn wrap_retired(
        &self,
        scope: Scope,
        old: (KeyEpoch, &Self),
        random: &mut Random,
    ) -> RetiredKey {
        let (epoch, key) = old;
        let place = scope.place("retired key", epoch, &[]);
        let wrapped = self.seal(place, key.0.expose(), random);
        RetiredKey { epoch, wrapped }
    }

    pub(super) fn unwrap_retired(&self, scope: Scope, retired: &RetiredKey) -> Option<Self> {
        let place = scope.place("retired key", retired.epoch, &[]);
        let secret = Zeroizing::new(self.open(place, &retired.wrapped)?);
        Secret::from_slice(&secret).map(Self)
    }

    fn derive(&self, purpose: u8, place: Digest, header: &[u8]) -> Secret {
        let input = [&[purpose], &place.0[..], header].concat();
        Secret::filled(|key| *key = blake3::keyed_hash(self.0.expose(), &input).into())
    }

    fn pair(&self) -> (<X25519 as Kem>::PrivateKey, <X25519 as Kem>::PublicKey) {
        X25519::derive_keypair(self.derive(b'p', Digest::default(), &[]).expose())
    }

    fn decapsulate(&self, place: Digest, encapsulated: &[u8]) -> Option<Secret> {
        let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
        let receiver = hpke::setup_receiver::<ExportOnlyAead, HkdfSha256, X25519>(
            &OpModeR::Base,
            &self.pair().0,
            &encapsulated,
            &place.0,
        );
        let receiver = receiver.ok()?;
        Some(Secret::filled(|key| {
            receiver.export(&[], key).expect("32 bytes are few enough");
        }))
    }
}

impl WritingKey {
    /// `None` for one of the few points that nothing can be encrypted to.
    pub(super) fn new(half: &Secret, random: &mut Random) -> Option<Self> {
        let key = Self(Deserializable::from_bytes(half.expose()).ok()?);
        key.encapsulate(Digest::default(), random).map(|_| key)
    }

    pub(super) fn seal(&self, place: Digest, value: &[u8], random: &mut Random) -> Bytes {
        let encapsulation = self.encapsulate(place, random);
        let (header, key) = encapsulation.expect("a key that worked once always does");
        encrypt(&key, &header, value)
    }

    fn encapsulate(&self, place: Digest, random: &mut Random) -> Option<(Vec<u8>, Secret)> {
        let sender = hpke::setup_sender_with_rng::<ExportOnlyAead, HkdfSha256, X25519>(
            &OpModeS::Base,
            &self.0,
            &place.0,
            random,
        );
        let (encapsulated, sender) = sender.ok()?;
        let key = Secret::filled(|key| sender.export(&[], key).expect("32 bytes are few enough"));
        Some(([&[PUBLIC], &encapsulated.to_bytes()[..]].concat(), key))
    }
}

fn encrypt(key: &Secret, header: &[u8], value: &[u8]) -> Bytes {
    let mut sealed = Vec::with_capacity(header.len() + value.len() + TAG_BYTES);
    sealed.extend_from_slice(header);
    sealed.extend_from_slice(value);
    let body = &mut sealed[header.len()..];
    let tag = aes(key).seal_in_place_separate_tag(nonce(), Aad::empty(), body);
    sealed.extend_from_slice(tag.expect("a value is far below AES-GCM's limit").as_ref());
    sealed.into()
}

fn aes(key: &Secret) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 32 bytes"))
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const SCOPE: Scope = Scope {
        cluster: Digest([1; 32]),
        keyspace: KeyspaceId(2),
    };

    #[test]
    fn a_sealed_value_opens_only_unaltered_in_its_own_place_under_its_own_key() {
        let random = &mut Random::seed_from_u64(1);
        let key = ReadingKey(Secret::random(random));
        let writing = WritingKey::new(&key.writing_half(), random).unwrap();
        let place = SCOPE.place_of_value(KeyEpoch(1), b"k");
        let (cluster, keyspace) = (Digest([3; 32]), KeyspaceId(3));
        let elsewhere = [
            SCOPE.place_of_value(KeyEpoch(1), b"l"),
            SCOPE.place_of_value(KeyEpoch(2), b"k"),
            Scope { cluster, ..SCOPE }.place_of_value(KeyEpoch(1), b"k"),
            Scope { keyspace, ..SCOPE }.place_of_value(KeyEpoch(1), b"k"),
        ];
        for value in [&b""[..], b"attack at dawn"] {
            assert_ne!(
                key.seal(place, value, random),
                key.seal(place, value, random)
            );
            for sealed in [
                key.seal(place, value, random),
                writing.seal(place, value, random),
            ] {
                assert_eq!(key.open(place, &sealed).unwrap(), value);
                assert!(sealed.len() <= value.len() + SEAL_OVERHEAD);
                assert!(
                    elsewhere
                        .iter()
                        .all(|&other| key.open(other, &sealed).is_none())
                );
                assert!(
                    ReadingKey(Secret::random(random))
                        .open(place, &sealed)
                        .is_none()
                );
                for offset in 0..sealed.len() {
                    let mut altered = sealed.to_vec();
                    altered[offset] ^= 0x80;
                    assert!(key.open(place, &altered).is_none());
                    assert!(key.open(place, &sealed[..offset]).is_none());
                }
            }
        }
    }

    #[test]
    fn a_retired_key_does_not_pass_for_a_value() {
        let random = &mut Random::seed_from_u64(2);
        let [old, new] = [(); 2].map(|()| ReadingKey(Secret::random(random)));
        let retired = new.wrap_retired(SCOPE, (KeyEpoch(1), &old), random);
        assert_eq!(
            new.unwrap_retired(SCOPE, &retired).unwrap().0.expose(),
            old.0.expose()
        );
        let place = SCOPE.place_of_value(KeyEpoch(1), b"");
        assert!(new.open(place, &retired.wrapped).is_none());
    }

    #[test]
    fn a_writing_key_of_low_order_is_refused() {
        let zero = Secret::filled(|_| {});
        assert!(WritingKey::new(&zero, &mut Random::seed_from_u64(3)).is_none());
    }
}
