//! Getting one change into the catalog, exactly once.
//!
//! A proposal applies only to the catalog that it was written against, so it can be handed to any
//! number of nodes. It is written anew only when a later catalog shows that it can never apply.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::Propose;
use crate::catalog::{Catalog, Change, Outcome, Proposal};
use crate::ids::NodeId;
use crate::runtime::{Link, Operation};

/// How long one node may sit on a proposal before another is given it too.
const RESUBMIT_AFTER: Duration = Duration::from_millis(750);

/// Commits `change`, and returns a catalog that has it, which the link then knows too.
///
/// A node's report also succeeds if it no longer applies.
pub async fn propose(link: &Link, change: Change) -> Result<Arc<Catalog>> {
    propose_if(link, change, |_| Ok(())).await
}

/// Like [`propose`], but only on top of a catalog that passes `condition`.
pub async fn propose_if(
    link: &Link,
    change: Change,
    condition: impl Fn(&Catalog) -> Result<()>,
) -> Result<Arc<Catalog>> {
    let operation = link.cluster_operation();
    let author = link.credential();
    author.principal.check_time(link.clock().now)?;
    loop {
        let base = link.catalog();
        if let Err(error) = base.apply(&change, &author.principal) {
            if error.kind() == ErrorKind::NotPermitted {
                return Err(error);
            }
            // The change may make sense in a catalog that has yet to arrive here.
            if !operation.refresh_until(|new| new.epoch > base.epoch).await {
                operation.retry().await?;
            } else if link.catalog().epoch == base.epoch {
                return if change.is_report() {
                    Ok(base)
                } else {
                    Err(error)
                };
            }
            continue;
        }
        condition(&base)?;
        let nonce = link.random(|random| random.random());
        let proposal = Proposal::new(&base, change.clone(), nonce, &author)?;
        match await_outcome(&operation, &proposal).await? {
            Outcome::Committed => return Ok(link.catalog()),
            Outcome::Forgotten => {
                let message =
                    "the catalog changed too often meanwhile to tell how this change fared";
                return Err(operation.error(ErrorKind::Unavailable, message));
            }
            Outcome::Overtaken | Outcome::Pending => operation.set_in_doubt(false),
        }
    }
}

/// Hands the proposal to one node after another until its outcome is known.
async fn await_outcome(operation: &Operation, proposal: &Proposal) -> Result<Outcome> {
    let link = operation.link();
    let author = link.credential();
    let outcome_in = |catalog: &Catalog| match &proposal.change {
        change if !change.is_report() => catalog.outcome(proposal),
        report if catalog.apply(report, &author.principal).is_ok() => Outcome::Pending,
        _ => Outcome::Committed,
    };
    let mut holders = BTreeSet::new();
    let mut resubmit_at = Duration::ZERO;
    let mut was_sent = false;
    loop {
        // A client's catalog may be old, and a proposal against that would be wasted.
        if was_sent || link.local_node().is_none() {
            operation
                .refresh_until(|catalog| outcome_in(catalog) != Outcome::Pending)
                .await;
        }
        match outcome_in(&link.catalog()) {
            Outcome::Pending => {}
            _ if !was_sent && !proposal.change.is_report() => return Ok(Outcome::Overtaken),
            outcome => return Ok(outcome),
        }
        if link.clock().uptime >= resubmit_at {
            let (holder, may_have_acted) = submit(operation, proposal, &holders).await;
            was_sent |= may_have_acted;
            operation.set_in_doubt(was_sent);
            if let Some(holder) = holder {
                holders.insert(holder);
                resubmit_at = link.clock().uptime + RESUBMIT_AFTER;
            }
        }
        if let Err(error) = operation.retry().await {
            return Err(if holders.is_empty() {
                error
            } else {
                undecided(error)
            });
        }
    }
}

/// Returns the first further node that takes the proposal, and whether any may have.
async fn submit(
    operation: &Operation,
    proposal: &Proposal,
    holders: &BTreeSet<NodeId>,
) -> (Option<NodeId>, bool) {
    let mut voters: Vec<NodeId> = operation.catalog().voters().map(|(id, _)| id).collect();
    // A node may have reason to hold its own report back, and a liar would pass it on.
    if matches!(proposal.change, Change::CaughtUp { .. })
        && let Some(own) = operation.link().local_node()
        && voters.contains(&own)
        && !holders.contains(&own)
    {
        voters = vec![own];
    }
    let mut fanout = operation.fanout();
    for node in operation.link().by_preference(&voters) {
        if holders.contains(&node) || operation.time_left().is_zero() {
            continue;
        }
        fanout.send(node, Propose(proposal.clone()));
        if let Some((holder, ())) = fanout.next().await {
            return (Some(holder), true);
        }
    }
    (None, fanout.may_have_acted())
}

fn undecided(error: Error) -> Error {
    if error.kind() != ErrorKind::Unavailable {
        return error;
    }
    let cause = error.bare_message();
    let message = format!("the change is up for a vote that has not ended: {cause}");
    Error::new(ErrorKind::Unavailable, message).in_doubt()
}
