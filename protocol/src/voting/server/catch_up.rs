//! Taking rounds, or the whole state, on the word of more voters than may be lying.
//!
//! This is for a member that has no vote, one whose peers have discarded events that it lacks, and
//! one that committed wrongly because its tolerance was too low.

use std::cmp::Reverse;

use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::{Gaps, Server, age};
use crate::identity::Signature;
use crate::ids::{Digest, NodeId};
use crate::runtime::Step;
use crate::voting::batch::Position;
use crate::voting::ledger::{Effects, rows};
use crate::voting::peers::reached_by;
use crate::voting::query::{Answer, Rows, Subject};
use crate::voting::submission::SubmissionId;
use crate::voting::tables::{BORROWED_KEY, RECORDS, UNDONE_KEY};
use crate::voting::tally::Tally;
use crate::voting::transfer::{Sources, Transfer};

/// A voter that has not committed for this long takes what others have.
const STALL: Duration = Duration::from_millis(600);
/// After this long, one member's word that it cannot look back far enough will do.
const GIVE_UP: Duration = Duration::from_secs(3);
const MAX_UNDONE: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Rounds,
    Rollback,
}

pub(super) struct CatchUp {
    running: Option<(Transfer, Sources)>,
    /// The latest round taken from members with a lower tolerance, and the lowest such tolerance.
    borrowed: Option<(u64, usize)>,
    /// Since when enough members have been ahead of a ledger that does not move.
    behind_since: Option<Duration>,
}

impl CatchUp {
    pub fn open(step: &Step) -> Result<Self> {
        Ok(Self {
            running: None,
            borrowed: step.storage.load(RECORDS, BORROWED_KEY)?,
            behind_since: None,
        })
    }

    pub fn is_copying(&self) -> bool {
        let transfer = self.running.as_ref();
        transfer.is_some_and(|(transfer, _)| matches!(transfer.subject(), Subject::Copy(_)))
    }

    pub fn is_behind(&self) -> bool {
        self.behind_since.is_some()
    }

    pub fn hear_offer(&mut self, step: &mut Step, from: NodeId, offer: (Digest, u64, Answer)) {
        if let Some((transfer, sources)) = &mut self.running {
            transfer.hear_offer(step, sources, from, offer);
        }
    }

    pub fn hear_signature(
        &mut self,
        step: &Step,
        from: NodeId,
        about: (Digest, u64),
        signature: Option<Signature>,
    ) {
        if let Some((transfer, _)) = &mut self.running {
            transfer.hear_signature(step, from, about, signature);
        }
    }
}

impl Server {
    pub(super) fn catch_up(&mut self, step: &mut Step) -> Result<()> {
        self.skip_gaps(step);
        self.repay_trust(step);
        let Some((need, sources)) = self.need(step) else {
            self.stop_transfer();
            return Ok(());
        };
        let position = self.ledger.position();
        let mut subject = match need == Need::Rounds && self.ledger.has_state() {
            true => Subject::Effects(position),
            false => Subject::Copy(None),
        };
        if let Some((mut transfer, _)) = self.catch_up.running.take() {
            let is_copy = matches!(transfer.subject(), Subject::Copy(_));
            let unable = transfer.unable.len();
            let is_hopeless =
                unable >= sources.needed || (unable > 0 && age(step, transfer.started) > GIVE_UP);
            match transfer.take_believed(&sources) {
                Some(Answer::Effects(effects)) if *transfer.subject() == subject => {
                    self.follow(step, effects)?;
                    self.borrow_trust(step, &sources);
                    return self.catch_up(step);
                }
                Some(Answer::Copy(position, effects, rows)) if is_copy => {
                    let copied = self.copy(step, transfer.subject(), effects, &rows);
                    if !rows.has_more {
                        self.finish_copy(step, position, need)?;
                        self.borrow_trust(step, &sources);
                        return Ok(());
                    }
                    subject = Subject::Copy(Some((position, copied)));
                }
                None if *transfer.subject() == subject
                    && self.follow_order(step, &transfer, &sources)? =>
                {
                    self.borrow_trust(step, &sources);
                    return self.catch_up(step);
                }
                _ if is_hopeless && (is_copy || *transfer.subject() == subject) => {
                    if is_copy {
                        self.ledger.abandon_copy();
                    }
                    subject = Subject::Copy(None);
                }
                _ if is_copy || *transfer.subject() == subject => {
                    self.press(step, transfer, sources);
                    return Ok(());
                }
                _ => {}
            }
        }
        self.press(step, Transfer::new(subject, step.clock.uptime), sources);
        Ok(())
    }

