//! Ed25519 keys and signatures.
//!
//! Signatures have domain separation: each covers a *domain* that names its purpose, so that one
//! made for a vote can never pass for a receipt, a certificate or a TLS handshake.

use std::fmt;
use std::sync::Arc;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use rand::Rng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// All of a PKCS#8 Ed25519 key but its 32 secret bytes (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] = [
    0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20,
];

/// An Ed25519 public key. The bytes need not be a valid point; no signature verifies if not.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

/// An Ed25519 signature, in two halves because serde has no arrays of 64.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signature([[u8; 32]; 2]);

/// An Ed25519 signing key. Cheap to clone, and erased from memory when the last clone goes.
#[derive(Clone)]
pub struct SecretKey {
    public: PublicKey,
    signer: Arc<KeyMaterial>,
}

enum KeyMaterial {
    Ed25519(Box<SigningKey>),
    #[cfg(feature = "simulation")]
    StandIn([u8; 32]),
}

impl PublicKey {
    /// Whether this key signed `message` for the purpose `domain`. Verification is strict: it
    /// refuses weak keys and malleated signatures.
    pub fn verify(&self, domain: &str, message: &[u8], signature: &Signature) -> bool {
        self.verify_bare(&domain_hash(domain, message), signature.0.as_flattened())
    }

    /// Verifies without a domain, for X.509, which fixes the signed bytes itself.
    pub(super) fn verify_bare(&self, message: &[u8], signature: &[u8]) -> bool {
        #[cfg(feature = "simulation")]
        if super::simulation::is_on() {
            return super::simulation::sign(&self.0, message) == signature;
        }
        let Ok(signature) = ed25519_dalek::Signature::from_slice(signature) else {
            return false;
        };
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
    }
}

impl SecretKey {
    /// A new key from 32 bytes of `rng`, which must be cryptographically secure.
    pub fn generate(rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *seed);
        Self::from_seed(&seed)
    }

    fn from_seed(seed: &[u8; 32]) -> Self {
        #[cfg(feature = "simulation")]
        if super::simulation::is_on() {
            return Self {
                public: PublicKey(*blake3::hash(seed).as_bytes()),
                signer: Arc::new(KeyMaterial::StandIn(*seed)),
            };
        }
        let key = SigningKey::from_bytes(seed);
        Self {
            public: PublicKey(key.verifying_key().to_bytes()),
            signer: Arc::new(KeyMaterial::Ed25519(Box::new(key))),
        }
    }

    /// The key that verifies its signatures.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Signs `message` for the purpose `domain`. The same input always gives the same signature.
    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        let bytes = self.sign_bare(&domain_hash(domain, message));
        let mut halves = [[0; 32]; 2];
        halves.as_flattened_mut().copy_from_slice(&bytes);
        Signature(halves)
    }

    pub(super) fn sign_bare(&self, message: &[u8]) -> [u8; 64] {
        match &*self.signer {
            KeyMaterial::Ed25519(key) => key.sign(message).to_bytes(),
            #[cfg(feature = "simulation")]
            KeyMaterial::StandIn(_) => super::simulation::sign(&self.public.0, message),
        }
    }

    /// The key as DER, the way TLS libraries and `openssl` take it.
    pub fn to_pkcs8(&self) -> Zeroizing<Vec<u8>> {
        let seed: &[u8] = match &*self.signer {
            KeyMaterial::Ed25519(key) => key.as_bytes(),
            #[cfg(feature = "simulation")]
            KeyMaterial::StandIn(seed) => seed,
        };
        Zeroizing::new([&PKCS8_PREFIX, seed].concat())
    }

    /// Reads the form that [`to_pkcs8`](Self::to_pkcs8) writes, and no other.
    pub fn from_pkcs8(der: &[u8]) -> Option<Self> {
        let seed = der.strip_prefix(&PKCS8_PREFIX)?.try_into().ok()?;
        Some(Self::from_seed(seed))
    }
}

/// The hash that is signed in place of the message. What certificates and TLS handshakes sign is
/// longer than 32 bytes, so neither can be confused with it.
fn domain_hash(domain: &str, message: &[u8]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(b"quorate signature 1");
    hasher.update(&(domain.len() as u64).to_le_bytes());
    hasher.update(domain.as_bytes());
    hasher.update(message);
    *hasher.finalize().as_bytes()
}

fn abbreviate(formatter: &mut fmt::Formatter<'_>, bytes: &[u8; 32]) -> fmt::Result {
    bytes[..6]
        .iter()
        .try_for_each(|byte| write!(formatter, "{byte:02x}"))
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        abbreviate(formatter, &self.0)
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        abbreviate(formatter, &self.0[0])
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the secret key of {:?}", self.public)
    }
}
