//! The changes of membership that a node proposes by itself.

use rand::RngExt;

use super::catch_up::CatchUp;
use super::outbox::{Custody, Outbox};
use super::rounds::Rounds;
use crate::catalog::{Change, Proposal, Standing};
use crate::runtime::Step;
use crate::voting::batch::{Entry, VerifiedEntry};

/// Queues the removal of each convicted member, and this node's own joining once it could vote.
/// Returns whether that leaves the outbox with something to send.
pub(crate) fn propose_changes(
    step: &mut Step,
    rounds: &Rounds,
    catch_up: &CatchUp,
    outbox: &mut Outbox,
    is_introduced: bool,
) -> bool {
    if !rounds.may_sign() {
        return false;
    }
    let catalog = rounds.ledger().catalog();
    let convictions = rounds.log().convictions();
    let convictions = convictions.filter(|proof| catalog.members.contains_key(&proof.culprit()));
    let mut entries: Vec<_> = convictions
        .map(|proof| Entry::Conviction(Box::new(proof.clone())))
        .collect();
    let is_own_joining = |entry: &VerifiedEntry| {
        let own_key = step.credential.principal.key;
        matches!(entry, VerifiedEntry::Catalog(proposal, author)
            if proposal.change == Change::Joined && author.key == own_key)
    };
    let me = catalog.members.get(&step.id);
    if me.is_some_and(|me| matches!(me.standing, Standing::Joining(_)))
        && is_introduced
        && !catch_up.gaps().is_real(&rounds.trust(step).sources())
        && !outbox.entries().any(is_own_joining)
    {
        let (nonce, author) = (step.random.random(), &step.credential);
        let joined = Proposal::unchecked(catalog.epoch, Change::Joined, vec![], nonce, author);
        entries.push(Entry::Catalog(Box::new(joined)));
    }
    let mut has_unsent = false;
    for entry in entries {
        if let Ok(verified) = entry.verify(&step.credential.root) {
            outbox.add(step, entry, verified, Custody::Volatile);
            has_unsent |= outbox.has_unsent();
        }
    }
    has_unsent
}
