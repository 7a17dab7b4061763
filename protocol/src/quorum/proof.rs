//! Clients' signatures, in keyspaces whose nodes may be faulty. Elsewhere nothing is signed.
//!
//! Only clients sign, so a node can withhold or replay what they said but cannot make it up. The
//! writer signs once for a whole intent, and each row proves its place there by a path in a hash
//! tree. Whoever decides the intent signs only which of its changes apply.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::intent::{Change, Intent};
use super::outcome::{Commit, Decision, Outcome, Proposal, Row};
use super::tree::{Path, Tree};
use super::version::{Ballot, Version};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::encode;
use crate::identity::{Chain, Credential, Right, Signature};
use crate::ids::Digest;

const DOMAIN: &str = "quorum";
const MAX_REMEMBERED: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed(Arc<(Chain, Signature)>);

/// Shows that some writer made an intent of this version, without the intent itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    /// The root of the tree over its changes, and the hash of its guards.
    digests: Option<(Digest, Digest)>,
    signed: Option<Signed>,
}

/// Shows that a row is a change of a signed intent, and that this change was decided to apply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    position: u32,
    path: Path,
    guards: Digest,
    writer: Signed,
    outcome: Outcome,
    /// The certificates are left out if they are the writer's.
    decider: (Option<Chain>, Signature),
}

#[derive(Serialize)]
enum Claim<'a> {
    Intent(Version, Option<(Digest, Digest)>),
    Proposal(Version, Ballot, &'a Outcome),
    Decision(Version, &'a Outcome),
}

/// The signatures that were found good. Clones share them.
#[derive(Clone, Default)]
pub struct Verified(Arc<Mutex<BTreeSet<Digest>>>);

/// Signs and checks for one keyspace.
#[derive(Clone, Copy)]
pub struct Notary<'a> {
    pub catalog: &'a Catalog,
    pub entry: &'a KeyspaceEntry,
    pub credential: &'a Credential,
    pub verified: &'a Verified,
}

