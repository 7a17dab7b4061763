//! Deciding an intent's outcome by Paxos, for its writer or for anyone that it is in the way of.
//!
//! With no earlier proposal to follow, a transaction is aborted: only its writer proposes a commit.
//! A put is aborted only if its writer cannot have called it done. Otherwise it is finished.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{ErrorKind, Result};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::context::{Context, Memory, Replies};

use crate::identity::Right;
use crate::quorum::intent::Intent;
use crate::quorum::message::{Ask, Standing, Undecided};
use crate::quorum::outcome::{Decision, Outcome};
use crate::quorum::version::{Ballot, Kind, Version};
use crate::runtime::Operation;

/// How long a small intent may be in the way before its writer is taken for dead.
const PATIENCE: Duration = Duration::from_millis(150);
/// How many intents that block each other one call works through.
const LONGEST_CHAIN: usize = 8;
/// Nodes that may all be faulty raise the ballot by no more than this, lest they use them all up.
const LONGEST_LEAP: u64 = 1000;

pub enum Ending {
    Decided(Decision),
    /// Its effects, if it had any, are rows on a write quorum.
    Forgotten,
}

/// Why a pass ended without an outcome: the intents in its way, if any.
pub type Stuck = Vec<Undecided>;

#[derive(Default)]
pub struct Resolver {
    first_met: BTreeMap<Version, Duration>,
    round: u64,
}

/// The writer's own way to an outcome. It tries the lowest ballot first, which needs no promises.
pub async fn conclude(
    operation: &Operation,
    memory: &Arc<Memory>,
    version: Version,
    outcome: Outcome,
) -> Result<Outcome> {
    let mut context = Context::new(operation, memory)?;
    let mut resolver = Resolver::default();
    let mut ending = resolver
        .propose(&context, version, Ballot::OWNER, outcome.clone())
        .await;
    loop {
        match ending {
            Ok(Ending::Decided(decision)) => {
                let outcome = decision.outcome.clone();
                context.tell_all(Ask::Decide { version, decision });
                return Ok(outcome);
            }
            Ok(Ending::Forgotten) => {
                let message = "the nodes no longer know how the write ended";
                return Err(operation.error(ErrorKind::Unavailable, message));
            }
            Err(_) => operation.retry().await?,
        }
        context = Context::new(operation, memory)?;
        ending = resolver.pass(&context, version, Some(&outcome)).await;
    }
}

impl Resolver {
    /// One that will not wait for these, should they be in the way of each other.
    pub fn of_abandoned(versions: impl IntoIterator<Item = Version>) -> Self {
        let first_met = versions
            .into_iter()
            .map(|version| (version, Duration::ZERO))
            .collect();
        Self {
            first_met,
            round: 0,
        }
    }

    /// Tries to decide one of `blockers` that has had its time. Returns which, and how it ended.
    pub async fn help(
        &mut self,
        context: &Context<'_>,
        blockers: &[Undecided],
    ) -> Option<(Version, Option<Ending>)> {
        let version = self.pick(context, blockers)?;
        Some((version, self.settle(context, version).await))
    }

    /// One try at deciding an intent, and before it those that are in its way.
    pub async fn settle(&mut self, context: &Context<'_>, version: Version) -> Option<Ending> {
        let mut current = version;
        for _ in 0..LONGEST_CHAIN {
            match self.pass(context, current, None).await {
                Ok(ending) => {
                    if let Ending::Decided(decision) = &ending {
                        let ask = Ask::Decide {
                            version: current,
                            decision: decision.clone(),
                        };
                        context.poll::<()>(ask, |_| true, |_| false).await;
                    }
                    if current == version {
                        return Some(ending);
                    }
                    current = version;
                }
                Err(blockers) => current = self.pick(context, &blockers)?,
            }
        }
        None
    }

    fn pick(&mut self, context: &Context, blockers: &[Undecided]) -> Option<Version> {
        let now = context.uptime();
        let mut is_due = |blocker: &Undecided| {
            let waited = now.saturating_sub(*self.first_met.entry(blocker.version).or_insert(now));
            let claimed_ms = if context.notary().is_needed() {
                0
            } else {
                blocker.age_ms
            };
            waited.max(Duration::from_millis(claimed_ms)) >= PATIENCE + blocker.transfer_time()
                && (blocker.version.kind == Kind::Transaction
                    || context.is_node()
                    || context.may(Right::Read))
        };
        let due: Vec<_> = blockers
            .iter()
            .filter(|blocker| context.may_finish() && is_due(blocker))
            .collect();
        // At random, so that a faulty node's inventions cannot always come first.
        context
            .link()
            .random(|random| Some(due.choose(random)?.version))
    }

