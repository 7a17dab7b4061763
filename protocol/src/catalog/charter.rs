//! The facts about a keyspace that an administrator signs, so that clients need not trust nodes.
//!
//! Enough stolen node keys can make up a catalog. They cannot make up a keyspace's *charter*: its
//! name, whether it is secret, whom it guards against, its key, and which node keys may be given
//! which shares. Only an administrator's change alters a charter, and carries the signature for it.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::{Catalog, DEFAULT_KEYSPACE, Endorsement, KeyspaceEntry};
use crate::codec::encode;
use crate::identity::{Chain, Credential, Right, Root, Signature};
use crate::ids::{Digest, KeyspaceId};
use crate::policy::{CheckedPolicy, Policy};

const DOMAIN: &str = "keyspace charter";

impl Catalog {
    /// Checks the charter of `entry`, with the node keys that this catalog has.
    pub fn check_charter(&self, entry: &KeyspaceEntry, root: &Root) -> Result<()> {
        let is_sound = match &entry.endorsement {
            Some(Endorsement { chain, signature }) => root
                .verify_signed(chain, DOMAIN, &self.charter(entry).0, signature)
                .is_ok_and(|signer| signer.may(Right::Admin, &entry.name)),
            None => is_as_every_cluster_starts(entry),
        };
        if is_sound && self.seats_each_key_once(entry) {
            return Ok(());
        }
        let message = format!(
            "the nodes describe keyspace {} in a way that no administrator has signed; the keys \
             of several of them may be in the wrong hands",
            entry.name
        );
        Err(Error::new(ErrorKind::Damaged, message))
    }

    /// Signs the charters that differ in `next`, unless that would vouch for a forged one.
    pub(super) fn sign_charters(
        &self,
        next: &Self,
        author: &Credential,
    ) -> Result<Vec<(KeyspaceId, Signature)>> {
        let mut signatures = Vec::new();
        for (id, entry) in &next.keyspaces {
            match self.keyspaces.get(id) {
                Some(old) if Arc::ptr_eq(old, entry) => continue,
                Some(old) if self.charter(old) == next.charter(entry) => continue,
                Some(old) => self.check_charter(old, &author.root)?,
                None => {}
            }
            if !next.seats_each_key_once(entry) {
                let message = "the nodes describe two members with one key; the keys of several \
                               of them may be in the wrong hands";
                return Err(Error::new(ErrorKind::Damaged, message));
            }
            signatures.push((*id, author.sign(DOMAIN, &next.charter(entry).0)));
        }
        Ok(signatures)
    }

    /// Checks the charter signatures that come with a change, and stores them in their entries.
    pub(super) fn attach(
        &mut self,
        chain: &Chain,
        signatures: &[(KeyspaceId, Signature)],
        root: &Root,
    ) -> Result<()> {
        for &(id, signature) in signatures {
            let mut entry = KeyspaceEntry::clone(self.keyspace(id)?);
            let chain = chain.clone();
            entry.endorsement = Some(Endorsement { chain, signature });
            self.check_charter(&entry, root)?;
            self.keyspaces.insert(id, Arc::new(entry));
        }
        Ok(())
    }

    /// Signs every charter as it stands, for a test that makes a catalog by hand.
    pub fn endorse_all(&mut self, author: &Credential) {
        let sign =
            |entry: &Arc<KeyspaceEntry>| (entry.id, author.sign(DOMAIN, &self.charter(entry).0));
        let signatures: Vec<_> = self.keyspaces.values().map(sign).collect();
        self.attach(&author.chain, &signatures, &author.root)
            .expect("an administrator of every keyspace");
    }

    /// A forged second member with the same key would get that key's thief a second share.
    fn seats_each_key_once(&self, entry: &KeyspaceEntry) -> bool {
        let seated = entry.keys.grants();
        let mut members = seated.filter_map(|(node, _)| self.member_or_former(node));
        let mut keys = BTreeSet::new();
        members.all(|member| keys.insert(member.key))
    }

    fn charter(&self, entry: &KeyspaceEntry) -> Digest {
        let grant = |(node, seat)| {
            let member = self.member_or_former(node);
            (node, member.map(|member| member.key), seat)
        };
        let grants: Vec<_> = entry.keys.grants().map(grant).collect();
        let (terms, key) = (terms(&entry.policy), entry.keys.current());
        let charter = (self.cluster, entry.id, &entry.name, terms, key, grants);
        Digest::of_parts(DOMAIN, &[&encode(&charter)])
    }
}

/// The parts of a policy that no move changes, and on which its defences rest.
fn terms(policy: &CheckedPolicy) -> Bytes {
    let kind = (policy.consistency(), policy.counter());
    let faults = (policy.faulty(), policy.untrusted_writers());
    encode(&(kind, faults, policy.secret(), policy.write_secret()))
}

fn is_as_every_cluster_starts(entry: &KeyspaceEntry) -> bool {
    (entry.id, entry.name.as_str()) == (KeyspaceId(1), DEFAULT_KEYSPACE)
        && terms(&entry.policy) == terms(&Policy::quorum().unchecked(1))
}
