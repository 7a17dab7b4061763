//! Resolving an intent: deciding its outcome by Paxos, for its writer or for anyone that it blocks.
//!
//! With no earlier proposal to follow, a transaction is aborted: only its writer proposes a commit.
//! A put is aborted only if it cannot have been acknowledged. Otherwise it is finished.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{ErrorKind, Result};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::acceptors::{Resolution, poll_acceptors};
use super::attempt::Attempt;
use super::finish::{Blockers, finish_put};
use super::replies::Replies;
use super::state::CallerState;
use crate::identity::Right;
use crate::quorum::message::{Accept, AcceptorState, Decide, Inquire, Undecided};
use crate::quorum::outcome::Outcome;
use crate::quorum::version::{Ballot, Kind, Version};
use crate::runtime::Operation;

/// How long a small intent may block a call before its writer is taken for dead.
const BLOCKER_TIMEOUT: Duration = Duration::from_millis(150);
/// How many intents that block each other one try works through.
const MAX_CHAIN: usize = 8;
/// Nodes that may all be Byzantine raise the ballot by no more than this, so that they cannot use
/// up the numbers.
const MAX_BALLOT_LEAP: u64 = 1000;
/// How often background work tries one intent, before it goes on to the next.
const MAX_TRIES: usize = 3;

/// A Paxos proposer, for one operation.
#[derive(Default)]
pub(crate) struct Resolver {
    /// The uptime at which each blocker was first met.
    first_met: BTreeMap<Version, Duration>,
    /// The highest ballot number used or seen. It only rises.
    ballot_number: u64,
}

/// The writer's own way to an outcome. It tries the lowest ballot first, which needs no promises.
pub(super) async fn resolve_own(
    operation: &Operation,
    state: &Arc<CallerState>,
    version: Version,
    outcome: Outcome,
) -> Result<Outcome> {
    let mut attempt = Attempt::new(operation, state)?;
    let mut resolver = Resolver::default();
    let first = resolver.propose(&attempt, version, Ballot::WRITER, outcome.clone());
    let mut resolution = first.await;
    loop {
        match resolution {
            Ok(Resolution::Decided(decision)) => {
                let outcome = decision.outcome.clone();
                attempt.notify_all(Decide { version, decision });
                return Ok(outcome);
            }
            Ok(Resolution::Forgotten) => {
                let message = "the nodes no longer know how the write ended";
                return Err(operation.error(ErrorKind::Unavailable, message));
            }
            Err(_) => operation.retry().await?,
        }
        attempt = Attempt::new(operation, state)?;
        resolution = resolver.run_ballot(&attempt, version, Some(&outcome)).await;
    }
}

impl Resolver {
    /// A resolver that will not wait for these intents, should they block each other.
    pub(super) fn of_abandoned(versions: impl Iterator<Item = Version>) -> Self {
        Self {
            first_met: versions.map(|version| (version, Duration::ZERO)).collect(),
            ballot_number: 0,
        }
    }

    /// Tries to resolve one of `blockers` that has had its time. Returns which, and how it ended.
    pub(super) async fn resolve_one(
        &mut self,
        attempt: &Attempt<'_>,
        blockers: &[Undecided],
    ) -> Option<(Version, Option<Resolution>)> {
        let version = self.pick(attempt, blockers)?;
        Some((version, self.resolve(attempt, version).await))
    }

    /// A few tries at resolving an intent whose writer is taken for dead.
    pub(crate) async fn resolve_with_retries(
        &mut self,
        operation: &Operation,
        state: &Arc<CallerState>,
        version: Version,
    ) -> Result<Option<Resolution>> {
        for _ in 0..MAX_TRIES {
            let attempt = Attempt::new(operation, state)?;
            if let Some(resolution) = self.resolve(&attempt, version).await {
                return Ok(Some(resolution));
            }
            operation.retry().await?;
        }
        Ok(None)
    }

    /// One try at resolving an intent, and before it those that block it.
    async fn resolve(&mut self, attempt: &Attempt<'_>, wanted: Version) -> Option<Resolution> {
        let mut version = wanted;
        for _ in 0..MAX_CHAIN {
            match self.run_ballot(attempt, version, None).await {
                Ok(resolution) => {
                    if let Resolution::Decided(decision) = &resolution {
                        let decision = decision.clone();
                        attempt.poll_all(Decide { version, decision }).await;
                    }
                    if version == wanted {
                        return Some(resolution);
                    }
                    version = wanted;
                }
                Err(blockers) => version = self.pick(attempt, &blockers)?,
            }
        }
        None
    }

