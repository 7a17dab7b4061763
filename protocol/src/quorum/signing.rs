//! Signing and verifying, in keyspaces whose nodes may be Byzantine. Elsewhere nothing is signed,
//! and every signature check passes.
//!
//! Only clients sign, so a node can withhold or replay what they said but cannot make it up. The
//! writer signs once for a whole intent, and each row proves its place there by a path in a Merkle
//! tree. Whoever decides the intent signs only which of its changes apply.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::intent::{Change, Intent};
use super::merkle::MerkleTree;
use super::outcome::{Commit, Decision, Outcome, Proposal, Row, RowProof};
use super::signed::{Signed, Stamp};
use super::version::{Ballot, Version};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::encode;
use crate::identity::{Credential, Right, Root};
use crate::ids::Digest;

const DOMAIN: &str = "quorum";
const MAX_CACHED_SIGNATURES: usize = 4096;

/// What a signature says. The signed message is the keyspace's id followed by this.
#[derive(Serialize)]
enum Claim<'a> {
    Intent(Version, Option<(Digest, Digest)>),
    Proposal(Version, Ballot, &'a Outcome),
    Decision(Version, &'a Outcome),
}

/// Whether the keyspace's policy tolerates nodes that lie.
pub(super) fn is_byzantine(entry: &KeyspaceEntry) -> bool {
    entry.policy.faulty() > 0
}

/// The intent is genuine if this stamp is.
pub(super) fn stamp_of(entry: &KeyspaceEntry, intent: &Intent) -> Stamp {
    let digests = || {
        let root = MerkleTree::over(&intent.changes).root();
        (root, Digest::of(&encode(&intent.read_set)))
    };
    Stamp {
        version: intent.version,
        digests: is_byzantine(entry).then(digests),
        signed: intent.signed.clone(),
    }
}

/// Signs for one keyspace.
#[derive(Clone, Copy)]
pub struct Signer<'a> {
    entry: &'a KeyspaceEntry,
    credential: &'a Credential,
}

impl<'a> Signer<'a> {
    /// Does not check the credential's rights: whoever verifies does.
    pub fn new(entry: &'a KeyspaceEntry, credential: &'a Credential) -> Self {
        Self { entry, credential }
    }

    /// Signs the version, the changes and the read set.
    pub fn sign_intent(self, intent: &mut Intent) {
        let digests = stamp_of(self.entry, intent).digests;
        intent.signed = self.sign(&Claim::Intent(intent.version, digests));
    }

    /// A signed proposal that the intent `version` end in `outcome`.
    pub fn propose(self, version: Version, ballot: Ballot, outcome: Outcome) -> Proposal {
        let signed = self.sign(&Claim::Proposal(version, ballot, &outcome));
        Proposal {
            ballot,
            outcome,
            signed,
        }
    }

    /// A signed announcement that the intent `version` has ended in `outcome`.
    pub fn decide(self, version: Version, outcome: Outcome) -> Decision {
        let signed = self.sign(&Claim::Decision(version, &outcome));
        Decision { outcome, signed }
    }

    fn sign(self, claim: &Claim) -> Option<Signed> {
        is_byzantine(self.entry).then(|| {
            let message = encode(&(self.entry.id, claim));
            let signature = self.credential.sign(DOMAIN, &message);
            Signed::new(self.credential.chain.clone(), signature)
        })
    }
}

/// The signatures that were found good. All rows of one intent carry the same two.
#[derive(Default)]
pub(super) struct SignatureCache(Mutex<BTreeSet<Digest>>);

impl SignatureCache {
    fn contains(&self, digest: &Digest) -> bool {
        self.0.lock().contains(digest)
    }

    fn insert(&self, digest: Digest) {
        let mut digests = self.0.lock();
        if digests.len() == MAX_CACHED_SIGNATURES {
            digests.clear();
        }
        digests.insert(digest);
    }
}

/// Checks signatures for one keyspace.
#[derive(Clone, Copy)]
pub(crate) struct Verifier<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) entry: &'a KeyspaceEntry,
    pub(super) root: &'a Root,
    pub(super) cache: &'a SignatureCache,
}

