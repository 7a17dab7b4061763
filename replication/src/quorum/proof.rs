//! Clients' signatures, in keyspaces whose nodes may be faulty. Elsewhere nothing is signed.
//!
//! Only clients sign, so a node can withhold or replay what they said but cannot make it up. One
//! signature covers a whole intent: each row proves its place in it by a path in a hash tree.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::intent::{Change, Content, Intent};
use super::outcome::{Commit, Decision, Outcome, Proposal, Row, Skipped};
use super::version::{Ballot, Version};
use crate::catalog::KeyspaceEntry;
use crate::codec::encode;
use crate::identity::{Chain, Credential, Right, Signature};
use crate::ids::Digest;

const DOMAIN: &str = "quorum";
const MAX_REMEMBERED: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed(Arc<(Chain, Signature)>);

/// The hashes beside the way from a leaf to the root, each with whether it is on the left.
pub type Path = Vec<(bool, Digest)>;

/// Shows that some writer has used a version, so that a node cannot run the clock out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    digest: Option<Digest>,
    signed: Option<Signed>,
}

#[derive(Serialize)]
enum Claim<'a> {
    Intent(Version, Option<Digest>),
    Proposal(Version, Ballot, &'a Outcome),
    Decision(Version, &'a Outcome),
}

/// The signatures that were found good. Clones share them.
#[derive(Clone, Default)]
pub struct Verified(Arc<Mutex<BTreeSet<Digest>>>);

/// Signs and checks for one keyspace.
#[derive(Clone, Copy)]
pub struct Notary<'a> {
    pub entry: &'a KeyspaceEntry,
    pub credential: &'a Credential,
    pub verified: &'a Verified,
}

impl Notary<'_> {
    pub fn is_needed(&self) -> bool {
        self.entry.policy.faulty() > 0
    }

    pub fn sign_intent(&self, intent: &mut Intent) {
        intent.signed = self.sign(&Claim::Intent(intent.version, self.stamp(intent).digest));
    }

    /// The intent is genuine if this stamp is.
    pub fn stamp(&self, intent: &Intent) -> Stamp {
        let body = || encode(&(&intent.changes, &intent.guards));
        Stamp {
            version: intent.version,
            digest: self.is_needed().then(|| Digest::of(&body())),
            signed: intent.signed.clone(),
        }
    }

    pub fn check_stamp(&self, stamp: &Stamp) -> bool {
        self.check(&Claim::Intent(stamp.version, stamp.digest), &stamp.signed)
    }

    /// The outcome that applies all of `intent` but `skipped`.
    pub fn commit(&self, intent: &Intent, skipped: Skipped) -> Outcome {
        let root = || Tree::over(&skipped.rest_of(intent)).root();
        let root = self.is_needed().then(root);
        Outcome::Commit { skipped, root }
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
        self.check(&claim, &proposal.signed)
    }

    pub fn decide(&self, version: Version, outcome: Outcome) -> Decision {
        let signed = self.sign(&Claim::Decision(version, &outcome));
        Decision { outcome, signed }
    }

    pub fn check_decision(&self, version: Version, decision: &Decision) -> bool {
        let claim = Claim::Decision(version, &decision.outcome);
        self.check(&claim, &decision.signed)
    }

    /// A row for each change, unless the commit is not genuine.
    pub fn rows_of(&self, commit: &Commit) -> Option<Vec<Row>> {
        let Outcome::Commit { root, .. } = commit.decision.outcome else {
            return None;
        };
        let tree = self.is_needed().then(|| Tree::over(&commit.changes));
        let row = |(position, change): (usize, &Change)| Row {
            version: commit.version,
            content: change.content,
            proof: (tree.as_ref())
                .map(|tree| Arc::new((commit.decision.clone(), tree.path(position)))),
        };
        (tree.as_ref().map(Tree::root) == root
            && self.check_decision(commit.version, &commit.decision))
        .then(|| commit.changes.iter().enumerate().map(row).collect())
    }

    pub fn check_row(&self, key: &[u8], row: &Row) -> bool {
        if !self.is_needed() {
            return true;
        }
        let Some((decision, path)) = row.proof.as_deref() else {
            return false;
        };
        let climb = |own, &(is_left, other): &(bool, Digest)| match is_left {
            true => branch(other, own),
            false => branch(own, other),
        };
        let reached = path.iter().fold(leaf(key, &row.content), climb);
        matches!(decision.outcome, Outcome::Commit { root, .. } if root == Some(reached))
            && self.check_decision(row.version, decision)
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

/// Each level of a hash tree, from the leaves up. A hash without a neighbour moves up as it is.
struct Tree(Vec<Vec<Digest>>);

impl Tree {
    fn over(changes: &[Change]) -> Self {
        let leaves = changes
            .iter()
            .map(|change| leaf(&change.key, &change.content));
        let join = |pair: &[Digest]| pair.get(1).map_or(pair[0], |&right| branch(pair[0], right));
        let above =
            |level: &Vec<Digest>| (level.len() > 1).then(|| level.chunks(2).map(join).collect());
        Self(std::iter::successors(Some(leaves.collect()), above).collect())
    }

    fn root(&self) -> Digest {
        let top = self.0.last().and_then(|level| level.first());
        top.copied().unwrap_or_default()
    }

    fn path(&self, position: usize) -> Path {
        let beside = |(height, level): (usize, &Vec<Digest>)| {
            let own = position >> height;
            level.get(own ^ 1).map(|&other| (own & 1 == 1, other))
        };
        self.0.iter().enumerate().filter_map(beside).collect()
    }
}

fn leaf(key: &[u8], content: &Option<Content>) -> Digest {
    Digest::of_parts("quorum leaf", &[key, &encode(content)])
}

fn branch(left: Digest, right: Digest) -> Digest {
    Digest::of_parts("quorum branch", &[&left.0, &right.0])
}
