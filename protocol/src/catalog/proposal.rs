//! A change as its author signed it, and how the author learns what became of it.
//!
//! An administrator's proposal applies only to the catalog that it was written against. So it can
//! apply at most once however often it is sent, and the next catalog shows for good whether it did.

use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, Change};
use crate::codec::encode;
use crate::identity::{Chain, Credential, Principal, Root, Signature};
use crate::ids::{Digest, Epoch, KeyspaceId};

const DOMAIN: &str = "catalog proposal";
/// For how many epochs a catalog remembers the proposal behind each.
const REMEMBERED_EPOCHS: usize = 128;

/// A signed request for one change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The epoch of the catalog that it was written against.
    pub base: Epoch,
    /// What it asks for.
    pub change: Change,
    /// Tells apart two calls that ask for the same thing.
    nonce: u64,
    /// For the charters that the change alters.
    charters: Vec<(KeyspaceId, Signature)>,
    /// Its author's certificates.
    pub chain: Chain,
    signature: Signature,
}

/// What a catalog shows of an administrator's proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The catalog is too old to tell.
    Pending,
    /// It made the epoch after its base.
    Committed,
    /// Another change came first. This one will never apply.
    Overtaken,
    /// Too many epochs have passed to tell.
    Forgotten,
}

impl Proposal {
    /// Fails if the change does not apply to `base`.
    pub fn new(base: &Catalog, change: Change, nonce: u64, author: &Credential) -> Result<Self> {
        let next = base.apply(&change, &author.principal)?;
        let charters = base.sign_charters(&next, author)?;
        Ok(Self::unchecked(base.epoch, change, charters, nonce, author))
    }

    /// Signs without checking that the change applies, as a lying author could.
    pub fn unchecked(
        base: Epoch,
        change: Change,
        charters: Vec<(KeyspaceId, Signature)>,
        nonce: u64,
        author: &Credential,
    ) -> Self {
        let chain = author.chain.clone();
        let id = identify(&(base, &change, nonce, &charters, &chain));
        let signature = author.sign(DOMAIN, &id.0);
        Self {
            base,
            change,
            nonce,
            charters,
            chain,
            signature,
        }
    }

    /// The digest that its author signs, and by which a catalog remembers it.
    pub fn id(&self) -> Digest {
        identify(&(
            self.base,
            &self.change,
            self.nonce,
            &self.charters,
            &self.chain,
        ))
    }

    /// Its author, if the certificates and the signature are sound.
    pub fn verify(&self, root: &Root) -> Result<Arc<Principal>> {
        root.verify_signed(&self.chain, DOMAIN, &self.id().0, &self.signature)
    }
}

fn identify(contents: &impl Serialize) -> Digest {
    Digest::of_parts(DOMAIN, &[&encode(contents)])
}

impl Catalog {
    /// The catalog after a proposal that won its vote, or why it aborts.
    pub fn commit(&self, proposal: &Proposal, root: &Root) -> Result<Self> {
        let author = proposal.verify(root)?;
        if !proposal.change.is_report() && proposal.base != self.epoch {
            return Err(Error::new(
                ErrorKind::Conflict,
                "the catalog changed in the meantime",
            ));
        }
        let mut next = self.apply(&proposal.change, &author)?;
        next.attach(&proposal.chain, &proposal.charters, root)?;
        next.recent.insert(next.epoch, proposal.id());
        if next.recent.len() > REMEMBERED_EPOCHS {
            next.recent.pop_first();
        }
        Ok(next)
    }

    /// What this catalog shows of an administrator's proposal.
    pub fn outcome(&self, proposal: &Proposal) -> Outcome {
        let epoch = proposal.base.next();
        let forgotten =
            self.recent.len() == REMEMBERED_EPOCHS && self.recent.range(..=epoch).next().is_none();
        if self.epoch < epoch {
            Outcome::Pending
        } else if self.recent.get(&epoch) == Some(&proposal.id()) {
            Outcome::Committed
        } else if forgotten {
            Outcome::Forgotten
        } else {
            Outcome::Overtaken
        }
    }
}