impl Verifier<'_> {
    pub(super) fn check_stamp(self, stamp: &Stamp) -> bool {
        let claim = Claim::Intent(stamp.version, stamp.digests);
        self.check(&claim, stamp.signed.as_ref())
    }

    pub(super) fn check_proposal(self, version: Version, proposal: &Proposal) -> bool {
        let claim = Claim::Proposal(version, proposal.ballot, &proposal.outcome);
        proposal.outcome.suits(version) && self.check(&claim, proposal.signed.as_ref())
    }

    pub(super) fn check_decision(self, version: Version, decision: &Decision) -> bool {
        let claim = Claim::Decision(version, &decision.outcome);
        decision.outcome.suits(version) && self.check(&claim, decision.signed.as_ref())
    }

    /// A row for each change, applied or not. `None` if the commit is not genuine.
    pub(super) fn rows_of(self, commit: &Commit) -> Option<Vec<Row>> {
        let Commit {
            stamp,
            decision,
            changes,
        } = commit;
        let tree = is_byzantine(self.entry).then(|| MerkleTree::over(changes));
        let prove = |position| {
            let (writer, decider) = (stamp.signed.as_ref()?, decision.signed.as_ref()?);
            let other_chain = Some(decider.chain()).filter(|&chain| chain != writer.chain());
            Some(Arc::new(RowProof {
                position: position as u32,
                path: tree.as_ref()?.path(position),
                read_set: stamp.digests?.1,
                writer: writer.clone(),
                outcome: decision.outcome.clone(),
                decider: (other_chain.cloned(), *decider.signature()),
            }))
        };
        let row = |(position, change): (usize, &Change)| Row {
            version: stamp.version,
            content: change.content,
            proof: prove(position),
        };
        let is_genuine = tree.as_ref().map(MerkleTree::root) == stamp.digests.map(|(root, _)| root)
            && decision.outcome.is_commit()
            && self.check_stamp(stamp)
            && self.check_decision(stamp.version, decision);
        is_genuine.then(|| changes.iter().enumerate().map(row).collect())
    }

    pub(super) fn check_row(self, key: &Bytes, row: &Row) -> bool {
        if !is_byzantine(self.entry) {
            return true;
        }
        let Some(proof) = &row.proof else {
            return false;
        };
        let position = proof.position as usize;
        let change = Change {
            key: key.clone(),
            content: row.content,
        };
        let root = MerkleTree::root_from(position, &change, &proof.path);
        let written = Claim::Intent(row.version, Some((root, proof.read_set)));
        let decided = Claim::Decision(row.version, &proof.outcome);
        let chain = proof.decider.0.as_ref().unwrap_or(proof.writer.chain());
        proof.outcome.applies(position)
            && self.check(&written, Some(&proof.writer))
            && self.check(&decided, Some(&Signed::new(chain.clone(), proof.decider.1)))
    }

    /// What a revoked writer signed may be old and good, or made since for a Byzantine node to
    /// show. It counts only on the word of an honest node.
    pub(super) fn is_revoked(self, writer: Option<&Signed>) -> bool {
        !self.catalog.revoked.is_empty()
            && writer.is_some_and(|writer| {
                let signer = self.root.verify(writer.chain());
                !signer.is_ok_and(|signer| self.catalog.check_admitted(&signer).is_ok())
            })
    }

    /// Expiry and revocation do not matter here: data outlives the certificate that wrote it.
    fn check(self, claim: &Claim, signed: Option<&Signed>) -> bool {
        if !is_byzantine(self.entry) {
            return true;
        }
        let Some(signed) = signed else { return false };
        let message = encode(&(self.entry.id, claim));
        let digest = Digest::of_parts("verified", &[&message, &encode(signed)]);
        if self.cache.contains(&digest) {
            return true;
        }
        let (chain, signature) = (signed.chain(), signed.signature());
        let Ok(signer) = self.root.verify_signed(chain, DOMAIN, &message, signature) else {
            return false;
        };
        // A reader must be able to resolve the intents that block it, so it may sign outcomes.
        let may = |right| signer.may(right, &self.entry.name);
        let is_entitled =
            may(Right::Write) || may(Right::Read) && !matches!(claim, Claim::Intent(..));
        if is_entitled {
            self.cache.insert(digest);
        }
        is_entitled
    }
}
