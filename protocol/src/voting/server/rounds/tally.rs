//! The votes and batches in the log that are not yet decided.
//!
//! All of it can be rebuilt from storage. A member's candidate depends only on its chain and on
//! the committed state, so nodes that hold the same chain count the same vote in the same round.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use quorate_engine::Result;

use crate::catalog::Style;
use crate::gossip::{Event, EventId, Log, VerifiedEvent};
use crate::identity::Root;
use crate::ids::NodeId;
use crate::runtime::{Step, Storage};
use crate::voting::batch::{BatchId, Payload, VerifiedEntry};
use crate::voting::rule::Vote;
use crate::voting::server::ledger::Ledger;
use crate::voting::server::tables::STRAYS;

/// How many decided strays are kept, for members that have yet to count their votes.
const MAX_DECIDED_STRAYS: usize = 16;

/// Batches in the order of one chain, each with the sequence of the event that named it.
type Queue = VecDeque<(u64, BatchId)>;

pub(crate) struct Tally {
    me: NodeId,
    votes: BTreeMap<NodeId, Queue>,
    proposals: BTreeMap<NodeId, Queue>,
    /// `None` for a batch with an entry that nobody may vote for.
    bodies: BTreeMap<BatchId, Option<Arc<[VerifiedEntry]>>>,
    /// Epidemic batches that this node may have yet to vote for, in order of arrival.
    arrivals: VecDeque<BatchId>,
    own_votes: BTreeSet<BatchId>,
    /// Batches from outside the chains held here: their author's chain forked, or stopped.
    strays: VecDeque<BatchId>,
    /// The authors of batches that failed verification.
    offenders: BTreeSet<NodeId>,
}

impl Tally {
    pub(crate) fn open(step: &Step, log: &Log<Payload>, ledger: &Ledger) -> Result<Self> {
        let mut tally = Self {
            me: step.id,
            votes: BTreeMap::new(),
            proposals: BTreeMap::new(),
            bodies: BTreeMap::new(),
            arrivals: VecDeque::new(),
            own_votes: BTreeSet::new(),
            strays: VecDeque::new(),
            offenders: BTreeSet::new(),
        };
        let root = &step.credential.root;
        for event in log.events(&step.storage) {
            tally.hear(&event?, ledger, root);
        }
        for row in step.storage.scan_prefix(STRAYS, &[]) {
            let event: Event = Storage::decode(&row?.1)?;
            if let Some(event) = VerifiedEvent::from_stored(event.header.id(log.realm()), event) {
                let batch = tally.examine(&event, ledger, root);
                tally.strays.extend(batch);
            }
        }
        Ok(tally)
    }

    /// Takes in the next event of a chain.
    pub(crate) fn hear(&mut self, event: &VerifiedEvent<Payload>, ledger: &Ledger, root: &Root) {
        for &batch in &event.payload.votes {
            self.count(event.id.author, event.id.sequence, batch, ledger);
        }
        if let Some(batch) = self.examine(event, ledger, root) {
            self.count_proposal(batch, ledger);
        }
    }

    /// Takes in this node's own batch, whose entries it checked as they came.
    pub(crate) fn propose(
        &mut self,
        batch: BatchId,
        entries: Arc<[VerifiedEntry]>,
        ledger: &Ledger,
    ) {
        self.bodies.insert(batch, Some(entries));
        self.count_proposal(batch, ledger);
    }

    pub(crate) fn count(&mut self, voter: NodeId, sequence: u64, batch: BatchId, ledger: &Ledger) {
        if !ledger.is_decided(&batch) {
            let votes = self.votes.entry(voter).or_default();
            votes.push_back((sequence, batch));
            if voter == self.me {
                self.own_votes.insert(batch);
            }
        }
    }

    pub(crate) fn adopt_stray(
        &mut self,
        step: &mut Step,
        event: &VerifiedEvent<Payload>,
        ledger: &Ledger,
    ) {
        if let Some(batch) = self.examine(event, ledger, &step.credential.root)
            && !self.strays.contains(&batch)
        {
            step.storage.save(STRAYS, &event.id.digest.0, &event.event);
            self.strays.push_back(batch);
        }
    }

    pub(crate) fn stray(storage: &Storage, id: EventId) -> Result<Option<Event>> {
        storage.load(STRAYS, &id.digest.0)
    }

    /// Forgets what the ledger has decided.
    pub(crate) fn prune(&mut self, storage: &mut Storage, ledger: &Ledger) {
        let is_decided = |entry: &mut (u64, BatchId)| ledger.is_decided(&entry.1);
        for (voter, votes) in &mut self.votes {
            while let Some((_, batch)) = votes.pop_front_if(is_decided) {
                if *voter == self.me {
                    self.own_votes.remove(&batch);
                }
            }
        }
        for proposals in self.proposals.values_mut() {
            while let Some((_, batch)) = proposals.pop_front_if(is_decided) {
                self.bodies.remove(&batch);
            }
        }
        while (self.arrivals.pop_front_if(|batch| ledger.is_decided(batch))).is_some() {}
        let mut kept = 0;
        for index in (0..self.strays.len()).rev() {
            let batch = self.strays[index];
            if ledger.is_decided(&batch) {
                self.bodies.remove(&batch);
                kept += 1;
                if kept > MAX_DECIDED_STRAYS {
                    storage.remove(STRAYS, &batch.event.digest.0);
                    self.strays.remove(index);
                }
            }
        }
    }

