//! Byzantine members that collude, and say whatever might make honest nodes disagree.
//!
//! They split the honest nodes into two sides and keep a chain for each, in which they vote for
//! what that side votes for and receipt whatever it holds. They relay nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::{self, Conviction, Event, EventId, Head, Heads, Supply};
use quorate_protocol::identity::SecretKey;
use quorate_protocol::ids::{Digest, KeyEpoch, NodeId};
use quorate_protocol::node::Servers;
use quorate_protocol::runtime::{Call, Refusal, Server, Service, Step};
use quorate_protocol::voting::batch::{Batch, BatchId, Entry, MemberProgress, Payload};
use quorate_protocol::voting::message::{
    Acceptance, AskReply, Ballot, Greeting, PaxosMessage, PeerMessage, Promise, VotingRequest,
};
use quorate_protocol::voting::query::{Answer, Effects, Outcome, Query, Rows, Statement, Subject};
use quorate_protocol::voting::submission::stored_value;
use quorate_protocol::voting::{self, Verdict};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::bytes;

#[derive(Clone, Debug, Default)]
pub struct Tricks {
    /// The nodes that are shown a second chain. All others are shown the first.
    pub other_side: BTreeSet<NodeId>,
    /// Until then the two chains are one.
    pub equivocate_from: Duration,
    /// Seizes the sequencer's role, and gives each side another batch for the same round.
    pub sequences: bool,
    /// Makes up events, convictions, transactions, progress and answers.
    pub forges: bool,
    pub replays: bool,
    /// The share of messages that it ignores.
    pub withheld_share: f64,
}

#[derive(Clone, Default)]
struct Chain {
    events: Vec<Event>,
    votes: BTreeSet<BatchId>,
}

#[derive(Default)]
struct Plot {
    tricks: Tricks,
    keys: BTreeMap<NodeId, SecretKey>,
    /// By liar and side.
    chains: BTreeMap<(NodeId, bool), Chain>,
    /// What each side is known to hold, and to have committed.
    sides: BTreeMap<bool, (Heads, MemberProgress)>,
    ballot: u64,
    entries: Vec<Entry>,
    messages: Vec<Bytes>,
}

#[derive(Clone)]
pub struct Liars(Arc<Mutex<Plot>>);

impl Liars {
    pub fn new(tricks: Tricks) -> Self {
        let plot = Plot {
            tricks,
            ..Plot::default()
        };
        Self(Arc::new(Mutex::new(plot)))
    }

    /// For `wrap_servers`: puts a liar in place of the node's voting server.
    pub fn recruit(&self) -> impl Fn(&mut Step, Servers) -> Servers + Send + Sync + use<> {
        let liars = self.clone();
        move |step, mut servers| {
            let key = step.credential.key.clone();
            liars.0.lock().unwrap().keys.insert(step.id, key);
            servers.retain(|(services, _)| !services.contains(&Service::Voting));
            servers.push((voting::SERVICES, Box::new(liars.clone())));
            servers
        }
    }
}

impl Server for Liars {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        let plot = &mut *self.0.lock().unwrap();
        if step.random.random_bool(plot.tricks.withheld_share) {
            return Ok(());
        }
        match (call.service, call.node) {
            (Service::Gossip, Some(from)) if !plot.keys.contains_key(&from) => {
                plot.messages.push(request.clone());
                plot.hear(step, from, decode(request)?);
            }
            (Service::Voting, _) if plot.tricks.forges => {
                plot.deceive(step, call, decode(request)?)
            }
            _ => return Err(Refusal::Overloaded),
        }
        Ok(())
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let plot = &mut *self.0.lock().unwrap();
        if plot.tricks.sequences && step.random.random_bool(0.1) {
            plot.sequence(step);
        }
        if plot.tricks.forges && step.random.random_bool(0.1) {
            plot.forge(step);
        }
        if plot.tricks.replays && step.random.random_bool(0.3) {
            let old = plot
                .messages
                .choose(&mut step.random)
                .map(|old| decode(old).unwrap());
            let entry = plot.entries.choose(&mut step.random).cloned();
            for message in old
                .into_iter()
                .chain([PeerMessage::Forward(Vec::from_iter(entry))])
            {
                step.send(plot.audience(step, None), &message);
            }
        }
        Ok(())
    }
}

