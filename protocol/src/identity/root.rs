//! The root's certificate, and the check of a chain against it.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::{Error, Result};

use super::certificate::Certificate;
use super::principal::not_permitted;
use super::{Chain, Principal, PublicKey, Signature, Terms};
use crate::ids::Digest;

/// The holder's certificate and up to seven delegates'.
const MAX_CHAIN_LENGTH: usize = 8;
const MAX_CERTIFICATE_BYTES: usize = 8 * 1024;
const MAX_CACHED_CHAINS: usize = 1024;

/// The cluster's trust anchor: its root certificate. Clones share a cache of verified chains.
#[derive(Clone)]
pub struct Root(Arc<Shared>);

struct Shared {
    der: Bytes,
    certificate: Certificate,
    verified: Mutex<HashMap<Chain, Arc<Principal>>>,
}

impl Root {
    /// Fails unless `der` is a self-signed certificate of a Quorate authority.
    pub fn from_der(der: &[u8]) -> Result<Self> {
        let certificate = Certificate::parse(der)
            .filter(|root| root.terms.delegate && root.is_signed_by(&root.key))
            .ok_or_else(|| Error::invalid("the root certificate is not a Quorate authority's"))?;
        let der = Bytes::copy_from_slice(der);
        Ok(Self(Arc::new(Shared {
            der,
            certificate,
            verified: Mutex::default(),
        })))
    }

    /// The certificate, as it was given.
    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    /// The root authority's public key.
    pub fn key(&self) -> PublicKey {
        self.0.certificate.key
    }

    /// The cluster's identity: the hash of the root's key.
    pub fn cluster(&self) -> Digest {
        Digest::of(&self.key().0)
    }

    pub(super) fn terms(&self) -> &Terms {
        &self.0.certificate.terms
    }

    /// Checks every signature, and that nobody granted more than they had. Expiry is left to
    /// [`Principal::check_time`], and revocation to the catalog.
    pub fn verify(&self, chain: &Chain) -> Result<Arc<Principal>> {
        if let Some(principal) = self.0.verified.lock().get(chain) {
            return Ok(principal.clone());
        }
        let principal = Arc::new(self.verify_uncached(chain)?);
        let mut verified = self.0.verified.lock();
        if verified.len() == MAX_CACHED_CHAINS {
            verified.clear();
        }
        // A copy, since the chain may be a slice that keeps a large message alive.
        verified.insert(Chain::from_der(chain.der()), principal.clone());
        debug_assert!(
            verified.len() <= MAX_CACHED_CHAINS,
            "peers cannot grow the cache without bound"
        );
        Ok(principal)
    }

    /// Who signed `message` for the purpose `domain`, if both the chain and the signature are
    /// valid. The signer's rights are left to the caller.
    pub fn verify_signed(
        &self,
        chain: &Chain,
        domain: &str,
        message: &[u8],
        signature: &Signature,
    ) -> Result<Arc<Principal>> {
        let signer = self.verify(chain)?;
        if !signer.key.verify(domain, message, signature) {
            let name = &signer.name;
            return Err(not_permitted(format!("{name} did not sign the {domain}")));
        }
        Ok(signer)
    }

    fn verify_uncached(&self, chain: &Chain) -> Result<Principal> {
        if !(1..=MAX_CHAIN_LENGTH).contains(&chain.der().len()) {
            return Err(not_permitted(format!(
                "a credential needs 1 to {MAX_CHAIN_LENGTH} certificates"
            )));
        }
        let (mut terms, mut key) = (self.terms().clone(), self.key());
        let mut lineage = Vec::new();
        for der in chain.der().iter().rev() {
            if der.len() > MAX_CERTIFICATE_BYTES {
                return Err(Error::too_large("certificate", der.len(), "8 KiB"));
            }
            let certificate = Certificate::parse(der).ok_or_else(|| {
                not_permitted("the certificate is not in a form that this version of Quorate knows")
            })?;
            if !certificate.is_signed_by(&key) {
                return Err(not_permitted(format!(
                    "the certificate of {} was not issued by this cluster",
                    certificate.terms.name
                )));
            }
            certificate.terms.check_within(&terms)?;
            (terms, key) = (certificate.terms, certificate.key);
            lineage.insert(0, terms.name.clone());
        }
        debug_assert!(
            terms.check_within(self.terms()).is_ok(),
            "no chain of delegations grants more than the root has"
        );
        let Terms {
            name,
            role,
            rights,
            delegate,
            not_after,
        } = terms;
        Ok(Principal {
            name,
            key,
            role,
            rights,
            delegate,
            not_after,
            lineage,
        })
    }
}

impl fmt::Debug for Root {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Root({:?})", self.key())
    }
}
