//! The connected style's agreement on which batch to vote for: Multi-Paxos, one round at a time.
//!
//! A vote cannot be taken back, but an acceptance can. While members only crash, one batch is
//! chosen for each round, so the vote never splits. None of this bears on safety: a member that
//! lies here can make a round block, and no more.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::batch::BatchId;
use super::tables::{ACCEPTOR_KEY, RECORDS};
use crate::ids::NodeId;
use crate::runtime::Storage;

/// One message raises a ballot by no more than this, so that a liar cannot use up the numbers.
const LONGEST_STRIDE: u64 = 1 << 20;
/// A member that is further behind than this cannot unseat the sequencer.
const TOLERATED_LAG: u64 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub number: u64,
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acceptance {
    pub ballot: Ballot,
    pub batch: BatchId,
}

/// Holds for `round` and all later ones. The sender has committed those before.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Promise {
    pub ballot: Ballot,
    pub round: u64,
    pub accepted: Option<Acceptance>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Message {
    /// With the sender's next round.
    Prepare(Ballot, u64),
    Promise(Promise),
    /// The sender has promised this higher ballot.
    Refused(Ballot),
    /// Goes to everyone. From the ballot's owner, it also asks them to accept.
    Accepted(Acceptance),
}

/// The voters of the next round that are not convicted, with their weights.
pub struct Electorate {
    pub round: u64,
    pub weights: BTreeMap<NodeId, u64>,
}

impl Electorate {
    pub fn is_majority(&self, members: impl IntoIterator<Item = NodeId>) -> bool {
        let weights = members.into_iter().filter_map(|id| self.weights.get(&id));
        2 * weights.sum::<u64>() > self.weights.values().sum()
    }
}

/// What the owner of the highest ballot should do for the next round.
pub enum Duty {
    /// Too few of this round's voters have promised.
    Prepare,
    /// It may have been chosen under an earlier ballot.
    Repeat(BatchId),
    Propose,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Acceptor {
    promised: Ballot,
    accepted: Option<Acceptance>,
}

pub struct Sequencer {
    me: NodeId,
    acceptor: Acceptor,
    /// Set while the promised ballot is one that this process started.
    promises: Option<BTreeMap<NodeId, Promise>>,
    /// The latest that each other member has told of.
    acceptances: BTreeMap<NodeId, Acceptance>,
}

impl Sequencer {
    pub fn open(me: NodeId, storage: &Storage) -> Result<Self> {
        Ok(Self {
            me,
            acceptor: storage.load(RECORDS, ACCEPTOR_KEY)?.unwrap_or_default(),
            promises: None,
            acceptances: BTreeMap::new(),
        })
    }

    /// The highest ballot known. Its owner is taken to be the sequencer.
    pub fn ballot(&self) -> Ballot {
        self.acceptor.promised
    }

    pub fn is_leading(&self) -> bool {
        self.promises.is_some()
    }

    pub fn start_ballot(&mut self, storage: &mut Storage) {
        let number = self.ballot().number + 1;
        let node = self.me;
        self.promise(storage, Ballot { number, node });
        self.promises = Some(BTreeMap::new());
    }

    /// Returns the reply, if there is one. `round` is this node's next.
    pub fn receive(
        &mut self,
        storage: &mut Storage,
        from: NodeId,
        message: Message,
        round: u64,
    ) -> Option<Message> {
        match message {
            Message::Prepare(ballot, theirs) if ballot.node == from => {
                if theirs.saturating_add(TOLERATED_LAG) >= round {
                    self.promise(storage, ballot);
                }
                if ballot == self.ballot() {
                    return Some(Message::Promise(self.own_promise(round)));
                }
                return (ballot < self.ballot()).then_some(Message::Refused(self.ballot()));
            }
            Message::Prepare(..) => {}
            Message::Promise(promise) => {
                if promise.ballot == self.ballot()
                    && let Some(promises) = &mut self.promises
                {
                    promises.insert(from, promise);
                }
            }
            Message::Refused(ballot) => self.promise(storage, ballot),
            Message::Accepted(acceptance) => {
                let rank = |known: &Acceptance| (known.batch.round, known.ballot);
                let known = self.acceptances.get(&from);
                if known.is_none_or(|known| rank(known) < rank(&acceptance)) {
                    self.acceptances.insert(from, acceptance);
                }
                if acceptance.ballot.node == from {
                    self.promise(storage, acceptance.ballot);
                    let is_late = acceptance.ballot < self.ballot();
                    return is_late.then_some(Message::Refused(self.ballot()));
                }
            }
        }
        None
    }