impl Notary<'_> {
    pub fn is_needed(&self) -> bool {
        self.entry.policy.faulty() > 0
    }

    pub fn sign_intent(&self, intent: &mut Intent) {
        intent.signed = self.sign(&Claim::Intent(intent.version, self.stamp(intent).digests));
    }

    /// The intent is genuine if this stamp is.
    pub fn stamp(&self, intent: &Intent) -> Stamp {
        let digests = || {
            (
                Tree::over(&intent.changes).root(),
                Digest::of(&encode(&intent.guards)),
            )
        };
        Stamp {
            version: intent.version,
            digests: self.is_needed().then(digests),
            signed: intent.signed.clone(),
        }
    }

    pub fn check_stamp(&self, stamp: &Stamp) -> bool {
        self.check(&Claim::Intent(stamp.version, stamp.digests), &stamp.signed)
    }

    pub fn propose(&self, version: Version, ballot: Ballot, outcome: Outcome) -> Proposal {
        let signed = self.sign(&Claim::Proposal(version, ballot, &outcome));
        Proposal {
            ballot,
            outcome,
            signed,
        }
    }

    pub fn check_proposal(&self, version: Version, proposal: &Proposal) -> bool {
        let claim = Claim::Proposal(version, proposal.ballot, &proposal.outcome);
        proposal.outcome.suits(version) && self.check(&claim, &proposal.signed)
    }

    pub fn decide(&self, version: Version, outcome: Outcome) -> Decision {
        let signed = self.sign(&Claim::Decision(version, &outcome));
        Decision { outcome, signed }
    }

    pub fn check_decision(&self, version: Version, decision: &Decision) -> bool {
        let claim = Claim::Decision(version, &decision.outcome);
        decision.outcome.suits(version) && self.check(&claim, &decision.signed)
    }

    /// A row for each change, applied or not, unless the commit is not genuine.
    pub fn rows_of(&self, commit: &Commit) -> Option<Vec<Row>> {
        let Commit {
            stamp,
            decision,
            changes,
        } = commit;
        let tree = self.is_needed().then(|| Tree::over(changes));
        let prove = |position| {
            let (writer, (chain, signature)) =
                (stamp.signed.clone()?, &*decision.signed.as_ref()?.0);
            Some(Arc::new(Proof {
                position: position as u32,
                path: tree.as_ref()?.path(position),
                guards: stamp.digests?.1,
                outcome: decision.outcome.clone(),
                decider: ((*chain != writer.0.0).then(|| chain.clone()), *signature),
                writer,
            }))
        };
        let row = |(position, change): (usize, &Change)| Row {
            version: stamp.version,
            content: change.content,
            proof: prove(position),
        };
        let is_genuine = tree.as_ref().map(Tree::root) == stamp.digests.map(|(root, _)| root)
            && decision.outcome.is_commit()
            && self.check_stamp(stamp)
            && self.check_decision(stamp.version, decision);
        is_genuine.then(|| changes.iter().enumerate().map(row).collect())
    }

    pub fn check_row(&self, key: &Bytes, row: &Row) -> bool {
        let Some(proof) = row.proof.as_deref().filter(|_| self.is_needed()) else {
            return !self.is_needed();
        };
        let (position, content) = (proof.position as usize, row.content);
        let change = Change {
            key: key.clone(),
            content,
        };
        let digests = Some((Tree::climb(position, &change, &proof.path), proof.guards));
        let chain = proof.decider.0.as_ref().unwrap_or(&proof.writer.0.0);
        let decider = Signed(Arc::new((chain.clone(), proof.decider.1)));
        proof.outcome.applies(position)
            && self.check(
                &Claim::Intent(row.version, digests),
                &Some(proof.writer.clone()),
            )
            && self.check(
                &Claim::Decision(row.version, &proof.outcome),
                &Some(decider),
            )
    }

    /// What a revoked writer signed may be old and good, or made since for a faulty node to show.
    /// It counts only on the word of an honest node.
    pub fn is_revoked(&self, writer: Option<&Signed>) -> bool {
        writer
            .filter(|_| !self.catalog.revoked.is_empty())
            .is_some_and(|writer| {
                let signer = self.credential.root.verify(&writer.0.0);
                !signer.is_ok_and(|signer| self.catalog.check_standing(&signer).is_ok())
            })
    }

    fn sign(&self, claim: &Claim) -> Option<Signed> {
        self.is_needed().then(|| {
            let message = encode(&(self.entry.id, claim));
            let signature = self.credential.sign(DOMAIN, &message);
            Signed(Arc::new((self.credential.chain.clone(), signature)))
        })
    }

    /// Expiry and revocation do not matter here: data outlives the certificate that wrote it.
    fn check(&self, claim: &Claim, signed: &Option<Signed>) -> bool {
        if !self.is_needed() {
            return true;
        }
        let Some(signed) = signed else { return false };
        let message = encode(&(self.entry.id, claim));
        let memo = Digest::of_parts("verified", &[&message, &encode(signed)]);
        if self.verified.0.lock().contains(&memo) {
            return true;
        }
        let (chain, signature) = &*signed.0;
        let Ok(signer) = self.credential.root.verify(chain) else {
            return false;
        };
        let may = |right| signer.may(right, &self.entry.name);
        let entitled = may(Right::Write) || may(Right::Read) && !matches!(claim, Claim::Intent(..));
        if !entitled || !signer.key.verify(DOMAIN, &message, signature) {
            return false;
        }
        let mut verified = self.verified.0.lock();
        if verified.len() == MAX_REMEMBERED {
            verified.clear();
        }
        verified.insert(memo);
        true
    }
}

impl Stamp {
    pub fn writer(&self) -> Option<&Signed> {
        self.signed.as_ref()
    }
}

impl Row {
    pub fn writer(&self) -> Option<&Signed> {
        self.proof.as_ref().map(|proof| &proof.writer)
    }
}
