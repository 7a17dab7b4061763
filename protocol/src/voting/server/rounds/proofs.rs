//! Installs committed catalogs, and gathers the attestations with which clients come to trust them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_engine::Result;

use crate::catalog::{Attestation, Catalog, Proof};
use crate::ids::{Epoch, NodeId};
use crate::runtime::Step;
use crate::voting::message::{Greeting, PeerMessage};
use crate::voting::server::tables::{PROOF_KEY, RECORDS};

/// How many attestations from one member may wait for their catalogs.
const MAX_EARLY_ATTESTATIONS: usize = 1024;

pub(crate) struct Proofs {
    proof: Proof,
    /// Unverified attestations of catalogs that this node lacks, by the member that sent them.
    early: BTreeMap<NodeId, Vec<Attestation>>,
}

impl Proofs {
    pub(crate) fn open(step: &mut Step) -> Result<Self> {
        let stored = step.storage.load(RECORDS, PROOF_KEY)?;
        let is_new = stored.is_none();
        let mut proofs = Self {
            proof: stored.unwrap_or_default(),
            early: BTreeMap::new(),
        };
        if is_new {
            proofs.record(step, &step.catalog(), true);
        }
        Ok(proofs)
    }

    pub(crate) fn since(&self, epoch: Epoch) -> Proof {
        self.proof.since(epoch)
    }

    /// Makes `catalog` the node's own, and vouches for it if the node may still sign.
    pub(crate) fn install(&mut self, step: &mut Step, catalog: Arc<Catalog>, may_sign: bool) {
        let old = step.catalog();
        if let Some(own) = self.record(step, &catalog, may_sign) {
            let members = old.members.keys().chain(catalog.members.keys());
            let mut members: BTreeSet<NodeId> = members.copied().collect();
            members.remove(&step.id);
            step.send(members, &PeerMessage::Attestations(vec![own]));
        }
        step.install_catalog(catalog);
    }

    /// Installs the newest catalog that `proof` proves, ahead of the rounds that led to it.
    pub(crate) fn install_proven(&mut self, step: &mut Step, proof: &Proof, may_sign: bool) {
        let known = step.catalog();
        if let Some(catalog) = proof.verify(&known) {
            self.proof.merge(&proof.since(known.epoch));
            self.install(step, Arc::new(catalog), may_sign);
        }
    }

    pub(crate) fn hear(&mut self, step: &mut Step, from: NodeId, attestations: Vec<Attestation>) {
        let epoch = step.catalog().epoch;
        let early = self.early.entry(from).or_default();
        let mut is_changed = false;
        for attestation in attestations {
            if attestation.epoch <= epoch {
                is_changed |= self.proof.attest(&attestation);
            } else if early.len() < MAX_EARLY_ATTESTATIONS && !early.contains(&attestation) {
                early.push(attestation);
            }
        }
        if is_changed {
            // If a crash undoes this, peers send them again.
            (step.storage).lazily(|storage| storage.save(RECORDS, PROOF_KEY, &self.proof));
        }
    }

    pub(crate) fn attested_by(&self, epoch: Epoch) -> BTreeSet<NodeId> {
        let attestations = self.proof.attestations_from(epoch);
        attestations.map(|attestation| attestation.node).collect()
    }

    /// What the sender of `greeting` lacks.
    pub(crate) fn news_for(&self, greeting: &Greeting) -> Option<PeerMessage> {
        if greeting.is_stranded && self.proof.newest() > Some(greeting.epoch) {
            return Some(PeerMessage::Proof(self.since(greeting.epoch)));
        }
        let attestations = self.proof.attestations_from(greeting.epoch);
        let news = attestations.filter(|attestation| {
            attestation.epoch > greeting.epoch || !greeting.attested_by.contains(&attestation.node)
        });
        let news: Vec<_> = news.take(MAX_EARLY_ATTESTATIONS).collect();
        (!news.is_empty()).then_some(PeerMessage::Attestations(news))
    }

    fn record(&mut self, step: &mut Step, catalog: &Catalog, signs: bool) -> Option<Attestation> {
        self.proof.record(catalog);
        let own = signs.then(|| Attestation::new(catalog, step.id, &step.credential.key));
        for early in self.early.values_mut() {
            for attestation in early.extract_if(.., |early| early.epoch <= catalog.epoch) {
                self.proof.attest(&attestation);
            }
        }
        if let Some(own) = &own {
            self.proof.attest(own);
        }
        step.storage.save(RECORDS, PROOF_KEY, &self.proof);
        own
    }
}
