//! Byzantine nodes that alter, swap, replay and omit, by rewriting the messages that they send and get.

use bytes::Bytes;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::ids::{Digest, Epoch, NodeId};
use quorate_protocol::quorum::message::{
    self, Accept, AcceptorState, GetClock, Inquire, Journal, ListJournal, PrepareReply,
    QuorumRequest, Read, ReplicaStatus, Target, Undecided, ValidateReply, View,
};
use quorate_protocol::quorum::outcome::{Commit, Decision, Outcome, Proposal, Row};
use quorate_protocol::quorum::part::{Part, Shape};
use quorate_protocol::quorum::version::{Ballot, Kind, Version};
use quorate_protocol::quorum::watermarks::Watermarks;
use quorate_protocol::runtime::{InKeyspace, Random};
use quorate_simulator::{Content, Host, Message, Verdict};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::world::request_of;

const FAR: Version = Version::first_of(Epoch(u64::MAX));

/// Lies in concert: each of the nodes can replay what any of them has seen.
pub struct Liars {
    nodes: Vec<NodeId>,
    random: Random,
    /// How many of the messages are lies, and how many writes are acknowledged but not stored.
    share: f64,
    forgotten_of_256: u8,
    rows: Vec<(Bytes, Row, Option<Part>)>,
    intents: Vec<(Undecided, Vec<Bytes>)>,
    proposals: Vec<(Version, Proposal)>,
}

impl Liars {
    pub fn new(seed: u64, nodes: Vec<NodeId>) -> Self {
        let mut random = Random::seed_from_u64(seed);
        Self {
            nodes,
            share: *[0.1, 0.5, 1.0].choose(&mut random).unwrap(),
            forgotten_of_256: *[0, 64, 255].choose(&mut random).unwrap(),
            random,
            rows: Vec::new(),
            intents: Vec::new(),
            proposals: Vec::new(),
        }
    }

    pub fn tamper(&mut self, message: &mut Message) -> Verdict {
        let server = if message.is_request() {
            message.to
        } else {
            message.from
        };
        let is_liar = self.nodes.iter().any(|&node| Host::Node(node) == server);
        let Some(asked) = (is_liar && message.from != message.to)
            .then(|| request_of(message))
            .flatten()
        else {
            return Verdict::Deliver;
        };
        if let QuorumRequest::Accept(Accept { version, proposal }) = &asked {
            self.proposals.push((*version, proposal.clone()));
        }
        let (Content::Request(request) | Content::Reply { request, .. }) = &message.content;
        if Digest::of(&request.body).0[0] < self.forgotten_of_256 && pretend(message) {
            return Verdict::Deliver;
        }
        let Content::Reply {
            answer: Ok(reply), ..
        } = &mut message.content
        else {
            return Verdict::Deliver;
        };
        if let QuorumRequest::Read(_) = asked {
            let view: View = decode(reply).unwrap();
            self.rows.extend(view.rows);
            self.intents.extend(view.intents);
        }
        if self.random.random_bool(self.share) {
            if self.random.random_bool(0.03) {
                return Verdict::Drop;
            }
            *reply = self.falsify(asked, reply);
        }
        Verdict::Deliver
    }

    fn falsify(&mut self, asked: QuorumRequest, reply: &Bytes) -> Bytes {
        let choice = self.random.random_range(0..4);
        match asked {
            QuorumRequest::Read(Read { target, about, .. }) => {
                let mut view = decode(reply).unwrap();
                (0..=choice % 2).for_each(|_| self.falsify_view(&mut view, &target, &about));
                encode(&view)
            }
            QuorumRequest::Fetch(_) => {
                let mut parts: Vec<Option<Part>> = decode(reply).unwrap();
                parts.iter_mut().for_each(|part| self.spoil(part));
                encode(&parts)
            }
            QuorumRequest::Prepare(_) => {
                let mut prepared: PrepareReply = decode(reply).unwrap();
                prepared.verdict = self.any_verdict();
                prepared.needs_a_client = choice == 0;
                if choice == 1 {
                    prepared.clock.version.time = u64::MAX;
                }
                encode(&prepared)
            }
            QuorumRequest::Validate(_) => encode(&ValidateReply {
                verdict: self.any_verdict(),
                floor: Version::ZERO,
            }),
            QuorumRequest::Inquire(Inquire {
                version, ballot, ..
            }) if choice > 0 => {
                let proposals = self.proposals.iter().filter(|(other, _)| *other == version);
                let old = proposals.map(|(_, proposal)| proposal.clone()).next();
                let highest = Ballot {
                    number: u64::MAX,
                    nonce: 0,
                };
                encode(&AcceptorState::Open {
                    promised: ballot.filter(|_| choice > 1).unwrap_or(highest),
                    accepted: old.filter(|_| choice == 2),
                    holds: self.random.random(),
                    intent: None,
                    learned: self.random.random(),
                })
            }
            QuorumRequest::Inquire(_) | QuorumRequest::Accept(_) => {
                encode(&AcceptorState::Forgotten)
            }
            QuorumRequest::GetStatus(_) => {
                let mut status: ReplicaStatus = decode(reply).unwrap();
                let watermark = [FAR, FAR, status.clock.version.next(), Version::ZERO][choice];
                status.watermarks = Watermarks {
                    fenced: watermark,
                    learned: watermark,
                    closed: watermark,
                    synced: watermark,
                    floor: watermark,
                    horizon: if choice == 0 {
                        watermark
                    } else {
                        Version::ZERO
                    },
                };
                (status.undecided, status.oldest_missing_part) = (Vec::new(), None);
                encode(&status)
            }
            QuorumRequest::ListJournal(ListJournal { from, .. }) => encode(&Journal {
                versions: Some(vec![from; choice / 3]),
                truncated: choice == 3,
            }),
            QuorumRequest::GetCommits(_) => {
                let mut commits: Vec<Commit> = decode(reply).unwrap();
                commits
                    .iter_mut()
                    .for_each(|commit| commit.changes.truncate(choice));
                encode(&commits)
            }
            _ => reply.slice(..reply.len() / 2),
        }
    }

