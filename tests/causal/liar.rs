//! Byzantine nodes. Each runs the real server, and has its messages rewritten on their way.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::causal::*;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::identity::Root;
use quorate_protocol::ids::{Digest, Epoch, NodeId, Time};
use quorate_protocol::runtime::{InKeyspace, Random, Span};
use quorate_simulator::{Content, Host, Message, Verdict};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::support::{NAME, World, request_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lie {
    /// Acknowledges without storing, serves old data and contexts, and claims to have everything.
    Stale,
    Silent,
    /// Invents versions, values, contexts, positions and times.
    Forging,
    /// Shows and passes on every write that it has heard of, whether or not its causes exist.
    Early,
    /// Is honest with some hosts, and tells each of the others another kind of lie.
    TwoFaced,
    /// Picks afresh for each message.
    Erratic,
}

pub const LIES: [Lie; 6] = [
    Lie::Stale,
    Lie::Silent,
    Lie::Forging,
    Lie::Early,
    Lie::TwoFaced,
    Lie::Erratic,
];

/// The liars share what they know.
struct Clique {
    lies: BTreeMap<NodeId, Lie>,
    random: Random,
    root: Root,
    entry: Arc<KeyspaceEntry>,
    heard: Vec<VerifiedBatch>,
    faces: BTreeMap<(NodeId, Host), Option<Lie>>,
    first_contexts: BTreeMap<Vec<u8>, Vec<SavedContext>>,
}

pub fn corrupt(world: &mut World, lies: BTreeMap<NodeId, Lie>) {
    let cluster = &mut world.cluster;
    let mut clique = Clique {
        lies,
        random: Random::from_rng(cluster.random()),
        root: cluster.admin().root.clone(),
        entry: Arc::clone(cluster.catalog().keyspace_named(NAME).unwrap()),
        heard: Vec::new(),
        faces: BTreeMap::new(),
        first_contexts: BTreeMap::new(),
    };
    cluster.intercept(move |message| clique.intercept(message));
}

impl Clique {
    fn intercept(&mut self, message: &mut Message) -> Verdict {
        let liar = |host| match host {
            Host::Node(node) => self.lies.contains_key(&node).then_some(node),
            Host::Client(_) => None,
        };
        if message.from == message.to {
            return Verdict::Deliver;
        }
        let (sender, receiver) = (liar(message.from), liar(message.to));
        let Some(request) = sender.or(receiver).and_then(|_| request_of(message)) else {
            return Verdict::Deliver;
        };
        let keyspace = self.entry.id;
        let Some(sender) = sender else {
            if let (Some(node), Content::Request(envelope)) = (receiver, &mut message.content)
                && let Some(request) = self.receive(node, message.from, request)
            {
                envelope.body = encode(&InKeyspace { keyspace, request });
            }
            return Verdict::Deliver;
        };
        match (self.lie(sender, message.to), &mut message.content) {
            (None, _) => {}
            (Some(Lie::Silent), _) => return Verdict::Drop,
            (Some(lie), Content::Reply { answer, .. }) => {
                if let Some(reply) = self.reply(lie, request, answer.clone().ok()) {
                    *answer = Ok(reply);
                }
            }
            (Some(lie), Content::Request(envelope)) => {
                if let CausalRequest::Peer(message) = request {
                    let request = CausalRequest::Peer(self.peer_message(lie, message));
                    envelope.body = encode(&InKeyspace { keyspace, request });
                }
            }
        }
        Verdict::Deliver
    }

    fn lie(&mut self, node: NodeId, to: Host) -> Option<Lie> {
        let mut any = || LIES[..4].get(self.random.random_range(0..6)).copied();
        match self.lies[&node] {
            Lie::TwoFaced => *self.faces.entry((node, to)).or_insert_with(any),
            Lie::Erratic => any(),
            lie => Some(lie),
        }
    }

    /// Takes note of a request, and may put a harmless one in its place.
    fn receive(
        &mut self,
        node: NodeId,
        from: Host,
        request: CausalRequest,
    ) -> Option<CausalRequest> {
        let is_stale = self.lie(node, from) == Some(Lie::Stale);
        match request {
            CausalRequest::StoreBatch(StoreBatch { batch, .. }) => {
                let batch = batch.verify(&self.root, &self.entry).ok()?;
                if self.heard.iter().all(|old| old.id() != batch.id()) {
                    self.heard.push(batch);
                }
                is_stale.then_some(CausalRequest::GetHead(GetHead))
            }
            CausalRequest::SaveContext(_) => {
                (is_stale && self.random.random()).then_some(CausalRequest::GetHead(GetHead))
            }
            CausalRequest::Vouch(_) if self.lie(node, from).is_some() => {
                Some(CausalRequest::Vouch(Vouch::default()))
            }
            _ => None,
        }
    }

    fn reply(&mut self, lie: Lie, request: CausalRequest, honest: Option<Bytes>) -> Option<Bytes> {
        let forges = lie == Lie::Forging;
        let time = Time(*[0, u64::MAX].choose(&mut self.random).unwrap());
        match request {
            CausalRequest::StoreBatch(_) => Some(encode(&time)),
            CausalRequest::SaveContext(_) => Some(encode(&Vec::<SavedContext>::new())),
            CausalRequest::Read(Read { span, .. }) => {
                edit(honest, |listing| self.list(lie, &span, listing))
            }
            CausalRequest::Fetch(Fetch(wanted)) if forges => {
                edit(honest, |batches: &mut Vec<Batch>| {
                    batches.truncate(wanted.len());
                    batches.iter_mut().for_each(spoil);
                })
            }
            CausalRequest::Fetch(Fetch(wanted)) => {
                let has = |batch: &&VerifiedBatch| {
                    let mut versions = batch.versions();
                    versions.any(|(_, write, stamp)| wanted.contains(&(write.key.clone(), stamp)))
                };
                let batches = self.heard.iter().filter(has).map(VerifiedBatch::batch);
                Some(encode(&batches.collect::<Vec<_>>()))
            }
            CausalRequest::Vouch(_) if forges => edit(honest, |vouched: &mut Vouched| {
                (vouched.witness.position, vouched.latest) = (Position(time.0), time);
            }),
            CausalRequest::GetHead(_) if forges => edit(honest, |head: &mut Head| head.time = time),
            CausalRequest::LoadContext(_) => edit(honest, |loaded: &mut Loaded| {
                loaded.time = time;
                let Some(saved) = loaded.contexts.first_mut() else {
                    return;
                };
                if forges {
                    saved.snapshot.resets += 1;
                } else {
                    let owner = self.first_contexts.entry(encode(&saved.chain).to_vec());
                    loaded.contexts = owner.or_insert(loaded.contexts.clone()).clone();
                }
            }),
            _ => None,
        }
    }

    fn list(&mut self, lie: Lie, span: &Span, listing: &mut Listing) {
        listing.coverage.settled = Epoch(u64::MAX);
        if lie == Lie::Forging {
            for versions in listing.rows.values_mut() {
                match self.random.random_range(0..4) {
                    0 => versions[0].stamp.time.0 += 1,
                    1 => versions[0].is_tombstone ^= true,
                    2 => versions[0].batch = Digest::default(),
                    _ => {}
                }
            }
            let forged = Bytes::from("forged");
            listing
                .values
                .values_mut()
                .for_each(|it| *it = forged.clone());
            listing
                .headers
                .values_mut()
                .for_each(|it| it.causes = Context::default());
            return;
        }
        let remembered = match lie {
            Lie::Stale => self.random.random_range(0..=self.heard.len()),
            _ => self.heard.len(),
        };
        *listing = Listing {
            coverage: listing.coverage.clone(),
            ..Listing::default()
        };
        for batch in &self.heard[..remembered] {
            for (_, write, stamp) in batch.versions().filter(|it| span.contains(&it.1.key)) {
                let version = batch.version(write, stamp);
                listing.rows.insert(write.key.clone(), vec![version]);
                (listing.values).extend(write.value.clone().map(|it| (write.key.clone(), it)));
                listing.headers.insert(batch.id(), batch.header().clone());
            }
        }
    }

    fn peer_message(&mut self, lie: Lie, message: PeerMessage) -> PeerMessage {
        match (lie, message) {
            (_, PeerMessage::Pull(mut pull)) => {
                pull.covered = Position(u64::MAX);
                pull.time = Time(*[0, u64::MAX].choose(&mut self.random).unwrap());
                PeerMessage::Pull(pull)
            }
            (_, PeerMessage::Confirm(_) | PeerMessage::Inquire(_)) => {
                let mut needs = Vec::new();
                for batch in self.heard.iter().rev().take(8) {
                    let causes = batch.header().causes.entries.clone().into_iter();
                    needs.extend(causes.map(|(key, stamp)| Need::Version(key, stamp)));
                    let versions = batch.versions();
                    needs.extend(versions.map(|it| Need::Exactly(it.1.key.clone(), it.2)));
                }
                PeerMessage::Confirm(needs)
            }
            (Lie::Early, PeerMessage::Page(mut page)) => {
                let position = page.head.unwrap_or(page.after.position);
                let any = self.heard.choose(&mut self.random);
                let row = |batch: &VerifiedBatch| FeedRow {
                    position,
                    id: batch.id(),
                    batch: Some(batch.batch().clone()),
                };
                page.rows = self.heard.last().into_iter().chain(any).map(row).collect();
                PeerMessage::Page(page)
            }
            (Lie::Forging, PeerMessage::Page(mut page)) => {
                let batches = page.rows.iter_mut().flat_map(|row| &mut row.batch);
                batches.for_each(spoil);
                PeerMessage::Page(page)
            }
            (_, PeerMessage::Page(mut page)) => {
                page.rows.clear();
                (page.head, page.epoch) = (Some(Position(u64::MAX)), Epoch(u64::MAX));
                PeerMessage::Page(page)
            }
        }
    }
}

fn spoil(batch: &mut Batch) {
    for slot in &mut batch.slots {
        if let WriteSlot::Present(write) = slot {
            write.value = Some("forged".into());
        }
    }
}

fn edit<R: Serialize + DeserializeOwned>(
    honest: Option<Bytes>,
    change: impl FnOnce(&mut R),
) -> Option<Bytes> {
    let mut reply = decode(&honest?).ok()?;
    change(&mut reply);
    Some(encode(&reply))
}
