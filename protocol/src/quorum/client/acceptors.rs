//! Asking the nodes, as Paxos acceptors, what they know of one intent's outcome.

use std::sync::Arc;

use super::attempt::Attempt;
use super::replies::Replies;
use crate::quorum::intent::Intent;
use crate::quorum::message::{AcceptorState, QuorumRequest};
use crate::quorum::outcome::Decision;
use crate::quorum::signing::stamp_of;
use crate::quorum::version::Version;
use crate::runtime::Request;

/// How an intent ended, as far as the nodes can still tell.
pub(crate) enum Resolution {
    Decided(Decision),
    /// Its effects, if it had any, are rows on a write quorum.
    Forgotten,
}

impl Resolution {
    /// `None` while the intent is open. A decision is signed, so one node's word is enough for it.
    pub(crate) fn of(attempt: &Attempt, states: &Replies<AcceptorState>) -> Option<Self> {
        let decided = states.iter().find_map(|state| match state {
            AcceptorState::Decided(decision) => Some(Self::Decided(decision.clone())),
            _ => None,
        });
        let forgot = states.who(|state| matches!(state, AcceptorState::Forgotten));
        decided.or(attempt
            .quorums()
            .can_vouch(forgot)
            .then_some(Self::Forgotten))
    }
}

/// Sends `request`, which is about `version`, to every node. Takes replies until one has the
/// decision, or `is_done`.
pub(crate) async fn poll_acceptors(
    attempt: &Attempt<'_>,
    version: Version,
    request: impl Request<Message = QuorumRequest, Reply = AcceptorState>,
    is_done: impl Fn(&Replies<AcceptorState>) -> bool,
) -> Replies<AcceptorState> {
    let verifier = attempt.verifier();
    let is_signed = |intent: &Arc<Intent>| {
        intent.version == version && verifier.check_stamp(&stamp_of(&attempt.entry, intent))
    };
    let is_genuine = |state: &AcceptorState| match state {
        AcceptorState::Open {
            accepted, intent, ..
        } => {
            accepted
                .iter()
                .all(|it| verifier.check_proposal(version, it))
                && intent.iter().all(is_signed)
        }
        AcceptorState::Decided(decision) => verifier.check_decision(version, decision),
        AcceptorState::Forgotten => true,
    };
    let is_done = |states: &Replies<AcceptorState>| {
        states
            .iter()
            .any(|it| matches!(it, AcceptorState::Decided(_)))
            || is_done(states)
    };
    attempt.poll(request, is_genuine, is_done).await
}
