//! Alters what is signed and signs it again, as the holder of the key could.
//!
//! A member signs only events of its own. What clients sign, an administrator signs here. Nobody
//! has the root's key.

use std::sync::Arc;

use bytes::Bytes;
use quorate_fuzz::fields::{alter, edit};
use quorate_fuzz::recording::Scene;
use quorate_protocol::catalog::Proposal;
use quorate_protocol::causal::{self, CausalRequest, Draft, SaveContext, StoreBatch};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::{Event, Head, Message};
use quorate_protocol::identity::{Chain, Credential, Signature};
use quorate_protocol::quorum::message::{self as quorum, QuorumRequest};
use quorate_protocol::quorum::signing::Signer;
use quorate_protocol::runtime::{CatalogRequest, InKeyspace, Propose, Random};
use quorate_protocol::voting::batch::{Entry, Payload, realm};
use quorate_protocol::voting::message::{self as voting, PeerMessage};
use quorate_protocol::voting::submission::{Contents, Submission};
use rand::RngExt;
use rand::seq::IteratorRandom;

pub struct Liar<'a> {
    pub scene: &'a Scene,
    pub caller: &'a Credential,
    pub random: &'a mut Random,
}

impl Liar<'_> {
    pub fn catalog(&mut self, request: &mut CatalogRequest) {
        match request {
            CatalogRequest::Propose(Propose(proposal)) if self.signs() => self.proposal(proposal),
            _ => alter(request, self.random),
        }
    }

    pub fn voting(&mut self, request: &mut voting::VotingRequest) {
        if let voting::VotingRequest::Ask(ask) = request
            && let Some(submission) = &mut ask.submission
            && self.signs()
        {
            return self.submission(submission);
        }
        alter(request, self.random);
    }

    pub fn peer(&mut self, message: &mut PeerMessage) {
        let events = match message {
            PeerMessage::Forward(entries) if self.signs() => return self.entries(entries),
            PeerMessage::Gossip(Message::Push(events), _) => &mut events[..],
            PeerMessage::Gossip(Message::Supply(supply), _) => &mut supply.events[..],
            _ => &mut [],
        };
        let author = self
            .scene
            .catalog
            .member_with_key(&self.caller.principal.key);
        let author = author.filter(|&author| author != self.scene.node);
        let own = events
            .iter_mut()
            .filter(|it| Some(it.header.author) == author);
        match own.choose(self.random) {
            Some(event) if self.signs() => self.event(event),
            _ => alter(message, self.random),
        }
    }

    pub fn causal(&mut self, request: &mut InKeyspace<CausalRequest>) {
        let signs = self.signs();
        match &mut request.request {
            CausalRequest::StoreBatch(StoreBatch { batch, .. }) if signs => self.batch(batch),
            CausalRequest::Peer(causal::PeerMessage::Page(page)) if signs => {
                let batches = page.rows.iter_mut().filter_map(|row| {
                    let batch = row.batch.as_mut()?;
                    Some((&mut row.id, batch))
                });
                match batches.choose(self.random) {
                    Some((id, batch)) => {
                        self.batch(batch);
                        *id = batch.header.id();
                    }
                    None => alter(request, self.random),
                }
            }
            CausalRequest::SaveContext(SaveContext(saved)) if signs => {
                alter(&mut saved.snapshot, self.random);
                **saved = saved.snapshot.clone().sign(self.caller);
            }
            _ => alter(request, self.random),
        }
    }

    pub fn quorum(&mut self, request: &mut InKeyspace<QuorumRequest>) {
        alter(request, self.random);
        let catalog = &self.scene.catalog;
        let Some(entry) = catalog.keyspaces.get(&request.keyspace) else {
            return;
        };
        let signer = Signer::new(entry, self.scene.administrator());
        match &mut request.request {
            _ if !self.signs() => {}
            QuorumRequest::Prepare(quorum::Prepare { intent, .. }) => {
                signer.sign_intent(Arc::make_mut(intent))
            }
            QuorumRequest::Accept(quorum::Accept { version, proposal }) => {
                *proposal = signer.propose(*version, proposal.ballot, proposal.outcome.clone());
            }
            QuorumRequest::Decide(quorum::Decide { version, decision }) => {
                *decision = signer.decide(*version, decision.outcome.clone());
            }
            _ => {}
        }
    }

    fn signs(&mut self) -> bool {
        self.random.random_ratio(2, 3)
    }

    fn event(&mut self, Event { header, payload }: &mut Event) {
        let after = Head {
            sequence: header.sequence.wrapping_sub(1),
            digest: header.previous,
        };
        let mut place = (after, header.depth, header.heads.clone());
        match self.random.random_range(0..4) {
            0 => alter(&mut place, self.random),
            choice => edit(payload, |payload: &mut Payload| match &mut payload.batch {
                Some(batch) if choice == 1 => self.entries(&mut batch.entries),
                _ => alter(payload, self.random),
            }),
        }
        let (mut after, depth, heads) = place;
        after.sequence = after.sequence.min(u64::MAX - 1);
        let realm = realm(self.scene.catalog.cluster);
        let author = (header.author, &self.caller.key);
        *header = Event::sign(realm, author, after, depth, heads, payload.clone()).header;
    }

    fn entries(&mut self, entries: &mut Vec<Entry>) {
        match entries.iter_mut().choose(self.random) {
            Some(Entry::Submission(submission)) => self.submission(submission),
            Some(Entry::Catalog(proposal)) => self.proposal(proposal),
            _ => alter(entries, self.random),
        }
    }

    fn submission(&mut self, submission: &mut Submission) {
        let (contents, _, _): (Bytes, Chain, Signature) = decode(&encode(submission)).unwrap();
        if let Ok(mut contents) = decode::<Contents>(&contents) {
            alter(&mut contents, self.random);
            *submission = Submission::sign(&contents, self.scene.administrator()).1;
        }
    }

    fn proposal(&mut self, proposal: &mut Proposal) {
        let (base, mut change) = (proposal.base, proposal.change.clone());
        alter(&mut change, self.random);
        let author = match change.is_report() {
            true => self.caller,
            false => self.scene.administrator(),
        };
        *proposal = Proposal::unchecked(base, change, Vec::new(), 0, author);
    }

    fn batch(&mut self, batch: &mut causal::Batch) {
        let header = &batch.header;
        let writes = batch.writes().cloned().collect();
        let mut parts = (header.time, header.key_epoch, header.causes.clone(), writes);
        alter(&mut parts, self.random);
        let (time, key_epoch, causes, writes) = parts;
        let draft = Draft {
            keyspace: header.keyspace,
            nonce: header.nonce,
            time,
            key_epoch,
            causes,
            writes,
        };
        *batch = draft.sign(self.scene.administrator()).batch().clone();
    }
}
