//! Parses X.509 certificates, which are untrusted input until their chain is verified.
//!
//! The name is the subject's common name, and a delegate is a CA. The role and the rights are URIs
//! among the subject's alternative names, where `openssl x509 -text` shows them:
//! `urn:quorate:1:client`, `urn:quorate:1:read:users`. The 1 is the format's version.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::{PublicKey, Role, Terms, check_name};
use crate::ids::Time;

pub(super) const URI_PREFIX: &str = "urn:quorate:1:";

/// Certificates in DER, the holder's first, without the root's. Unverified, and cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Chain(Arc<[Bytes]>);

impl Chain {
    /// Copies the certificates, without parsing them.
    pub fn from_der<D: AsRef<[u8]>>(certificates: impl IntoIterator<Item = D>) -> Self {
        let copy = |der: D| Bytes::copy_from_slice(der.as_ref());
        Self(certificates.into_iter().map(copy).collect())
    }

    /// The certificates, the holder's first.
    pub fn der(&self) -> &[Bytes] {
        &self.0
    }
}

/// What one certificate claims.
pub(super) struct Certificate {
    pub terms: Terms,
    pub key: PublicKey,
    signed_part: Vec<u8>,
    signature: Vec<u8>,
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let ([], x509) = x509_parser::parse_x509_certificate(der).ok()? else {
            return None;
        };
        let key = x509.public_key();
        if key.algorithm.algorithm != OID_SIG_ED25519
            || x509.signature_algorithm.algorithm != OID_SIG_ED25519
        {
            return None;
        }
        Some(Self {
            terms: read_terms(&x509)?,
            key: PublicKey(key.subject_public_key.data.as_ref().try_into().ok()?),
            signed_part: x509.tbs_certificate.as_ref().to_vec(),
            signature: x509.signature_value.data.to_vec(),
        })
    }

    pub(super) fn is_signed_by(&self, issuer: &PublicKey) -> bool {
        issuer.verify_bare(&self.signed_part, &self.signature)
    }
}

fn read_terms(x509: &X509Certificate<'_>) -> Option<Terms> {
    let name = x509.subject().iter_common_name().next()?.as_str().ok()?;
    check_name("certificate", name).ok()?;
    let mut role = None;
    let mut grants = Vec::new();
    for alternative in &x509.subject_alternative_name().ok()??.value.general_names {
        let GeneralName::URI(uri) = alternative else {
            continue;
        };
        match uri.strip_prefix(URI_PREFIX)? {
            "node" => role = Some(Role::Node),
            "client" => role = Some(Role::Client),
            grant => grants.push(grant.parse().ok()?),
        }
    }
    let seconds = u64::try_from(x509.validity().not_after.timestamp()).ok()?;
    Some(Terms {
        name: name.to_owned(),
        role: role?,
        rights: grants.into_iter().collect(),
        delegate: x509.is_ca(),
        not_after: Time(seconds.checked_mul(1_000_000)?),
    })
}