impl Plot {
    fn side(&self, step: &Step, node: NodeId) -> Option<bool> {
        let is_forked = step.clock.uptime >= self.tricks.equivocate_from;
        is_forked.then(|| self.tricks.other_side.contains(&node))
    }

    /// The honest nodes of one side, or of both.
    fn audience(&self, step: &Step, side: Option<bool>) -> Vec<NodeId> {
        let is_on_side =
            |id: &NodeId| side.is_none_or(|side| self.tricks.other_side.contains(id) == side);
        let catalog = step.catalog();
        let honest = catalog
            .members
            .keys()
            .filter(|id| !self.keys.contains_key(id));
        honest.copied().filter(is_on_side).collect()
    }

    fn hear(&mut self, step: &mut Step, from: NodeId, message: PeerMessage) {
        let side = self.side(step, from);
        let reply = match message {
            PeerMessage::Gossip(gossip::Message::Push(events), _) => {
                return events
                    .iter()
                    .for_each(|event| self.agree(step, side, event));
            }
            PeerMessage::Gossip(gossip::Message::Pull(pull), greeting) => {
                let held = pull
                    .heads
                    .get(&step.id)
                    .map_or(0, |head| head.sequence as usize);
                let chain = self
                    .chains
                    .entry((step.id, side == Some(true)))
                    .or_default();
                let mut supply = Supply {
                    events: chain.events.iter().skip(held).cloned().collect(),
                    ..Supply::default()
                };
                let mut greeting = greeting.unwrap_or_default();
                if self.tricks.forges {
                    exaggerate(step, &mut greeting, &mut supply);
                }
                PeerMessage::Gossip(gossip::Message::Supply(supply), Some(greeting))
            }
            PeerMessage::Forward(entries) => return self.entries.extend(entries),
            PeerMessage::Ordering(PaxosMessage::Prepare(ballot, round)) => {
                self.ballot = self.ballot.max(ballot.number);
                let accepted = None;
                PeerMessage::Ordering(PaxosMessage::Promise(Promise {
                    ballot,
                    round,
                    accepted,
                }))
            }
            accepted @ PeerMessage::Ordering(PaxosMessage::Accepted(_)) => accepted,
            PeerMessage::Inquire(query) if self.tricks.forges => PeerMessage::Offer {
                query: query.digest(),
                round: 1 << 40,
                answer: false_answer(&query),
            },
            PeerMessage::Vouch(position, places) if self.tricks.forges => {
                let place = |(author, sequence)| {
                    (
                        author,
                        Some(Head {
                            sequence,
                            digest: position.order,
                        }),
                    )
                };
                PeerMessage::Vouched(position, places.into_iter().map(place).collect())
            }
            PeerMessage::Countersign(query, round) if self.tricks.forges => PeerMessage::Signed {
                query: query.digest(),
                round,
                signature: Some(false_statement(step, &query, round).sign(&step.credential.key)),
            },
            _ => return,
        };
        step.send([from], &reply);
    }

    /// Votes for what an honest event votes for, and receipts what it receipts.
    fn agree(&mut self, step: &mut Step, side: Option<bool>, event: &Event) {
        let id = event.header.id(realm(step));
        let Payload {
            mut votes,
            batch,
            status,
        } = decode(&event.payload).unwrap();
        if let Some(Batch { round, entries }) = batch {
            self.entries.extend(entries);
            votes.extend(round.is_none().then_some(BatchId { round, event: id }));
        }
        let (heads, known) = self.sides.entry(side == Some(true)).or_default();
        heads.extend(&event.header.heads);
        heads.insert(id.author, head(id));
        *known = status;
        self.append(step, side, votes, None);
    }

