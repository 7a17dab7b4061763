//! Certificates as X.509 DER: writing one, and reading one without trusting it.
//!
//! The name is the subject's common name, and a delegate is a CA. The role and the rights are URIs
//! among the subject's alternative names, where `openssl x509 -text` shows them:
//! `urn:quorate:1:client`, `urn:quorate:1:read:users`. The 1 is the format's version.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{Error, Result};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyUsagePurpose, SanType};
use serde::{Deserialize, Serialize};
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::{DAY, PublicKey, Role, SecretKey, Terms, check_name};
use crate::ids::Time;

const URI_PREFIX: &str = "urn:quorate:1:";

/// Tools that do check the start of a lifetime should allow for clocks that differ.
const BACKDATING: Duration = DAY;

/// Certificates in DER, the holder's first, without the root's. Unverified, and cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Chain(Arc<[Bytes]>);

impl Chain {
    pub fn from_der<D: AsRef<[u8]>>(certificates: impl IntoIterator<Item = D>) -> Self {
        let copy = |der: D| Bytes::copy_from_slice(der.as_ref());
        Self(certificates.into_iter().map(copy).collect())
    }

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
    pub fn parse(der: &[u8]) -> Option<Self> {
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

    pub fn is_signed_by(&self, issuer: &PublicKey) -> bool {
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

/// Signs whatever it is asked to. Whether the issuer may grant it is the caller's question.
pub(super) fn sign(
    terms: &Terms,
    key: PublicKey,
    issuer_name: &str,
    issuer_key: &SecretKey,
    now: Time,
) -> Result<Bytes> {
    let failed = |error| Error::invalid(format!("could not write the certificate: {error}"));
    let start_of_1970 = rcgen::date_time_ymd(1970, 1, 1);
    let moment = |time: Time| start_of_1970 + Duration::from_secs(time.seconds());
    let mut parameters = named(&terms.name);
    parameters.not_before = moment(now.min(terms.not_after)) - BACKDATING;
    parameters.not_after = moment(terms.not_after);
    let serial = blake3::keyed_hash(&key.0, &now.0.to_le_bytes());
    parameters.serial_number = Some(serial.as_bytes()[..16].to_vec().into());
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters.is_ca = IsCa::ExplicitNoCa;
    if terms.delegate {
        parameters.key_usages.push(KeyUsagePurpose::KeyCertSign);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    let role = match terms.role {
        Role::Node => "node",
        Role::Client => "client",
    };
    let grants = terms.rights.iter().map(ToString::to_string);
    for claim in [role.to_owned()].into_iter().chain(grants) {
        let uri = format!("{URI_PREFIX}{claim}").try_into().map_err(failed)?;
        parameters.subject_alt_names.push(SanType::URI(uri));
    }
    parameters.use_authority_key_identifier_extension = true;
    let signer = Signer(issuer_key.public(), issuer_key);
    let issuer = rcgen::Issuer::new(named(issuer_name), signer);
    let certificate = parameters
        .signed_by(&Subject(key), &issuer)
        .map_err(failed)?;
    Ok(Bytes::copy_from_slice(certificate.der()))
}

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

struct Subject(PublicKey);

struct Signer<'a>(PublicKey, &'a SecretKey);

impl rcgen::PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        &self.0.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl rcgen::PublicKeyData for Signer<'_> {
    fn der_bytes(&self) -> &[u8] {
        &self.0.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl rcgen::SigningKey for Signer<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.1.sign_bare(message).to_vec())
    }
}
