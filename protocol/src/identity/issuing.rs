//! Writing certificates, as the root or as a delegate. Neither needs the cluster to be reachable.

use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{Error, Result};
use rand::Rng;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyUsagePurpose, SanType};

use super::certificate::URI_PREFIX;
use super::{
    Authority, Chain, Credential, DAY, PublicKey, Role, Root, SecretKey, Terms, check_name,
};
use crate::ids::Time;

/// The root cannot be renewed, so it is valid for a hundred years.
const ROOT_LIFETIME_DAYS: u32 = 36_525;

/// Quorate ignores the start of a lifetime, but other tools check it, on clocks that may be behind.
const BACKDATING: Duration = DAY;

impl Authority {
    /// The root of a new cluster.
    pub fn generate(rng: &mut (impl Rng + ?Sized), now: Time) -> Result<Self> {
        let key = SecretKey::generate(rng);
        let name = format!("quorate-root-{:?}", key.public());
        let terms = Terms::administrator(&name, now + DAY * ROOT_LIFETIME_DAYS);
        let der = write(&terms, key.public(), &name, &key, now)?;
        Self::from_root(Root::from_der(&der)?, key)
    }

    /// A new key with its certificate.
    pub fn issue(
        &self,
        terms: &Terms,
        rng: &mut (impl Rng + ?Sized),
        now: Time,
    ) -> Result<Credential> {
        let key = SecretKey::generate(rng);
        let chain = self.certify(terms, key.public(), now)?;
        Credential::new(self.root().clone(), chain, key)
    }

    /// A certificate for a key that its holder already has, as in a renewal.
    pub fn certify(&self, terms: &Terms, key: PublicKey, now: Time) -> Result<Chain> {
        check_name("certificate", &terms.name)?;
        terms.rights.check_names()?;
        terms.check_within(self.terms())?;
        let chain = self.certify_unchecked(terms, key, now)?;
        self.root().verify(&chain)?;
        Ok(chain)
    }

    /// Signs without the rule of delegation, so that tests can show that verifiers enforce it.
    pub fn certify_unchecked(&self, terms: &Terms, key: PublicKey, now: Time) -> Result<Chain> {
        let der = write(terms, key, &self.terms().name, self.key(), now)?;
        Ok(Chain::from_der(
            [&der].into_iter().chain(self.chain().der()),
        ))
    }
}

/// Encodes and signs one certificate. The caller checks that the issuer may grant its terms.
fn write(
    terms: &Terms,
    key: PublicKey,
    issuer_name: &str,
    issuer_key: &SecretKey,
    now: Time,
) -> Result<Bytes> {
    let failed = |error| Error::invalid(format!("could not write the certificate: {error}"));
    let start_of_1970 = rcgen::date_time_ymd(1970, 1, 1);
    let date_time = |time: Time| start_of_1970 + Duration::from_secs(time.seconds());
    let mut parameters = named(&terms.name);
    parameters.not_before = date_time(now.min(terms.not_after)) - BACKDATING;
    parameters.not_after = date_time(terms.not_after);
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
