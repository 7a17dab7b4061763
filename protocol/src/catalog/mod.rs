//! What the cluster has agreed on: members and weights, keyspaces and policies, and revocations.
//!
//! A [`Catalog`] is plain data, and each change is a pure function from one to the next, so nodes
//! that commit the same [`Proposal`]s in the same order hold the same bytes. A client trusts the
//! catalog in its credential file, and later ones only by a [`Proof`].

mod access;
mod address;
mod change;
mod charter;
mod eviction;
mod features;
mod joint;
mod keys;
mod keyspaces;
mod members;
mod proof;
mod proposal;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

pub(crate) use access::check_administrator;
pub use address::check_address;
pub use change::Change;
pub use eviction::Eviction;
pub use features::{FeatureLevel, Style};
pub use joint::{JointQuorum, Side};
pub use keys::*;
pub use keyspaces::{DEFAULT_KEYSPACE, Endorsement, KeyspaceEntry, MAX_KEYSPACES, Move, Protocol};
pub use members::{FULL_WEIGHT, MAX_MEMBERS, Member, Standing};
pub use proof::{Attestation, Proof};
pub use proposal::{Outcome, Proposal};

use self::features::Features;
use crate::codec::encode;
use crate::identity::PublicKey;
use crate::ids::{Digest, Epoch, KeyspaceId, NodeId, Weight};
use crate::policy::Policy;

/// One version of what the cluster has agreed on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    /// The hash of the root's key, which names the cluster.
    pub cluster: Digest,
    /// Rises by one with each change.
    pub epoch: Epoch,
    features: Features,
    /// The present members, joining and leaving ones included.
    pub members: BTreeMap<NodeId, Member>,
    /// Those that were members. Their numbers and keys are never used again.
    pub former: BTreeMap<NodeId, Member>,
    /// The keyspaces that exist. An entry that did not change is shared with the last catalog.
    pub keyspaces: BTreeMap<KeyspaceId, Arc<KeyspaceEntry>>,
    /// The names of the clients and delegates whose certificates no longer count.
    pub revoked: BTreeSet<String>,
    evictions: Vec<Eviction>,
    next_keyspace: KeyspaceId,
    /// The proposal that made each of the last few epochs.
    recent: BTreeMap<Epoch, Digest>,
}

impl Catalog {
    /// A cluster's first catalog. Members are numbered from 1, and all hold the keyspace `default`.
    pub fn genesis(
        cluster: Digest,
        level: FeatureLevel,
        style: Style,
        members: impl IntoIterator<Item = Member>,
    ) -> Result<Self> {
        let mut catalog = Self {
            cluster,
            epoch: Epoch(1),
            features: Features::new(level, style),
            members: BTreeMap::new(),
            former: BTreeMap::new(),
            keyspaces: BTreeMap::new(),
            revoked: BTreeSet::new(),
            evictions: Vec::new(),
            next_keyspace: KeyspaceId(1),
            recent: BTreeMap::new(),
        };
        for member in members {
            catalog.enrol(member)?;
        }
        if catalog.voters().next().is_none() {
            return Err(Error::invalid("a cluster needs at least one node"));
        }
        catalog.create_keyspace(DEFAULT_KEYSPACE, &Policy::quorum())?;
        Ok(catalog)
    }

    /// The number that the next new keyspace will have.
    pub fn next_keyspace(&self) -> KeyspaceId {
        self.next_keyspace
    }

    /// What members sign to attest this catalog.
    pub fn digest(&self) -> Digest {
        Digest::of_parts("catalog", &[&encode(self)])
    }

    /// What every change keeps true, and the protocols rely on.
    fn assert_invariants(&self) {
        let mut members = self.members.iter();
        debug_assert!(
            members.all(|(node, member)| !self.former.contains_key(node)
                && (member.standing == Standing::Active || member.weight == Weight(0))),
            "a former member never returns, and only an active member has weight"
        );
        let mut keyspaces = self.keyspaces.iter();
        debug_assert!(
            keyspaces.all(|(&id, entry)| id == entry.id
                && id < self.next_keyspace
                && entry.changed <= self.epoch),
            "a keyspace has a number and an epoch that were already given out"
        );
    }

    /// Whether no member is joining or leaving, and no keyspace is moving.
    pub fn is_settled(&self) -> bool {
        self.active_members().len() == self.members.len()
            && self
                .keyspaces
                .values()
                .all(|entry| entry.moving_to.is_none())
    }

    /// The present member whose identity is `key`.
    pub fn member_with_key(&self, key: &PublicKey) -> Option<NodeId> {
        let mut members = self.members.iter();
        members.find_map(|(&id, member)| (member.key == *key).then_some(id))
    }
}