    /// Forgets the votes in a chain that the log has skipped in, or forgotten.
    pub(crate) fn forget_chain(&mut self, member: NodeId) {
        self.votes.remove(&member);
        self.offenders.remove(&member);
    }

    /// Where in its chain the member voted for its candidate.
    pub(crate) fn candidate_sequence(&self, member: NodeId) -> Option<u64> {
        Some(self.votes.get(&member)?.front()?.0)
    }

    /// The first batch in the member's vote order that is not decided.
    pub(crate) fn candidate(&self, member: NodeId) -> Option<BatchId> {
        Some(self.votes.get(&member)?.front()?.1)
    }

    /// The next round's voters, each with what the commit rule needs to know of it.
    pub(crate) fn votes(&self, log: &Log<Payload>, ledger: &Ledger) -> Vec<Vote<BatchId>> {
        let catalog = ledger.catalog();
        let votes = catalog.voters().map(|(voter, member)| {
            let first = self.votes.get(&voter).and_then(Queue::front);
            let is_receipted = |&(sequence, _): &(u64, BatchId)| {
                catalog.voters().all(|(holder, _)| {
                    log.receipted(holder, voter) >= sequence || log.is_convicted(holder)
                })
            };
            Vote {
                weight: member.weight,
                candidate: first.map(|&(_, batch)| batch),
                validated: voter == self.me || first.is_some_and(is_receipted),
                convicted: log.is_convicted(voter),
            }
        });
        votes.collect()
    }

    /// The entries of a batch that may be voted for.
    pub(crate) fn body(&self, batch: &BatchId) -> Option<Arc<[VerifiedEntry]>> {
        self.bodies.get(batch)?.clone()
    }

    pub(crate) fn offenders(&self) -> impl Iterator<Item = NodeId> {
        self.offenders.iter().copied()
    }

    pub(crate) fn has_own_vote(&self, batch: &BatchId) -> bool {
        self.own_votes.contains(batch)
    }

    pub(crate) fn has_seen(&self, batch: &BatchId) -> bool {
        self.bodies.contains_key(batch)
    }

    /// The next epidemic batch that this node has not voted for.
    pub(crate) fn next_arrival(&mut self, ledger: &Ledger) -> Option<BatchId> {
        let mut arrivals = std::iter::from_fn(|| self.arrivals.pop_front());
        arrivals.find(|batch| !ledger.is_decided(batch) && !self.own_votes.contains(batch))
    }

    /// This node's batches that are not yet decided.
    pub(crate) fn own_proposals(&self) -> impl Iterator<Item = BatchId> {
        let proposals = self.proposals.get(&self.me).into_iter().flatten();
        proposals.map(|&(_, batch)| batch)
    }

    /// The chain's watermark: how many of its `head` events hold nothing undecided. The last event
    /// is never settled, since its receipts are still needed.
    pub(crate) fn settled(&self, author: NodeId, head: u64) -> u64 {
        let queues = [&self.votes, &self.proposals].into_iter();
        let firsts = queues.filter_map(|queues| Some(queues.get(&author)?.front()?.0));
        firsts.fold(head, u64::min).saturating_sub(1)
    }

    fn count_proposal(&mut self, batch: BatchId, ledger: &Ledger) {
        let EventId {
            author, sequence, ..
        } = batch.event;
        if !ledger.is_decided(&batch) {
            let proposals = self.proposals.entry(author).or_default();
            proposals.push_back((sequence, batch));
        }
        if batch.round.is_none() {
            self.count(author, sequence, batch, ledger);
        }
    }

    /// Checks the signatures and rights in an event's batch, if it has one that still matters.
    fn examine(
        &mut self,
        event: &VerifiedEvent<Payload>,
        ledger: &Ledger,
        root: &Root,
    ) -> Option<BatchId> {
        let batch = event.payload.batch.as_ref()?;
        let id = BatchId {
            round: batch.round,
            event: event.id,
        };
        if ledger.is_decided(&id) || self.has_seen(&id) {
            return Some(id);
        }
        let is_epidemic = ledger.catalog().style() == Style::Epidemic;
        let entries = batch.entries.iter().map(|entry| entry.verify(root).ok());
        let body: Option<Arc<[VerifiedEntry]>> = entries.collect();
        let body = body.filter(|_| batch.round.is_none() == is_epidemic);
        if body.is_none() {
            self.offenders.insert(event.id.author);
        } else if is_epidemic {
            self.arrivals.push_back(id);
        }
        self.bodies.insert(id, body);
        Some(id)
    }
}
