//! One fanout of a read: which nodes are asked, and which of their views are let in.

use std::time::Duration;

use super::attempt::Attempt;
use super::replies::Replies;
use crate::ids::NodeId;
use crate::quorum::message::{Fault, Read, Target, View, Want};
use crate::quorum::version::Version;
use crate::runtime::Refusal;

/// If the first nodes asked take this long, the others are asked too.
const HEDGE_AFTER: Duration = Duration::from_millis(50);

/// Asks a read quorum, of which only enough nodes send their pieces. `None` if no quorum replies.
pub(super) async fn hedged_read(
    attempt: &Attempt<'_>,
    target: &Target,
    want: Want,
) -> Option<Replies<View>> {
    let nodes = attempt.link().by_preference(&attempt.quorums().members());
    let is_enough = |&count: &usize| attempt.can_read(|node| nodes[..count].contains(&node));
    let (first, mut reserve) =
        nodes.split_at((1..nodes.len()).find(is_enough).unwrap_or(nodes.len()));
    let (givers, others) = first.split_at(attempt.entry.policy.pieces_needed().min(first.len()));
    let request = |want| {
        attempt.request(Read {
            target: target.clone(),
            want,
            about: Vec::new(),
        })
    };
    let (mut fanout, mut views) = (attempt.operation.fanout(), Replies::new());
    fanout.send_all(givers.iter().copied(), request(want));
    if !others.is_empty() {
        fanout.send_all(others.iter().copied(), request(Want::Versions));
    }
    while !attempt.can_read(views.anyone()) {
        let answer = match reserve {
            [] => Some(fanout.next_answer().await?),
            _ => fanout.answer_within(HEDGE_AFTER).await,
        };
        match answer {
            Some((node, Ok(view))) if admit(attempt, node, target, &view) => views.push(node, view),
            failure => {
                let slow = fanout.awaited().iter().filter(|_| failure.is_none());
                slow.for_each(|&node| attempt.link().set_suspect(node, true));
                if !reserve.is_empty() {
                    fanout.send_all(std::mem::take(&mut reserve).iter().copied(), request(want));
                }
            }
        }
    }
    Some(views)
}

/// Asks every node, and goes on listening past a read quorum until `is_done`. `None` if no quorum
/// replies.
pub(super) async fn read_from_all(
    attempt: &Attempt<'_>,
    target: &Target,
    want: Want,
    about: Vec<Version>,
    is_done: impl Fn(&Replies<View>) -> bool,
) -> Option<Replies<View>> {
    let mut fanout = attempt.send_to_all(Read {
        target: target.clone(),
        want,
        about,
    });
    let (mut views, started) = (Replies::new(), attempt.uptime());
    loop {
        let answer = if !attempt.can_read(views.anyone()) {
            Some(fanout.next_answer().await?)
        } else if is_done(&views) {
            None
        } else {
            fanout.answer_within(attempt.grace(started)).await
        };
        match answer {
            Some((node, Ok(view))) if admit(attempt, node, target, &view) => views.push(node, view),
            Some(_) => {}
            None => return Some(views),
        }
    }
}

/// A view with anything forged in it counts as silence.
fn admit(attempt: &Attempt, node: NodeId, target: &Target, view: &View) -> bool {
    if view.needs_a_client {
        attempt.resolve_abandoned_soon();
    }
    if !attempt.is_byzantine() {
        return true;
    }
    let reverse = matches!(target, Target::Span { span, .. } if span.reverse);
    let forged = (view.rows.iter())
        .find(|(key, row, _)| !target.contains(key) || !attempt.verifier().check_row(key, row));
    let mut intent_keys = view.intents.iter().flat_map(|(_, keys)| keys);
    let is_genuine = forged.is_none()
        && (view.rows).is_sorted_by(|one, next| one.0 != next.0 && (one.0 < next.0) != reverse)
        && intent_keys.all(|key| target.contains(key))
        && (!view.truncated || !view.rows.is_empty() && matches!(target, Target::Span { .. }));
    if !is_genuine {
        attempt.accuse(node, Fault::Forgery, forged.map(|(key, ..)| key.clone()));
        let refusal = Refusal::Damaged("showed a record that no client signed".into());
        attempt.operation.blame(node, refusal);
    }
    is_genuine
}