    /// Whether the node may be too far behind to know the members that could help it.
    pub(super) fn is_stranded(&self, step: &Step) -> bool {
        let since = self.catch_up.behind_since;
        !self.ledger.has_state()
            || self.catch_up.is_copying()
            || since.is_some_and(|since| age(step, since) > GIVE_UP)
            || (self.timers.is_stuck(step) && self.timers.stalled_for(step) > GIVE_UP)
    }

    pub(super) fn undone(step: &Step) -> Result<Vec<SubmissionId>> {
        Ok(step.storage.load(RECORDS, UNDONE_KEY)?.unwrap_or_default())
    }

    fn press(&mut self, step: &mut Step, mut transfer: Transfer, sources: Sources) {
        if *transfer.subject() != Subject::Copy(None) || self.ledger.can_copy() {
            transfer.press(step, &sources, self.timers.heard_from);
        }
        self.catch_up.running = Some((transfer, sources));
    }

    fn stop_transfer(&mut self) {
        if self.catch_up.is_copying() {
            self.ledger.abandon_copy();
        }
        self.catch_up.running = None;
    }

    /// Whether this is another member, and neither convicted nor being evicted.
    pub(super) fn may_believe(&self, member: NodeId) -> bool {
        let eviction = self.evictions.unfinished(self.ledger.round());
        member != self.me
            && !self.log.is_convicted(member)
            && eviction.is_none_or(|notice| !notice.members.contains(&member))
    }

    /// The voters in the newest catalog whom this node may believe.
    pub(super) fn sources(&self, step: &Step) -> Sources {
        let catalog = step.catalog();
        let voters = catalog.voters().map(|(id, _)| id);
        let members: Vec<NodeId> = voters.filter(|&id| self.may_believe(id)).collect();
        let needed = (self.doubt(step, &catalog).saturating_add(1)).min(members.len().max(1));
        let for_catalog = needed.max(catalog.attestations_needed().min(members.len()));
        Sources {
            members,
            needed,
            for_catalog,
        }
    }

    /// The tolerance that all of this node's state is good for.
    pub(super) fn assured_tolerance(&self, step: &Step) -> usize {
        let borrowed = self.catch_up.borrowed.map(|(_, lowest)| lowest);
        self.tolerance(step).min(borrowed.unwrap_or(usize::MAX))
    }

    /// State from members with a lower tolerance is no surer here than it was there.
    fn borrow_trust(&mut self, step: &mut Step, sources: &Sources) {
        let stated = sources
            .members
            .iter()
            .filter_map(|&id| self.peers.latest(id));
        let lowest = stated.map(|status| status.tolerance).min();
        if let Some(lowest) = lowest.filter(|&lowest| lowest < self.tolerance(step)) {
            let borrowed = (
                self.ledger.round(),
                lowest.min(self.assured_tolerance(step)),
            );
            step.storage.save(RECORDS, BORROWED_KEY, &borrowed);
            self.catch_up.borrowed = Some(borrowed);
        }
    }

    /// It is sure again once every voter has the same.
    fn repay_trust(&mut self, step: &mut Step) {
        if let Some((round, _)) = self.catch_up.borrowed
            && (self.sources(step).members.iter()).all(|&id| self.peers.agrees_at(id, round))
        {
            step.storage.remove(RECORDS, BORROWED_KEY);
            self.catch_up.borrowed = None;
        }
    }

    fn need(&mut self, step: &Step) -> Option<(Need, Sources)> {
        if self.evictions.frozen_for().is_some() {
            return None;
        }
        let mut sources = self.sources(step);
        if !self.ledger.has_state() {
            return Some((Need::Rounds, sources));
        }
        if let Some(rivals) = self.better_order(step, &sources) {
            return Some((Need::Rollback, rivals));
        }
        // A voter that can count does not take the word of members who are less careful than it,
        // unless they all agree, so that there is no other order.
        let can_count = self.counts_votes() && !self.gaps.is_real(&sources);
        let is_ahead = |sources: &Sources| {
            let rounds = sources.members.iter().map(|&id| self.peers.round(id));
            reached_by(sources.needed, rounds) > self.ledger.round()
        };
        if can_count {
            let tolerance = step.tolerance.unwrap_or(step.catalog().default_tolerance());
            let mut careful = sources.clone();
            careful
                .members
                .retain(|&id| self.peers.tolerance(id) >= tolerance);
            if is_ahead(&careful) {
                sources = careful;
            } else {
                sources.needed = sources.members.len().max(1);
                sources.for_catalog = sources.needed;
            }
        }
        if !is_ahead(&sources) {
            self.catch_up.behind_since = None;
            return None;
        }
        let moved_at = step.clock.uptime - self.timers.stalled_for(step);
        let since = self.catch_up.behind_since.unwrap_or(step.clock.uptime);
        let since = *self.catch_up.behind_since.insert(since.max(moved_at));
        let is_stalled = self.settings.push && age(step, since) > STALL;
        (!can_count || is_stalled || self.catch_up.is_copying()).then_some((Need::Rounds, sources))
    }

