//! Requests from clients and administrators. Rights are checked here, for every one.

use std::collections::BTreeSet;

use super::answer::answer_in;
use super::catch_up::{self, CatchUp};
use super::fetch;
use super::outbox::{Custody, Outbox};
use super::queries::{NodeView, PendingQueries};
use super::rounds::Rounds;
use super::sequencer::Sequencer;
use super::step_ext::StepExt;
use crate::catalog::{Change, Proposal};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Call, CatalogRequest, Refusal, Step};
use crate::voting::batch::{BatchId, Entry, VerifiedEntry};
use crate::voting::eviction::{Directive, Notice, RoundRange};
use crate::voting::message::{Ask, AskReply, NoticeReply, PeerMessage, VotingRequest};
use crate::voting::query::Subject;
use crate::voting::submission::Submission;

/// The parts of the server that one request may touch.
pub(crate) struct RequestHandler<'a> {
    pub(crate) rounds: &'a mut Rounds,
    pub(crate) outbox: &'a mut Outbox,
    pub(crate) queries: &'a mut PendingQueries,
    pub(crate) sequencer: &'a Sequencer,
    pub(crate) catch_up: &'a CatchUp,
    pub(crate) needs_flush: &'a mut bool,
}

pub(crate) fn node_view<'a>(rounds: &'a Rounds, sequencer: &Sequencer) -> NodeView<'a> {
    NodeView {
        ledger: rounds.ledger(),
        sequencer: sequencer.leader(rounds),
        may_sign: rounds.may_sign(),
    }
}