    fn pick(&mut self, attempt: &Attempt, blockers: &[Undecided]) -> Option<Version> {
        let now = attempt.uptime();
        let mut is_due = |blocker: &Undecided| {
            let mut age = now.saturating_sub(*self.first_met.entry(blocker.version).or_insert(now));
            if !attempt.is_byzantine() {
                age = age.max(Duration::from_millis(blocker.age_ms));
            }
            // Finishing a put takes reading its values.
            age >= BLOCKER_TIMEOUT + blocker.transfer_time()
                && (blocker.version.kind == Kind::Transaction
                    || attempt.is_node()
                    || attempt.may(Right::Read))
        };
        let due: Vec<_> = (blockers.iter())
            .filter(|blocker| attempt.may_resolve() && is_due(blocker))
            .collect();
        // At random, so that a Byzantine node's inventions cannot always come first.
        (attempt.link()).random(|random| Some(due.choose(random)?.version))
    }

    /// Both phases of Paxos. `own` is the writer's choice, if the caller is the writer.
    async fn run_ballot(
        &mut self,
        attempt: &Attempt<'_>,
        version: Version,
        own: Option<&Outcome>,
    ) -> Result<Resolution, Blockers> {
        self.ballot_number = self.ballot_number.saturating_add(1);
        let ballot = Ballot {
            number: self.ballot_number,
            nonce: attempt.link().random(|random| random.random()),
        };
        debug_assert!(ballot > Ballot::WRITER, "the lowest ballot is the writer's");
        let may_have_to_finish = own.is_none() && version.kind == Kind::Put;
        let quorums = attempt.quorums();
        let is_promised = |state: &AcceptorState| promised_by(state) == Some(ballot);
        // The promise keeps the writer's intent out of the nodes that lack it.
        let lacks = |state: &AcceptorState| {
            is_promised(state) && matches!(state, AcceptorState::Open { holds: false, .. })
        };
        let has_learned =
            |state: &AcceptorState| matches!(state, AcceptorState::Open { learned: true, .. });
        let may_abort = |states: &Replies<AcceptorState>| {
            !may_have_to_finish
                || quorums.are_witnesses(states.who(lacks))
                || quorums.can_vouch(states.who(has_learned))
        };
        let request = Inquire {
            version,
            ballot: Some(ballot),
            show_intent: may_have_to_finish,
        };
        let states = poll_acceptors(attempt, version, request, |states| {
            quorums.can_write(states.who(is_promised)) && may_abort(states)
        });
        let states = states.await;
        self.observe_ballots(attempt, &states);
        if let Some(resolution) = Resolution::of(attempt, &states) {
            return Ok(resolution);
        }
        if !quorums.can_write(states.who(is_promised)) {
            return Err(Blockers::new());
        }
        let accepted = states.iter().filter_map(|state| match state {
            AcceptorState::Open { accepted, .. } if is_promised(state) => accepted.as_ref(),
            _ => None,
        });
        let accepted = accepted.max_by_key(|proposal| proposal.ballot);
        let outcome = match accepted.map(|proposal| &proposal.outcome).or(own) {
            Some(outcome) => outcome.clone(),
            None if may_abort(&states) => Outcome::Abort,
            None => finish_put(attempt, &states).await?,
        };
        self.propose(attempt, version, ballot, outcome).await
    }

    /// The second phase of Paxos.
    async fn propose(
        &mut self,
        attempt: &Attempt<'_>,
        version: Version,
        ballot: Ballot,
        outcome: Outcome,
    ) -> Result<Resolution, Blockers> {
        let proposal = attempt.signer().propose(version, ballot, outcome.clone());
        let has_accepted = |state: &AcceptorState| match state {
            AcceptorState::Open { accepted, .. } => accepted.iter().any(|it| it.ballot == ballot),
            _ => false,
        };
        let is_chosen =
            |states: &Replies<AcceptorState>| attempt.quorums().can_write(states.who(has_accepted));
        let request = Accept { version, proposal };
        let states = poll_acceptors(attempt, version, request, is_chosen).await;
        if is_chosen(&states) {
            let decision = attempt.signer().decide(version, outcome);
            return Ok(Resolution::Decided(decision));
        }
        self.observe_ballots(attempt, &states);
        Resolution::of(attempt, &states).ok_or_else(Blockers::new)
    }

    /// Makes the next ballot outbid those that the nodes have promised.
    fn observe_ballots(&mut self, attempt: &Attempt, states: &Replies<AcceptorState>) {
        let number = |state: &AcceptorState| promised_by(state).map(|ballot| ballot.number);
        let vouched = states.highest_reached(number, |set| attempt.quorums().can_vouch(set));
        let claimed = states.iter().filter_map(number).max().unwrap_or(0);
        let leap = claimed.min(self.ballot_number.saturating_add(MAX_BALLOT_LEAP));
        self.ballot_number = self.ballot_number.max(leap).max(vouched.unwrap_or(0));
    }
}

fn promised_by(state: &AcceptorState) -> Option<Ballot> {
    match state {
        AcceptorState::Open { promised, .. } => Some(*promised),
        AcceptorState::Decided(_) | AcceptorState::Forgotten => None,
    }
}