    /// `None` unless this node leads and has yet to put a batch forward for the round.
    pub fn duty(
        &self,
        electorate: &Electorate,
        is_held: impl Fn(&BatchId) -> bool,
    ) -> Option<Duty> {
        let round = electorate.round;
        let others = self.promises.as_ref()?;
        if (self.accepted(round)).is_some_and(|accepted| accepted.ballot == self.ballot()) {
            return None;
        }
        let own = self.own_promise(round);
        let accepted = |promise: &Promise| promise.accepted.filter(|a| a.is_for(round));
        // A liar could name a batch that does not exist, so such a promise waits for its batch.
        let usable = others
            .iter()
            .chain([(&self.me, &own)])
            .filter(|(id, promise)| {
                electorate.weights.contains_key(id)
                    && promise.round <= round
                    && accepted(promise).is_none_or(|accepted| is_held(&accepted.batch))
            });
        if !electorate.is_majority(usable.clone().map(|(&id, _)| id)) {
            return Some(Duty::Prepare);
        }
        let earlier = usable.filter_map(|(_, promise)| accepted(promise));
        let latest = earlier.max_by_key(|accepted| accepted.ballot);
        Some(latest.map_or(Duty::Propose, |latest| Duty::Repeat(latest.batch)))
    }

    /// What the sequencer asks this node to accept for the round, unless it has.
    pub fn request(&self, round: u64) -> Option<BatchId> {
        let ballot = self.ballot();
        let asked = self.acceptances.get(&ballot.node)?;
        let is_done = self.accepted(round).is_some_and(|own| own.ballot == ballot);
        (asked.ballot == ballot && asked.is_for(round) && !is_done).then_some(asked.batch)
    }

    /// Returns the message that tells everyone.
    pub fn accept(&mut self, storage: &mut Storage, batch: BatchId) -> Message {
        let ballot = self.ballot();
        let acceptance = Acceptance { ballot, batch };
        self.acceptor.accepted = Some(acceptance);
        storage.save(RECORDS, ACCEPTOR_KEY, &self.acceptor);
        Message::Accepted(acceptance)
    }

    pub fn accepted(&self, round: u64) -> Option<Acceptance> {
        self.acceptor.accepted.filter(|own| own.is_for(round))
    }

    /// The batch that a majority has accepted under one ballot.
    pub fn chosen(&self, electorate: &Electorate) -> Option<BatchId> {
        let own = self.acceptor.accepted.iter().map(|own| (&self.me, own));
        let all = self.acceptances.iter().chain(own);
        let all = all.filter(|(_, acceptance)| acceptance.is_for(electorate.round));
        let (_, chosen) = all.clone().find(|(_, acceptance)| {
            let alike = all.clone().filter(|(_, other)| other == acceptance);
            electorate.is_majority(alike.map(|(&id, _)| id))
        })?;
        Some(chosen.batch)
    }

    /// Every batch that anyone is known to have accepted for the round.
    pub fn batches(&self, round: u64) -> impl Iterator<Item = BatchId> {
        let promises = self.promises.iter().flat_map(BTreeMap::values);
        let promised = promises.filter_map(|promise| promise.accepted);
        let told = self.acceptances.values().copied();
        let all = told.chain(promised).chain(self.acceptor.accepted);
        all.filter(move |acceptance| acceptance.is_for(round))
            .map(|acceptance| acceptance.batch)
    }

    /// The members that say that they have accepted a batch, under any ballot.
    pub fn acceptors(&self, batch: BatchId) -> BTreeSet<NodeId> {
        let promises = self.promises.iter().flatten();
        let promised = promises.filter_map(|(&id, promise)| Some((id, promise.accepted?)));
        let told = self.acceptances.iter().map(|(&id, &told)| (id, told));
        let own = self.acceptor.accepted.map(|own| (self.me, own));
        let all = told.chain(promised).chain(own);
        all.filter(|(_, acceptance)| acceptance.batch == batch)
            .map(|(id, _)| id)
            .collect()
    }

    /// Whether a member is known to take part in the present ballot.
    pub fn has_heard(&self, member: NodeId, round: u64) -> bool {
        let accepted = self.acceptances.get(&member);
        accepted.is_some_and(|acceptance| acceptance.is_for(round))
            || (self.promises.iter()).any(|promises| promises.contains_key(&member))
    }

    fn own_promise(&self, round: u64) -> Promise {
        Promise {
            ballot: self.ballot(),
            round,
            accepted: self.accepted(round),
        }
    }

    fn promise(&mut self, storage: &mut Storage, mut ballot: Ballot) {
        ballot.number = ballot.number.min(self.ballot().number + LONGEST_STRIDE);
        if ballot > self.ballot() {
            self.acceptor.promised = ballot;
            self.promises = None;
            storage.save(RECORDS, ACCEPTOR_KEY, &self.acceptor);
        }
    }
}

impl Acceptance {
    fn is_for(&self, round: u64) -> bool {
        self.batch.round == Some(round)
    }
}