impl RequestHandler<'_> {
    pub(crate) fn serve_catalog(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: CatalogRequest,
    ) -> Result<(), Refusal> {
        match request {
            CatalogRequest::Since(since) => step.serve(call, since, |_, since| {
                Ok(self.rounds.proofs().since(since.0))
            }),
            CatalogRequest::Propose(propose) => step.serve(call, propose, |step, propose| {
                self.take_proposal(step, propose.0)
            }),
        }
    }

    pub(crate) fn serve_voting(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: VotingRequest,
    ) -> Result<(), Refusal> {
        match request {
            VotingRequest::Ask(ask) => self.take_query(step, call, ask),
            VotingRequest::Evict(notice) => {
                step.serve(call, notice, |step, notice| self.take_notice(step, notice))
            }
            VotingRequest::Undone(undone) => {
                step.serve(call, undone, |step, _| Ok(catch_up::undone(&step.storage)?))
            }
        }
    }

    pub(crate) fn submit(
        &mut self,
        step: &mut Step,
        submission: Submission,
    ) -> Result<(), Refusal> {
        let entry = Entry::Submission(submission);
        let verified = entry.verify(&step.credential.root)?;
        self.enqueue(step, entry, verified, Custody::Durable)
    }

    fn enqueue(
        &mut self,
        step: &mut Step,
        entry: Entry,
        verified: VerifiedEntry,
        custody: Custody,
    ) -> Result<(), Refusal> {
        if self.outbox.is_full() {
            return Err(Refusal::Overloaded);
        }
        if !self.rounds.ledger().is_moot(&step.storage, &verified)? {
            self.outbox.add(step, entry, verified, custody);
            *self.needs_flush = true;
        }
        Ok(())
    }

    fn take_proposal(&mut self, step: &mut Step, proposal: Proposal) -> Result<(), Refusal> {
        self.check_ready()?;
        let (catalog, root) = (step.catalog(), &step.credential.root);
        let author = proposal.verify(root)?;
        catalog.admits(&author, step.clock.now)?;
        if proposal.base > catalog.epoch {
            return Err(Refusal::Behind);
        }
        if proposal.base == catalog.epoch && !proposal.change.is_report() {
            catalog.apply(&proposal.change, &author)?;
        }
        // Committing it would stop this node.
        if let Change::Upgrade { level } = proposal.change
            && !level.is_supported()
        {
            let why = format!("a member does not support feature level {level}; upgrade it first");
            return Err(Refusal::Invalid(why));
        }
        // The last such report lets a leaving member go, and it may still be needed as a witness.
        if matches!(proposal.change, Change::CaughtUp { .. })
            && let Some(reporter) = catalog.member_with_key(&author.key)
            && self
                .catch_up
                .gaps()
                .needs_a_leaver(step, self.rounds, reporter)
        {
            let why = "waits until no member lacks discarded events";
            return Err(Refusal::NotReady(why.into()));
        }
        let entry = Entry::Catalog(Box::new(proposal));
        let verified = entry.verify(root)?;
        self.enqueue(step, entry, verified, Custody::Durable)
    }

    fn take_query(&mut self, step: &mut Step, call: &Call, mut ask: Ask) -> Result<(), Refusal> {
        self.check_ready()?;
        if self.queries.is_full() {
            return Err(Refusal::Overloaded);
        }
        if matches!(ask.query.subject, Subject::Effects(_) | Subject::Copy(_)) {
            return Err(Refusal::NotPermitted("only members copy the state".into()));
        }
        for keyspace in BTreeSet::from_iter(ask.query.subject.keyspaces()) {
            self.admit(call, keyspace, Right::Read)?;
        }
        if let Some(submission) = ask.submission.take() {
            let authorized = submission.authorize(&step.credential.root)?;
            step.catalog().admits(&authorized.author, step.clock.now)?;
            let custody = match ask.is_durable || !self.rounds.is_connected() {
                true => Custody::Durable,
                false => Custody::Volatile,
            };
            let verified = VerifiedEntry::Submission(authorized.into());
            self.enqueue(step, Entry::Submission(submission), verified, custody)?;
        }
        let reply_to = call.ticket.expecting(&ask);
        if ask.is_tentative {
            let reply = self.tentative_reply(step, &ask.query.subject)?;
            step.reply(reply_to, &reply);
            return Ok(());
        }
        if ask.query.fresh.is_some() {
            let barrier = ask.query.digest();
            let (entry, verified) = (Entry::Barrier(barrier), VerifiedEntry::Barrier(barrier));
            self.enqueue(step, entry, verified, Custody::Volatile)?;
        }
        let node = node_view(self.rounds, self.sequencer);
        Ok(self.queries.take(step, &node, reply_to, ask)?)
    }

    fn tentative_reply(&mut self, step: &Step, subject: &Subject) -> Result<AskReply, Refusal> {
        let (ledger, storage) = (self.rounds.ledger(), &step.storage);
        let pending = self.outbox.tentative(storage, ledger)?;
        let view = ledger.view(storage).under(pending);
        let answer = answer_in(subject, &view, ledger, storage, ledger.round())?;
        Ok(node_view(self.rounds, self.sequencer).unsigned_reply(answer))
    }

    /// Unlike [`Step::admit`], this lets a caller with an older catalog in, unless the keyspace is
    /// secret: every member holds every voting keyspace.
    fn admit(&self, call: &Call, keyspace: KeyspaceId, right: Right) -> Result<(), Refusal> {
        let catalog = self.rounds.ledger().catalog();
        let Some(entry) = catalog.keyspaces.get(&keyspace) else {
            return Err(match keyspace >= catalog.next_keyspace() {
                true => Refusal::Behind,
                false => Refusal::Stale,
            });
        };
        catalog.authorize(&call.caller.principal, right, &entry.name)?;
        if !entry.is_voting() {
            let message = format!("{} is not a voting keyspace", entry.name);
            return Err(Refusal::Invalid(message));
        }
        if entry.is_secret() && call.epoch < entry.changed {
            return Err(Refusal::Stale);
        }
        Ok(())
    }

    fn check_ready(&self) -> Result<(), Refusal> {
        let why = if self.rounds.log().has_lost_state() {
            "has lost some of its data, and must be replaced"
        } else if !self.rounds.ledger().has_state() {
            "is still copying the state from other members"
        } else {
            return Ok(());
        };
        Err(Refusal::NotReady(why.into()))
    }

    fn take_notice(&mut self, step: &mut Step, notice: Notice) -> Result<NoticeReply, Refusal> {
        if !notice.verify(&step.credential.root) {
            let message = "only the cluster's root authority can order an eviction";
            return Err(Refusal::NotPermitted(message.into()));
        }
        let (attempt, is_freeze) = (notice.attempt, !notice.directive.is_final());
        let is_draft = matches!(notice.directive, Directive::Draft(_));
        if is_freeze && !self.rounds.ledger().has_state() {
            self.check_ready()?;
        }
        if !is_freeze {
            let relayed = PeerMessage::Notice(Box::new(notice.clone()));
            step.broadcast(&relayed);
        }
        self.rounds.record_notice(&mut step.storage, notice);
        *self.needs_flush = true;
        Ok(match self.rounds.evictions().governing() {
            Some(other) if is_freeze && other.attempt > attempt => {
                NoticeReply::Overridden(Box::new(other.clone()))
            }
            _ if is_draft => {
                fetch::request(step, self.rounds, self.sequencer, step.other_members());
                let is_usable = |(round, batch): &(u64, BatchId)| {
                    batch.round.is_none_or(|own| own == *round)
                        && self.rounds.tally().body(batch).is_some()
                };
                match self
                    .rounds
                    .evictions()
                    .batches_ahead(self.rounds.ledger().position())
                {
                    Some(batches) if batches.iter().all(is_usable) => NoticeReply::Ready,
                    _ => NoticeReply::Noted,
                }
            }
            _ if self.rounds.evictions().frozen_for() == Some(attempt) => {
                let (base, winners) = self.rounds.ledger().recent_winners();
                let voters = self.rounds.ledger().catalog().voters().map(|(id, _)| id);
                NoticeReply::Frozen(RoundRange { base, winners }, voters.collect())
            }
            _ => NoticeReply::Noted,
        })
    }
}
