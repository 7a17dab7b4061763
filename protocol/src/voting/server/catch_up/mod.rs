//! State transfer: taking rounds, or the whole state, on the word of more voters than may be lying.
//!
//! This is for a member that has no vote, one whose peers have discarded events that it lacks, and
//! one that committed wrongly because its tolerance was too low. One transfer runs at a time.

mod gaps;
mod sources;
mod transfer;

use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use self::gaps::Gaps;
pub(crate) use self::gaps::vouch;
use self::transfer::Transfer;
use super::ledger::{Ledger, rows};
use super::outbox::Outbox;
use super::rounds::{Rounds, Sources};
use super::step_ext::StepExt;
use super::tables::{RECORDS, UNDONE_KEY};
use crate::identity::Signature;
use crate::ids::{Digest, NodeId};
use crate::runtime::{Step, Storage};
use crate::voting::batch::Position;
use crate::voting::query::{Answer, Effects, Rows, Subject};
use crate::voting::submission::SubmissionId;

/// A voter that has trailed others for this long without a commit takes what they have.
const BEHIND_TIMEOUT: Duration = Duration::from_millis(600);
/// A node that has not got on for this long asks for the newest catalog.
const STRANDED_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_UNDONE: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// The rounds that others have beyond this node's.
    Rounds,
    /// Their state in place of this node's.
    Rollback,
}

#[derive(Default)]
pub(crate) struct CatchUp {
    running: Option<(Transfer, Sources)>,
    /// Since when enough members have been ahead of a ledger that does not move.
    behind_since: Option<Duration>,
    gaps: Gaps,
}

impl CatchUp {
    pub(crate) fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    pub(crate) fn gaps_mut(&mut self) -> &mut Gaps {
        &mut self.gaps
    }

    pub(crate) fn is_copying(&self) -> bool {
        (self.running.as_ref()).is_some_and(|(transfer, _)| transfer.is_copy())
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.behind_since.is_some()
    }

    /// Whether [`run`](Self::run) has timeouts to attend to, even if no message comes.
    pub(crate) fn is_active(&self) -> bool {
        self.is_behind() || self.is_copying() || !self.gaps.is_empty()
    }

    /// Whether the node may be too far behind to know the members that could help it.
    pub(crate) fn is_stranded(&self, step: &Step, rounds: &Rounds) -> bool {
        let is_long_ago = |since| step.age(since) > STRANDED_TIMEOUT;
        !rounds.ledger().has_state()
            || self.is_copying()
            || self.behind_since.is_some_and(is_long_ago)
            || (rounds.stall().is_stuck(step) && is_long_ago(rounds.stall().progress_at()))
    }

    pub(crate) fn hear_offer(
        &mut self,
        step: &mut Step,
        from: NodeId,
        offer: (Digest, u64, Answer),
    ) {
        if let Some((transfer, sources)) = &mut self.running {
            transfer.hear_offer(step, sources, from, offer);
        }
    }