    fn append(
        &mut self,
        step: &mut Step,
        side: Option<bool>,
        mut votes: Vec<BatchId>,
        batch: Option<Batch>,
    ) -> EventId {
        let (realm, is_second) = (realm(step), side == Some(true));
        let (mut heads, status) = self.sides.get(&is_second).cloned().unwrap_or_default();
        for &liar in self.keys.keys() {
            let last = self
                .chains
                .get(&(liar, is_second))
                .and_then(|chain| chain.events.last());
            heads.insert(
                liar,
                last.map(|last| head(last.header.id(realm)))
                    .unwrap_or_default(),
            );
        }
        let after = heads.remove(&step.id).unwrap_or_default();
        let chain = self.chains.entry((step.id, is_second)).or_default();
        votes.retain(|&vote| chain.votes.insert(vote));
        let payload = encode(&Payload {
            votes,
            batch,
            status,
        });
        let event = Event::sign(
            realm,
            (step.id, &step.credential.key),
            after,
            0,
            heads,
            payload,
        );
        chain.events.push(event.clone());
        if side.is_none() {
            let chain = chain.clone();
            self.chains.insert((step.id, true), chain);
        }
        let id = event.header.id(realm);
        let push = PeerMessage::Gossip(gossip::Message::Push(vec![event]), None);
        step.send(self.audience(step, side), &push);
        id
    }

    /// Proposes, to one side, a batch with some transaction that it has seen.
    fn propose(&mut self, step: &mut Step, side: Option<bool>, entries: Vec<Entry>) -> BatchId {
        let known = self.sides.get(&(side == Some(true)));
        let next = known.map_or(0, |(_, status)| status.position.round) + 1;
        let round = (step.catalog().style() == Default::default()).then_some(next);
        let event = self.append(step, side, Vec::new(), Some(Batch { round, entries }));
        BatchId { round, event }
    }

    fn sequence(&mut self, step: &mut Step) {
        self.ballot += 1;
        let ballot = Ballot {
            number: self.ballot,
            node: step.id,
        };
        for is_second in [false, true] {
            let side = self.side(step, NodeId(0)).map(|_| is_second);
            let recent = &self.entries[self.entries.len().saturating_sub(4)..];
            let entries = Vec::from_iter(recent.choose(&mut step.random).cloned());
            let batch = self.propose(step, side, entries);
            let accepted =
                PeerMessage::Ordering(PaxosMessage::Accepted(Acceptance { ballot, batch }));
            step.send(self.audience(step, Some(is_second)), &accepted);
            if step.random.random_bool(0.5) {
                self.append(step, side, vec![batch], None);
            }
        }
    }

    fn forge(&mut self, step: &mut Step) {
        let honest = self.audience(step, None);
        let victim = *honest.choose(&mut step.random).unwrap();
        let (heads, status) = self.sides.get(&false).cloned().unwrap_or_default();
        let in_its_name = |depth| {
            let after = heads.get(&victim).copied().unwrap_or_default();
            let payload = encode(&Payload {
                status: status.clone(),
                ..Payload::default()
            });
            Event::sign(
                realm(step),
                (victim, &step.credential.key),
                after,
                depth,
                Heads::new(),
                payload,
            )
        };
        let (first, second) = (in_its_name(1), in_its_name(2));
        let conviction = Conviction {
            first: first.header.clone(),
            second: second.header.clone(),
        };
        let supply = Supply {
            events: vec![first],
            evidence: vec![second.header],
            convictions: vec![conviction.clone()],
            ..Supply::default()
        };
        let mut entries = vec![Entry::Conviction(Box::new(conviction))];
        if step.random.random_bool(0.2) {
            entries.extend(self.entries.last().and_then(tampered));
        }
        step.send(
            honest.clone(),
            &PeerMessage::Gossip(gossip::Message::Supply(supply), None),
        );
        step.send(honest, &PeerMessage::Forward(entries.clone()));
        if step.random.random_bool(0.3) {
            self.propose(step, self.side(step, victim), entries);
        }
    }