    /// The members whose order this node should give up its own for.
    ///
    /// Two orders can only come of more liars than one side allowed for. That side yields. If both
    /// allowed for too few, the lighter yields.
    fn better_order(&self, step: &Step, sources: &Sources) -> Option<Sources> {
        let members = || sources.members.iter().copied();
        let fork = members()
            .filter_map(|id| self.peers.contradiction(id))
            .min()?;
        let liars = self.log.convictions().count();
        let rivals = members().filter(|&id| self.peers.contradiction(id).is_some());
        let rivals: Vec<NodeId> = rivals.collect();
        let allies = members().filter(|&id| self.peers.agrees_at(id, fork));
        let allies: Vec<NodeId> = allies.chain([self.me]).collect();
        let catalog = step.catalog();
        let rank = |side: &[NodeId]| {
            let is_careful = |id: &NodeId| *id != self.me && self.peers.tolerance(*id) >= liars;
            let weights = side.iter().filter_map(|id| catalog.members.get(id));
            let weight: u64 = weights.map(|member| member.weight.0).sum();
            let first = side.iter().min().copied();
            (side.iter().any(is_careful), weight, Reverse(first))
        };
        let is_exposed = liars > self.assured_tolerance(step) || !self.counts_votes();
        let yields = is_exposed && rivals.len() >= sources.needed && rank(&rivals) > rank(&allies);
        yields.then_some(Sources {
            members: rivals,
            ..sources.clone()
        })
    }

    fn follow(&mut self, step: &mut Step, effects: Vec<Effects>) -> Result<()> {
        for effects in effects {
            self.note_standing(step);
            self.ledger.follow(&mut step.storage, effects)?;
            self.note_progress(step, false);
        }
        self.outbox.remove_moot(&mut step.storage, &self.ledger)
    }

    /// Takes rounds for as long as it can run those that change the catalog itself, which needs no
    /// more signatures than any other round. Returns whether it took any.
    fn follow_order(
        &mut self,
        step: &mut Step,
        transfer: &Transfer,
        sources: &Sources,
    ) -> Result<bool> {
        let before = self.ledger.round();
        for effects in transfer.believed_order(sources).unwrap_or_default() {
            if effects.rows.iter().all(|(row, _)| row != rows::CATALOG) {
                self.follow(step, vec![effects])?;
            } else if !self.run(step, effects.winner)? {
                break;
            }
        }
        Ok(self.ledger.round() > before)
    }

    /// Adds one part to the copy, and returns the last row that it now covers.
    fn copy(&self, step: &mut Step, asked: &Subject, effects: Vec<Effects>, rows: &Rows) -> Bytes {
        let changed = effects.into_iter().flat_map(|effects| effects.rows);
        let new = (rows.rows.iter().cloned()).map(|(row, value)| (row, Some(value)));
        for (row, value) in changed.chain(new) {
            self.ledger.copy_row(&mut step.storage, &row, value);
        }
        match (rows.rows.last(), asked) {
            (Some((last, _)), _) | (None, Subject::Copy(Some((_, last)))) => last.clone(),
            _ => Bytes::new(),
        }
    }

    fn finish_copy(&mut self, step: &mut Step, position: Position, need: Need) -> Result<()> {
        let is_rollback = need == Need::Rollback;
        let is_news = match self.ledger.position_at(position.round) {
            Some(ours) => is_rollback && ours != position,
            None => is_rollback || position.round >= self.ledger.round(),
        };
        if !is_news || !self.ledger.copy_is_whole(&step.storage) {
            self.ledger.abandon_copy();
            return Ok(());
        }
        let undone = self.ledger.install_copy(&mut step.storage, position)?;
        if !undone.is_empty() {
            let count = undone.len();
            tracing::error!("rolled back {count} submissions that other members did not commit");
            let mut all = [Self::undone(step)?, undone].concat();
            all.drain(..all.len().saturating_sub(MAX_UNDONE));
            step.storage.save(RECORDS, UNDONE_KEY, &all);
        }
        // Votes that the old order had used up may be live in the new one.
        if !self.unsigned_votes.is_empty() {
            self.sign(step, None)?;
        }
        self.tally = Tally::open(step, &self.log, &self.ledger)?;
        self.peers.reset();
        self.gaps = Gaps::default();
        self.note_progress(step, is_rollback);
        self.outbox.remove_moot(&mut step.storage, &self.ledger)
    }
}
