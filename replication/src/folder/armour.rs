//! Certificates, keys and catalogs as PEM text, which `openssl` reads and which survives being mailed.
//!
//! Errors name the file and never quote it, since it may hold a key.

use std::path::Path;

use pem::{EncodeConfig, LineEnding, Pem};
use quorate_engine::{Error, Result};
use zeroize::Zeroizing;

use super::files;
use quorate_protocol::catalog::Catalog;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::identity::{Chain, Root, SecretKey};
use quorate_protocol::ids::Digest;

const CERTIFICATE: &str = "CERTIFICATE";
const KEY: &str = "PRIVATE KEY";
/// An encoded catalog, then the hash of that encoding.
const CATALOG: &str = "QUORATE CATALOG";

/// A value that is stored as PEM blocks.
pub(super) trait Armoured: Sized {
    const NOUN: &str;

    fn to_pem(&self) -> Zeroizing<String>;

    fn from_pem(text: &[u8]) -> Option<Self>;

    /// Decodes `text`, which came from `path`.
    fn parse(text: &[u8], path: &Path) -> Result<Self> {
        let unreadable =
            || Error::damaged(path, None, format!("its {} cannot be read", Self::NOUN));
        Self::from_pem(text).ok_or_else(unreadable)
    }

    fn load(path: &Path) -> Result<Self> {
        Self::parse(&files::read_required(path)?, path)
    }

    fn store(&self, path: &Path) -> Result<()> {
        files::replace(path, self.to_pem().as_bytes())
    }
}

impl Armoured for Chain {
    const NOUN: &str = "certificate";

    fn to_pem(&self) -> Zeroizing<String> {
        let blocks = self.der().iter().map(|der| block(CERTIFICATE, der));
        Zeroizing::new(blocks.collect())
    }

    fn from_pem(text: &[u8]) -> Option<Self> {
        blocks(CERTIFICATE, text).map(|blocks| Self::from_der(blocks.iter().map(|der| &der[..])))
    }
}

impl Armoured for Root {
    const NOUN: &str = "root certificate";

    fn to_pem(&self) -> Zeroizing<String> {
        block(CERTIFICATE, self.der()).into()
    }

    fn from_pem(text: &[u8]) -> Option<Self> {
        Self::from_der(blocks(CERTIFICATE, text)?.first()?).ok()
    }
}

impl Armoured for SecretKey {
    const NOUN: &str = "private key";

    fn to_pem(&self) -> Zeroizing<String> {
        block(KEY, &self.to_pkcs8()).into()
    }

    fn from_pem(text: &[u8]) -> Option<Self> {
        Self::from_pkcs8(blocks(KEY, text)?.first()?)
    }
}

impl Armoured for Catalog {
    const NOUN: &str = "catalog";

    fn to_pem(&self) -> Zeroizing<String> {
        let encoded = encode(self);
        block(CATALOG, &[&encoded[..], &Digest::of(&encoded).0].concat()).into()
    }

    fn from_pem(text: &[u8]) -> Option<Self> {
        let blocks = blocks(CATALOG, text)?;
        let (encoded, hash) = blocks.first()?.split_last_chunk()?;
        (Digest::of(encoded).0 == *hash).then(|| decode(encoded).ok())?
    }
}

/// Reads a file of certificates, without verifying them.
pub fn read_chain(path: &Path) -> Result<Chain> {
    let chain = files::read(path)?.and_then(|text| Chain::from_pem(&text));
    chain.ok_or_else(|| Error::invalid(format!("there is no certificate in {}", path.display())))
}

/// Writes certificates to a new file.
pub fn write_chain(path: &Path, chain: &Chain) -> Result<()> {
    files::create(path, chain.to_pem().as_bytes())
}

fn block(tag: &str, contents: &[u8]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    let block = Pem::new(tag, contents);
    let text = pem::encode_config(&block, config);
    drop(Zeroizing::new(block.into_contents()));
    text
}

/// The contents of the blocks with this tag, if there is at least one.
fn blocks(tag: &str, text: &[u8]) -> Option<Vec<Zeroizing<Vec<u8>>>> {
    let all = pem::parse_many(text).ok()?.into_iter();
    let tagged = all.filter(|block| block.tag() == tag);
    let contents: Vec<_> = tagged.map(|block| block.into_contents().into()).collect();
    (!contents.is_empty()).then_some(contents)
}
