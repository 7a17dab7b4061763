//! Whose word a node takes for rounds or for a rollback, and what that does to its tolerance.

use std::cmp::Reverse;

use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::server::rounds::{BorrowedTolerance, Rounds, Sources, reached_by};

/// Whether enough of `sources` claim a round that this node lacks.
pub(super) fn are_ahead(rounds: &Rounds, sources: &Sources) -> bool {
    let claims = sources.members.iter().map(|&id| rounds.peers().round(id));
    reached_by(sources.needed, claims) > rounds.ledger().round()
}

/// Narrows `sources` for a voter that could count the votes itself. It does not take the word of
/// members with a lower tolerance, unless they all agree, so that there is no other order.
pub(super) fn for_a_voter(step: &Step, rounds: &Rounds, mut sources: Sources) -> Sources {
    let tolerance = rounds.trust(step).tolerance_in(&step.catalog());
    let mut careful = sources.clone();
    (careful.members).retain(|&id| rounds.peers().tolerance(id) >= tolerance);
    if are_ahead(rounds, &careful) {
        return careful;
    }
    sources.needed = sources.members.len().max(1);
    sources.for_catalog = sources.needed;
    sources
}

/// The members whose order this node should give up its own for.
///
/// The order forks only if there were more liars than one side allowed for, and that side yields.
/// If both allowed for too few, the lighter yields.
pub(super) fn with_better_order(
    step: &Step,
    rounds: &Rounds,
    sources: &Sources,
) -> Option<Sources> {
    let (peers, members) = (rounds.peers(), || sources.members.iter().copied());
    let fork = members().filter_map(|id| peers.contradiction(id)).min()?;
    let liars = rounds.log().convictions().count();
    let rivals = members().filter(|&id| peers.contradiction(id).is_some());
    let rivals: Vec<NodeId> = rivals.collect();
    let allies = members().filter(|&id| peers.agrees_at(id, fork));
    let allies: Vec<NodeId> = allies.chain([step.id]).collect();
    let catalog = step.catalog();
    let rank = |side: &[NodeId]| {
        let is_careful = |id: &NodeId| *id != step.id && peers.tolerance(*id) >= liars;
        let weights = side.iter().filter_map(|id| catalog.members.get(id));
        let weight: u64 = weights.map(|member| member.weight.0).sum();
        let first = side.iter().min().copied();
        (side.iter().any(is_careful), weight, Reverse(first))
    };
    let is_exposed = liars > rounds.assured_tolerance(step) || !rounds.counts_votes();
    let yields = is_exposed && rivals.len() >= sources.needed && rank(&rivals) > rank(&allies);
    yields.then_some(Sources {
        members: rivals,
        ..sources.clone()
    })
}

/// Lowers the tolerance that this node states, after it took state from `sources`. That state is no
/// surer here than it was there.
pub(super) fn borrow_tolerance(step: &mut Step, rounds: &mut Rounds, sources: &Sources) {
    let stated = (sources.members.iter()).filter_map(|&id| rounds.peers().latest(id));
    let lowest = stated.map(|status| status.tolerance).min();
    if let Some(lowest) = lowest.filter(|&lowest| lowest < rounds.trust(step).tolerance()) {
        let borrowed = BorrowedTolerance {
            round: rounds.ledger().round(),
            tolerance: lowest.min(rounds.assured_tolerance(step)),
        };
        rounds.set_borrowed(&mut step.storage, Some(borrowed));
    }
}

/// Goes back to this node's own tolerance, once every voter has the rounds that were borrowed.
pub(super) fn restore_tolerance(step: &mut Step, rounds: &mut Rounds) {
    if let Some(BorrowedTolerance { round, .. }) = rounds.borrowed()
        && (rounds.trust(step).sources().members.iter())
            .all(|&id| rounds.peers().agrees_at(id, round))
    {
        rounds.set_borrowed(&mut step.storage, None);
    }
}