    fn falsify_view(&mut self, view: &mut View, target: &Target, about: &[Version]) {
        let reverse = matches!(target, Target::Span { span, .. } if span.reverse);
        let old = self.rows.iter().filter(|(key, ..)| target.contains(key));
        let old = old
            .cloned()
            .collect::<Vec<_>>()
            .choose(&mut self.random)
            .cloned();
        match (self.random.random_range(0..10), old) {
            (0, _) => *view = View::default(),
            (1, _) => (view.rows, view.truncated, view.synced) = (Vec::new(), false, FAR),
            (2, _) => {
                (view.intents, view.uncommitted, view.horizon) = (Vec::new(), about.to_vec(), FAR)
            }
            (3, _) => view
                .rows
                .iter_mut()
                .for_each(|(_, _, part)| self.spoil(part)),
            (4, _) => view
                .rows
                .iter_mut()
                .for_each(|(_, row, _)| row.version.time += 1 << 40),
            (5, _) => {
                if let (Some(own), Some(other)) =
                    (view.rows.first_mut(), self.rows.choose(&mut self.random))
                {
                    (own.1, own.2) = (other.1.clone(), other.2.clone());
                }
            }
            (6, Some((key, ..))) => {
                let mut keys = vec![key.clone()];
                keys.extend((0..8).map(|byte| Bytes::from([&key[..], &[byte]].concat())));
                keys.retain(|key| target.contains(key));
                view.intents.push((self.invented(), keys));
            }
            (7, _) => {
                let old = self.intents.choose(&mut self.random).cloned();
                view.intents
                    .extend(old.filter(|(_, keys)| keys.iter().all(|key| target.contains(key))));
            }
            (_, Some(old)) => {
                view.rows.retain(|(key, ..)| *key != old.0);
                let place = view
                    .rows
                    .partition_point(|(key, ..)| (*key < old.0) != reverse);
                view.rows.insert(place, old);
                (view.intents, view.synced) = (Vec::new(), Version::ZERO);
            }
            _ => view.truncated = true,
        }
    }

    fn spoil(&mut self, part: &mut Option<Part>) {
        let Some(Part { shape, bytes }) = part.as_mut().filter(|_| self.random.random_bool(0.8))
        else {
            return *part = None;
        };
        *bytes = bytes.iter().map(|byte| byte ^ 1).collect();
        if let (Shape::Piece { slot, hashes }, true) = (shape, self.random.random())
            && let Some(hash) = hashes.get_mut(usize::from(slot.index))
        {
            *hash = Digest::of(bytes);
        }
    }

    fn invented(&mut self) -> Undecided {
        let kind = *[Kind::Put, Kind::Transaction]
            .choose(&mut self.random)
            .unwrap();
        let nonce = self.random.random();
        Undecided {
            version: Version {
                nonce,
                kind,
                time: u64::MAX,
                epoch: Epoch(self.random.random_range(1..4)),
            },
            age_ms: u64::MAX,
            value_bytes: *[0, u64::MAX].choose(&mut self.random).unwrap(),
        }
    }

    fn any_verdict(&mut self) -> message::Verdict {
        let (outcome, signed) = (Outcome::Abort, None);
        match self.random.random_range(0..8) {
            0 => message::Verdict::Changed,
            1 => message::Verdict::Late,
            2 => message::Verdict::Blocked(self.invented()),
            3 => message::Verdict::Decided(Decision { outcome, signed }),
            _ => message::Verdict::CLEAR,
        }
    }
}

/// Has a node acknowledge an intent, a promise or a proposal without storing it. Returns false for other messages.
pub fn pretend(message: &mut Message) -> bool {
    let agreed = |promised, accepted| {
        encode(&AcceptorState::Open {
            promised,
            accepted,
            holds: false,
            intent: None,
            learned: false,
        })
    };
    let reply = match request_of(message) {
        Some(QuorumRequest::Prepare(_)) => encode(&PrepareReply {
            verdict: message::Verdict::CLEAR,
            clock: Default::default(),
            needs_a_client: false,
        }),
        Some(QuorumRequest::Inquire(Inquire {
            ballot: Some(ballot),
            ..
        })) => agreed(ballot, None),
        Some(QuorumRequest::Accept(Accept { proposal, .. })) => {
            agreed(proposal.ballot, Some(proposal))
        }
        _ => return false,
    };
    match &mut message.content {
        Content::Request(request) => {
            let InKeyspace::<QuorumRequest> { keyspace, .. } = decode(&request.body).unwrap();
            request.body = encode(&InKeyspace {
                keyspace,
                request: QuorumRequest::GetClock(GetClock),
            });
        }
        Content::Reply { answer, .. } => *answer = Ok(reply),
    }
    true
}