    /// Both phases of Paxos. `own` is the writer's choice, if the caller is the writer.
    async fn pass(
        &mut self,
        context: &Context<'_>,
        version: Version,
        own: Option<&Outcome>,
    ) -> Result<Ending, Stuck> {
        self.round = self.round.saturating_add(1);
        let nonce = context.link().random(|random| random.random());
        let ballot = Ballot {
            round: self.round,
            nonce,
        };
        let show_intent = own.is_none() && version.kind == Kind::Put;
        let quorums = context.quorums();
        let is_promised = |standing: &Standing| matches!(standing, Standing::Open { promised, .. } if *promised == ballot);
        // The promise keeps the writer's offer out of the nodes that lack it.
        let was_never_done = |standings: &Replies<Standing>| {
            let lacks = |standing: &Standing| {
                is_promised(standing) && matches!(standing, Standing::Open { holds: false, .. })
            };
            quorums.are_witnesses(standings.who(lacks))
                || quorums.can_vouch(
                    standings
                        .who(|standing| matches!(standing, Standing::Open { learned: true, .. })),
                )
        };
        let ask = Ask::Inquire {
            version,
            ballot: Some(ballot),
            show_intent,
        };
        let standings = context.standings(version, ask, |standings| {
            quorums.can_write(standings.who(is_promised))
                && (!show_intent || was_never_done(standings))
        });
        let standings = standings.await;
        if let Some(ending) = self.ending(context, &standings) {
            return Ok(ending);
        }
        if !quorums.can_write(standings.who(is_promised)) {
            return Err(Stuck::new());
        }
        let accepted = standings.iter().filter_map(|standing| match standing {
            Standing::Open { accepted, .. } if is_promised(standing) => accepted.as_ref(),
            _ => None,
        });
        let accepted = accepted.max_by_key(|proposal| proposal.ballot);
        let outcome = match accepted.map(|proposal| &proposal.outcome).or(own) {
            Some(outcome) => outcome.clone(),
            None if !show_intent || was_never_done(&standings) => Outcome::Abort,
            None => context.finish(&standings).await?,
        };
        self.propose(context, version, ballot, outcome).await
    }

    async fn propose(
        &mut self,
        context: &Context<'_>,
        version: Version,
        ballot: Ballot,
        outcome: Outcome,
    ) -> Result<Ending, Stuck> {
        let proposal = context.notary().propose(version, ballot, outcome.clone());
        let is_chosen = |standings: &Replies<Standing>| {
            context.quorums().can_write(standings.who(|standing| {
                matches!(standing, Standing::Open { accepted: Some(accepted), .. } if accepted.ballot == ballot)
            }))
        };
        let standings = context
            .standings(version, Ask::Accept { version, proposal }, is_chosen)
            .await;
        if is_chosen(&standings) {
            return Ok(Ending::Decided(context.notary().decide(version, outcome)));
        }
        self.ending(context, &standings).ok_or_else(Stuck::new)
    }

    fn ending(&mut self, context: &Context, standings: &Replies<Standing>) -> Option<Ending> {
        let furthest = self.round.saturating_add(LONGEST_LEAP);
        for standing in standings.iter() {
            if let Standing::Open { promised, .. } = standing {
                let round = promised.round;
                let is_as_high = |other: &Standing| matches!(other, Standing::Open { promised, .. } if promised.round >= round);
                let is_vouched = context.quorums().can_vouch(standings.who(is_as_high));
                self.round = self.round.max(if is_vouched {
                    round
                } else {
                    round.min(furthest)
                });
            }
        }
        context.ending(standings)
    }
}

impl Context<'_> {
    /// Asks every node where an outcome stands, until one knows it or `is_done`.
    pub async fn standings(
        &self,
        version: Version,
        ask: Ask,
        is_done: impl Fn(&Replies<Standing>) -> bool,
    ) -> Replies<Standing> {
        let notary = self.notary();
        let is_signed = |intent: &Arc<Intent>| {
            intent.version == version && notary.check_stamp(&notary.stamp(intent))
        };
        let genuine = |standing: &Standing| match standing {
            Standing::Open {
                accepted, intent, ..
            } => {
                accepted
                    .iter()
                    .all(|proposal| notary.check_proposal(version, proposal))
                    && intent.iter().all(is_signed)
            }
            Standing::Decided(decision) => notary.check_decision(version, decision),
            Standing::Forgotten => true,
        };
        let is_decided = |standing: &Standing| matches!(standing, Standing::Decided(_));
        self.poll(ask, genuine, |standings| {
            standings.iter().any(is_decided) || is_done(standings)
        })
        .await
    }

    pub fn ending(&self, standings: &Replies<Standing>) -> Option<Ending> {
        let decided = standings.iter().find_map(|standing| match standing {
            Standing::Decided(decision) => Some(Ending::Decided(decision.clone())),
            _ => None,
        });
        let forgot = standings.who(|standing| matches!(standing, Standing::Forgotten));
        decided.or(self
            .quorums()
            .can_vouch(forgot)
            .then_some(Ending::Forgotten))
    }
}
