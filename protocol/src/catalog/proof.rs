//! How a client that trusts one catalog comes to trust a later one, through any one node.
//!
//! Each member signs every catalog that it installs. A later catalog is believed once more members
//! of the trusted one have signed it than may be lying. The signers change with the membership, so
//! a node keeps the first catalog of each set of signers as a stepping stone, and the newest.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, MAX_MEMBERS, Style};
use crate::identity::{SecretKey, Signature};
use crate::ids::{Digest, Epoch, NodeId};

const DOMAIN: &str = "catalog attestation";

/// One member's signed statement that it has committed a catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    /// The epoch of that catalog.
    pub epoch: Epoch,
    /// The member that signed.
    pub node: NodeId,
    signature: Signature,
}

impl Attestation {
    /// Signs the digest of `catalog` with the key of `node`.
    pub fn new(catalog: &Catalog, node: NodeId, key: &SecretKey) -> Self {
        let signature = key.sign(DOMAIN, &catalog.digest().0);
        Self {
            epoch: catalog.epoch,
            node,
            signature,
        }
    }
}

/// Catalogs with their attestations. Unverified, except for the one that a node keeps itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof(BTreeMap<Epoch, Attested>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Attested {
    catalog: Arc<Catalog>,
    signatures: BTreeMap<NodeId, Signature>,
}

impl Catalog {
    /// The fewest members that can attest a later catalog. Stolen keys could do anything with a
    /// forged one, so this covers the most cautious keyspace, as far as a majority can.
    pub fn attestations_needed(&self) -> usize {
        let faulty = self.keyspaces.values().map(|entry| {
            let short_of_the_key = entry.policy.secret().unwrap_or(1) - 1;
            entry.policy.faulty().max(short_of_the_key)
        });
        let minority = self.voters().count() / 2;
        faulty
            .max()
            .unwrap_or(0)
            .min(minority)
            .max(self.default_tolerance())
            + 1
    }

    /// Whether someone who trusts this catalog can take the word of `signers`.
    ///
    /// A later keyspace may guard against more faulty nodes than this catalog knows of. A connected
    /// cluster commits only while a majority of its weight is up, so there it costs nothing to
    /// require that majority too.
    fn believes(&self, signers: &BTreeSet<NodeId>, evicted: &BTreeSet<NodeId>) -> bool {
        let (mut voters, mut total, mut signed) = (0, 0, 0);
        for (node, member) in self.voters().filter(|(node, _)| !evicted.contains(node)) {
            voters += 1;
            total += member.weight.0;
            signed += if signers.contains(&node) {
                member.weight.0
            } else {
                0
            };
        }
        let counts = |node: &&NodeId| self.members.contains_key(node) && !evicted.contains(node);
        signers.iter().filter(counts).count() >= self.attestations_needed().min(voters).max(1)
            && (self.style() == Style::Epidemic || 2 * signed > total)
    }

    /// Refuses a successor that only a member which it shuts out could prove. That member may
    /// never hear of it, and clients that trust this catalog would be left behind for good.
    pub fn check_provable(&self, next: &Self) -> Result<()> {
        if self.believes(&next.members.keys().copied().collect(), &BTreeSet::new()) {
            return Ok(());
        }
        Err(Error::invalid(
            "the member has too much of the vote to go at once, and clients would not believe the \
             rest; first use `quorate member transfer`, or else `quorate member evict`",
        ))
    }

    fn has_same_signers(&self, other: &Self) -> bool {
        let weights = |catalog: &Self| -> Vec<_> {
            catalog
                .members
                .iter()
                .map(|(&node, member)| (node, member.weight))
                .collect()
        };
        weights(self) == weights(other) && self.attestations_needed() == other.attestations_needed()
    }
}

impl Attested {
    fn convinces(&self, trusted: &Catalog) -> bool {
        if self.catalog.cluster != trusted.cluster || self.catalog.epoch <= trusted.epoch {
            return false;
        }
        let orders = self.catalog.evictions.iter().skip(trusted.evictions.len());
        let evicted = orders
            .take(MAX_MEMBERS)
            .filter(|order| order.is_sound(trusted.cluster))
            .flat_map(|order| order.nodes().iter().copied())
            .collect();
        let (digest, mut signers) = (self.catalog.digest(), BTreeSet::new());
        self.signatures.iter().any(|(&node, signature)| {
            let member = trusted.members.get(&node);
            member.is_some_and(|member| member.key.verify(DOMAIN, &digest.0, signature))
                && signers.insert(node)
                && trusted.believes(&signers, &evicted)
        })
    }

