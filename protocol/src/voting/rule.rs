//! The commit rule: whether one node may call a round, from the votes that it has heard.
//!
//! A winner must stay ahead even if every unheard member votes against it, and even if the heaviest
//! of its unvalidated voters have told others something else.

use std::collections::BTreeMap;

use crate::ids::Weight;

/// What a node knows of one member of the round.
#[derive(Clone, Copy, Debug)]
pub struct Vote<T> {
    /// From the committed catalog, never from the member itself.
    pub weight: Weight,
    /// `None` if not heard. A convicted member's counts only if this node had receipted it.
    pub candidate: Option<T>,
    /// Whether it is this node's own, or every other unconvicted member has receipted it.
    pub validated: bool,
    /// Whether this node has proof that the member signed two histories.
    pub convicted: bool,
}

/// The round's winner, if it is certain while at most `tolerance` members lie. In a tie the lesser
/// candidate is first.
pub fn winner<T: Ord + Copy>(votes: &[Vote<T>], tolerance: usize) -> Option<T> {
    let unconvicted = || votes.iter().filter(|vote| !vote.convicted);
    let doubt = tolerance.saturating_sub(votes.len() - unconvicted().count());
    let unheard = unconvicted().filter(|vote| vote.candidate.is_none());
    let unknown: u64 = unheard.map(|vote| vote.weight.0).sum();

    let mut at_most = BTreeMap::new();
    for vote in votes {
        if let Some(candidate) = vote.candidate {
            *at_most.entry(candidate).or_insert(unknown) += vote.weight.0;
        }
    }
    let at_least = |candidate| {
        let backers = || unconvicted().filter(|vote| vote.candidate == Some(candidate));
        let unvalidated = backers().filter(|vote| !vote.validated);
        let mut doubtful: Vec<u64> = unvalidated.map(|vote| vote.weight.0).collect();
        doubtful.sort_unstable();
        let doubted: u64 = doubtful.iter().rev().take(doubt).sum();
        backers().map(|vote| vote.weight.0).sum::<u64>() - doubted
    };

    at_most.keys().copied().find(|&candidate| {
        let least = at_least(candidate);
        let mut rivals = at_most.iter().filter(|&(&rival, _)| rival != candidate);
        least > unknown
            && rivals.all(|(&rival, &most)| least > most || (least == most && candidate < rival))
    })
}
