//! The signatures that records carry where nodes may be Byzantine.
//!
//! [`signing`](super::signing) makes and checks them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::version::Version;
use crate::identity::{Chain, Signature};
use crate::ids::Digest;

/// A client's signature, with its certificates. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed(Arc<(Chain, Signature)>);

/// Shows that some writer made an intent of this version, without the intent itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The intent's version.
    pub version: Version,
    /// The root of the Merkle tree over its changes, and the hash of its read set.
    pub(super) digests: Option<(Digest, Digest)>,
    pub(super) signed: Option<Signed>,
}

impl Signed {
    pub(super) fn new(chain: Chain, signature: Signature) -> Self {
        Self(Arc::new((chain, signature)))
    }

    pub(super) fn chain(&self) -> &Chain {
        &self.0.0
    }

    pub(super) fn signature(&self) -> &Signature {
        &self.0.1
    }
}
