//! Multi-Paxos, one round at a time: this node's acceptor, and what it knows of the others.
//!
//! The promised ballot only rises, and under one ballot a node accepts one batch for a round. Both
//! are durable before any message tells of them. Nothing here reads a clock or sends.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use crate::ids::NodeId;
use crate::runtime::Storage;
use crate::voting::batch::BatchId;
use crate::voting::message::{Acceptance, Ballot, PaxosMessage, Promise};
use crate::voting::server::rounds::Electorate;
use crate::voting::server::tables::{ACCEPTOR_KEY, RECORDS};

/// One message raises a ballot by no more than this, so that a liar cannot use up the numbers.
const MAX_BALLOT_STEP: u64 = 1 << 20;
/// A member that is further behind than this cannot unseat the sequencer.
const MAX_LAG_ROUNDS: u64 = 8;

/// What the owner of the highest ballot should do for the next round.
pub(crate) enum Duty {
    /// Too few of this round's voters have promised.
    Prepare,
    /// Put this batch forward again, since it may have been chosen under an earlier ballot.
    Repeat(BatchId),
    /// No batch can have been chosen, so a new one may be put forward.
    Propose,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Acceptor {
    promised: Ballot,
    accepted: Option<Acceptance>,
}

pub(crate) struct Paxos {
    me: NodeId,
    acceptor: Acceptor,
    /// The others' promises, while the promised ballot is one that this process started.
    promises: Option<BTreeMap<NodeId, Promise>>,
    /// The latest acceptance that each other member has announced.
    acceptances: BTreeMap<NodeId, Acceptance>,
}

impl Paxos {
    pub(crate) fn open(me: NodeId, storage: &Storage) -> Result<Self> {
        Ok(Self {
            me,
            acceptor: storage.load(RECORDS, ACCEPTOR_KEY)?.unwrap_or_default(),
            promises: None,
            acceptances: BTreeMap::new(),
        })
    }

    /// The highest ballot known. Its owner is taken to be the sequencer.
    pub(crate) fn ballot(&self) -> Ballot {
        self.acceptor.promised
    }

    pub(crate) fn is_leading(&self) -> bool {
        self.promises.is_some()
    }

    pub(crate) fn start_ballot(&mut self, storage: &mut Storage) {
        let number = self.ballot().number + 1;
        let node = self.me;
        self.promise(storage, Ballot { number, node });
        self.promises = Some(BTreeMap::new());
    }

    /// Returns the reply, if there is one. `round` is this node's next.
    pub(crate) fn receive(
        &mut self,
        storage: &mut Storage,
        from: NodeId,
        message: PaxosMessage,
        round: u64,
    ) -> Option<PaxosMessage> {
        match message {
            PaxosMessage::Prepare(ballot, theirs) if ballot.node == from => {
                if theirs.saturating_add(MAX_LAG_ROUNDS) >= round {
                    self.promise(storage, ballot);
                }
                if ballot == self.ballot() {
                    return Some(PaxosMessage::Promise(self.own_promise(round)));
                }
                return (ballot < self.ballot()).then_some(PaxosMessage::Refused(self.ballot()));
            }
            PaxosMessage::Prepare(..) => {}
            PaxosMessage::Promise(promise) => {
                if promise.ballot == self.ballot()
                    && let Some(promises) = &mut self.promises
                {
                    promises.insert(from, promise);
                }
            }
            PaxosMessage::Refused(ballot) => self.promise(storage, ballot),
            PaxosMessage::Accepted(acceptance) => {
                let rank = |known: &Acceptance| (known.batch.round, known.ballot);
                let known = self.acceptances.get(&from);
                if known.is_none_or(|known| rank(known) < rank(&acceptance)) {
                    self.acceptances.insert(from, acceptance);
                }
                if acceptance.ballot.node == from {
                    self.promise(storage, acceptance.ballot);
                    let is_late = acceptance.ballot < self.ballot();
                    return is_late.then_some(PaxosMessage::Refused(self.ballot()));
                }
            }
        }
        None
    }

    /// `None` unless this node leads and has yet to put a batch forward for the round.
    pub(crate) fn duty(
        &self,
        electorate: &Electorate,
        is_held: impl Fn(&BatchId) -> bool,
    ) -> Option<Duty> {
        let round = electorate.round();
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
                electorate.contains(**id)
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
    pub(crate) fn request(&self, round: u64) -> Option<BatchId> {
        let ballot = self.ballot();
        let asked = self.acceptances.get(&ballot.node)?;
        let is_done = self.accepted(round).is_some_and(|own| own.ballot == ballot);
        (asked.ballot == ballot && asked.is_for(round) && !is_done).then_some(asked.batch)
    }

    /// Accepts `batch` under the promised ballot, and returns the message that announces it.
    pub(crate) fn accept(&mut self, storage: &mut Storage, batch: BatchId) -> PaxosMessage {
        let ballot = self.ballot();
        let acceptance = Acceptance { ballot, batch };
        debug_assert!(
            (self.acceptor.accepted)
                .is_none_or(|old| (old.ballot, old.batch.round) != (ballot, batch.round)),
            "under one ballot, a node accepts one batch for a round"
        );
        self.save(storage, ballot, Some(acceptance));
        PaxosMessage::Accepted(acceptance)
    }

    pub(crate) fn accepted(&self, round: u64) -> Option<Acceptance> {
        self.acceptor.accepted.filter(|own| own.is_for(round))
    }

    /// The batch that a majority has accepted under one ballot.
    pub(crate) fn chosen(&self, electorate: &Electorate) -> Option<BatchId> {
        let own = self.acceptor.accepted.iter().map(|own| (&self.me, own));
        let all = self.acceptances.iter().chain(own);
        let all = all.filter(|(_, acceptance)| acceptance.is_for(electorate.round()));
        let (_, chosen) = all.clone().find(|(_, acceptance)| {
            let alike = all.clone().filter(|(_, other)| other == acceptance);
            electorate.is_majority(alike.map(|(&id, _)| id))
        })?;
        Some(chosen.batch)
    }

    /// Every batch that anyone is known to have accepted for the round.
    pub(crate) fn batches(&self, round: u64) -> impl Iterator<Item = BatchId> {
        let promises = self.promises.iter().flat_map(BTreeMap::values);
        let promised = promises.filter_map(|promise| promise.accepted);
        let told = self.acceptances.values().copied();
        let all = told.chain(promised).chain(self.acceptor.accepted);
        all.filter(move |acceptance| acceptance.is_for(round))
            .map(|acceptance| acceptance.batch)
    }

    /// The members that say that they have accepted a batch, under any ballot.
    pub(crate) fn acceptors(&self, batch: BatchId) -> BTreeSet<NodeId> {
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
    pub(crate) fn has_heard(&self, member: NodeId, round: u64) -> bool {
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
        ballot.number = ballot.number.min(self.ballot().number + MAX_BALLOT_STEP);
        if ballot > self.ballot() {
            self.promises = None;
            self.save(storage, ballot, self.acceptor.accepted);
        }
    }

    fn save(&mut self, storage: &mut Storage, promised: Ballot, accepted: Option<Acceptance>) {
        debug_assert!(promised >= self.ballot(), "the promised ballot only rises");
        self.acceptor = Acceptor { promised, accepted };
        storage.save(RECORDS, ACCEPTOR_KEY, &self.acceptor);
    }
}