    fn is_sound(&self, digest: Digest, node: NodeId, signature: &Signature) -> bool {
        // A member attests its own removal too.
        let signer = self.catalog.member_or_former(node);
        signer.is_some_and(|member| member.key.verify(DOMAIN, &digest.0, signature))
    }
}

impl Proof {
    /// Adds a catalog that this node has installed. Any later ones were undone, and are dropped.
    pub fn record(&mut self, catalog: &Catalog) {
        self.0.split_off(&catalog.epoch.next());
        if self
            .0
            .get(&catalog.epoch)
            .is_none_or(|known| *known.catalog != *catalog)
        {
            let catalog = Arc::new(catalog.clone());
            self.0.insert(
                catalog.epoch,
                Attested {
                    catalog,
                    signatures: BTreeMap::new(),
                },
            );
        }
    }

    /// Adds an attestation. Returns whether it is new, sound, and of a catalog that is kept here.
    pub fn attest(&mut self, attestation: &Attestation) -> bool {
        let Attestation {
            epoch,
            node,
            signature,
        } = attestation;
        let Some(step) = self.0.get_mut(epoch) else {
            return false;
        };
        if step.signatures.contains_key(node)
            || !step.is_sound(step.catalog.digest(), *node, signature)
        {
            return false;
        }
        step.signatures.insert(*node, *signature);
        self.prune(*epoch);
        true
    }

    /// Once the catalog of `epoch` is convincing, those before it are needed only as stepping stones.
    fn prune(&mut self, epoch: Epoch) {
        let newest = &self.0[&epoch];
        let signers = newest.signatures.keys().copied().collect();
        if !newest.catalog.believes(&signers, &BTreeSet::new()) {
            return;
        }
        let earlier = self.0.range(..epoch).rev();
        let alike = earlier.take_while(|(_, step)| step.catalog.has_same_signers(&newest.catalog));
        let mut superseded: Vec<Epoch> = alike.map(|(&epoch, _)| epoch).collect();
        superseded.pop();
        for epoch in superseded {
            self.0.remove(&epoch);
        }
    }

    /// The part that someone who knows `epoch` needs.
    #[must_use]
    pub fn since(&self, epoch: Epoch) -> Self {
        let later = self.0.range((Bound::Excluded(epoch), Bound::Unbounded));
        Self(later.map(|(&epoch, step)| (epoch, step.clone())).collect())
    }

    /// The attestations of the catalogs from `epoch` on.
    pub fn attestations_from(&self, epoch: Epoch) -> impl Iterator<Item = Attestation> {
        self.0.range(epoch..).flat_map(|(&epoch, step)| {
            let signatures = step.signatures.iter();
            signatures.map(move |(&node, &signature)| Attestation {
                epoch,
                node,
                signature,
            })
        })
    }

    /// The newest epoch that this claims to know of.
    pub fn newest(&self) -> Option<Epoch> {
        self.0.keys().next_back().copied()
    }

    /// The newest catalog that follows from `trusted`, if any is newer than that.
    pub fn verify(&self, trusted: &Catalog) -> Option<Catalog> {
        let mut newest = trusted;
        for step in self.0.values() {
            if step.convinces(newest) {
                newest = &step.catalog;
            }
        }
        (newest.epoch > trusted.epoch).then(|| newest.clone())
    }

    /// Takes the attestations of `other` for catalogs that both have, and the catalogs that this
    /// lacks. A node may do so only with a proof of its own catalog that it has verified.
    pub fn merge(&mut self, other: &Self) {
        for (epoch, theirs) in &other.0 {
            let bare = || Attested {
                catalog: theirs.catalog.clone(),
                signatures: BTreeMap::new(),
            };
            let ours = self.0.entry(*epoch).or_insert_with(bare);
            let digest = ours.catalog.digest();
            for (&node, signature) in &theirs.signatures {
                if !ours.signatures.contains_key(&node) && ours.is_sound(digest, node, signature) {
                    ours.signatures.insert(node, *signature);
                }
            }
        }
    }
}
