//! Ed25519 keys and signatures.
//!
//! Every signature names its purpose (the *domain*), so that one made for a vote can never pass
//! for a receipt, a certificate or a TLS handshake.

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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signature([[u8; 32]; 2]);

/// Cheap to clone, and erased from memory when the last clone goes.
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
    pub fn verify(&self, domain: &str, message: &[u8], signature: &Signature) -> bool {
        self.verify_bare(&separate(domain, message), signature.0.as_flattened())
    }

    /// For X.509, which fixes the signed bytes itself.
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

    pub fn public(&self) -> PublicKey {
        self.public
    }

    pub fn sign(&self, domain: &str, message: &[u8]) -> Signature {
        let bytes = self.sign_bare(&separate(domain, message));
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

    pub fn from_pkcs8(der: &[u8]) -> Option<Self> {
        let seed = der.strip_prefix(&PKCS8_PREFIX)?.try_into().ok()?;
        Some(Self::from_seed(seed))
    }
}

/// The 32 bytes that are really signed. Certificates and handshakes are longer.
fn separate(domain: &str, message: &[u8]) -> [u8; 32] {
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