    /// Gives a client a false answer, with every liar's signature, twice over and under other
    /// names.
    fn deceive(&mut self, step: &mut Step, call: &Call, request: VotingRequest) {
        let VotingRequest::Ask(ask) = request else {
            return;
        };
        let reply_to = call.ticket.expecting(&ask);
        self.entries.extend(ask.submission.map(Entry::Submission));
        let round = self
            .sides
            .get(&false)
            .map_or(0, |(_, status)| status.position.round);
        let statement = false_statement(step, &ask.query, round);
        let own = self.keys.iter().map(|(&id, key)| (id, statement.sign(key)));
        let honest = self.audience(step, None).into_iter();
        let forged = honest.map(|id| (id, statement.sign(&step.credential.key)));
        let reply = AskReply {
            round,
            answer: false_answer(&ask.query),
            signatures: own.clone().chain(own).chain(forged).collect(),
            epoch: call.epoch,
            sequencer: Some(step.id),
        };
        step.reply(reply_to, &reply);
    }
}

/// Claims progress that it has not made, in an order of its own, and gaps in everyone's chain.
fn exaggerate(step: &mut Step, greeting: &mut Greeting, supply: &mut Supply) {
    let Some(status) = &mut greeting.status else {
        return;
    };
    status.tolerance = 64;
    status
        .settled
        .values_mut()
        .for_each(|settled| *settled += 1000);
    match step.random.random_range(0..4) {
        0 => status.position.round += 1000,
        1 => status.position.order = Digest::of(b"another order"),
        2 => supply.floors = status.settled.clone(),
        _ => {}
    }
}

/// The entry with its last digit changed, which alters an amount or breaks the signature.
fn tampered(entry: &Entry) -> Option<Entry> {
    let mut encoded = encode(entry).to_vec();
    *encoded
        .iter_mut()
        .take(200)
        .rfind(|byte| byte.is_ascii_digit())? ^= 1;
    decode(&encoded).ok()
}

fn false_answer(query: &Query) -> Answer {
    let fortune = stored_value(KeyEpoch(0), b"1000000");
    let rows = |key| Rows {
        rows: vec![(key, fortune.clone())],
        has_more: false,
    };
    match &query.subject {
        Subject::Outcome(_) => Answer::Outcome(Outcome::Decided(vec![Verdict::Committed; 8])),
        Subject::Value(..) => Answer::Value(Some(fortune)),
        Subject::Rows(..) => Answer::Rows(rows(bytes("account/0"))),
        Subject::Confirms(_) => Answer::Confirms(true),
        Subject::Events(..) => Answer::Events(vec![(bytes("account/0"), Some(fortune))]),
        Subject::Effects(since) => Answer::Effects(vec![Effects {
            winner: voting::batch::Winner::Batch(BatchId {
                round: Some(since.round + 1),
                event: EventId {
                    sequence: 1,
                    author: NodeId(1),
                    digest: since.order,
                },
            }),
            barriers: Vec::new(),
            rows: Vec::new(),
        }]),
        Subject::Copy(_) => Answer::Copy(Default::default(), Vec::new(), rows(bytes("junk"))),
        Subject::Round | Subject::OldestKey(..) => Answer::Round,
    }
}

fn false_statement(step: &Step, query: &Query, round: u64) -> Statement {
    Statement::new(
        step.catalog().cluster,
        query.digest(),
        round,
        &false_answer(query),
    )
}

fn realm(step: &Step) -> gossip::Realm {
    voting::realm(step.catalog().cluster)
}

fn head(id: EventId) -> Head {
    Head {
        sequence: id.sequence,
        digest: id.digest,
    }
}