    pub(crate) fn hear_signature(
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

    /// Takes all that enough members have attested, and asks for what is next. Returns whether it
    /// skipped in a chain, so that a pull could now bring the events beyond.
    pub(crate) fn run(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &mut Outbox,
    ) -> Result<bool> {
        let mut has_skipped = false;
        loop {
            has_skipped |= self.gaps.skip(step, rounds);
            sources::restore_tolerance(step, rounds);
            if !self.transfer(step, rounds, outbox)? {
                return Ok(has_skipped);
            }
        }
    }

    /// Moves the transfer on. Returns true if it took rounds, so that the need must be checked again.
    fn transfer(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &mut Outbox,
    ) -> Result<bool> {
        let Some((need, sources)) = self.need(step, rounds) else {
            if self.is_copying() {
                rounds.abandon_copy();
            }
            self.running = None;
            return Ok(false);
        };
        let mut subject = match need == Need::Rounds && rounds.ledger().has_state() {
            true => Subject::Effects(rounds.ledger().position()),
            false => Subject::Copy(None),
        };
        if let Some((mut transfer, _)) = self.running.take() {
            let (is_copy, is_current) = (transfer.is_copy(), *transfer.subject() == subject);
            match transfer.take_believed(&sources) {
                Some(Answer::Effects(effects)) if is_current => {
                    rounds.follow(step, outbox, effects)?;
                    sources::borrow_tolerance(step, rounds, &sources);
                    return Ok(true);
                }
                Some(Answer::Copy(position, effects, rows)) if is_copy => {
                    let last =
                        add_to_copy(step, rounds.ledger(), transfer.subject(), effects, &rows);
                    if !rows.has_more {
                        self.finish_copy(step, rounds, outbox, position, need)?;
                        sources::borrow_tolerance(step, rounds, &sources);
                        return Ok(false);
                    }
                    subject = Subject::Copy(Some((position, last)));
                }
                None if is_current
                    && follow_order(step, rounds, outbox, transfer.believed_order(&sources))? =>
                {
                    sources::borrow_tolerance(step, rounds, &sources);
                    return Ok(true);
                }
                // This node has moved on since it asked.
                _ if !is_copy && !is_current => {}
                _ if transfer.is_hopeless(step, &sources) => {
                    if is_copy {
                        rounds.abandon_copy();
                    }
                    subject = Subject::Copy(None);
                }
                _ => {
                    self.ask(step, rounds, transfer, sources);
                    return Ok(false);
                }
            }
        }
        self.ask(
            step,
            rounds,
            Transfer::new(subject, step.clock.uptime),
            sources,
        );
        Ok(false)
    }

    /// A new copy waits until the spare table has been emptied.
    fn ask(&mut self, step: &mut Step, rounds: &Rounds, mut transfer: Transfer, sources: Sources) {
        if *transfer.subject() != Subject::Copy(None) || rounds.ledger().can_copy() {
            transfer.ask_if_due(step, &sources, rounds.peers().last_sender());
        }
        self.running = Some((transfer, sources));
    }

    /// What this node should take from others now, and from whom.
    fn need(&mut self, step: &Step, rounds: &Rounds) -> Option<(Need, Sources)> {
        if rounds.evictions().frozen_for().is_some() {
            return None;
        }
        let mut sources = rounds.trust(step).sources();
        if !rounds.ledger().has_state() {
            return Some((Need::Rounds, sources));
        }
        if let Some(rivals) = sources::with_better_order(step, rounds, &sources) {
            return Some((Need::Rollback, rivals));
        }
        let can_count = rounds.counts_votes() && !self.gaps.is_real(&sources);
        if can_count {
            sources = sources::for_a_voter(step, rounds, sources);
        }
        if !sources::are_ahead(rounds, &sources) {
            self.behind_since = None;
            return None;
        }
        let since = self.behind_since.unwrap_or(step.clock.uptime);
        let since = *self
            .behind_since
            .insert(since.max(rounds.stall().progress_at()));
        let is_stalled = rounds.settings().push && step.age(since) > BEHIND_TIMEOUT;
        (!can_count || is_stalled || self.is_copying()).then_some((Need::Rounds, sources))
    }

    /// Installs the copy, unless this node has meanwhile reached its position by itself.
    fn finish_copy(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        outbox: &mut Outbox,
        position: Position,
        need: Need,
    ) -> Result<()> {
        let (ledger, is_rollback) = (rounds.ledger(), need == Need::Rollback);
        let is_news = match ledger.position_at(position.round) {
            Some(ours) => is_rollback && ours != position,
            None => is_rollback || position.round >= ledger.round(),
        };
        if !is_news || !ledger.copy_has_catalog(&step.storage) {
            rounds.abandon_copy();
            return Ok(());
        }
        let newly_undone = rounds.install_copy(step, outbox, position, is_rollback)?;
        self.gaps = Gaps::default();
        if !newly_undone.is_empty() {
            let count = newly_undone.len();
            tracing::error!("rolled back {count} submissions that other members did not commit");
            let mut all = [undone(&step.storage)?, newly_undone].concat();
            all.drain(..all.len().saturating_sub(MAX_UNDONE));
            step.storage.save(RECORDS, UNDONE_KEY, &all);
        }
        Ok(())
    }
}

/// The latest submissions that this node had committed, and then rolled back.
pub(crate) fn undone(storage: &Storage) -> Result<Vec<SubmissionId>> {
    Ok(storage.load(RECORDS, UNDONE_KEY)?.unwrap_or_default())
}

/// Takes rounds whose order is believed, though too few have signed for a catalog in them. A round
/// that changes the catalog is run here instead, so this stops at the first whose batch is missing.
/// Returns whether it took any.
fn follow_order(
    step: &mut Step,
    rounds: &mut Rounds,
    outbox: &mut Outbox,
    order: Option<Vec<Effects>>,
) -> Result<bool> {
    let before = rounds.ledger().round();
    for effects in order.unwrap_or_default() {
        if effects.rows.iter().all(|(row, _)| row != rows::CATALOG) {
            rounds.follow(step, outbox, vec![effects])?;
        } else if !rounds.run(step, outbox, effects.winner)? {
            break;
        }
    }
    Ok(rounds.ledger().round() > before)
}

/// Adds one part to the copy, and returns the last row that the copy now covers.
fn add_to_copy(
    step: &mut Step,
    ledger: &Ledger,
    asked: &Subject,
    effects: Vec<Effects>,
    rows: &Rows,
) -> Bytes {
    let changed = effects.into_iter().flat_map(|effects| effects.rows);
    let new = (rows.rows.iter().cloned()).map(|(row, value)| (row, Some(value)));
    for (row, value) in changed.chain(new) {
        ledger.copy_row(&mut step.storage, &row, value);
    }
    match (rows.rows.last(), asked) {
        (Some((last, _)), _) | (None, Subject::Copy(Some((_, last)))) => last.clone(),
        _ => Bytes::new(),
    }
}
